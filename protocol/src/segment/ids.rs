//! The id index: every id of a segment in order, with its row's position or a tombstone.

use crate::pack::Extent;
use crate::wire::{self, Reader};
use crate::{IdKind, IdRef, Ids, Result};

const WHAT: &str = "id index";
const PAGE_IDS: usize = 4096;
/// An upper bound on a page's size once decompressed.
const MAX_PAGE_BYTES: usize = PAGE_IDS * (super::MAX_ID_BYTES + 16);

/// The top level of the id index: the first id and the extent of each page.
#[derive(Debug)]
pub struct IdIndex {
    firsts: Ids,
    /// The pages, by ascending id.
    pub pages: Vec<Extent>,
}

/// One page of the index. Ids are as stored, before the segment's base is added.
#[derive(Debug)]
pub struct IdPage {
    /// The ids, ascending.
    pub ids: Ids,
    /// For each, 0 for a tombstone, or one more than its row's position.
    slots: Vec<u32>,
}

impl IdIndex {
    /// Reads the top of an index.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader::new(WHAT, bytes);
        let firsts = read_ids(&mut reader)?;
        let pages = (0..firsts.len()).map(|_| Extent::read(&mut reader)).collect::<Result<_>>()?;
        reader.finish()?;
        Ok(Self { firsts, pages })
    }

    /// The only page that can hold `id`.
    pub fn page_of(&self, id: IdRef<'_>) -> Option<usize> {
        self.firsts.rank(id).checked_sub(1)
    }

    /// Its size in RAM, in bytes.
    pub fn size(&self) -> usize {
        self.firsts.size() + size_of_val(&self.pages[..])
    }
}

impl IdPage {
    /// Reads a page.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let bytes = wire::decompress(WHAT, bytes, MAX_PAGE_BYTES)?;
        let mut reader = Reader::new(WHAT, &bytes);
        let ids = read_ids(&mut reader)?;
        let slots = reader.packed(ids.len())?.map(|slot| slot as u32).collect();
        reader.finish()?;
        Ok(Self { ids, slots })
    }

    /// The position of the row whose id is at index `at`, or `None` for a tombstone.
    pub fn position(&self, at: usize) -> Option<u32> {
        self.slots[at].checked_sub(1)
    }

    /// Its size in RAM, in bytes.
    pub fn size(&self) -> usize {
        self.ids.size() + size_of_val(&self.slots[..])
    }
}

/// Indexes distinct ids, of which the first `rows` are rows by position and the rest tombstones.
/// Hands each page to `store`, and returns the top of the index.
pub(super) fn encode(ids: &Ids, rows: usize, mut store: impl FnMut(&[u8]) -> Extent) -> Vec<u8> {
    let mut order: Vec<u32> = (0..ids.len() as u32).collect();
    match ids {
        Ids::Integer(numbers) => order.sort_unstable_by_key(|&at| numbers[at as usize]),
        Ids::Text { .. } => order.sort_unstable_by_key(|&at| ids.get(at as usize)),
    }
    let (mut firsts, mut extents) = (Ids::new(ids.kind()), Vec::new());
    for page in order.chunks(PAGE_IDS) {
        let mut out = Vec::new();
        write_ids(&mut out, &Ids::collect(ids.kind(), page.iter().map(|&at| ids.get(at as usize))));
        let slot = |&at: &u32| if (at as usize) < rows { u64::from(at) + 1 } else { 0 };
        wire::put_packed(&mut out, page.iter().map(slot));
        firsts.push(ids.get(page[0] as usize));
        store(&wire::compress(&out)).write(&mut extents);
    }
    let mut top = Vec::new();
    write_ids(&mut top, &firsts);
    top.extend_from_slice(&extents);
    top
}

fn write_ids(out: &mut Vec<u8>, ids: &Ids) {
    out.push(u8::from(ids.kind() == IdKind::Text));
    wire::put_varint(out, ids.len() as u64);
    ids.write(out);
}

fn read_ids(reader: &mut Reader<'_>) -> Result<Ids> {
    let kind = if reader.u8()? == 0 { IdKind::Integer } else { IdKind::Text };
    let count = reader.number()?;
    Ids::read(reader, kind, count)
}
