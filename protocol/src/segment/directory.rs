//! The object index: which buckets a segment has, and where they lie.
//!
//! It is cut into pages, and the root holds a [`Fence`] for each. The pages of all but the largest
//! segments lie in the root object, and those cost one more round trip.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::pack::{Extent, Place};
use crate::wire::{self, Reader};

/// Some rows of one cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bucket {
    /// The cell's spatial key.
    pub cell: u64,
    /// The position of its first row.
    pub first: u32,
    /// How many rows it has.
    pub rows: u32,
    /// Its block.
    pub block: Extent,
    /// Its first row page.
    pub pages: Place,
    /// The size of its row pages and large values.
    pub bytes: u32,
}

impl Bucket {
    /// The positions of its rows.
    pub fn positions(&self) -> Range<u32> {
        self.first..self.first + self.rows
    }
}

/// What the root says of one page of the directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(u64, u32, Extent)", into = "(u64, u32, Extent)")]
pub struct Fence {
    /// The cell of its first bucket. A cell's buckets never straddle two pages.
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

/// The pages of a directory that can hold buckets of these cells.
pub fn pages_of_cells(directory: &[Fence], cells: &Range<u64>) -> Range<usize> {
    let upto = |cell: u64| directory.partition_point(|fence| fence.cell <= cell);
    upto(cells.start).saturating_sub(1)..upto(cells.end.saturating_sub(1))
}

/// Cuts a directory into pages. They grow with it, so that the fences and the pages that a query
/// reads stay about equally small.
pub fn paginate(buckets: &[Bucket]) -> impl Iterator<Item = &[Bucket]> {
    let (mut rest, len) = (buckets, (buckets.len() / 8).isqrt().max(256));
    std::iter::from_fn(move || {
        let last = rest.get(len - 1).or(rest.last())?.cell;
        rest.split_off(..rest.partition_point(|bucket| bucket.cell <= last))
    })
}

/// One page of the directory.
pub fn encode_buckets(buckets: &[Bucket]) -> Vec<u8> {
    let mut out = Vec::new();
    wire::put_varint(&mut out, buckets.len() as u64);
    wire::put_varint(&mut out, buckets.first().map_or(0, |bucket| bucket.first.into()));
    let mut cell = 0;
    for bucket in buckets {
        wire::put_varint(&mut out, bucket.cell - std::mem::replace(&mut cell, bucket.cell));
        wire::put_varint(&mut out, bucket.rows.into());
        bucket.block.write(&mut out);
        bucket.pages.write(&mut out);
        wire::put_varint(&mut out, bucket.bytes.into());
    }
    out
}

/// Reads one page of the directory. Its buckets ascend by cell and by position.
pub fn decode_buckets(bytes: &[u8]) -> Result<Vec<Bucket>> {
    let mut reader = Reader::new("object index", bytes);
    let count = reader.count(Extent::MIN_BYTES)?;
    let (mut cell, mut next) = (0u64, reader.number::<u32>()?);
    let mut buckets = Vec::with_capacity(count);
    for _ in 0..count {
        cell = cell.saturating_add(reader.varint()?);
        let (first, rows) = (next, reader.number()?);
        next = first.checked_add(rows).ok_or_else(|| reader.malformed("too many rows"))?;
        let (block, pages) = (Extent::read(&mut reader)?, Place::read(&mut reader)?);
        buckets.push(Bucket { cell, first, rows, block, pages, bytes: reader.number()? });
    }
    reader.finish()?;
    Ok(buckets)
}
