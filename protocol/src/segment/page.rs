//! A row page: the exact vectors and the columns of a few neighbouring rows.
//!
//! Vectors are uncompressed and at fixed offsets, so that any HTTP client can fetch one by range.

use std::ops::Range;

use half::f16;

use super::block::end_of;
use super::{Block, Record, RowGroup, Rows, VectorPlace, Vectors, format1};
use crate::pack::Extent;
use crate::precision::widen;
use crate::wire::{self, Reader};
use crate::{Checksum, Precision, Result};

/// The target size of a page: about the bytes that cost as much as a request's overhead.
const PAGE_BYTES: usize = 16 << 10;
/// A longer value is stored outside its page, and is read only when it is asked for.
const MAX_INLINE_VALUE: usize = 16 << 10;
/// A page starts with this. One of format 1 starts with its count of rows, which is never zero.
const MARK: [u8; 4] = [0; 4];
const IS_F16: u8 = 1;
const IS_SPARSE: u8 = 2;

/// A decoded page. What scoring its first vector column reads comes first, in one cache line.
#[derive(Debug)]
#[repr(C)]
pub struct Page {
    first: Section,
    ends: Box<[u32]>,
    records: Box<[u8]>,
    others: Box<[Section]>,
    /// The large values, by ascending row and column. Each has a null frame in its record.
    apart: Box<[LargeValue]>,
    is_format1: bool,
}

/// One vector column of a page.
#[derive(Debug, Default)]
pub(super) struct Section {
    elements: Elements,
    dim: u32,
    /// Where the elements start in the page.
    offset: u32,
    /// For each row, the index of its vector, or `u32::MAX`. Empty if every row has one.
    slots: Box<[u32]>,
}

#[derive(Debug)]
enum Elements {
    F32(Box<[f32]>),
    F16(Box<[f16]>),
}

impl Default for Elements {
    fn default() -> Self {
        Self::F32(Box::default())
    }
}

#[derive(Clone, Copy, Debug)]
struct LargeValue {
    row: u32,
    column: u32,
    /// From the end of the page.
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

/// A vector as it is stored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Vector<'a> {
    /// In single precision.
    F32(&'a [f32]),
    /// In half precision.
    F16(&'a [f16]),
}

impl<'a> Vector<'a> {
    /// Its elements, which are converted into `scratch` if need be.
    #[inline]
    pub fn floats<'b>(self, scratch: &'b mut Vec<f32>) -> &'b [f32]
    where
        'a: 'b,
    {
        if let Self::F32(elements) = self {
            return elements;
        }
        scratch.clear();
        self.append_to(scratch);
        scratch
    }

    /// Appends its elements.
    pub fn append_to(self, out: &mut Vec<f32>) {
        match self {
            Self::F32(elements) => out.extend_from_slice(elements),
            Self::F16(halves) => widen(halves, out),
        }
    }

    /// Its stored bytes.
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        match self {
            Self::F32(elements) => bytemuck::cast_slice(elements),
            Self::F16(halves) => bytemuck::cast_slice(halves),
        }
    }
}

