//! A directory: which row groups or lists a segment has, and where they are stored.
//!
//! It is cut into pages, and the root has a fence pointer ([`Fence`]) for each. The pages are in
//! the root object, except in the largest segments, where they cost one more round trip.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::pack::{BundleOffset, Extent};
use crate::wire::{self, Reader};

/// A directory's entry for a row group, or for a list.
///
/// A list has no pages of its own, so the last two fields are zero. In a directory of lists by
/// cell, `first` counts the entries of the lists before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RowGroup {
    /// The cell's spatial key. Where rows are in key order, it is the row group's number.
    pub cell: u64,
    /// The position of its first row.
    pub first: u32,
    /// How many rows it has.
    pub rows: u32,
    /// Its block.
    pub block: Extent,
    /// Its first row page.
    pub pages: BundleOffset,
    /// The size of its row pages and large values.
    pub bytes: u32,
}

impl RowGroup {
    /// The positions of its rows.
    pub fn positions(&self) -> Range<u32> {
        self.first..self.first + self.rows
    }
}

/// A fence pointer: the first cell and row of a directory page, and where the page is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(u64, u32, Extent)", into = "(u64, u32, Extent)")]
pub struct Fence {
    /// The cell of its first row group. A cell's row groups never straddle two pages.
    pub cell: u64,
    /// The position of its first row.
    pub first: u32,
    /// The page.
    pub extent: Extent,
}

impl From<(u64, u32, Extent)> for Fence {
    fn from((cell, first, extent): (u64, u32, Extent)) -> Self {
        Self { cell, first, extent }
    }
}

impl From<Fence> for (u64, u32, Extent) {
    fn from(fence: Fence) -> Self {
        (fence.cell, fence.first, fence.extent)
    }
}

/// The pages of a directory that can hold row groups of these cells.
pub fn pages_of_cells(directory: &[Fence], cells: &Range<u64>) -> Range<usize> {
    let upto = |cell: u64| directory.partition_point(|fence| fence.cell <= cell);
    upto(cells.start).saturating_sub(1)..upto(cells.end.saturating_sub(1))
}

/// Cuts a directory into pages. Their size grows as the square root of the directory's, to balance
/// the bytes of fence pointers against the bytes of the pages that a query reads.
pub fn paginate(row_groups: &[RowGroup]) -> impl Iterator<Item = &[RowGroup]> {
    let (mut rest, len) = (row_groups, (row_groups.len() / 8).isqrt().max(256));
    std::iter::from_fn(move || {
        let last = rest.get(len - 1).or(rest.last())?.cell;
        rest.split_off(..rest.partition_point(|row_group| row_group.cell <= last))
    })
}

/// One page of the directory.
pub fn encode_row_groups(row_groups: &[RowGroup]) -> Vec<u8> {
    let mut out = Vec::new();
    wire::put_varint(&mut out, row_groups.len() as u64);
    wire::put_varint(&mut out, row_groups.first().map_or(0, |row_group| row_group.first.into()));
    let mut cell = 0;
    for row_group in row_groups {
        wire::put_varint(&mut out, row_group.cell - std::mem::replace(&mut cell, row_group.cell));
        wire::put_varint(&mut out, row_group.rows.into());
        row_group.block.write(&mut out);
        row_group.pages.write(&mut out);
        wire::put_varint(&mut out, row_group.bytes.into());
    }
    out
}

/// Reads one page of the directory. Its row groups ascend by cell and by position.
pub fn decode_row_groups(bytes: &[u8]) -> Result<Vec<RowGroup>> {
    let mut reader = Reader::new("directory", bytes);
    let count = reader.count(Extent::MIN_BYTES)?;
    let (mut cell, mut next) = (0u64, reader.number::<u32>()?);
    let mut row_groups = Vec::with_capacity(count);
    for _ in 0..count {
        cell = cell.saturating_add(reader.varint()?);
        let (first, rows) = (next, reader.number()?);
        next = first.checked_add(rows).ok_or_else(|| reader.malformed("too many rows"))?;
        let (block, pages) = (Extent::read(&mut reader)?, BundleOffset::read(&mut reader)?);
        row_groups.push(RowGroup { cell, first, rows, block, pages, bytes: reader.number()? });
    }
    reader.finish()?;
    Ok(row_groups)
}
