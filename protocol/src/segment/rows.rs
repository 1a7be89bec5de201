//! Rows in RAM, on their way into a segment.

use crate::wire::Reader;
use crate::{IdKind, IdRef, Ids, Precision};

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
    /// Its other columns. Until the row is in a page, its vectors are among them.
    pub record: Record<'a>,
}

/// A batch of rows, as parallel arrays: `ids` and `ends` have an entry for each.
#[derive(Clone, Debug, PartialEq)]
pub struct Rows {
    /// The ids.
    pub ids: Ids,
    /// The records, joined.
    pub records: Vec<u8>,
    /// Where each record ends.
    pub ends: Vec<usize>,
}

impl Rows {
    /// No rows yet.
    pub fn new(kind: IdKind) -> Self {
        Self { ids: Ids::new(kind), records: Vec::new(), ends: Vec::new() }
    }

    /// How many there are.
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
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
        self.ids.push(row.id);
        self.records.extend_from_slice(row.record.0);
        self.ends.push(self.records.len());
    }
}

/// Where some records have a vector column, and in what form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VectorPlace {
    /// Its place in the records.
    pub place: usize,
    /// The length of its vectors.
    pub dim: usize,
    /// The form of their elements.
    pub precision: Precision,
}

/// One vector column of some rows.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Vectors {
    /// The rows that have a vector, by ascending index.
    pub rows: Vec<u32>,
    /// Their vectors, row after row.
    pub elements: Vec<f32>,
}

impl VectorPlace {
    /// Copies the column out of some rows.
    pub fn gather<'a>(&self, rows: impl Iterator<Item = Row<'a>>) -> Vectors {
        let mut vectors = Vectors::default();
        let expected = rows.size_hint().0.min(1 << 16);
        for (at, row) in (0..).zip(rows) {
            if let Some(bytes) = row.record.get(self.place) {
                debug_assert_eq!(bytes.len(), self.dim * self.precision.bytes());
                // Most columns are full. A sparse one seldom has its first row.
                if at == 0 {
                    vectors.elements.reserve_exact(expected * self.dim);
                }
                vectors.rows.push(at);
                self.precision.decode(bytes, &mut vectors.elements);
            }
        }
        vectors
    }
}