impl Page {
    /// Reads a page.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader::new("row page", bytes);
        let is_format1 = !bytes.starts_with(&MARK);
        let (rows, mut sections) = match is_format1 {
            true => format1::page_vectors(&mut reader)?,
            false => read_vectors(&mut reader)?,
        };
        let ends: Box<[u32]> = reader.packed(rows)?.map(|end| end as u32).collect();
        if !ends.is_sorted() {
            return Err(reader.malformed("its records overlap"));
        }
        let records = reader.take(ends.last().map_or(0, |&end| end as usize))?.into();
        let apart = (0..reader.count(20)?)
            .map(|_| {
                let (row, column) = (reader.number()?, reader.number()?);
                let skip = match is_format1 {
                    true => reader.number()?,
                    false => u32::from_le_bytes(reader.array()?),
                };
                let (len, checksum) = (reader.number()?, Checksum(reader.array()?));
                Ok(LargeValue { row, column, skip, len, checksum })
            })
            .collect::<Result<_>>()?;
        reader.finish()?;
        let first = if sections.is_empty() { Section::default() } else { sections.remove(0) };
        Ok(Self { first, ends, records, others: sections.into(), apart, is_format1 })
    }

    /// How many rows it has.
    #[inline]
    pub fn rows(&self) -> usize {
        self.ends.len()
    }

    /// Its size in RAM, in bytes.
    pub fn size(&self) -> usize {
        let vectors: usize = [&self.first].into_iter().chain(&self.others).map(Section::size).sum();
        vectors + self.records.len() + size_of_val(&self.ends[..])
    }

    /// The length of the vectors of one of its segment's vector columns, or 0 if it has no such one.
    #[inline]
    pub fn dim(&self, column: usize) -> usize {
        self.section(column).map_or(0, |section| section.dim as usize)
    }

    /// A row's vector in one of its segment's vector columns, if it has one.
    #[inline]
    pub fn vector(&self, column: usize, row: usize) -> Option<Vector<'_>> {
        let section = self.section(column)?;
        let range = section.range(row)?;
        match &section.elements {
            Elements::F32(elements) => elements.get(range).map(Vector::F32),
            Elements::F16(halves) => halves.get(range).map(Vector::F16),
        }
    }

    /// The bytes of that vector, from the start of the page.
    pub fn vector_bytes(&self, column: usize, row: usize) -> Option<Range<u64>> {
        let (section, len) = (self.section(column)?, self.vector(column, row)?.bytes().len());
        let start =
            section.offset as usize + section.range(row)?.start / section.dim as usize * len;
        Some(start as u64..(start + len) as u64)
    }

    /// A row's record, in which large values are null.
    pub fn record(&self, row: usize) -> Record<'_> {
        let start = row.checked_sub(1).map_or(0, |before| self.ends[before]);
        Record(&self.records[start as usize..self.ends[row] as usize])
    }

    /// The value of a column that is null in a row's record. `through` is the block by which the
    /// page was found, that block's entry in its directory, and the page's number there.
    pub fn apart(
        &self,
        row: usize,
        column: usize,
        through: (&Block, &RowGroup, usize),
    ) -> Value<'_> {
        let wanted = (row as u32, column as u32);
        let Ok(at) = self.apart.binary_search_by_key(&wanted, |it| (it.row, it.column)) else {
            return Value::Null;
        };
        let ((block, entry, number), large) = (through, self.apart[at]);
        // Format 1 counts from the end of the row group's last page.
        let number = if self.is_format1 { block.page_count() - 1 } else { number };
        Value::Large(end_of(&block.page(number, entry)).extent(
            large.skip,
            large.len,
            large.checksum,
        ))
    }

    #[inline]
    fn section(&self, column: usize) -> Option<&Section> {
        column.checked_sub(1).map_or(Some(&self.first), |other| self.others.get(other))
    }
}

fn read_vectors(reader: &mut Reader<'_>) -> Result<(usize, Vec<Section>)> {
    let len = reader.rest().len();
    reader.take(MARK.len())?;
    let rows: usize = reader.number()?;
    let sections = (0..reader.count(2)?).map(|_| {
        let (flags, dim): (u8, u16) = (reader.u8()?, reader.number()?);
        if flags > IS_F16 | IS_SPARSE || dim == 0 {
            return Err(reader.malformed("a vector column's header is out of range"));
        }
        let (mut slots, mut count) = (Box::default(), rows);
        if flags & IS_SPARSE != 0 {
            let mut next = 0..;
            let slot = |has| if has == 0 { u32::MAX } else { next.next().unwrap_or(0) };
            slots = reader.packed(rows)?.map(slot).collect();
            count = next.start as usize;
        }
        let precision = if flags & IS_F16 == 0 { Precision::F32 } else { Precision::F16 };
        let offset = len - reader.rest().len();
        Ok(Section { slots, ..Section::read(reader, precision, dim.into(), count, offset)? })
    });
    Ok((rows, sections.collect::<Result<_>>()?))
}

impl Section {
    /// Reads `count` vectors, which lie `offset` bytes into their page.
    pub(super) fn read(
        reader: &mut Reader<'_>,
        precision: Precision,
        dim: u32,
        count: usize,
        offset: usize,
    ) -> Result<Self> {
        let bytes = reader.take(count.saturating_mul(dim as usize * precision.bytes()))?;
        let elements = match precision {
            Precision::F32 => Elements::F32(bytemuck::pod_collect_to_vec(bytes).into()),
            Precision::F16 => Elements::F16(bytemuck::pod_collect_to_vec(bytes).into()),
        };
        Ok(Self { elements, dim, offset: offset as u32, slots: Box::default() })
    }

    /// The elements of a row's vector.
    #[inline]
    fn range(&self, row: usize) -> Option<Range<usize>> {
        let slot = if self.slots.is_empty() { row as u32 } else { *self.slots.get(row)? };
        let (slot, dim) = (slot as usize, self.dim as usize);
        (dim > 0 && slot != u32::MAX as usize).then(|| slot * dim..(slot + 1) * dim)
    }

    fn size(&self) -> usize {
        size_of_val(&self.slots[..])
            + match &self.elements {
                Elements::F32(elements) => size_of_val(&elements[..]),
                Elements::F16(halves) => size_of_val(&halves[..]),
            }
    }
}

