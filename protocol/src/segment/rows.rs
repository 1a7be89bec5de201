//! Rows in RAM, on their way into a segment or out of one.

use crate::wire::Reader;
use crate::{IdKind, IdRef, Ids};

/// One row's columns: a [frame](crate::wire::put_frame) for each. Missing frames at the end are
/// nulls, so a record stays valid when columns are added.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record<'a>(pub &'a [u8]);

impl<'a> Record<'a> {
    /// The value of each column that it has a frame for.
    pub fn values(self) -> impl Iterator<Item = Option<&'a [u8]>> {
        let mut reader = Reader::new("record", self.0);
        std::iter::from_fn(move || if reader.is_empty() { None } else { reader.frame().ok() })
    }

    /// The value of one column.
    pub fn get(self, column: usize) -> Option<&'a [u8]> {
        self.values().nth(column).flatten()
    }
}

/// A borrowed row.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Row<'a> {
    /// Its id.
    pub id: IdRef<'a>,
    /// Its vector, as the user gave it.
    pub vector: &'a [f32],
    /// Its other columns.
    pub record: Record<'a>,
}

/// A batch of rows, as parallel arrays: `ids`, `ends` and `vectors` have an entry for each.
#[derive(Clone, Debug, PartialEq)]
pub struct Rows {
    /// The length of each vector.
    pub dim: usize,
    /// The ids.
    pub ids: Ids,
    /// The vectors, row after row.
    pub vectors: Vec<f32>,
    /// The records, joined.
    pub records: Vec<u8>,
    /// Where each record ends.
    pub ends: Vec<usize>,
}

impl Rows {
    /// No rows yet.
    pub fn new(kind: IdKind, dim: usize) -> Self {
        Self {
            dim,
            ids: Ids::new(kind),
            vectors: Vec::new(),
            records: Vec::new(),
            ends: Vec::new(),
        }
    }

    /// Copies of some rows.
    pub fn collect<'a>(kind: IdKind, dim: usize, rows: impl Iterator<Item = Row<'a>>) -> Self {
        let mut all = Self::new(kind, dim);
        all.vectors.reserve_exact(rows.size_hint().0 * dim);
        rows.for_each(|row| all.push(row));
        all
    }

    /// How many there are.
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    /// The bytes of their vectors and records.
    pub fn size(&self) -> usize {
        size_of_val(&self.vectors[..]) + self.records.len()
    }

    /// Where a row's record starts. The row after the last is allowed.
    pub fn start(&self, row: usize) -> usize {
        row.checked_sub(1).map_or(0, |before| self.ends[before])
    }

    /// One row.
    #[inline]
    pub fn get(&self, row: usize) -> Row<'_> {
        Row {
            id: self.ids.get(row),
            vector: &self.vectors[row * self.dim..][..self.dim],
            record: Record(&self.records[self.start(row)..self.ends[row]]),
        }
    }

    /// Each row in turn.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Row<'_>> {
        (0..self.len()).map(|row| self.get(row))
    }

    /// Adds a copy of a row.
    #[inline]
    pub fn push(&mut self, row: Row<'_>) {
        debug_assert_eq!(row.vector.len(), self.dim);
        self.ids.push(row.id);
        self.vectors.extend_from_slice(row.vector);
        self.records.extend_from_slice(row.record.0);
        self.ends.push(self.records.len());
    }
}
