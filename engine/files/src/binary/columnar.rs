//! Parquet and Arrow IPC, whose columns need no parsing or type inference.

use std::fs::File;
use std::panic::{AssertUnwindSafe, catch_unwind};

use arrow_array::RecordBatch;
use arrow_ipc::reader::{FileReader, StreamReader};
use arrow_schema::{ArrowError, DataType};
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::file::metadata::{ColumnChunkMetaData, RowGroupMetaData};

use crate::chunk::{Chunk, Chunks};
use crate::{BATCH_BYTES, Error, ErrorKind, Input, Result};

const MAX_BATCH_ROWS: usize = 16_384;

pub(super) fn count_parquet(file: File) -> Result<u64> {
    let builder = guarded("Parquet", || Ok(ParquetRecordBatchReaderBuilder::try_new(file)?))?;
    Ok(builder.metadata().file_metadata().num_rows().max(0) as u64)
}

pub(super) fn read_parquet(file: File) -> Result<Chunks> {
    guarded("Parquet", || {
        let builder = ParquetRecordBatchReaderBuilder::try_new(file)?;
        let widest = builder.metadata().row_groups().iter().map(bytes_per_row).max();
        // A null list of fixed size takes no room in the file, and its full size once decoded.
        let fixed = builder.schema().fields().iter().map(|field| match field.data_type() {
            DataType::FixedSizeList(_, len) => len.unsigned_abs() as usize * size_of::<f32>(),
            _ => 0,
        });
        let rows =
            (BATCH_BYTES / widest.unwrap_or(1).max(fixed.sum()).max(1)).clamp(1, MAX_BATCH_ROWS);
        Ok(chunks("Parquet", builder.with_batch_size(rows).build()?))
    })
}

/// What a row takes once decoded. A dictionary can make the encoded size far smaller.
fn bytes_per_row(group: &RowGroupMetaData) -> usize {
    let decoded = |column: &ColumnChunkMetaData| {
        let text = column.unencoded_byte_array_data_bytes().unwrap_or(0);
        column.uncompressed_size().max(column.num_values().saturating_mul(4)).max(text)
    };
    let bytes = group.columns().iter().map(decoded).fold(0, i64::saturating_add);
    (bytes / group.num_rows().max(1)).max(0) as usize
}

pub(super) fn read_arrow(mut input: Input) -> Result<Chunks> {
    if input.head()?.starts_with(b"ARROW1") {
        let file = input.seekable()?;
        guarded("Arrow", || Ok(chunks("Arrow", FileReader::try_new_buffered(file, None)?)))
    } else {
        let stream = input.open()?;
        guarded("Arrow", || Ok(chunks("Arrow", StreamReader::try_new_buffered(stream, None)?)))
    }
}

fn chunks(
    format: &'static str,
    mut batches: impl Iterator<Item = Result<RecordBatch, ArrowError>> + Send + 'static,
) -> Chunks {
    let mut next = move || Ok(batches.next().transpose()?.map(Chunk::from));
    Box::new(std::iter::from_fn(move || guarded(format, &mut next).transpose()))
}

/// Turns a panic into an error, since both decoders panic on some damaged files. A decoder is not
/// used again after that.
fn guarded<T>(format: &str, decode: impl FnOnce() -> Result<T>) -> Result<T> {
    let problem = format_args!("the file is damaged, cut short or not {format}");
    match catch_unwind(AssertUnwindSafe(decode)) {
        Ok(Err(error)) if error.kind() == ErrorKind::Invalid => {
            Err(Error::invalid(format!("{problem} ({error})")))
        }
        Ok(outcome) => outcome,
        Err(_) => Err(Error::invalid(problem)),
    }
}
