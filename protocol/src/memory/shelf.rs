//! Bundles kept in the process, for running an engine with no store.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;

use super::{Contents, Layer, Sink, Source};
use crate::pack::{Bundle, Extent, PackWriter, Stored};
use crate::{Address, Checksum, Error, Result};

/// A [`Source`] that holds what was written to it, and counts what is read.
#[derive(Debug, Default)]
pub struct Shelf {
    objects: Mutex<HashMap<Address, Bytes>>,
    reads: AtomicU64,
    bytes_read: AtomicU64,
}

impl Shelf {
    /// Keeps the bundle that `write` makes. It returns the bundle's root, and a result of its own.
    pub fn bundle<T>(
        &self,
        write: impl FnOnce(&mut dyn Sink) -> Result<(Vec<u8>, T)>,
    ) -> Result<(Stored, T)> {
        let mut writer = PackWriter::new(0);
        let (root, result) = write(&mut writer)?;
        let (stored, packs) = writer.finish(&root);
        self.objects().extend(packs.into_iter().map(|pack| (pack.stored.address, pack.bytes)));
        Ok((stored, result))
    }

    /// Keeps the layer that `write` makes. It has no origin yet.
    pub fn layer(
        &self,
        write: impl FnOnce(&mut dyn Sink) -> Result<Contents>,
    ) -> Result<(Layer, Contents)> {
        let (stored, (holds, contents)) = self.bundle(|sink| {
            let contents = write(sink)?;
            Ok((contents.root.clone(), (contents.put_holds(sink)?, contents)))
        })?;
        let bytes = stored.size + self.open(stored)?.packs().map(|pack| pack.size).sum::<u64>();
        Ok((Layer { stored, bytes, holds, origin: None }, contents))
    }

    /// Flips a bit of an extent, as a failing disk would.
    pub fn damage(&self, stored: Stored, extent: Extent) -> Result<()> {
        let object = self.open(stored)?.object_of(&extent)?;
        let mut bytes = self.object(object)?.to_vec();
        bytes[extent.offset as usize] ^= 1;
        self.objects().insert(object.address, bytes.into());
        Ok(())
    }

    /// How many times [`Source::read`] has been called.
    pub fn reads(&self) -> u64 {
        self.reads.load(Relaxed)
    }

    /// How many bytes those calls returned.
    pub fn bytes_read(&self) -> u64 {
        self.bytes_read.load(Relaxed)
    }

    fn objects(&self) -> MutexGuard<'_, HashMap<Address, Bytes>> {
        self.objects.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn object(&self, stored: Stored) -> Result<Bytes> {
        let object = self.objects().get(&stored.address).cloned();
        object.ok_or_else(|| Error::malformed("bundle", format!("{} is missing", stored.key())))
    }

    fn open(&self, stored: Stored) -> Result<Bundle> {
        Bundle::decode(stored, self.object(stored)?)
    }
}

impl Source for Shelf {
    fn roots(&self, bundles: &[Stored]) -> Result<Vec<Bytes>> {
        bundles.iter().map(|&stored| Ok(self.open(stored)?.root().clone())).collect()
    }

    fn read(&self, wanted: &[(Stored, Extent)]) -> Result<Vec<Bytes>> {
        self.reads.fetch_add(1, Relaxed);
        let read = |(stored, extent): &(Stored, Extent)| {
            let object = self.object(self.open(*stored)?.object_of(extent)?)?;
            let bytes = object.slice(extent.range().start as usize..extent.range().end as usize);
            self.bytes_read.fetch_add(extent.len.into(), Relaxed);
            let sound = Checksum::of(&bytes) == extent.checksum;
            sound.then_some(bytes).ok_or_else(|| Error::malformed("range", "its checksum differs"))
        };
        wanted.iter().map(read).collect()
    }
}
