//! Lays out a bundle, handing over each pack as it fills.

use bytes::Bytes;

use super::{BundleOffset, Extent, Stored};
use crate::Checksum;

/// A pack is one PUT: large enough that requests cost little, small enough to retry and to overlap
/// with encoding.
const PACK_BYTES: usize = 16 << 20;
/// The size up to which [`Lane::Near`] adds to the root object.
const NEAR_BYTES: usize = 128 << 10;

/// Where a range should go. Ranges that are read together belong in one lane.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// In the root object, so that it costs no further request.
    Root,
    /// In the root object while that is small, and otherwise in `Packs(0)`.
    Near,
    /// In a pack, right after the previous range of the lane with this number.
    Packs(u8),
}

/// An object to upload.
#[derive(Clone, Debug)]
pub struct Pack {
    /// Its address and stamp.
    pub stored: Stored,
    /// Its content.
    pub bytes: Bytes,
}

/// Builds one bundle. No range may reach 2 GiB.
#[derive(Debug)]
pub struct PackWriter {
    stamp: u64,
    pack_bytes: usize,
    all_inline: bool,
    inline: Vec<u8>,
    /// For each lane, the number and content of the pack being filled.
    open: Vec<Option<(u32, Vec<u8>)>>,
    /// Each pack's reference, once it is sealed.
    packs: Vec<Option<Stored>>,
    sealed: Vec<Pack>,
    written: u64,
}

impl PackWriter {
    /// Starts a bundle whose objects will carry `stamp`.
    pub fn new(stamp: u64) -> Self {
        Self {
            stamp,
            pack_bytes: PACK_BYTES,
            all_inline: false,
            inline: Vec::new(),
            open: Vec::new(),
            packs: Vec::new(),
            sealed: Vec::new(),
            written: 0,
        }
    }

    /// Puts every lane in the root object, for a bundle known to be small.
    pub fn all_inline(self) -> Self {
        Self { all_inline: true, ..self }
    }

    /// Seals packs at this size, of up to 1 GiB, in place of the usual one.
    pub fn pack_bytes(self, bytes: usize) -> Self {
        Self { pack_bytes: bytes.min(1 << 30), ..self }
    }

    /// The size at which a pack is sealed.
    pub fn pack_size(&self) -> usize {
        self.pack_bytes
    }

    /// The bytes appended so far.
    pub fn written(&self) -> u64 {
        self.written
    }

    /// Appends a range.
    pub fn append(&mut self, lane: Lane, bytes: &[u8]) -> Extent {
        self.place(lane, bytes).extent(0, bytes.len() as u32, Checksum::of(bytes))
    }

    /// Appends bytes whose checksums the caller keeps. They stay within one object.
    pub fn place(&mut self, lane: Lane, bytes: &[u8]) -> BundleOffset {
        assert!(i32::try_from(bytes.len()).is_ok(), "a range is below 2 GiB");
        self.written += bytes.len() as u64;
        let (pack, content) = match lane {
            _ if self.all_inline => (0, &mut self.inline),
            Lane::Root => (0, &mut self.inline),
            Lane::Near if self.inline.len() + bytes.len() <= NEAR_BYTES => (0, &mut self.inline),
            Lane::Near => self.room(0, bytes.len()),
            Lane::Packs(lane) => self.room(lane.into(), bytes.len()),
        };
        let offset = u32::try_from(content.len()).expect("an object is below 4 GiB");
        content.extend_from_slice(bytes);
        BundleOffset { pack, offset }
    }

    /// Ends the pack that a lane is filling, so that its next range begins another.
    pub fn cut(&mut self, lane: Lane) {
        if let Lane::Packs(lane) = lane
            && usize::from(lane) < self.open.len()
        {
            self.seal(lane.into());
        }
    }

    /// The packs sealed since the last call. Upload them, and so keep memory bounded.
    pub fn take_sealed(&mut self) -> Vec<Pack> {
        std::mem::take(&mut self.sealed)
    }

    /// Ends the bundle with the owner's `root`. Returns it and the objects still to upload.
    pub fn finish(mut self, root: &[u8]) -> (Stored, Vec<Pack>) {
        (0..self.open.len()).for_each(|lane| self.seal(lane));
        let mut object = self.inline;
        object.extend_from_slice(root);
        for pack in self.packs.iter().flatten() {
            object.extend_from_slice(pack.address.digest());
            object.extend_from_slice(&(pack.size as u32).to_le_bytes());
        }
        object.extend_from_slice(&(root.len() as u32).to_le_bytes());
        let stored =
            Stored { packs: self.packs.len() as u32, ..Stored::plain(&object, self.stamp) };
        self.sealed.push(Pack { stored, bytes: object.into() });
        (stored, self.sealed)
    }

    fn room(&mut self, lane: usize, len: usize) -> (u32, &mut Vec<u8>) {
        if self.open.len() <= lane {
            self.open.resize(lane + 1, None);
        }
        let mut capacity = 0;
        if self.open[lane].as_ref().is_some_and(|(_, held)| held.len() + len > self.pack_bytes) {
            self.seal(lane);
            capacity = self.pack_bytes;
        }
        let (number, content) = self.open[lane].get_or_insert_with(|| {
            self.packs.push(None);
            (self.packs.len() as u32, Vec::with_capacity(capacity))
        });
        (*number, content)
    }

    fn seal(&mut self, lane: usize) {
        if let Some((number, content)) = self.open[lane].take() {
            let stored = Stored::plain(&content, self.stamp);
            self.packs[number as usize - 1] = Some(stored);
            self.sealed.push(Pack { stored, bytes: content.into() });
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::pack::{Bundle, parse_object_key};

    #[test]
    fn every_range_is_found_again() {
        let mut writer = PackWriter::new(7).pack_bytes(100);
        let lanes = [Lane::Root, Lane::Packs(0), Lane::Packs(2), Lane::Near];
        let ranges: Vec<_> = (0..40u8).map(|n| vec![n; usize::from(n) * 3]).collect();
        let extents: Vec<_> =
            ranges.iter().zip(lanes.iter().cycle()).map(|(r, &l)| writer.append(l, r)).collect();
        let (stored, packs) = writer.finish(b"root");
        let objects: HashMap<_, _> = packs.into_iter().map(|p| (p.stored.key(), p.bytes)).collect();

        let bundle = Bundle::decode(stored, objects[&stored.key()].clone()).unwrap();
        assert_eq!(bundle.root(), &b"root"[..]);
        assert_eq!(bundle.packs().len() + 1, objects.len());
        assert_eq!(parse_object_key(&stored.key()), Some((stored.address, 7)));
        for (extent, range) in extents.iter().zip(&ranges) {
            let object = &objects[&bundle.object_of(extent).unwrap().key()];
            assert_eq!(&object[extent.offset as usize..][..extent.len as usize], range);
            assert_eq!(bundle.inline(extent).unwrap().is_some(), extent.pack == 0);
        }
        assert!(bundle.object_of(&Extent { pack: 99, ..extents[1] }).is_err());
    }
}
