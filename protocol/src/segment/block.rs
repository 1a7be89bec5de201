//! A block: the RaBitQ codes and the ids of some rows, and the checksums of the pages that hold
//! them.
//!
//! A row group's block has all its rows, whose pages lie one after another. A *list* has rows from
//! anywhere in the segment, and names each of their pages. So from either, a verified page is one
//! round trip away.

use std::ops::Range;

use super::{MAX_ROW_GROUP_ROWS, RowGroup};
use crate::codes::Codes;
use crate::pack::{BundleOffset, Extent};
use crate::wire::{self, Reader};
use crate::{Checksum, IdKind, Ids, Result};

const HAS_CODES: u8 = 1;
const TEXT_IDS: u8 = 2;
const IS_LIST: u8 = 4;

/// A decoded block.
pub struct Block {
    /// The length of the vectors that its codes stand for.
    pub dim: usize,
    /// Its rows' codes, if it has them.
    pub codes: Option<Codes>,
    /// Its rows' ids, before the segment's base is added.
    pub ids: Ids,
    pub(super) places: Places,
}

/// Where a block's rows are stored.
pub(super) enum Places {
    Run {
        rows_a_page: usize,
        /// Where each page ends, from the start of the first, and its checksum.
        pages: Vec<(u32, Checksum)>,
    },
    List {
        /// Each row's position, and the number of its page.
        rows: Vec<(u32, u32)>,
        pages: Vec<PageRef>,
    },
}

/// The position of a page's first row, and where the page is.
pub(super) type PageRef = (u32, Extent);

impl Block {
    /// Reads a block.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader::new("block", bytes);
        let flags = reader.u8()?;
        let (rows, dim): (usize, u16) = (reader.number()?, reader.number()?);
        let rows_a_page: usize = if flags & IS_LIST == 0 { reader.number()? } else { 1 };
        if flags > HAS_CODES | TEXT_IDS | IS_LIST || rows > MAX_ROW_GROUP_ROWS || rows_a_page == 0 {
            return Err(reader.malformed("its header is out of range"));
        }
        let codes = (flags & HAS_CODES != 0).then(|| Codes::read(&mut reader, dim.into(), rows));
        let codes = codes.transpose()?;
        let kind = if flags & TEXT_IDS != 0 { IdKind::Text } else { IdKind::Integer };
        let ids = Ids::read(&mut reader, kind, rows)?;
        let places = match flags & IS_LIST {
            0 => Places::read_run(&mut reader, rows, rows_a_page)?,
            _ => Places::read_list(&mut reader, rows)?,
        };
        reader.finish()?;
        Ok(Self { dim: dim.into(), codes, ids, places })
    }

    /// Its size in RAM, in bytes.
    pub fn size(&self) -> usize {
        let places = match &self.places {
            Places::Run { pages, .. } => size_of_val(&pages[..]),
            Places::List { rows, pages } => size_of_val(&rows[..]) + size_of_val(&pages[..]),
        };
        self.codes.as_ref().map_or(0, Codes::size) + self.ids.size() + places
    }

    /// Whether it is a list, and not a row group's own block.
    #[inline]
    pub fn is_list(&self) -> bool {
        matches!(self.places, Places::List { .. })
    }

    /// The position of a row. `entry` is the block's entry in its directory.
    #[inline]
    pub fn position(&self, row: usize, entry: &RowGroup) -> u32 {
        match &self.places {
            Places::Run { .. } => entry.first + row as u32,
            Places::List { rows, .. } => rows[row].0,
        }
    }

    /// How many pages it names. A replica list of format 1 names none.
    #[inline]
    pub fn page_count(&self) -> usize {
        match &self.places {
            Places::Run { pages, .. } => pages.len(),
            Places::List { pages, .. } => pages.len(),
        }
    }

    /// The number of a row's page, and the row's index in that page.
    #[inline]
    pub fn place_of(&self, row: usize) -> (usize, usize) {
        match &self.places {
            Places::Run { rows_a_page, .. } => (row / rows_a_page, row % rows_a_page),
            Places::List { rows, pages } => {
                let (position, page) = rows[row];
                (page as usize, (position - pages[page as usize].0) as usize)
            }
        }
    }

    /// Where the page with this number is. `entry` is the block's entry in its directory.
    #[inline]
    pub fn page(&self, number: usize, entry: &RowGroup) -> Extent {
        match &self.places {
            Places::Run { pages, .. } => {
                let start = number.checked_sub(1).map_or(0, |before| pages[before].0);
                entry.pages.extent(start, pages[number].0 - start, pages[number].1)
            }
            Places::List { pages, .. } => pages[number].1,
        }
    }
}

