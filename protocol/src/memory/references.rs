//! References from a layer to other bundles, such as the content of blobs.

use crate::pack::Stored;
use crate::wire::{self, Reader};
use crate::{Address, Result};

/// The stamp by which a layer names a bundle that was uploaded with it. The two are stored again
/// together after a watermark, when the layer's bytes can no longer change.
pub const OWN_STAMP: u64 = u64::MAX;

/// Lists bundles for [`Layer::references`](super::Layer::references).
pub fn encode_references(bundles: &[Stored]) -> Vec<u8> {
    let mut out = Vec::new();
    bundles.iter().for_each(|stored| write_reference(&mut out, stored));
    out
}

/// The bundles in the [`Layer::references`](super::Layer::references) of the bundle `layer`.
pub fn decode_references(bytes: &[u8], layer: &Stored) -> Result<Vec<Stored>> {
    let mut reader = Reader::new("list of referenced bundles", bytes);
    let mut bundles = Vec::new();
    while !reader.is_empty() {
        bundles.push(read_reference(&mut reader, layer)?);
    }
    Ok(bundles)
}

/// Appends a reference from a layer to another bundle, whose stamp may be [`OWN_STAMP`].
pub fn write_reference(out: &mut Vec<u8>, stored: &Stored) {
    out.extend_from_slice(stored.address.digest());
    for number in [stored.stamp.wrapping_add(1), stored.size, stored.packs.into()] {
        wire::put_varint(out, number);
    }
}

/// Reads what [`write_reference`] appended to the bundle `layer`.
pub fn read_reference(reader: &mut Reader<'_>, layer: &Stored) -> Result<Stored> {
    Ok(Stored {
        address: Address::from_digest(reader.array()?),
        stamp: reader.varint()?.checked_sub(1).unwrap_or(layer.stamp),
        size: reader.varint()?,
        packs: reader.number()?,
    })
}
