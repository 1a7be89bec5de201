//! The store's memory cache, as the engine sees it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use hashlake_cartridge::{Cache, Decoded};
use hashlake_memory::Source;
use hashlake_protocol::pack::{Extent, Stored};
use hashlake_protocol::{Checksum, Error, Result};

use crate::Store;

/// The most cached values that a read may use and still run on the caller's thread.
const LIGHT_VALUES: usize = 256;

pub(super) struct Shared<'a>(pub &'a Store);

impl Cache for Shared<'_> {
    fn get(&self, key: Checksum) -> Option<Decoded> {
        self.0.checkout.shared.resources.cache.get::<Decoded>(key).map(|value| (*value).clone())
    }

    fn put(&self, key: Checksum, value: Decoded, bytes: usize) {
        self.0.checkout.shared.resources.cache.insert(key, Arc::new(value), bytes);
    }
}

/// A source that has nothing, and a cache that soon runs dry: a read fails unless it is light.
pub(super) struct Offline<'a> {
    cache: Shared<'a>,
    used: AtomicUsize,
}

impl<'a> Offline<'a> {
    pub fn new(store: &'a Store) -> Self {
        Self { cache: Shared(store), used: AtomicUsize::new(0) }
    }
}

impl Cache for Offline<'_> {
    fn get(&self, key: Checksum) -> Option<Decoded> {
        (self.used.fetch_add(1, Relaxed) < LIGHT_VALUES).then(|| self.cache.get(key))?
    }

    fn put(&self, key: Checksum, value: Decoded, bytes: usize) {
        self.cache.put(key, value, bytes);
    }
}

impl Source for Offline<'_> {
    fn roots(&self, _: &[Stored]) -> Result<Vec<Bytes>> {
        self.read(&[])
    }

    fn read(&self, _: &[(Stored, Extent)]) -> Result<Vec<Bytes>> {
        Err(Error::Invalid("this read is not light".to_owned()))
    }
}
