//! Entries beside their keys, which lie end to end so that a scan reads memory in order.

use std::ops::Range;

use bytes::Bytes;

use super::arena::Arena;
use crate::change::Entry;
use crate::hypervector::{Hypervector, packed};
use crate::item::{Id, Item};
use crate::popcount::{Line, distance};

#[derive(Debug)]
pub(super) struct Rows {
    dimension: usize,
    entries: Vec<Entry>,
    keys: Arena,
}

/// One item of an index.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Row<'a> {
    pub(crate) entry: &'a Entry,
    pub(crate) archived: bool,
    lines: &'a [Line],
    dimension: usize,
}

impl Rows {
    pub(super) fn new(dimension: usize) -> Self {
        Self { dimension, entries: Vec::new(), keys: Arena::default() }
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = &Id> {
        self.entries.iter().map(|entry| &entry.record.id)
    }

    pub(super) fn entry_mut(&mut self, row: usize) -> &mut Entry {
        &mut self.entries[row]
    }

    pub(super) fn row(&self, row: usize, archived: bool) -> Row<'_> {
        let lines = self.keys(row..row + 1);
        Row { entry: &self.entries[row], archived, lines, dimension: self.dimension }
    }

    /// The lines in one key.
    pub(super) fn stride(&self) -> usize {
        self.dimension.div_ceil(Line::BITS)
    }

    pub(super) fn keys(&self, rows: Range<usize>) -> &[Line] {
        &self.keys.lines()[rows.start * self.stride()..rows.end * self.stride()]
    }

    pub(super) fn reserve(&mut self, rows: usize) {
        self.entries.reserve(rows);
        self.keys.reserve(rows * self.stride());
    }

    pub(super) fn push(&mut self, entry: Entry, key: &Hypervector) -> usize {
        self.entries.push(entry);
        self.keys.extend(key.lines());
        self.len() - 1
    }

    /// Removes a row, and moves the last one into its place.
    pub(super) fn swap_remove(&mut self, row: usize) -> (Entry, Hypervector) {
        let key = self.row(row, false).key();
        self.keys.swap_remove(row * self.stride(), self.stride());
        (self.entries.swap_remove(row), key)
    }
}

impl<'a> Row<'a> {
    pub(crate) fn id(self) -> &'a Id {
        &self.entry.record.id
    }

    pub(crate) fn key(self) -> Hypervector {
        Hypervector::from_lines(self.lines, self.dimension)
    }

    pub(crate) fn packed_key(self) -> &'a [u8] {
        packed(self.lines, self.dimension)
    }

    /// The share of their bits in which the two keys differ.
    pub(crate) fn distance(self, other: Self) -> f64 {
        f64::from(distance(self.lines, other.lines)) / self.dimension as f64
    }

    pub(crate) fn item(self, value: Bytes) -> Item {
        self.entry.record.clone().into_item(self.key(), value, self.archived)
    }
}
