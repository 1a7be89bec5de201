//! References from a layer to other bundles, such as the content of blobs.

use crate::pack::Stored;
use crate::wire::{self, Reader};
use crate::{Address, Result};

/// The stamp by which a layer names a bundle that was uploaded with it. The two are stored again
/// together after a watermark, when the layer's bytes can no longer change.
pub const OWN_STAMP: u64 = u64::MAX;

/// Lists bundles for [`Layer::holds`](super::Layer::holds).
pub fn encode_held(held: &[Stored]) -> Vec<u8> {
    let mut out = Vec::new();
    held.iter().for_each(|stored| write_held(&mut out, stored));
    out
}

/// The bundles in the [`Layer::holds`](super::Layer::holds) of the bundle `layer`.
pub fn decode_held(bytes: &[u8], layer: &Stored) -> Result<Vec<Stored>> {
    let mut reader = Reader::new("list of held bundles", bytes);
    let mut held = Vec::new();
    while !reader.is_empty() {
        held.push(read_held(&mut reader, layer)?);
    }
    Ok(held)
}

/// Appends a reference from a layer to another bundle, whose stamp may be [`OWN_STAMP`].
pub fn write_held(out: &mut Vec<u8>, stored: &Stored) {
    out.extend_from_slice(stored.address.digest());
    for number in [stored.stamp.wrapping_add(1), stored.size, stored.packs.into()] {
        wire::put_varint(out, number);
    }
}

/// Reads what [`write_held`] appended to the bundle `layer`.
pub fn read_held(reader: &mut Reader<'_>, layer: &Stored) -> Result<Stored> {
    Ok(Stored {
        address: Address::from_digest(reader.array()?),
        stamp: reader.varint()?.checked_sub(1).unwrap_or(layer.stamp),
        size: reader.varint()?,
        packs: reader.number()?,
    })
}
