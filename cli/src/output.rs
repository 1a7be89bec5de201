//! Results on standard output, in the format that was asked for.

use std::io::{self, Write};
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch, StringArray};
use arrow_schema::SchemaRef;
use hashlake_files::{Writer, batch_from_json, json_line, printable};
use serde_json::Value;

use crate::context::Context;
use crate::failure::{Failure, Result};

/// The most records that are buffered to infer their columns and types.
const HELD_RECORDS: usize = 16_384;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    #[default]
    Table,
    Jsonl,
    Csv,
}

impl From<Format> for hashlake_files::Format {
    fn from(format: Format) -> Self {
        match format {
            Format::Table => Self::Table,
            Format::Jsonl => Self::JsonLines,
            Format::Csv => Self::Csv,
        }
    }
}

impl Context {
    /// Whether the output is a table for a person, as opposed to JSON Lines or CSV for a program.
    pub fn is_table(&self) -> bool {
        self.format.unwrap_or_default() == Format::Table
    }

    /// A writer for any number of batches. It must be finished.
    pub fn writer(&self, schema: SchemaRef) -> Result<Writer> {
        let terminal = console::Term::stdout();
        let width = terminal.is_term().then(|| usize::from(terminal.size().1));
        Ok(Writer::to_stream(io::stdout(), self.format.unwrap_or_default().into(), schema, width)?)
    }

    /// Prints one batch as the whole result.
    pub fn print_batch(&self, batch: &RecordBatch) -> Result {
        let mut writer = self.writer(batch.schema())?;
        writer.write(batch)?;
        Ok(writer.finish()?)
    }

    /// Prints JSON objects as the whole result, one a row.
    pub fn print_records(&self, records: impl IntoIterator<Item = Value>) -> Result {
        let records = records.into_iter();
        match self.format {
            Some(Format::Jsonl) => print_lines(records.map(|record| json_line(&record))),
            _ => self.print_batch(&batch_from_json(&records.collect::<Vec<_>>())?),
        }
    }

    /// As `print_records`, for records that arrive slowly or are too many to buffer. JSON Lines are
    /// streamed. So is a long table, whose `columns` are then all text, since their types cannot be
    /// inferred from records that have not arrived.
    pub fn stream_records(
        &self,
        columns: &[&str],
        mut records: impl Iterator<Item = Result<Value>>,
    ) -> Result {
        if self.format == Some(Format::Jsonl) {
            return stream_json(records);
        }
        let mut some = || records.by_ref().take(HELD_RECORDS).collect::<Result<Vec<_>>>();
        let mut held = some()?;
        if held.len() < HELD_RECORDS {
            return self.print_records(held);
        }
        let mut writer = self.writer(as_text(columns, &[])?.schema())?;
        while !held.is_empty() {
            writer.write(&as_text(columns, &held)?)?;
            held = some()?;
        }
        Ok(writer.finish()?)
    }

    /// Prints what a command did: `sentence` for a person, and `record` for a program.
    pub fn print_outcome(&self, sentence: &str, record: Value) -> Result {
        if self.is_table() { print_lines([sentence]) } else { self.print_records([record]) }
    }
}

fn as_text(columns: &[&str], records: &[Value]) -> Result<RecordBatch> {
    let text = |value: &Value| match value {
        Value::Null => None,
        Value::String(text) => Some(text.clone()),
        other => Some(other.to_string()),
    };
    let column = |name: &&str| {
        let values: StringArray = records.iter().map(|record| text(&record[name])).collect();
        (name.to_string(), Arc::new(values) as ArrayRef, true)
    };
    RecordBatch::try_from_iter_with_nullable(columns.iter().map(column)).map_err(Failure::new)
}

/// Prints JSON Lines, up to the first failure.
pub fn stream_json(records: impl Iterator<Item = Result<Value>>) -> Result {
    let mut outcome = Ok(());
    let records = records.map_while(|record| record.map_err(|failure| outcome = Err(failure)).ok());
    print_lines(records.map(|record| json_line(&record)))?;
    outcome
}

/// Prints lines, with control characters escaped. Unlike `println!`, it does not panic on a closed
/// pipe.
pub fn print_lines(lines: impl IntoIterator<Item: AsRef<str>>) -> Result {
    let mut out = io::BufWriter::new(io::stdout().lock());
    lines.into_iter().try_for_each(|line| writeln!(out, "{}", printable(line.as_ref())))?;
    Ok(out.flush()?)
}
