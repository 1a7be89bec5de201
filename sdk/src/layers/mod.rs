//! The mechanism that all memories share: reading layers, staging a write, merging layers and
//! merging branches. `spec/memories.md` has the format.
//!
//! Engines are plain blocking code, which `bridge` connects to the store.

mod branches;
pub(crate) mod bridge;
mod cache;
mod staged;
mod upkeep;

pub use branches::MemoryConflict;
pub(crate) use branches::{MemoryMerge, merge_branches};
pub(crate) use bridge::Workbench;
pub(crate) use cache::StoreCache;
use hashlake_memory::Engine;
use hashlake_protocol::memory::{Layer, Memory};
use hashlake_protocol::registry::Name;
use hashlake_track::store::OpenCommit;
pub(crate) use staged::{Pending, Staged};
pub(crate) use upkeep::{after_commit, compact};

use crate::{Error, Result};

const MAX_NAME_BYTES: usize = 255;

/// The engine of a memory, unless this release does not know its kind.
fn engine(memory: &Memory) -> Result<Option<Box<dyn Engine>>> {
    Ok(Some(match memory.kind.as_str() {
        hashlake_memory::blob::KIND => Box::new(hashlake_memory::blob::Blobs),
        hashlake_cartridge::KIND => Box::new(hashlake_cartridge::Cartridges::default()),
        hashlake_document::KIND => Box::new(hashlake_document::Documents),
        hashlake_hdc::KIND => Box::new(hashlake_hdc::HdcEngine::new(memory.config.clone())),
        _ => return Ok(None),
    }))
}

/// The layers of a memory, where one that does not exist has none.
pub(crate) fn layers(memory: Option<&Memory>) -> &[Layer] {
    memory.map_or(&[], |memory| &memory.layers)
}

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
    if kind == hashlake_memory::blob::KIND || plain && (1..=MAX_NAME_BYTES).contains(&name.len()) {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "a memory's name must have from 1 to {MAX_NAME_BYTES} bytes, no control character, \
         and no / at its start"
    )))
}
