//! Where an engine writes a layer: bundles whose packs are uploaded while it works.

use std::cell::RefCell;

use hashlake_memory::{Contents, Sink};
use hashlake_protocol::memory::{Layer, OWN_STAMP};
use hashlake_protocol::pack::{Extent, Lane, Pack, PackWriter, Stored};
use hashlake_timeline::Uploads;
use tokio::task::JoinSet;

use super::MemoryView;
use super::bridge::Bridge;
use crate::{Error, ErrorKind, Result};

/// Uploads in flight are limited by weight. A full pack weighs this much, and a small one 1.
const PACK_WEIGHT: usize = 16;
const MAX_WEIGHT: usize = 4 * PACK_WEIGHT;

/// What an engine needs to write one layer.
pub(crate) struct LayerWriter<'a> {
    /// The memory that the layer will go above.
    pub view: MemoryView<'a>,
    /// The highest event that has been used under its name, even if it does not exist.
    pub events: u64,
    /// The new layer.
    pub sink: BundleSink<'a>,
}

impl LayerWriter<'_> {
    /// Uploads a bundle for the layer to reference. `write` returns its root, and a result of its own.
    pub fn attach<T>(
        &self,
        write: impl FnOnce(&mut dyn Sink) -> Result<(Vec<u8>, T)>,
    ) -> Result<(Stored, T)> {
        let mut sink = self.sink.uploader.bundle();
        let (root, result) = write(&mut sink)?;
        Ok((Stored { stamp: OWN_STAMP, ..sink.finish(&root)?.0 }, result))
    }
}

/// A bundle whose packs are uploaded as they fill.
pub(crate) struct BundleSink<'a> {
    uploader: &'a Uploader<'a>,
    writer: PackWriter,
    sent: u64,
}

impl BundleSink<'_> {
    pub(super) fn into_layer(mut self, contents: &Contents) -> Result<Layer> {
        let references = contents.put_references(&mut self)?;
        let (stored, bytes) = self.finish(&contents.root)?;
        Ok(Layer { stored, bytes, references, origin: None })
    }

    fn finish(self, root: &[u8]) -> Result<(Stored, u64)> {
        let (stored, packs) = self.writer.finish(root);
        Ok((stored, self.sent + self.uploader.send(packs)?))
    }
}

impl Sink for BundleSink<'_> {
    fn put(&mut self, lane: Lane, bytes: &[u8]) -> Result<Extent> {
        let extent = self.writer.append(lane, bytes);
        self.sent += self.uploader.send(self.writer.take_sealed())?;
        Ok(extent)
    }
}

/// A bundle whose packs are dropped as they fill.
pub(super) struct DiscardingSink(pub PackWriter);

impl Sink for DiscardingSink {
    fn put(&mut self, lane: Lane, bytes: &[u8]) -> Result<Extent> {
        let extent = self.0.append(lane, bytes);
        self.0.take_sealed();
        Ok(extent)
    }
}

/// Uploads that go on while the engine works.
pub(super) struct Uploader<'a> {
    bridge: &'a Bridge,
    uploads: Uploads,
    /// The uploads, each of which returns its weight, and the sum of those weights.
    in_flight: RefCell<(JoinSet<Result<usize>>, usize)>,
}

impl<'a> Uploader<'a> {
    pub fn new(bridge: &'a Bridge, uploads: Uploads) -> Self {
        Self { bridge, uploads, in_flight: RefCell::default() }
    }

    fn pack_bytes(&self) -> usize {
        self.bridge.reader.budget().step()
    }

    pub fn bundle(&self) -> BundleSink<'_> {
        let writer = PackWriter::new(self.uploads.stamp()).pack_bytes(self.pack_bytes());
        BundleSink { uploader: self, writer, sent: 0 }
    }

    /// Starts to upload packs, and returns their size.
    fn send(&self, packs: Vec<Pack>) -> Result<u64> {
        let size = packs.iter().map(|pack| pack.stored.size).sum();
        for Pack { stored, bytes } in packs {
            let weight = (bytes.len() * PACK_WEIGHT / self.pack_bytes()).clamp(1, MAX_WEIGHT);
            self.wait_until(MAX_WEIGHT - weight)?;
            let put = self.uploads.put(&stored.key(), bytes);
            let (tasks, total) = &mut *self.in_flight.borrow_mut();
            tasks.spawn_on(async move { Ok(put.await.map(|()| weight)?) }, &self.bridge.runtime);
            *total += weight;
        }
        Ok(size)
    }

    /// Blocks until the uploads in flight weigh at most this much.
    pub fn wait_until(&self, weight: usize) -> Result<()> {
        let (tasks, total) = &mut *self.in_flight.borrow_mut();
        self.bridge.block_on(async {
            while *total > weight
                && let Some(ended) = tasks.join_next().await
            {
                *total -= ended.map_err(|why| Error::new(ErrorKind::Unavailable, why))??;
            }
            Ok(())
        })
    }
}
