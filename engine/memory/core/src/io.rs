//! How an engine reads and writes stored bytes.

use bytes::Bytes;
use hashlake_base::Result;
use hashlake_protocol::memory::Layer;
use hashlake_protocol::pack::{Extent, Lane, PackWriter, Stored};

/// Verified bytes. Each call blocks for at most one round trip once the bundles' root objects are
/// known, so ask for as much as possible at once.
///
/// An engine may work around [damage](crate::is_damage). It must pass on any other error.
pub trait Source: Sync {
    /// The [root](crate::Contents::root) of each bundle.
    fn roots(&self, bundles: &[Stored]) -> Result<Vec<Bytes>>;

    /// Each extent's bytes.
    fn read(&self, wanted: &[(Stored, Extent)]) -> Result<Vec<Bytes>>;

    /// The [root](crate::Contents::root) of each layer.
    fn layer_roots(&self, layers: &[Layer]) -> Result<Vec<Bytes>> {
        self.roots(&layers.iter().map(|layer| layer.stored).collect::<Vec<_>>())
    }
}

/// The bundle being written. Its packs leave memory as they fill.
pub trait Sink {
    /// Appends a range.
    fn put(&mut self, lane: Lane, bytes: &[u8]) -> Result<Extent>;
}

/// Keeps every pack, for a bundle that is known to be small.
impl Sink for PackWriter {
    fn put(&mut self, lane: Lane, bytes: &[u8]) -> Result<Extent> {
        Ok(self.append(lane, bytes))
    }
}
