//! What the cache holds: ranges in their decoded form.

use bytes::Bytes;
use hashlake_protocol::paged;
use hashlake_protocol::segment::{ColumnDirectory, IdIndex, IdPage, ListNumbers, Page, Stripe};
use hashlake_protocol::spatial::SpatialIndex;
use hashlake_protocol::{Error, Result};
use roaring::RoaringBitmap;

/// A value that depends on nothing but its bytes, so that their checksum can be its cache key.
pub trait Decode: Send + Sync + Sized + 'static {
    /// Decodes verified bytes.
    fn decode(bytes: &[u8]) -> Result<Self>;

    /// About how much memory it holds.
    fn size(&self) -> usize;
}

/// Implements [`Decode`] by a type's own `decode` and `size`.
macro_rules! impl_decode {
    ($($decoded:ty),*) => {$(
        impl Decode for $decoded {
            fn decode(bytes: &[u8]) -> Result<Self> {
                <$decoded>::decode(bytes)
            }

            fn size(&self) -> usize {
                <$decoded>::size(self)
            }
        }
    )*};
}

impl_decode!(ColumnDirectory, IdIndex, IdPage, ListNumbers, Page, Stripe);
impl_decode!(paged::Page);

impl Decode for Bytes {
    /// A copy, since a slice would keep a whole reply alive.
    fn decode(bytes: &[u8]) -> Result<Self> {
        Ok(Self::copy_from_slice(bytes))
    }

    fn size(&self) -> usize {
        self.len()
    }
}

impl Decode for RoaringBitmap {
    fn decode(bytes: &[u8]) -> Result<Self> {
        Self::deserialize_from(bytes).map_err(|why| Error::malformed("bitmap", why))
    }

    fn size(&self) -> usize {
        self.serialized_size()
    }
}

/// A SpatialIndex object.
pub(crate) struct LoadedIndex {
    pub index: std::sync::Arc<SpatialIndex>,
    bytes: usize,
}

impl Decode for LoadedIndex {
    fn decode(bytes: &[u8]) -> Result<Self> {
        Ok(Self { index: SpatialIndex::decode(bytes)?.into(), bytes: bytes.len() })
    }

    /// It holds its centroids as stored, and laid out for the kernels.
    fn size(&self) -> usize {
        3 * self.bytes
    }
}
