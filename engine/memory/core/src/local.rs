//! Bundles in RAM, for a layer that an engine writes only to read it back.

use std::collections::HashMap;
use std::sync::Mutex;

use bytes::Bytes;
use hashlake_base::Result;
use hashlake_base::lock;
use hashlake_protocol::memory::Layer;
use hashlake_protocol::pack::{Bundle, Extent, PackWriter, Stored};
use hashlake_protocol::{Address, Checksum};

use crate::{Contents, Sink, Source, malformed};

/// A [`Source`] of the bundles that were written to it, which never leave this process.
#[derive(Debug, Default)]
pub struct LocalBundles {
    pub(crate) objects: Mutex<HashMap<Address, Bytes>>,
}

impl LocalBundles {
    /// Adds the bundle that `write` makes. `write` returns its root, and a result of its own.
    pub fn bundle<T>(
        &self,
        write: impl FnOnce(&mut dyn Sink) -> Result<(Vec<u8>, T)>,
    ) -> Result<(Stored, T)> {
        let mut writer = PackWriter::new(0);
        let (root, result) = write(&mut writer)?;
        let (stored, packs) = writer.finish(&root);
        lock(&self.objects).extend(packs.into_iter().map(|pack| (pack.stored.address, pack.bytes)));
        Ok((stored, result))
    }

    /// Adds the layer that `write` makes. It has no origin yet.
    pub fn layer(
        &self,
        write: impl FnOnce(&mut dyn Sink) -> Result<Contents>,
    ) -> Result<(Layer, Contents)> {
        let (stored, (references, contents)) = self.bundle(|sink| {
            let contents = write(sink)?;
            Ok((contents.root.clone(), (contents.put_references(sink)?, contents)))
        })?;
        let bytes = stored.size + self.open(stored)?.packs().map(|pack| pack.size).sum::<u64>();
        Ok((Layer { stored, bytes, references, origin: None }, contents))
    }

    pub(crate) fn object(&self, stored: Stored) -> Result<Bytes> {
        let object = lock(&self.objects).get(&stored.address).cloned();
        object.ok_or_else(|| malformed("bundle", format!("{} is missing", stored.key())))
    }

    pub(crate) fn open(&self, stored: Stored) -> Result<Bundle> {
        Ok(Bundle::decode(stored, self.object(stored)?)?)
    }
}

impl Source for LocalBundles {
    fn roots(&self, bundles: &[Stored]) -> Result<Vec<Bytes>> {
        bundles.iter().map(|&stored| Ok(self.open(stored)?.root().clone())).collect()
    }

    fn read(&self, wanted: &[(Stored, Extent)]) -> Result<Vec<Bytes>> {
        let read = |(stored, extent): &(Stored, Extent)| {
            let object = self.object(self.open(*stored)?.object_of(extent)?)?;
            let bytes = object.slice(extent.range().start as usize..extent.range().end as usize);
            let sound = Checksum::of(&bytes) == extent.checksum;
            sound.then_some(bytes).ok_or_else(|| malformed("range", "its checksum differs"))
        };
        wanted.iter().map(read).collect()
    }
}
