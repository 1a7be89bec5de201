//! A test double for the store.

use std::ops::Deref;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use hashlake_base::Result;
use hashlake_base::lock;
use hashlake_protocol::pack::{Extent, Stored};

use crate::{LocalBundles, Source};

/// [`LocalBundles`] that count their reads, and that a test can damage.
#[derive(Debug, Default)]
pub struct Shelf {
    bundles: LocalBundles,
    reads: AtomicU64,
    bytes_read: AtomicU64,
}

impl Shelf {
    /// Flips a bit of an extent, as a failing disk would.
    pub fn damage(&self, stored: Stored, extent: Extent) -> Result<()> {
        let object = self.open(stored)?.object_of(&extent)?;
        let mut bytes = self.object(object)?.to_vec();
        bytes[extent.offset as usize] ^= 1;
        lock(&self.objects).insert(object.address, bytes.into());
        Ok(())
    }

    /// How many times [`Source::read`] has been called.
    pub fn reads(&self) -> u64 {
        self.reads.load(Relaxed)
    }

    /// How many bytes those calls asked for.
    pub fn bytes_read(&self) -> u64 {
        self.bytes_read.load(Relaxed)
    }
}

impl Deref for Shelf {
    type Target = LocalBundles;

    fn deref(&self) -> &LocalBundles {
        &self.bundles
    }
}

impl Source for Shelf {
    fn roots(&self, bundles: &[Stored]) -> Result<Vec<Bytes>> {
        self.bundles.roots(bundles)
    }

    fn read(&self, wanted: &[(Stored, Extent)]) -> Result<Vec<Bytes>> {
        self.reads.fetch_add(1, Relaxed);
        self.bytes_read.fetch_add(wanted.iter().map(|it| u64::from(it.1.len)).sum(), Relaxed);
        self.bundles.read(wanted)
    }
}
