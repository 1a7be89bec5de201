//! NumPy's `.npy`, versions 1 to 3, in C or Fortran order and either byte order.

use std::io::{Read, Seek, SeekFrom};

use super::{Element, bare};
use crate::chunk::Chunks;
use crate::error::{RowLocation, quoted};
use crate::input::read_up_to;
use crate::vectors::{too_long, vector_array};
use crate::{BATCH_BYTES, Error, Input, MAX_DIMENSION, Result};

const MAX_HEADER_BYTES: usize = 1 << 16;

#[derive(Clone, Copy)]
pub(super) struct Header {
    pub rows: u64,
    dim: usize,
    element: Element,
    column_major: bool,
}

impl Header {
    pub fn read(stream: &mut impl Read) -> Result<Self> {
        let mut magic = [0; 8];
        stream.read_exact(&mut magic)?;
        let mut len = [0; 4];
        match magic {
            [0x93, b'N', b'U', b'M', b'P', b'Y', 1, _] => stream.read_exact(&mut len[..2])?,
            [0x93, b'N', b'U', b'M', b'P', b'Y', 2 | 3, _] => stream.read_exact(&mut len)?,
            _ => {
                return Err(Error::invalid("the file is not in NumPy's format, version 1, 2 or 3"));
            }
        }
        let len = u32::from_le_bytes(len) as usize;
        if len > MAX_HEADER_BYTES {
            return Err(damaged());
        }
        let mut text = vec![0; len];
        stream.read_exact(&mut text)?;
        Self::parse(&String::from_utf8_lossy(&text).replace('"', "'"))
    }

    /// Reads `{'descr': '<f4', 'fortran_order': False, 'shape': (3, 2), }`.
    fn parse(text: &str) -> Result<Self> {
        let value = |key: &str| {
            let after = text.split_once(&format!("'{key}'")).and_then(|(_, v)| v.split_once(':'));
            after.map(|(_, value)| value.trim_start()).ok_or_else(damaged)
        };
        let descr = value("descr")?.strip_prefix('\'').and_then(|rest| rest.split('\'').next());
        let element = descr.and_then(Element::from_descr).ok_or_else(|| {
            let what = match descr {
                Some("|O") => "Python objects".to_owned(),
                Some(other) => format!("the type {}", quoted(other)),
                None => "records".to_owned(),
            };
            Error::invalid(format!("the array holds {what}, not plain numbers"))
                .with_hint("save numpy.stack(vectors).astype('float32')")
        })?;
        let shape = value("shape")?.strip_prefix('(').and_then(|rest| rest.split(')').next());
        let sizes = shape.ok_or_else(damaged)?.split(',').map(|n| n.trim().trim_end_matches('L'));
        let sizes: Result<Vec<u64>, _> = sizes.filter(|n| !n.is_empty()).map(str::parse).collect();
        let (rows, dim) = match sizes.map_err(|_| damaged())?[..] {
            [dim] => (u64::from(dim > 0), dim),
            [rows, dim] | [rows, 1, dim] if dim > 0 || rows == 0 => (rows, dim),
            ref other => {
                let problem = format!("the array has shape {other:?}, not (rows, dimension)");
                return Err(Error::invalid(problem).with_hint("reshape it to (len(array), -1)"));
            }
        };
        if dim > MAX_DIMENSION as u64 {
            return Err(Error::invalid(too_long(dim)));
        }
        rows.checked_mul(dim * 8).filter(|&bytes| bytes < 1 << 62).ok_or_else(damaged)?;
        let column_major = value("fortran_order")?.starts_with("True");
        Ok(Self { rows, dim: dim as usize, element, column_major })
    }

    /// The first row and the row count of each batch.
    fn batches(self, bytes: usize) -> impl Iterator<Item = (u64, usize)> {
        let step = (bytes / (4 * self.dim.max(1))).max(1);
        let count = move |first: u64| (first, (self.rows - first).min(step as u64) as usize);
        (0..self.rows).step_by(step).map(count)
    }
}

fn damaged() -> Error {
    Error::invalid("the .npy header is damaged")
}

fn surplus() -> Error {
    Error::invalid("the file goes on after the array that its header describes")
        .with_hint("save one array to each file")
}

pub(super) fn read(mut input: Input) -> Result<Chunks> {
    if Header::read(&mut &*input.head()?)?.column_major {
        return read_columns(input);
    }
    let mut stream = input.open()?;
    let header @ Header { rows, dim, element, .. } = Header::read(&mut stream)?;
    let mut bytes = Vec::new();
    Ok(Box::new(header.batches(BATCH_BYTES).map(move |(first, count)| {
        let mut values;
        let filled = if element == Element::F32 && cfg!(target_endian = "little") {
            values = vec![0.0; count * dim];
            read_up_to(&mut stream, bytemuck::cast_slice_mut(&mut values))?
        } else {
            values = Vec::with_capacity(count * dim);
            bytes.resize(count * dim * element.width, 0);
            let filled = read_up_to(&mut stream, &mut bytes)?;
            element.decode(&bytes, &mut values);
            filled
        };
        let done = first + (filled / (dim * element.width)) as u64;
        if done < first + count as u64 {
            let problem = format!("the file is cut short: its header promises {rows} rows");
            return Err(Error::invalid(problem).at(RowLocation { row: done + 1, line: None }));
        }
        // This last read also makes a decompressor verify its checksum.
        if done == rows && read_up_to(&mut stream, &mut [0])? > 0 {
            return Err(surplus());
        }
        bare(vector_array(values, dim))
    })))
}

/// Fortran order: a batch takes one read for each dimension, so batches are larger.
fn read_columns(mut input: Input) -> Result<Chunks> {
    let mut file = input.seekable()?;
    let header @ Header { rows, dim, element, .. } = Header::read(&mut file)?;
    let (start, width) = (file.stream_position()?, element.width as u64);
    if file.metadata()?.len() > start + rows * dim as u64 * width {
        return Err(surplus());
    }
    Ok(Box::new(header.batches(4 * BATCH_BYTES).map(move |(first, count)| {
        let mut columns = Vec::with_capacity(count * dim);
        let mut bytes = vec![0; count * element.width];
        for column in 0..dim as u64 {
            file.seek(SeekFrom::Start(start + (column * rows + first) * width))?;
            file.read_exact(&mut bytes)?;
            element.decode(&bytes, &mut columns);
        }
        let mut values = Vec::with_capacity(count * dim);
        (0..count).for_each(|row| values.extend(columns[row..].iter().step_by(count)));
        bare(vector_array(values, dim))
    })))
}
