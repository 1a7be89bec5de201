//! The mechanism that all memories share: reading layers, staging a write, merging layers and
//! merging branches. `spec/memories.md` has the format.
//!
//! Engines are plain blocking code, which `bridge` connects to the store.

mod branches;
pub(crate) mod bridge;
mod cache;
mod sink;
mod staged;
mod upkeep;

pub use branches::MemoryConflict;
pub(crate) use branches::{MemoryMerge, merge_branches};
pub(crate) use cache::StoreCache;
use hashlake_base::Threads;
use hashlake_memory::{Cache, Engine, Source, blob};
use hashlake_protocol::memory::{Layer, Memory};
use hashlake_protocol::registry::Name;
use hashlake_track::store::OpenCommit;
pub(crate) use sink::LayerWriter;
pub(crate) use staged::{Staged, StagedWrite};
pub(crate) use upkeep::{after_commit, compact};

use crate::{Error, Result};

const MAX_NAME_BYTES: usize = 255;

/// The engine of a memory, unless this release does not know its kind.
fn engine(memory: &Memory, threads: Threads) -> Option<Box<dyn Engine>> {
    Some(match memory.kind.as_str() {
        blob::KIND => Box::new(blob::Blobs),
        hashlake_cartridge::KIND => Box::new(hashlake_cartridge::Cartridges { threads }),
        hashlake_document::KIND => Box::new(hashlake_document::Documents),
        hashlake_hdc::KIND => Box::new(hashlake_hdc::HdcEngine::new(memory.config.clone())),
        _ => return None,
    })
}

/// One memory as of one commit, and the means for an engine to read it.
#[derive(Clone, Copy)]
pub(crate) struct MemoryView<'a> {
    pub source: &'a dyn Source,
    pub cache: &'a dyn Cache,
    /// `None` if the memory does not exist.
    pub memory: Option<&'a Memory>,
}

impl<'a> MemoryView<'a> {
    pub fn layers(self) -> &'a [Layer] {
        layers(self.memory)
    }
}

/// The layers of a memory, where one that does not exist has none.
fn layers(memory: Option<&Memory>) -> &[Layer] {
    memory.map_or(&[], |memory| &memory.layers)
}

/// The memory with this name, if there is one. It is an error if it is of another kind.
pub(crate) fn find<'a>(
    state: &'a OpenCommit,
    name: &str,
    kind: &str,
) -> Result<Option<&'a Memory>> {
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
    if kind == blob::KIND || plain && (1..=MAX_NAME_BYTES).contains(&name.len()) {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "a memory's name must have from 1 to {MAX_NAME_BYTES} bytes, no control character, \
         and no / at its start"
    )))
}