/// How many of these rows go in each page. `vector_bytes` is the size of all their vectors.
pub(super) fn rows_a_page(rows: &Rows, vector_bytes: usize) -> usize {
    let near = |record: Record<'_>| match record.0.len() {
        len @ ..=MAX_INLINE_VALUE => len,
        _ => {
            record.values().flatten().map(<[u8]>::len).filter(|&len| len <= MAX_INLINE_VALUE).sum()
        }
    };
    let records: usize = rows.iter().map(|row| near(row.record)).sum();
    (PAGE_BYTES / ((vector_bytes + records) / rows.len().max(1)).max(1)).max(1)
}

/// A row group's pages and then its large values, and the bytes of each page among those.
pub(super) fn encode(
    rows: &Rows,
    vectors: &[(VectorPlace, Vectors)],
    rows_a_page: usize,
) -> (Vec<u8>, Vec<Range<usize>>) {
    let vector_bytes = vectors.iter().map(|(it, own)| own.elements.len() * it.precision.bytes());
    let mut out =
        Vec::with_capacity(vector_bytes.sum::<usize>() + rows.records.len() + 8 * rows.len());
    let (mut large, mut pages, mut skips) = (Vec::new(), Vec::new(), Vec::new());
    for first in (0..rows.len()).step_by(rows_a_page) {
        let (start, range) = (out.len(), first..rows.len().min(first + rows_a_page));
        out.extend_from_slice(&MARK);
        wire::put_varint(&mut out, range.len() as u64);
        wire::put_varint(&mut out, vectors.len() as u64);
        vectors.iter().for_each(|(source, own)| put_vectors(&mut out, source, own, &range));
        let own = put_records(&mut out, rows, range, &mut large);
        skips.extend(own.into_iter().map(|(at, skip)| (at, skip, out.len())));
        pages.push(start..out.len());
    }
    // A large value's distance from its page is known only now, so it has a fixed width.
    for (at, skip, page_end) in skips {
        let skip = (out.len() - page_end + skip) as u32;
        out[at..at + 4].copy_from_slice(&skip.to_le_bytes());
    }
    out.extend_from_slice(&large);
    (out, pages)
}

fn put_vectors(out: &mut Vec<u8>, source: &VectorPlace, vectors: &Vectors, rows: &Range<usize>) {
    let [start, end] =
        [rows.start, rows.end].map(|row| vectors.rows.partition_point(|&it| (it as usize) < row));
    let is_sparse = end - start < rows.len();
    let half = if source.precision == Precision::F16 { IS_F16 } else { 0 };
    out.push(half | if is_sparse { IS_SPARSE } else { 0 });
    wire::put_varint(out, source.dim as u64);
    if is_sparse {
        let has = |row: usize| vectors.rows[start..end].binary_search(&(row as u32)).is_ok().into();
        wire::put_packed(out, rows.clone().map(has));
    }
    source.precision.encode(&vectors.elements[start * source.dim..end * source.dim], out);
}

/// Appends some records to `out`, and their large values to `large`. For each of those, it returns
/// where `out` awaits its distance, and where it starts in `large`.
fn put_records(
    out: &mut Vec<u8>,
    rows: &Rows,
    range: Range<usize>,
    large: &mut Vec<u8>,
) -> Vec<(usize, usize)> {
    let (mut records, mut ends) = (Vec::new(), Vec::with_capacity(range.len()));
    let mut apart = Vec::new();
    for (row, record) in range.map(|row| rows.get(row).record).enumerate() {
        if record.0.len() <= MAX_INLINE_VALUE {
            records.extend_from_slice(record.0);
        } else {
            for (column, mut value) in record.values().enumerate() {
                let bytes = value.take_if(|bytes| bytes.len() > MAX_INLINE_VALUE);
                apart.extend(bytes.map(|bytes| (row, column, bytes)));
                wire::put_frame(&mut records, value);
            }
        }
        ends.push(records.len() as u64);
    }
    wire::put_packed(out, ends.iter().copied());
    out.extend_from_slice(&records);
    wire::put_varint(out, apart.len() as u64);
    let put = |(row, column, bytes): (usize, usize, &[u8])| {
        wire::put_varint(out, row as u64);
        wire::put_varint(out, column as u64);
        let skip = (out.len(), large.len());
        out.extend_from_slice(&[0; 4]);
        wire::put_varint(out, bytes.len() as u64);
        out.extend_from_slice(&Checksum::of(bytes).0);
        large.extend_from_slice(bytes);
        skip
    };
    apart.into_iter().map(put).collect()
}
