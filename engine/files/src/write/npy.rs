//! The vectors alone, as a NumPy matrix of `float32`.

use std::io::Write;

use arrow_array::cast::AsArray;
use arrow_array::types::Float32Type;
use arrow_array::{Array, RecordBatch};
use arrow_schema::{DataType, Schema};

use super::{Output, Sink};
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
        let found = vector.and_then(|name| schema.column_with_name(name));
        let (column, dim) = match found.map(|(index, field)| (index, field.data_type())) {
            Some((index, DataType::FixedSizeList(item, dim)))
                if item.data_type() == &DataType::Float32 =>
            {
                (index, *dim)
            }
            _ => {
                return Err(Error::invalid("a .npy file holds vectors, and these rows have none")
                    .with_hint("select the vector column"));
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
        if vectors.null_count() > 0 {
            return Err(Error::invalid("a row has no vector, and a .npy file cannot hold nulls"));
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
