//! Documents and blobs.

mod blob;
mod document;

pub use blob::{Blob, Blobs, info as blob_info};
pub use document::Documents;
use hashlake::MemoryInfo;
use pyo3::prelude::*;

use crate::call::{Answer, Call};
use crate::record::record;
use crate::store::Store;

#[pyfunction]
pub fn memories(store: &Store) -> Call {
    store.call(
        |store| async move { Ok(Vec::from_iter(store.memories().await?.into_iter().map(info))) },
    )
}

#[pyfunction]
pub fn compact_memories(store: &Store) -> Call {
    store.call(|store| async move { store.compact_memories().await })
}

fn info(it: MemoryInfo) -> Answer {
    record!(MemoryInfo {
        name: it.name,
        kind: it.kind,
        events: it.events,
        layers: it.layers,
        bytes: it.bytes
    })
}
