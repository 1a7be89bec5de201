//! The memory cache. Keys are checksums of content, so no entry can be stale.

use std::any::{Any, TypeId};
use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hash, Hasher};
use std::sync::{Arc, Mutex};

use hashlake_protocol::Checksum;
use moka::policy::EvictionPolicy;

use super::fetch::Flight;
use super::{Decode, Disk};

/// What an entry costs beside its value.
const OVERHEAD: usize = 256;

type Entry = (Arc<dyn Any + Send + Sync>, u32);

pub(crate) struct Cache {
    memory: moka::sync::Cache<Key, Entry, BuildHasherDefault<Prehashed>>,
    capacity: u64,
    pub(super) disk: Option<Arc<Disk>>,
    /// The requests under way, so that concurrent misses share one.
    pub(super) flights: Mutex<HashMap<Checksum, Flight>>,
}

impl Cache {
    pub fn new(capacity: u64, disk: Option<Disk>) -> Self {
        let memory = moka::sync::Cache::builder()
            .max_capacity(capacity)
            .weigher(|_, entry: &Entry| entry.1)
            // The default policy turns away what has been seen only once, as all prefetched is.
            .eviction_policy(EvictionPolicy::lru())
            .build_with_hasher(BuildHasherDefault::default());
        Self { memory, capacity, disk: disk.map(Arc::new), flights: Mutex::default() }
    }

    /// The bytes that memory or the disk can hold, whichever is more.
    pub fn capacity(&self) -> u64 {
        self.capacity.max(self.disk.as_ref().map_or(0, |disk| disk.capacity()))
    }

    pub fn get<T: Decode>(&self, checksum: Checksum) -> Option<Arc<T>> {
        self.memory.get(&Key(checksum, TypeId::of::<T>()))?.0.downcast().ok()
    }

    pub fn insert<T: Decode>(&self, checksum: Checksum, value: Arc<T>) {
        let weight = u32::try_from(value.size() + OVERHEAD).unwrap_or(u32::MAX);
        self.memory.insert(Key(checksum, TypeId::of::<T>()), (value, weight));
    }
}

#[derive(PartialEq, Eq)]
struct Key(Checksum, TypeId);

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(&self.0.0[..8]);
    }
}

/// A checksum is already as good a hash as any.
#[derive(Default)]
struct Prehashed(u64);

impl Hasher for Prehashed {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.first_chunk().copied().map_or(0, u64::from_le_bytes);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
