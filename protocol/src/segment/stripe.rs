//! Stripes: a second, columnar copy of small columns, for scans and filters.
//!
//! A segment's rows are cut into stripes at row group boundaries. For each column, a directory
//! gives each stripe's extent and zone map.

use crate::Result;
use crate::pack::Extent;
use crate::wire::{self, Reader};

const WHAT: &str = "stripe";
/// Above this many bytes a row, a stripe is not worth storing twice, and is left in the row pages.
const MAX_MEAN_VALUE: usize = 512;

/// One column's stripes, in order. Those that it lacks at the end are all null.
#[derive(Debug, Default)]
pub struct ColumnDirectory(pub Vec<StripeEntry>);

/// One column of one stripe.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StripeEntry {
    /// Its values, or `None` if they are only in the row pages.
    pub values: Option<Extent>,
    /// Its zone map, encoded by the columns crate. Empty if it has none.
    pub zone_map: Vec<u8>,
}

impl ColumnDirectory {
    /// Reads a directory.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader::new("column directory", bytes);
        let entries = (0..reader.count(2)?)
            .map(|_| {
                let values = (reader.u8()? != 0).then(|| Extent::read(&mut reader)).transpose()?;
                Ok(StripeEntry { values, zone_map: reader.bytes()?.to_vec() })
            })
            .collect::<Result<_>>()?;
        reader.finish()?;
        Ok(Self(entries))
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        wire::put_varint(&mut out, self.0.len() as u64);
        for entry in &self.0 {
            out.push(entry.values.is_some().into());
            entry.values.iter().for_each(|extent| extent.write(&mut out));
            wire::put_bytes(&mut out, &entry.zone_map);
        }
        out
    }

    /// Its size in RAM, in bytes.
    pub fn size(&self) -> usize {
        self.0.iter().map(|entry| size_of_val(entry) + entry.zone_map.len()).sum()
    }
}

/// For each row of a stripe, which of an index's lists holds it. This is how a filter's matches are
/// counted by cell where rows are not stored by cell.
#[derive(Debug)]
pub struct ListNumbers(Vec<u32>);

impl ListNumbers {
    /// Reads a stripe of list numbers.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader::new(WHAT, bytes);
        let rows: u32 = reader.number()?;
        let unpacked = wire::decompress(WHAT, reader.rest(), rows as usize * 4 + 1)?;
        let mut reader = Reader::new(WHAT, &unpacked);
        let numbers = reader.packed(rows as usize)?.map(|number| number as u32).collect();
        reader.finish().map(|()| Self(numbers))
    }

    /// `numbers` has 0 for a row with no vector, and otherwise one more than its list's place in
    /// the directory.
    pub(super) fn encode(numbers: &[u32]) -> Vec<u8> {
        let (mut out, mut body) = (Vec::new(), Vec::new());
        wire::put_packed(&mut body, numbers.iter().map(|&number| number.into()));
        wire::put_varint(&mut out, numbers.len() as u64);
        out.extend_from_slice(&wire::compress(&body));
        out
    }

    /// The place in the directory of a row's list, unless the row has no vector.
    #[inline]
    pub fn get(&self, row: usize) -> Option<usize> {
        (*self.0.get(row)? as usize).checked_sub(1)
    }

    /// Its size in RAM, in bytes.
    pub fn size(&self) -> usize {
        size_of_val(&self.0[..])
    }
}

/// The values of one column of one stripe.
#[derive(Debug, Default)]
pub struct Stripe {
    /// For each row, 0 for null or else one more than its value's length.
    lengths: Vec<u32>,
    bytes: Vec<u8>,
}

impl Stripe {
    /// Reads a stripe.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader::new(WHAT, bytes);
        let rows: u32 = reader.number()?;
        let limit = (rows as usize).saturating_mul(MAX_MEAN_VALUE + 4) + 1;
        let unpacked = wire::decompress(WHAT, reader.rest(), limit)?;
        let mut reader = Reader::new(WHAT, &unpacked);
        let lengths: Vec<u32> = reader.packed(rows as usize)?.map(|len| len as u32).collect();
        let total = lengths.iter().map(|len| len.saturating_sub(1) as usize).sum();
        let bytes = reader.take(total)?.to_vec();
        reader.finish()?;
        Ok(Self { lengths, bytes })
    }

    /// Each row's value.
    pub fn values(&self) -> impl ExactSizeIterator<Item = Option<&[u8]>> {
        let mut rest = &self.bytes[..];
        self.lengths.iter().map(move |len| rest.split_off(..len.checked_sub(1)? as usize))
    }

    /// Its size in RAM, in bytes.
    pub fn size(&self) -> usize {
        size_of_val(&self.lengths[..]) + self.bytes.len()
    }

    pub(super) fn push(&mut self, value: Option<&[u8]>) {
        self.lengths.push(value.map_or(0, |bytes| bytes.len() as u32 + 1));
        self.bytes.extend_from_slice(value.unwrap_or_default());
    }

    /// Whether its values so far are small enough for a stripe of `rows` rows.
    pub(super) fn is_small(&self, rows: usize) -> bool {
        self.bytes.len() <= rows * MAX_MEAN_VALUE
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let (mut out, mut body) = (Vec::new(), Vec::new());
        wire::put_packed(&mut body, self.lengths.iter().map(|&len| u64::from(len)));
        body.extend_from_slice(&self.bytes);
        wire::put_varint(&mut out, self.lengths.len() as u64);
        out.extend_from_slice(&wire::compress(&body));
        out
    }
}
