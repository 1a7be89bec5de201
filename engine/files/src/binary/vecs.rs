//! `.fvecs` and `.bvecs`: each vector follows its length, a little-endian 32-bit integer.

use std::io::{BufRead, BufReader};
use std::sync::Arc;

use arrow_array::{Float32Array, ListArray};
use arrow_buffer::OffsetBuffer;
use arrow_schema::{DataType, Field};

use super::{Element, bare};
use crate::chunk::{Chunk, Chunks};
use crate::error::RowLocation;
use crate::input::{Stream, read_up_to};
use crate::{BATCH_BYTES, Error, MAX_DIMENSION, Result};

pub(super) fn count(head: &[u8], file_bytes: u64, element: Element) -> Option<u64> {
    let dim = u32::from_le_bytes(*head.first_chunk()?);
    Some(file_bytes / (4 + u64::from(dim) * element.width as u64))
}

pub(super) fn read(stream: Stream, element: Element) -> Result<Chunks> {
    let stream = BufReader::with_capacity(256 << 10, stream);
    let mut file = Vecs { stream, element, rows: 0, straddler: Vec::new() };
    Ok(Box::new(std::iter::from_fn(move || file.batch().transpose())))
}

struct Vecs {
    stream: BufReader<Stream>,
    element: Element,
    rows: u64,
    /// Scratch space for a vector that straddles the end of the stream's buffer.
    straddler: Vec<u8>,
}

impl Vecs {
    fn batch(&mut self) -> Result<Option<Chunk>> {
        let mut values = Vec::with_capacity(BATCH_BYTES / 4 + MAX_DIMENSION);
        let mut lengths = Vec::new();
        while values.len() < BATCH_BYTES / 4 && !self.stream.fill_buf()?.is_empty() {
            self.rows += 1;
            let place = RowLocation { row: self.rows, line: None };
            lengths.push(self.vector(&mut values).map_err(|error| error.at(place))?);
        }
        if lengths.is_empty() {
            return Ok(None);
        }
        let item = Arc::new(Field::new_list_field(DataType::Float32, true));
        let values = Arc::new(Float32Array::from(values));
        let lists = ListArray::try_new(item, OffsetBuffer::from_lengths(lengths), values, None)?;
        bare(Arc::new(lists)).map(Some)
    }

    fn vector(&mut self, values: &mut Vec<f32>) -> Result<usize> {
        let cut_short = || Error::invalid("the file is cut short inside this vector");
        let mut prefix = [0; 4];
        if read_up_to(&mut self.stream, &mut prefix)? < 4 {
            return Err(cut_short());
        }
        let dim = u32::from_le_bytes(prefix) as usize;
        if !(1..=MAX_DIMENSION).contains(&dim) {
            return Err(Error::invalid(format!(
                "a vector claims {dim} dimensions, where the limit is 1 to {MAX_DIMENSION}: \
                 the file is damaged or in another format"
            )));
        }
        let len = dim * self.element.width;
        if let Some(bytes) = self.stream.buffer().get(..len) {
            self.element.decode(bytes, values);
            self.stream.consume(len);
            return Ok(dim);
        }
        self.straddler.resize(len, 0);
        if read_up_to(&mut self.stream, &mut self.straddler)? < len {
            return Err(cut_short());
        }
        self.element.decode(&self.straddler, values);
        Ok(dim)
    }
}
