//! The vectors alone, as a NumPy matrix of `float32`.

use std::io::Write;

use arrow_array::cast::AsArray;
use arrow_array::types::Float32Type;
use arrow_array::{Array, RecordBatch};
use arrow_schema::Schema;

use super::{Output, Sink, dimension};
use crate::error::{RowLocation, listed};
use crate::{Error, Result};

/// Room for any shape, so that the header can be written again once the rows are counted.
const HEADER_BYTES: usize = 128;

pub(super) struct NpySink {
    output: Output,
    column: usize,
    dim: i32,
    rows: usize,
}

impl NpySink {
    pub fn new(output: Output, schema: &Schema, vector: Option<&str>) -> Result<Self> {
        let name = |index: usize| schema.field(index).name().as_str();
        let all = 0..schema.fields().len();
        let named = all.clone().find(|&index| vector == Some(name(index)));
        let vectors: Vec<(usize, i32)> = all
            .filter(|&index| named.is_none_or(|named| named == index))
            .filter_map(|index| Some((index, dimension(schema.field(index).data_type())?)))
            .collect();
        let (column, dim) = match vectors[..] {
            [only] => only,
            [] => {
                return Err(Error::invalid("a .npy file holds vectors, and these rows have none")
                    .with_hint("select the vector column"));
            }
            _ => {
                let names = listed(vectors.iter().map(|&(index, _)| name(index)));
                let problem =
                    format!("a .npy file holds one vector column, and these rows have {names}");
                return Err(Error::invalid(problem).with_hint("select one of them"));
            }
        };
        let mut sink = Self { output, column, dim, rows: 0 };
        sink.write_header()?;
        Ok(sink)
    }

    fn write_header(&mut self) -> std::io::Result<()> {
        let (rows, dim, len) = (self.rows, self.dim, HEADER_BYTES - 10);
        let header =
            format!("{{'descr': '<f4', 'fortran_order': False, 'shape': ({rows}, {dim}), }}");
        self.output.rewind()?;
        self.output.write_all(b"\x93NUMPY\x01\x00")?;
        self.output.write_all(&(len as u16).to_le_bytes())?;
        writeln!(self.output, "{header:0$}", len - 1)
    }
}

impl Sink for NpySink {
    fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        let vectors = batch.column(self.column).as_fixed_size_list();
        if let Some(row) = vectors.nulls().and_then(|nulls| nulls.iter().position(|valid| !valid)) {
            return Err(Error::invalid("the row has no vector, and a .npy file cannot hold nulls")
                .at(RowLocation { row: (self.rows + row + 1) as u64, line: None })
                .in_column(batch.schema_ref().field(self.column).name())
                .with_hint("leave such rows out with --where, or write Parquet"));
        }
        self.rows += vectors.len();
        let values = vectors.values().as_primitive::<Float32Type>().values();
        Ok(self.output.write_all(bytemuck::cast_slice(values))?)
    }

    fn finish(mut self: Box<Self>) -> Result<Output> {
        self.write_header()?;
        Ok(self.output)
    }
}
