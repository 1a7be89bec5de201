//! Reads a bundle's root object.

use bytes::Bytes;

use super::{Extent, Stored};
use crate::{Address, Error, Result};

const WHAT: &str = "root object";
/// A pack's hash and size.
pub(super) const PACK_ENTRY: usize = 32 + 4;

/// A bundle whose root object has been read.
#[derive(Clone, Debug)]
pub struct Bundle {
    stored: Stored,
    inline: Bytes,
    root: Bytes,
    packs: Bytes,
    /// The content of every pack if they have been loaded, and otherwise empty.
    resident: Vec<Bytes>,
}

impl Bundle {
    /// Splits a root object that the caller has checked against `stored.address`.
    pub fn decode(stored: Stored, mut object: Bytes) -> Result<Self> {
        let mut take_last = |len: usize| match object.len().checked_sub(len) {
            Some(at) => Ok(object.split_off(at)),
            None => Err(Error::malformed(WHAT, "it is cut short")),
        };
        let root_len = bytemuck::pod_read_unaligned::<u32>(&take_last(4)?);
        let packs = take_last(stored.packs as usize * PACK_ENTRY)?;
        let root = take_last(root_len as usize)?;
        Ok(Self { stored, inline: object, root, packs, resident: Vec::new() })
    }

    /// The same bundle with all its packs in RAM. The caller has checked each against its address.
    pub fn with_packs(&self, resident: Vec<Bytes>) -> Self {
        Self { resident, ..self.clone() }
    }

    /// The reference that it was opened by.
    pub fn stored(&self) -> &Stored {
        &self.stored
    }

    /// What the owner gave to [`PackWriter::finish`](super::PackWriter::finish).
    pub fn root(&self) -> &Bytes {
        &self.root
    }

    /// Every pack, as a plain object.
    pub fn packs(&self) -> impl ExactSizeIterator<Item = Stored> {
        self.packs.chunks_exact(PACK_ENTRY).map(|entry| self.pack_from(entry))
    }

    /// Every pack but those with these ascending numbers.
    pub fn packs_but(&self, freed: &[u32]) -> impl Iterator<Item = Stored> {
        (1..)
            .zip(self.packs())
            .filter(|(number, _)| freed.binary_search(number).is_err())
            .map(|it| it.1)
    }

    /// The object that holds an extent: a pack, or the root object itself.
    pub fn object_of(&self, extent: &Extent) -> Result<Stored> {
        let object = match extent.pack.checked_sub(1) {
            None => Some(self.stored),
            Some(index) => (self.packs.chunks_exact(PACK_ENTRY).nth(index as usize))
                .map(|entry| self.pack_from(entry)),
        };
        object.filter(|object| extent.range().end <= object.size).ok_or_else(outside)
    }

    /// An extent's bytes, if they need no further read: from the root object, or a pack in RAM.
    pub fn inline(&self, extent: &Extent) -> Result<Option<Bytes>> {
        let range = extent.range();
        let object = match extent.pack.checked_sub(1) {
            None => Some(&self.inline),
            Some(index) => self.resident.get(index as usize),
        };
        match object {
            Some(object) if range.end > object.len() as u64 => Err(outside()),
            _ => Ok(object.map(|object| object.slice(range.start as usize..range.end as usize))),
        }
    }

    fn pack_from(&self, entry: &[u8]) -> Stored {
        Stored {
            address: Address::from_digest(bytemuck::pod_read_unaligned(&entry[..32])),
            stamp: self.stored.stamp,
            size: bytemuck::pod_read_unaligned::<u32>(&entry[32..]).into(),
            packs: 0,
        }
    }
}

fn outside() -> Error {
    Error::malformed(WHAT, "a range lies outside the bundle")
}
