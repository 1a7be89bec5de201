//! A row page: the exact vectors and the columns of a few neighbouring rows.
//!
//! Vectors are uncompressed and at fixed offsets, so that any HTTP client can fetch one by range.

use std::ops::Range;

use super::{Record, Rows};
use crate::pack::{BundleOffset, Extent};
use crate::wire::{self, Reader};
use crate::{Checksum, Result};

/// The target size of a page: about the bytes that cost as much as a request's overhead.
const PAGE_BYTES: usize = 16 << 10;
/// A longer value is stored outside its page, and is read only when it is asked for.
const MAX_INLINE_VALUE: usize = 16 << 10;
/// The count of rows and the dimension.
const HEADER: usize = 8;

/// A decoded page.
#[derive(Debug)]
pub struct Page {
    dim: usize,
    vectors: Vec<f32>,
    records: Vec<u8>,
    ends: Vec<u32>,
    /// The large values, by ascending row and column. Each has a null frame in its record.
    apart: Vec<LargeValue>,
}

#[derive(Clone, Copy, Debug)]
struct LargeValue {
    row: u32,
    column: u32,
    /// From the start of the row group's large values.
    skip: u32,
    len: u32,
    checksum: Checksum,
}

/// One column of one row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value<'a> {
    /// No value.
    Null,
    /// A value within the page.
    Inline(&'a [u8]),
    /// A large value, to be read from here.
    Large(Extent),
}

impl Page {
    /// Reads a page.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader::new("row page", bytes);
        let rows = u32::from_le_bytes(reader.array()?) as usize;
        let dim = u32::from_le_bytes(reader.array()?) as usize;
        let vectors = reader.f32s(rows.saturating_mul(dim))?;
        let ends: Vec<u32> = reader.packed(rows)?.map(|end| end as u32).collect();
        if !ends.is_sorted() {
            return Err(reader.malformed("its records overlap"));
        }
        let records = reader.take(ends.last().map_or(0, |&end| end as usize))?.to_vec();
        let apart = (0..reader.count(20)?)
            .map(|_| {
                let [row, column, skip, len] = [(); 4].map(|()| reader.number::<u32>());
                let checksum = Checksum(reader.array()?);
                Ok(LargeValue { row: row?, column: column?, skip: skip?, len: len?, checksum })
            })
            .collect::<Result<_>>()?;
        reader.finish()?;
        Ok(Self { dim, vectors, records, ends, apart })
    }

    /// How many rows it has.
    pub fn rows(&self) -> usize {
        self.ends.len()
    }

    /// The length of its vectors.
    pub fn dim(&self) -> usize {
        self.dim
    }

    /// Its size in RAM, in bytes.
    pub fn size(&self) -> usize {
        size_of_val(&self.vectors[..]) + self.records.len() + size_of_val(&self.ends[..])
    }

    /// A row's vector.
    #[inline]
    pub fn vector(&self, row: usize) -> &[f32] {
        &self.vectors[row * self.dim..][..self.dim]
    }

    /// The bytes of a row's vector, from the start of the page.
    pub fn vector_bytes(&self, row: usize) -> Range<u64> {
        let at = |row: usize| (HEADER + row * self.dim * 4) as u64;
        at(row)..at(row + 1)
    }

    /// A row's record, in which large values are null.
    pub fn record(&self, row: usize) -> Record<'_> {
        let start = row.checked_sub(1).map_or(0, |before| self.ends[before]);
        Record(&self.records[start as usize..self.ends[row] as usize])
    }

    /// One value. `large` is where the large values of the page's row group start.
    pub fn value(&self, row: usize, column: usize, large: BundleOffset) -> Value<'_> {
        self.record(row).get(column).map_or_else(|| self.apart(row, column, large), Value::Inline)
    }

    /// The same as [`value`](Self::value), for a column that is null in the row's record.
    pub fn apart(&self, row: usize, column: usize, large: BundleOffset) -> Value<'_> {
        let wanted = (row as u32, column as u32);
        match self.apart.binary_search_by_key(&wanted, |it| (it.row, it.column)) {
            Ok(at) => {
                let LargeValue { skip, len, checksum, .. } = self.apart[at];
                Value::Large(large.extent(skip, len, checksum))
            }
            Err(_) => Value::Null,
        }
    }
}

/// How many of these rows go in each page.
pub(super) fn rows_a_page(rows: &Rows) -> usize {
    let near = |record: Record<'_>| match record.0.len() {
        len @ ..=MAX_INLINE_VALUE => len,
        _ => {
            record.values().flatten().map(<[u8]>::len).filter(|&len| len <= MAX_INLINE_VALUE).sum()
        }
    };
    let records: usize = rows.iter().map(|row| near(row.record)).sum();
    (PAGE_BYTES / (rows.dim * 4 + records / rows.len().max(1))).max(1)
}

/// Appends a page of some rows to `out`, and their large values to `large`.
pub(super) fn encode(rows: &Rows, range: Range<usize>, out: &mut Vec<u8>, large: &mut Vec<u8>) {
    out.extend_from_slice(&(range.len() as u32).to_le_bytes());
    out.extend_from_slice(&(rows.dim as u32).to_le_bytes());
    let vectors = &rows.vectors[range.start * rows.dim..range.end * rows.dim];
    out.extend_from_slice(bytemuck::cast_slice(vectors));

    let (mut records, mut ends) = (Vec::new(), Vec::with_capacity(range.len()));
    let (mut apart, mut apart_count) = (Vec::new(), 0);
    for (row, record) in range.map(|row| rows.get(row).record).enumerate() {
        if record.0.len() <= MAX_INLINE_VALUE {
            records.extend_from_slice(record.0);
        } else {
            for (column, mut value) in record.values().enumerate() {
                if let Some(bytes) = value.take_if(|bytes| bytes.len() > MAX_INLINE_VALUE) {
                    for number in [row, column, large.len(), bytes.len()] {
                        wire::put_varint(&mut apart, number as u64);
                    }
                    apart.extend_from_slice(&Checksum::of(bytes).0);
                    apart_count += 1;
                    large.extend_from_slice(bytes);
                }
                wire::put_frame(&mut records, value);
            }
        }
        ends.push(records.len() as u64);
    }
    wire::put_packed(out, ends.iter().copied());
    out.extend_from_slice(&records);
    wire::put_varint(out, apart_count);
    out.extend_from_slice(&apart);
}
