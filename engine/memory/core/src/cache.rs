//! The cache of what engines decode or compute from stored bytes.

use std::any::Any;
use std::sync::Arc;

use hashlake_base::Result;
use hashlake_protocol::Checksum;

/// A cached value: a decoded page, or anything computed from some.
pub type Decoded = Arc<dyn Any + Send + Sync>;

/// A cache whose keys are digests of all that their values depend on, so no entry can be stale.
pub trait Cache: Sync {
    /// The value under `key`, unless it has been evicted.
    fn get(&self, key: Checksum) -> Option<Decoded>;

    /// Offers a value that takes about so many bytes of RAM.
    fn put(&self, key: Checksum, value: Decoded, bytes: usize);
}

impl dyn Cache + '_ {
    /// The value under `key`, if there is one of this type.
    pub fn get_as<T: Any + Send + Sync>(&self, key: Checksum) -> Option<Arc<T>> {
        self.get(key)?.downcast().ok()
    }

    /// Caches a value, given with its size, and returns it.
    pub fn insert<T: Any + Send + Sync>(
        &self,
        key: Checksum,
        (value, bytes): (T, usize),
    ) -> Arc<T> {
        let value = Arc::new(value);
        self.put(key, value.clone(), bytes);
        value
    }

    /// The value under `key`. On a miss, `make` returns it and its size.
    pub fn get_or_insert_with<T: Any + Send + Sync>(
        &self,
        key: Checksum,
        make: impl FnOnce() -> Result<(T, usize)>,
    ) -> Result<Arc<T>> {
        self.get_as(key).map_or_else(|| Ok(self.insert(key, make()?)), Ok)
    }
}

/// A [`Cache`] that stores nothing, for a pass that reads each page once.
#[derive(Clone, Copy, Debug)]
pub struct NoCache;

impl Cache for NoCache {
    fn get(&self, _: Checksum) -> Option<Decoded> {
        None
    }

    fn put(&self, _: Checksum, _: Decoded, _: usize) {}
}
