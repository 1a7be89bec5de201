//! The handles on memories and blobs.
//!
//! A new kind of memory needs an engine, a line in `layers::engine`, and a module here that wraps a
//! [`Handle`].

pub mod blob;
pub mod cartridge;
pub mod document;
pub mod hdc;
#[cfg(feature = "neural")]
pub mod neural;

use std::sync::{Arc, Mutex};

use hashlake_base::lock;
use hashlake_memory::{Edit, Source};
use hashlake_protocol::memory::Memory;
use hashlake_track::store::OpenCommit;

use crate::layers::{self, Workbench, bridge, find};
use crate::{Result, Store, Written};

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
    /// The documents with this name.
    pub fn documents(&self, name: &str) -> document::Documents {
        document::Documents::new(self, name)
    }

    /// The store's blobs.
    pub fn blobs(&self) -> blob::Blobs {
        blob::Blobs::new(self)
    }

    /// The hyperdimensional memory with this name.
    pub fn hdc(&self, name: &str) -> hdc::Hdc {
        hdc::Hdc::new(self, name)
    }

    /// The cartridge with this name.
    pub fn cartridge(&self, name: &str) -> cartridge::Cartridge {
        cartridge::Cartridge::new(self, name)
    }

    /// The neural index with this name. It is published as the blob `neural/NAME`.
    #[cfg(feature = "neural")]
    pub fn neural(&self, name: &str) -> neural::Neural {
        neural::Neural::new(self, name)
    }

    /// Rewrites each memory, and the names of the blobs, as one layer, so that `gc` can free what
    /// was replaced or deleted. Returns how many fewer layers there are. It runs beside writers,
    /// who do enough of this by themselves to keep reads fast.
    pub async fn compact_memories(&self) -> Result<usize> {
        layers::compact(&self.checkout).await
    }

    /// Every memory, by name. [Blobs](Self::blobs) are listed apart.
    pub async fn memories(&self) -> Result<Vec<MemoryInfo>> {
        let state = self.checkout.state().await?;
        let all = state.view.registry.memories.iter();
        let info = |(name, memory): (&str, &Memory)| MemoryInfo {
            name: name.to_owned(),
            kind: memory.kind.clone(),
            events: memory.events,
            layers: memory.layers.len(),
            bytes: memory.layers.iter().map(|layer| layer.bytes).sum(),
        };
        Ok(all.filter(|(name, _)| *name != hashlake_memory::blob::MEMORY).map(info).collect())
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

    /// The store's cache, in which engines keep what they decode.
    pub fn cache(&self) -> layers::StoreCache<'_> {
        layers::StoreCache(&self.store.checkout.shared.resources)
    }

    /// Runs a read on a thread where it may block. It is run again if its snapshot expires.
    pub async fn read<T: Send + 'static>(
        &self,
        read: impl Fn(&dyn Source, Option<&Memory>) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let read = Arc::new(read);
        let attempt = |state: Arc<OpenCommit>, reader| {
            let (read, name, kind) = (read.clone(), self.name.clone(), self.kind);
            bridge::read(&self.store.checkout.shared, reader, move |source| {
                read(source, find(&state, &name, kind)?)
            })
        };
        self.store.checkout.read(attempt).await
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
