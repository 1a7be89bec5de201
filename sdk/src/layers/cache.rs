//! The store's in-memory cache, as engines see it.

use std::sync::Arc;

use hashlake_memory::{Cache, Decoded};
use hashlake_protocol::Checksum;
use hashlake_track::read::Resources;

/// Engines' decoded pages share the capacity of the cache that tracks use.
pub(crate) struct StoreCache<'a>(pub &'a Resources);

impl Cache for StoreCache<'_> {
    fn get(&self, key: Checksum) -> Option<Decoded> {
        self.0.cache.get::<Decoded>(key).map(Arc::unwrap_or_clone)
    }

    fn put(&self, key: Checksum, value: Decoded, bytes: usize) {
        self.0.cache.insert(key, Arc::new(value), bytes);
    }
}
