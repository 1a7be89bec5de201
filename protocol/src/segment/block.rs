//! A block: one row group's RaBitQ codes and ids, and the checksums of its row pages.

use std::ops::Range;

use super::{MAX_ROW_GROUP_ROWS, Rows};
use crate::codes::{Codes, Quantiser};
use crate::pack::{BundleOffset, Extent};
use crate::wire::{self, Reader};
use crate::{Checksum, IdKind, Ids, Result};

const HAS_CODES: u8 = 1;
const TEXT_IDS: u8 = 2;

/// A decoded block.
pub struct Block {
    /// The length of its rows' vectors.
    pub dim: usize,
    /// Its rows' codes. A segment that is read whole has none, and is scanned exactly.
    pub codes: Option<Codes>,
    /// Its rows' ids, before the segment's base is added.
    pub ids: Ids,
    rows_a_page: usize,
    /// Where each page ends, from the start of the first, and its checksum.
    pages: Vec<(u32, Checksum)>,
}

/// A page of a row group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PageRef {
    /// Which of the row group's pages it is.
    pub number: usize,
    /// Where it is.
    pub extent: Extent,
    /// The rows of the row group that it holds.
    pub rows: Range<usize>,
}

impl Block {
    /// Reads a block.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader::new("block", bytes);
        let flags = reader.u8()?;
        let (rows, dim): (usize, u16) = (reader.number()?, reader.number()?);
        let rows_a_page: usize = reader.number()?;
        if flags > HAS_CODES | TEXT_IDS || rows > MAX_ROW_GROUP_ROWS || rows_a_page == 0 {
            return Err(reader.malformed("its header is out of range"));
        }
        let codes = (flags & HAS_CODES != 0).then(|| Codes::read(&mut reader, dim.into(), rows));
        let codes = codes.transpose()?;
        let kind = if flags & TEXT_IDS != 0 { IdKind::Text } else { IdKind::Integer };
        let ids = Ids::read(&mut reader, kind, rows)?;
        let mut end = 0u32;
        let pages = (0..rows.div_ceil(rows_a_page))
            .map(|_| {
                end = end.saturating_add(reader.number()?);
                Ok((end, Checksum(reader.array()?)))
            })
            .collect::<Result<_>>()?;
        reader.finish()?;
        Ok(Self { dim: dim.into(), codes, ids, rows_a_page, pages })
    }

    /// Writes the block of `rows`, whose pages have these lengths and checksums.
    pub(super) fn encode(
        rows: &Rows,
        quantiser: Option<&Quantiser>,
        rows_a_page: usize,
        pages: &[(usize, Checksum)],
    ) -> Vec<u8> {
        let text = if rows.ids.kind() == IdKind::Text { TEXT_IDS } else { 0 };
        let mut out = vec![text | quantiser.map_or(0, |_| HAS_CODES)];
        for number in [rows.len(), rows.dim, rows_a_page] {
            wire::put_varint(&mut out, number as u64);
        }
        if let Some(quantiser) = quantiser {
            quantiser.encode(&rows.vectors, &mut out);
        }
        rows.ids.write(&mut out);
        for (len, checksum) in pages {
            wire::put_varint(&mut out, *len as u64);
            out.extend_from_slice(&checksum.0);
        }
        out
    }

    /// Its size in RAM, in bytes.
    pub fn size(&self) -> usize {
        self.codes.as_ref().map_or(0, Codes::size) + self.ids.size() + size_of_val(&self.pages[..])
    }

    /// The page that holds `row`. `first` is where the row group's first page is.
    #[inline]
    pub fn page_of(&self, row: usize, first: BundleOffset) -> PageRef {
        let page = row / self.rows_a_page;
        let start = page.checked_sub(1).map_or(0, |before| self.pages[before].0);
        let (end, checksum) = self.pages[page];
        let extent = first.extent(start, end - start, checksum);
        PageRef { number: page, extent, rows: self.rows_of(page) }
    }

    /// The rows in a page.
    #[inline]
    pub fn rows_of(&self, page: usize) -> Range<usize> {
        let first = page * self.rows_a_page;
        first..self.ids.len().min(first.saturating_add(self.rows_a_page))
    }

    /// The number of a row's page, and the row's index in that page.
    #[inline]
    pub fn place_of(&self, row: usize) -> (usize, usize) {
        (row / self.rows_a_page, row % self.rows_a_page)
    }

    /// How many pages it has.
    pub fn page_count(&self) -> usize {
        self.pages.len()
    }

    /// Every page in turn.
    pub fn pages(&self, first: BundleOffset) -> impl Iterator<Item = PageRef> {
        (0..self.ids.len()).step_by(self.rows_a_page).map(move |row| self.page_of(row, first))
    }

    /// Where the row group's large values start: after its last page.
    pub fn large_values(&self, first: BundleOffset) -> BundleOffset {
        let pages = self.pages.last().map_or(0, |page| page.0);
        BundleOffset { offset: first.offset.saturating_add(pages), ..first }
    }
}
