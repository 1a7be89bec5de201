//! The mechanism that all memories share: reading layers, staging a write, merging layers and
//! merging branches. `spec/memories.md` has the format.
//!
//! A new kind of memory needs an [`Engine`], a line in [`engine`], and a face that wraps a
//! [`Handle`]. Engines are plain blocking code, which `bridge` connects to the store.

pub mod blob;
mod branches;
mod bridge;
pub mod cartridge;
pub mod document;
pub mod hdc;
#[cfg(feature = "neural")]
pub mod neural;
mod staged;
mod upkeep;

use std::sync::{Arc, Mutex};

pub use branches::MemoryConflict;
pub(crate) use branches::{MemoryMerge, merge_branches};
pub(crate) use bridge::{Workbench, turns};
use hashlake_protocol::memory::{self, Edit, Engine, Layer, Memory, Source};
use hashlake_protocol::registry::Name;
pub(crate) use staged::{Pending, Staged};

use crate::store::{State, lock};
use crate::{Error, Result, Store, Written};

const MAX_NAME_BYTES: usize = 255;

/// The engine of a memory, unless this release does not know its kind.
fn engine(memory: &Memory) -> Result<Option<Box<dyn Engine>>> {
    Ok(Some(match memory.kind.as_str() {
        memory::blob::KIND => Box::new(memory::blob::Blobs),
        hashlake_cartridge::KIND => Box::new(hashlake_cartridge::Cartridges),
        hashlake_document::KIND => Box::new(hashlake_document::Documents),
        hashlake_hdc::KIND => Box::new(hashlake_hdc::HdcEngine::new(memory.config.clone())),
        _ => return Ok(None),
    }))
}

/// One memory of a store, as [`Store::memories`] lists it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MemoryInfo {
    /// Its name.
    pub name: String,
    /// Its kind, such as `document` or `hdc`.
    pub kind: String,
    /// The highest event that the branch has seen.
    pub events: u64,
    /// How many layers a read of it consults.
    pub layers: usize,
    /// Their size in the store.
    pub bytes: u64,
}

impl Store {
    /// Every memory, by name. [Blobs](Self::blobs) are listed apart.
    pub async fn memories(&self) -> Result<Vec<MemoryInfo>> {
        let state = self.state().await?;
        let all = state.view.registry.memories.iter();
        let info = |(name, memory): (&str, &Memory)| MemoryInfo {
            name: name.to_owned(),
            kind: memory.kind.clone(),
            events: memory.events,
            layers: memory.layers.len(),
            bytes: memory.layers.iter().map(|layer| layer.bytes).sum(),
        };
        Ok(all.filter(|(name, _)| *name != memory::blob::MEMORY).map(info).collect())
    }
}

/// A memory of some kind on a store's branch. It need not exist yet.
#[derive(Clone, Debug)]
pub(crate) struct Handle {
    pub store: Store,
    pub name: Arc<str>,
    kind: &'static str,
}

impl Handle {
    pub fn new(store: &Store, name: &str, kind: &'static str) -> Self {
        Self { store: store.clone(), name: name.into(), kind }
    }

    /// Runs a read on a thread where it may block. It is run again if its snapshot expires.
    pub async fn read<T: Send + 'static>(
        &self,
        read: impl Fn(&dyn Source, Option<&Memory>) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let read = Arc::new(read);
        let attempt = |state: Arc<State>, reader| {
            let (read, name, kind) = (read.clone(), self.name.clone(), self.kind);
            bridge::read(reader, move |source| read(source, find(&state, &name, kind)?))
        };
        self.store.read(attempt).await
    }

    /// Commits the edit that `write` prepares, or nothing if it gives none. It is run again
    /// whenever the edit no longer applies, and the result is that of its last run.
    pub async fn write<T: Send + 'static>(
        &self,
        write: impl Fn(&mut Workbench<'_>) -> Result<(Option<Edit>, T)> + Send + Sync + 'static,
    ) -> Result<(T, Written)> {
        let outcome = Arc::new(Mutex::new(None));
        let noted = outcome.clone();
        let pending = move |bench: &mut Workbench<'_>| {
            let (edit, result) = write(bench)?;
            *lock(&noted) = Some(result);
            Ok(edit)
        };
        let mut transaction = self.store.transaction();
        transaction.memories.entry(&self.name, self.kind, || pending)?;
        let written = transaction.commit().await?;
        let result = lock(&outcome).take().expect("a commit prepares all that it has staged");
        Ok((result, written))
    }
}

/// The layers of a memory, where one that does not exist has none.
pub(crate) fn layers(memory: Option<&Memory>) -> &[Layer] {
    memory.map_or(&[], |memory| &memory.layers)
}

fn find<'a>(state: &'a State, name: &str, kind: &str) -> Result<Option<&'a Memory>> {
    state.view.registry.check_supported(&Name::Memory(name.to_owned()))?;
    match state.view.registry.memories.get(name) {
        Some(memory) if memory.kind != kind => Err(wrong_kind(name, &memory.kind, kind)),
        memory => Ok(memory),
    }
}

fn wrong_kind(name: &str, found: &str, wanted: &str) -> Error {
    Error::invalid(format!(
        "the memory {name:?} is of the kind {found:?}, not {wanted:?}: use another name"
    ))
}

fn check_name(name: &str, kind: &str) -> Result<()> {
    let plain = !name.starts_with('/') && !name.contains(char::is_control);
    if kind == memory::blob::KIND || plain && (1..=MAX_NAME_BYTES).contains(&name.len()) {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "a memory's name must have from 1 to {MAX_NAME_BYTES} bytes, no control character, \
         and no / at its start"
    )))
}
