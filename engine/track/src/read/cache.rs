//! The in-memory cache: decoded values by checksum, evicted least recently used first. A key is a
//! checksum of the content, so no entry can be stale.

use std::any::{Any, TypeId};
use std::hash::{BuildHasherDefault, Hash, Hasher};
use std::sync::{Arc, Mutex};

use hashlake_base::lock;
use hashlake_protocol::Checksum;
use lru::LruCache;

/// The bytes that an entry takes beside its value.
const OVERHEAD: usize = 256;

/// A value and its weight in bytes.
type Entry = (Arc<dyn Any + Send + Sync>, u64);

/// A cache of values of any type, bounded in bytes.
pub struct Cache {
    capacity: u64,
    entries: Mutex<Entries>,
}

struct Entries {
    lru: LruCache<Key, Entry, BuildHasherDefault<Prehashed>>,
    bytes: u64,
}

impl Cache {
    /// An empty cache of `capacity` bytes.
    pub fn new(capacity: u64) -> Self {
        let lru = LruCache::unbounded_with_hasher(BuildHasherDefault::default());
        Self { capacity, entries: Mutex::new(Entries { lru, bytes: 0 }) }
    }

    /// The bytes that it can hold.
    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    /// The value of type `T` that is stored under a checksum.
    pub fn get<T: Any + Send + Sync>(&self, checksum: Checksum) -> Option<Arc<T>> {
        self.get_any(Key(checksum, TypeId::of::<T>()))?.downcast().ok()
    }

    /// Stores a value that takes about `bytes`, unless it is larger than the whole cache.
    pub fn insert<T: Any + Send + Sync>(&self, checksum: Checksum, value: Arc<T>, bytes: usize) {
        self.insert_any(Key(checksum, TypeId::of::<T>()), (value, (bytes + OVERHEAD) as u64));
    }

    fn get_any(&self, key: Key) -> Option<Arc<dyn Any + Send + Sync>> {
        Some(lock(&self.entries).lru.get(&key)?.0.clone())
    }

    fn insert_any(&self, key: Key, entry: Entry) {
        if entry.1 > self.capacity {
            return;
        }
        // Declared before the guard, so that the values are freed after the lock is released.
        let mut evicted = Vec::new();
        let mut entries = lock(&self.entries);
        entries.bytes += entry.1;
        let mut gone = entries.lru.put(key, entry);
        loop {
            if let Some((value, bytes)) = gone {
                entries.bytes -= bytes;
                evicted.push(value);
            }
            if entries.bytes <= self.capacity {
                return;
            }
            gone = entries.lru.pop_lru().map(|(_, entry)| entry);
        }
    }
}

#[derive(PartialEq, Eq)]
struct Key(Checksum, TypeId);

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(&self.0.0[..8]);
    }
}

/// A checksum is already a good hash.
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_recently_used_go_first_and_an_oversized_value_evicts_nothing() {
        let (cache, key) = (Cache::new(3000), |n: u8| Checksum::of(&[n]));
        let insert = |n: u8, bytes: usize| cache.insert(key(n), Arc::new(n), bytes - OVERHEAD);
        let kept = || Vec::from_iter((0..9).filter_map(|n| cache.get::<u8>(key(n))).map(|n| *n));
        [0, 1, 2, 2].into_iter().for_each(|n| insert(n, 1000));
        assert_eq!(kept(), [0, 1, 2]);
        cache.get::<u8>(key(0));
        insert(3, 1000);
        insert(4, 3001);
        assert_eq!(kept(), [0, 2, 3]);
        insert(5, 1500);
        assert_eq!(kept(), [3, 5]);
        assert_eq!(cache.get::<u16>(key(5)), None);
    }
}
