//! Bundles: how segments, memories and blobs are laid out as objects.
//!
//! A bundle is a *root object*, which is read whole, and any number of *packs*, which are read by
//! range. A small bundle is its root object alone. The commit path, the collector and the verifier
//! know a bundle only as a [`Stored`]; what is inside is its owner's business.
//!
//! ```text
//! root object = inline ranges | root | packs × (hash, size) | length of root
//! ```

mod bundle;
mod writer;

use std::ops::Range;

pub use bundle::Bundle;
use serde::{Deserialize, Serialize};
pub use writer::{Lane, Pack, PackWriter};

use crate::wire::{self, Reader};
use crate::{Address, Checksum, Result};

/// The folder of a store that holds every bundle's objects.
pub const OBJECTS: &str = "objects";

/// The key of the object with this address and stamp.
pub fn object_key(address: &Address, stamp: u64) -> String {
    format!("{OBJECTS}/{address}.{stamp}")
}

/// The address and stamp in a key that [`object_key`] could have made.
pub fn parse_object_key(key: &str) -> Option<(Address, u64)> {
    let (address, stamp) = key.strip_prefix(OBJECTS)?.strip_prefix('/')?.split_once('.')?;
    let (address, stamp) = (address.parse().ok()?, stamp.parse().ok()?);
    (object_key(&address, stamp) == key).then_some((address, stamp))
}

/// A reference to a bundle, or to a plain object, which is like a bundle with no packs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "(Address, u64, u64, u32)", into = "(Address, u64, u64, u32)")]
pub struct Stored {
    /// The address of the root object.
    pub address: Address,
    /// When it was uploaded, as the head's stamp that the writer last saw. The collector compares
    /// it with the watermark. The packs share it, so restamping a bundle only copies its objects.
    pub stamp: u64,
    /// The size of the root object.
    pub size: u64,
    /// How many packs the root object lists: see [`Bundle::packs`].
    pub packs: u32,
}

impl Stored {
    /// A reference to `bytes` as a plain object.
    pub fn plain(bytes: &[u8], stamp: u64) -> Self {
        Self { address: Address::of(bytes), stamp, size: bytes.len() as u64, packs: 0 }
    }

    /// The key of the root object.
    pub fn key(&self) -> String {
        object_key(&self.address, self.stamp)
    }
}

impl From<(Address, u64, u64, u32)> for Stored {
    fn from((address, stamp, size, packs): (Address, u64, u64, u32)) -> Self {
        Self { address, stamp, size, packs }
    }
}

impl From<Stored> for (Address, u64, u64, u32) {
    fn from(stored: Stored) -> Self {
        (stored.address, stored.stamp, stored.size, stored.packs)
    }
}

/// A byte position in a bundle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BundleOffset {
    /// 0 for the root object, or a pack's number, from 1.
    pub pack: u32,
    /// Bytes from the start of that object.
    pub offset: u32,
}

impl BundleOffset {
    /// The extent that starts `skip` bytes after this place.
    pub fn extent(self, skip: u32, len: u32, checksum: Checksum) -> Extent {
        Extent { pack: self.pack, offset: self.offset.saturating_add(skip), len, checksum }
    }

    /// Appends it.
    pub fn write(self, out: &mut Vec<u8>) {
        wire::put_varint(out, self.pack.into());
        wire::put_varint(out, self.offset.into());
    }

    /// Reads what [`write`](Self::write) appended.
    pub fn read(reader: &mut Reader<'_>) -> Result<Self> {
        Ok(Self { pack: reader.number()?, offset: reader.number()? })
    }
}

/// A byte range of a bundle, with the checksum that verifies a read of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "(u32, u32, u32, Checksum)", into = "(u32, u32, u32, Checksum)")]
pub struct Extent {
    /// 0 for the root object, or a pack's number, from 1.
    pub pack: u32,
    /// Bytes from the start of that object.
    pub offset: u32,
    /// Its length in bytes.
    pub len: u32,
    /// The checksum of those bytes.
    pub checksum: Checksum,
}

impl Extent {
    /// The fewest bytes that [`write`](Self::write) appends.
    pub const MIN_BYTES: usize = 19;

    /// Its bytes within its object.
    pub fn range(&self) -> Range<u64> {
        u64::from(self.offset)..u64::from(self.offset) + u64::from(self.len)
    }

    /// Appends it.
    pub fn write(&self, out: &mut Vec<u8>) {
        BundleOffset { pack: self.pack, offset: self.offset }.write(out);
        wire::put_varint(out, self.len.into());
        out.extend_from_slice(&self.checksum.0);
    }

    /// Reads what [`write`](Self::write) appended.
    pub fn read(reader: &mut Reader<'_>) -> Result<Self> {
        Ok(BundleOffset::read(reader)?.extent(0, reader.number()?, Checksum(reader.array()?)))
    }
}

impl From<(u32, u32, u32, Checksum)> for Extent {
    fn from((pack, offset, len, checksum): (u32, u32, u32, Checksum)) -> Self {
        Self { pack, offset, len, checksum }
    }
}

impl From<Extent> for (u32, u32, u32, Checksum) {
    fn from(extent: Extent) -> Self {
        (extent.pack, extent.offset, extent.len, extent.checksum)
    }
}
