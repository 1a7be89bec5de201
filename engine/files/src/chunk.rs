//! A chunk is a batch as a format's reader gives it: not yet validated, and with line numbers.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow_schema::{Field, Schema};

use crate::error::RowLocation;
use crate::{Error, Result};

pub(crate) type Chunks = Box<dyn Iterator<Item = Result<Chunk>> + Send>;

pub(crate) struct Chunk {
    pub batch: RecordBatch,
    /// The line on which each row begins. Empty unless the file is text.
    pub lines: Vec<u64>,
    pub faults: Faults,
}

impl Chunk {
    /// The same rows, in chunks of at most `rows` each.
    pub fn split(mut self, rows: usize) -> impl Iterator<Item = Self> {
        (0..self.batch.num_rows()).step_by(rows).map(move |start| {
            let end = self.batch.num_rows().min(start + rows);
            let later = self.faults.0.split_off(&end);
            let faults = std::mem::replace(&mut self.faults.0, later).into_iter();
            Self {
                batch: self.batch.slice(start, end - start),
                lines: self.lines.get(start..end).unwrap_or_default().to_vec(),
                faults: Faults(faults.map(|(row, error)| (row - start, error)).collect()),
            }
        })
    }
}

impl From<RecordBatch> for Chunk {
    fn from(batch: RecordBatch) -> Self {
        Self { batch, lines: Vec::new(), faults: Faults::default() }
    }
}

/// The first thing found wrong with each bad row, by the row's index in its chunk.
#[derive(Default)]
pub(crate) struct Faults(pub BTreeMap<usize, Error>);

impl Faults {
    pub fn add(&mut self, row: usize, column: &str, error: Error) {
        self.0.entry(row).or_insert_with(|| error.in_column(column));
    }
}

/// Where the rows of a batch came from, for messages about them.
#[derive(Clone, Debug, Default)]
pub struct Origin {
    pub(crate) file: String,
    pub(crate) rows_before: u64,
    pub(crate) lines: Vec<u64>,
    /// The rows of the chunk that are not in the batch, ascending.
    pub(crate) left_out: Vec<usize>,
}

impl Origin {
    /// Names the file and, given a row of the batch, that row's position in the file.
    pub fn describe(&self, row: Option<usize>) -> String {
        let in_chunk =
            |row| self.left_out.iter().fold(row, |row, &gap| row + usize::from(gap <= row));
        match row {
            Some(row) => format!("{}, {}", self.file, self.place(in_chunk(row))),
            None => self.file.clone(),
        }
    }

    pub(crate) fn place(&self, row: usize) -> RowLocation {
        RowLocation { row: self.rows_before + row as u64 + 1, line: self.lines.get(row).copied() }
    }
}

/// A batch of nullable columns.
pub(crate) fn batch_of<'a>(
    columns: impl IntoIterator<Item = (&'a str, ArrayRef)>,
    rows: usize,
) -> Result<RecordBatch> {
    let field = |(name, array): (&str, ArrayRef)| {
        (Field::new(name, array.data_type().clone(), true), array)
    };
    assemble(columns.into_iter().map(field), rows)
}

pub(crate) fn assemble(
    columns: impl IntoIterator<Item = (Field, ArrayRef)>,
    rows: usize,
) -> Result<RecordBatch> {
    let (fields, arrays): (Vec<_>, Vec<_>) = columns.into_iter().unzip();
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), arrays, &options)?)
}