impl Places {
    fn read_run(reader: &mut Reader<'_>, rows: usize, rows_a_page: usize) -> Result<Self> {
        let mut end = 0u32;
        let pages = (0..rows.div_ceil(rows_a_page)).map(|_| {
            end = end.saturating_add(reader.number()?);
            Ok((end, Checksum(reader.array()?)))
        });
        Ok(Self::Run { rows_a_page, pages: pages.collect::<Result<_>>()? })
    }

    fn read_list(reader: &mut Reader<'_>, count: usize) -> Result<Self> {
        let (mut rows, mut pages) = (Vec::with_capacity(count), Vec::<PageRef>::new());
        for entry in reader.packed(count)? {
            if entry & 1 == 1 {
                let before = pages.last().map_or(0, |page| page.0);
                pages.push((before.saturating_add(reader.number()?), Extent::read(reader)?));
            }
            let position = pages.last().zip(u32::try_from(entry >> 1).ok());
            let position = position.and_then(|(page, row)| page.0.checked_add(row));
            let position = position.ok_or_else(|| reader.malformed("a row has no page"))?;
            rows.push((position, pages.len() as u32 - 1));
        }
        Ok(Self::List { rows, pages })
    }
}

/// The codes of some rows, as a [`Quantiser`](crate::codes::Quantiser) encoded them, and the length
/// of their vectors.
pub(super) type EncodedCodes = (usize, Vec<u8>);

/// Writes a row group's block, whose pages have these bytes.
pub(super) fn encode_run(
    ids: &Ids,
    codes: Option<&EncodedCodes>,
    rows_a_page: usize,
    pages: &[(Range<usize>, Checksum)],
) -> Vec<u8> {
    let mut out = begin(ids, codes, Some(rows_a_page));
    for (bytes, checksum) in pages {
        wire::put_varint(&mut out, bytes.len() as u64);
        out.extend_from_slice(&checksum.0);
    }
    out
}

/// Writes a list of the rows at these ascending positions. `pages` has all the segment's so far.
pub(super) fn encode_list(
    ids: &Ids,
    codes: Option<&EncodedCodes>,
    positions: &[u32],
    mut pages: &[PageRef],
) -> Vec<u8> {
    let mut out = begin(ids, codes, None);
    let (mut entries, mut named, mut latest) = (Vec::new(), Vec::new(), None);
    for &position in positions {
        pages = &pages[pages.partition_point(|page| page.0 <= position) - 1..];
        let (first, extent) = pages[0];
        let is_new = latest != Some(first);
        if is_new {
            wire::put_varint(&mut named, (first - latest.replace(first).unwrap_or(0)).into());
            extent.write(&mut named);
        }
        entries.push(u64::from(position - first) << 1 | u64::from(is_new));
    }
    wire::put_packed(&mut out, entries.into_iter());
    out.extend_from_slice(&named);
    out
}

fn begin(ids: &Ids, codes: Option<&EncodedCodes>, rows_a_page: Option<usize>) -> Vec<u8> {
    let text = if ids.kind() == IdKind::Text { TEXT_IDS } else { 0 };
    let mut out = vec![text | codes.map_or(0, |_| HAS_CODES) | rows_a_page.map_or(IS_LIST, |_| 0)];
    for number in [ids.len(), codes.map_or(0, |it| it.0)].into_iter().chain(rows_a_page) {
        wire::put_varint(&mut out, number as u64);
    }
    out.extend_from_slice(codes.map_or(&[], |it| &it.1));
    ids.write(&mut out);
    out
}

/// Where the bytes that follow a range are.
pub(super) fn end_of(extent: &Extent) -> BundleOffset {
    BundleOffset { pack: extent.pack, offset: extent.offset.saturating_add(extent.len) }
}
