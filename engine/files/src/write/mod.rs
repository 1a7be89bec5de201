//! Batches out to a file or a stream, in any format that can be written.

mod arrow;
mod csv;
mod escape;
mod json;
mod npy;
mod output;
mod table;

use std::io::Write;
use std::path::Path;

use arrow_array::RecordBatch;
use arrow_schema::{DataType, SchemaRef};
use parquet::arrow::ArrowWriter;
use parquet::basic::{Compression, ZstdLevel};
use parquet::file::properties::{EnabledStatistics, WriterProperties};

pub use escape::printable;
pub(crate) use escape::unescape_formula;
pub use json::{column_to_json, json_line};

use crate::{Error, Format, Result};
pub use output::Output;

/// A Parquet row group is buffered in RAM until it is this large.
const ROW_GROUP_BYTES: usize = 32 << 20;

/// Writes batches of one schema. A file appears, whole, only when [`finish`](Self::finish)
/// succeeds.
pub struct Writer {
    name: String,
    sink: Box<dyn Sink>,
}

/// One format's encoder, which owns the output until it has written the last byte.
trait Sink: Send {
    fn write(&mut self, batch: &RecordBatch) -> Result<()>;
    fn finish(self: Box<Self>) -> Result<Output>;
}

impl Writer {
    /// Starts a file in the format that its extension names, or else in `fallback`. A further
    /// `.gz` or `.zst` compresses it. A `.npy` file takes one column: `vector` if the rows have it,
    /// or else their only column of vectors.
    pub fn create(
        path: &Path,
        fallback: Option<Format>,
        schema: SchemaRef,
        vector: Option<&str>,
    ) -> Result<Self> {
        let name = path.display().to_string();
        let start = || {
            let format = Format::of_name(&name).or(fallback).ok_or_else(|| {
                Error::invalid("the name does not tell the format")
                    .with_hint("end it in .parquet, .arrow, .jsonl, .json, .csv, .tsv or .npy")
            })?;
            sink(
                format,
                Output::file(path, crate::format::Compression::of_name(&name))?,
                schema,
                vector,
                None,
            )
        };
        Ok(Self { sink: start().map_err(|error| error.in_file(&name))?, name })
    }

    /// Writes to a stream. If that is a terminal, give its width: tables are then cut to fit, and
    /// control characters are spelled out in CSV as they always are in tables and JSON.
    pub fn to_stream(
        stream: impl Write + Send + 'static,
        format: Format,
        schema: SchemaRef,
        terminal_width: Option<usize>,
    ) -> Result<Self> {
        let sink = sink(format, Output::stream(stream), schema, None, terminal_width)?;
        Ok(Self { name: "the output".to_owned(), sink })
    }

    /// Adds rows.
    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        self.sink.write(batch).map_err(|error| error.in_file(&self.name))
    }

    /// Flushes the output and, for a file, renames it into place.
    pub fn finish(self) -> Result<()> {
        let finished = self.sink.finish().and_then(|output| Ok(output.finish()?));
        finished.map_err(|error| error.in_file(&self.name))
    }
}

fn sink(
    format: Format,
    output: Output,
    schema: SchemaRef,
    vector: Option<&str>,
    terminal_width: Option<usize>,
) -> Result<Box<dyn Sink>> {
    let is_terminal = terminal_width.is_some();
    Ok(match format {
        Format::Parquet => Box::new(parquet_writer(output, schema)?),
        Format::Arrow => arrow::sink(output, &schema)?,
        Format::JsonLines => Box::new(json::JsonSink::new(output, false)),
        Format::Json => Box::new(json::JsonSink::new(output, true)),
        Format::Csv => Box::new(csv::CsvSink::new(output, &schema, b',', is_terminal)?),
        Format::Tsv => Box::new(csv::CsvSink::new(output, &schema, b'\t', is_terminal)?),
        Format::Npy => Box::new(npy::NpySink::new(output, &schema, vector)?),
        Format::Table => Box::new(table::TableSink::new(output, &schema, terminal_width)),
        Format::Fvecs | Format::Bvecs => {
            return Err(Error::invalid("this format cannot be written").with_hint("use .npy"));
        }
    })
}

/// The dimension, if this is the type of a vector column.
fn dimension(data_type: &DataType) -> Option<i32> {
    match data_type {
        DataType::FixedSizeList(item, dim) if item.data_type() == &DataType::Float32 => Some(*dim),
        _ => None,
    }
}

fn parquet_writer(output: Output, schema: SchemaRef) -> Result<ArrowWriter<Output>> {
    let mut properties = WriterProperties::builder()
        .set_compression(Compression::ZSTD(ZstdLevel::default()))
        .set_max_row_group_bytes(Some(ROW_GROUP_BYTES));
    // Dictionaries and statistics for a vector's elements are costly and useless.
    for column in parquet::arrow::ArrowSchemaConverter::new().convert(&schema)?.columns() {
        if column.max_rep_level() > 0 && column.physical_type() == parquet::basic::Type::FLOAT {
            properties = properties
                .set_column_dictionary_enabled(column.path().clone(), false)
                .set_column_statistics_enabled(column.path().clone(), EnabledStatistics::None);
        }
    }
    Ok(ArrowWriter::try_new(output, schema, Some(properties.build()))?)
}

impl Sink for ArrowWriter<Output> {
    fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        Ok(ArrowWriter::write(self, batch)?)
    }

    fn finish(self: Box<Self>) -> Result<Output> {
        Ok(self.into_inner()?)
    }
}
