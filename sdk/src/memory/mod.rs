//! The handles on memories and blobs.
//!
//! A new kind of memory needs an engine, a line in `layers::engine`, and a module here that wraps a
//! [`Handle`].

pub mod blob;
pub mod cartridge;
pub mod document;
mod handle;
pub mod hdc;
#[cfg(feature = "neural")]
pub mod neural;

use handle::Handle;
use hashlake_protocol::memory::Memory;

use crate::{Result, Store, layers};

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

    /// Every memory, by name. [Blobs](Self::blobs) are not included.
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
