//! Writes CSV and TSV that our reader reads back, and that a spreadsheet does not run as formulas.

use std::io::Write;

use arrow_array::RecordBatch;
use arrow_schema::Schema;

use super::escape::{needs_formula_escape, printable};
use super::json::ValueFormatter;
use super::{Output, Sink, dimension};
use crate::Result;

pub(super) struct CsvSink {
    output: Output,
    delimiter: u8,
    is_terminal: bool,
}

impl CsvSink {
    pub fn new(output: Output, schema: &Schema, delimiter: u8, is_terminal: bool) -> Result<Self> {
        let mut sink = Self { output, delimiter, is_terminal };
        for (index, field) in schema.fields().iter().enumerate() {
            sink.field(index, Some(field.name()), true)?;
        }
        if !schema.fields().is_empty() {
            sink.output.write_all(b"\n")?;
        }
        Ok(sink)
    }

    fn field(&mut self, index: usize, text: Option<&str>, is_text: bool) -> std::io::Result<()> {
        if index > 0 {
            self.output.write_all(&[self.delimiter])?;
        }
        let Some(text) = text else { return Ok(()) };
        let escape = if is_text && needs_formula_escape(text) { "'" } else { "" };
        let text = if self.is_terminal { printable(text) } else { text.into() };
        // Quote every common delimiter, since a spreadsheet may split on a different one.
        let is_bare = !text.is_empty()
            && text.trim_ascii() == text
            && !text.starts_with(['[', '{', '`'])
            && !text.contains([',', ';', '\t', '|', '"', '\n', '\r']);
        if is_bare {
            write!(self.output, "{escape}{text}")
        } else {
            write!(self.output, "\"{escape}{}\"", text.replace('"', "\"\""))
        }
    }
}

impl Sink for CsvSink {
    fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        let columns =
            batch.columns().iter().map(ValueFormatter::new).collect::<Result<Vec<_>>>()?;
        let mut cell = String::new();
        let vector = batch.columns().iter().position(|it| dimension(it.data_type()).is_some());
        for row in 0..batch.num_rows() {
            // Readers leave out a row of empty fields, so such a row spells out its null vector.
            let spelled = vector.filter(|_| columns.iter().all(|column| column.is_null(row)));
            for (index, column) in columns.iter().enumerate() {
                cell.clear();
                column.plain(row, &mut cell);
                let text = (!column.is_null(row)).then_some(cell.as_str());
                let text = text.or((spelled == Some(index)).then_some("null"));
                self.field(index, text, column.is_text())?;
            }
            self.output.write_all(b"\n")?;
        }
        Ok(())
    }

    fn finish(self: Box<Self>) -> Result<Output> {
        Ok(self.output)
    }
}
