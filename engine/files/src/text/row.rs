//! A row of text cells: what CSV and JSON have in common.

use std::ops::Range;

use crate::{Error, MAX_COLUMNS, MAX_ROW_BYTES, Result};

/// What the syntax says about a cell's type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Tag {
    /// A CSV field, which may be anything.
    Loose,
    /// Text for certain, though it may spell a date.
    Text,
    /// A JSON number, `true` or `false`.
    Literal,
    /// A JSON array or object.
    Nested,
}

#[derive(Clone, Copy)]
pub(super) struct Cell<'a> {
    pub tag: Tag,
    pub text: &'a str,
}

/// The cells of a row that are not null. One `Row` is reused for every row.
#[derive(Default)]
pub(super) struct Row {
    pub line: u64,
    /// Why the row could not be split into cells.
    pub fault: Option<Error>,
    text: String,
    cells: Vec<(usize, Tag, Range<usize>)>,
}

impl Row {
    pub fn clear(&mut self) {
        self.fault = None;
        self.text.clear();
        self.cells.clear();
    }

    pub fn push(&mut self, column: usize, tag: Tag, text: &str) {
        self.cells.push((column, tag, self.text.len()..self.text.len() + text.len()));
        self.text.push_str(text);
    }

    pub fn bytes(&self) -> usize {
        self.text.len()
    }

    pub fn cells(&self) -> impl Iterator<Item = (usize, Cell<'_>)> {
        let cells = self.cells.iter();
        cells.map(|(column, tag, span)| {
            (*column, Cell { tag: *tag, text: &self.text[span.clone()] })
        })
    }
}

pub(super) trait RowReader: Send {
    /// Fills `row` with the next row, or returns false at the end.
    fn read(&mut self, row: &mut Row) -> Result<bool>;

    /// The columns met so far. An unnamed one has an empty name.
    fn names(&self) -> &[String];

    /// Whether the file has named none of the columns met so far.
    fn is_bare(&self) -> bool;

    /// Whether any bytes so far were not UTF-8.
    fn met_stray_bytes(&self) -> bool;
}

pub(super) fn check_row_size(bytes: usize) -> Result<()> {
    if bytes <= MAX_ROW_BYTES {
        return Ok(());
    }
    Err(Error::invalid(format!("the row is longer than the limit of {} MiB", MAX_ROW_BYTES >> 20))
        .with_hint("look for a quote or a bracket that is never closed"))
}

pub(super) fn check_column_count(columns: usize) -> Result<()> {
    if columns <= MAX_COLUMNS {
        return Ok(());
    }
    Err(Error::invalid(format!("there are more columns than the limit of {MAX_COLUMNS}")))
}
