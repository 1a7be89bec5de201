//! From an Arrow array to the bytes of each of its values.

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, BinaryViewArray};
use arrow_buffer::{BooleanBuffer, Buffer, NullBuffer, OffsetBuffer};
use arrow_schema::DataType;

use super::{FRAMED, PACKED, frame, width};
use crate::lists::Lists;
use crate::{Error, Result, describe_type};

/// Writes the values of one array. It shares the array's buffers.
pub struct Encoder {
    nulls: Option<NullBuffer>,
    values: Values,
}

enum Values {
    Null,
    Bool(BooleanBuffer),
    Fixed { width: usize, bytes: Buffer },
    Bytes(OffsetBuffer<i32>, Buffer),
    LargeBytes(OffsetBuffer<i64>, Buffer),
    Views(BinaryViewArray),
    List { bounds: Vec<usize>, items: Box<Encoder> },
    Struct(Vec<Encoder>),
    Dictionary { keys: Vec<usize>, values: Box<Encoder> },
}

impl Encoder {
    /// Prepares to encode an array of any type that [`decode_type`](crate::decode_type) can return.
    pub fn new(array: &ArrayRef) -> Result<Self> {
        let values = match array.data_type() {
            _ if array.logical_null_count() == array.len() => Values::Null,
            DataType::Boolean => Values::Bool(array.as_boolean().values().clone()),
            DataType::Utf8 => {
                let text = array.as_string::<i32>();
                Values::Bytes(text.offsets().clone(), text.values().clone())
            }
            DataType::Binary => {
                let bytes = array.as_binary::<i32>();
                Values::Bytes(bytes.offsets().clone(), bytes.values().clone())
            }
            DataType::LargeUtf8 => {
                let text = array.as_string::<i64>();
                Values::LargeBytes(text.offsets().clone(), text.values().clone())
            }
            DataType::LargeBinary => {
                let bytes = array.as_binary::<i64>();
                Values::LargeBytes(bytes.offsets().clone(), bytes.values().clone())
            }
            DataType::Utf8View => Values::Views(array.as_string_view().clone().to_binary_view()),
            DataType::BinaryView => Values::Views(array.as_binary_view().clone()),
            DataType::Struct(_) => {
                let fields = array.as_struct().columns().iter().map(Self::new);
                Values::Struct(fields.collect::<Result<_>>()?)
            }
            DataType::Dictionary(..) => {
                let dictionary = array.as_any_dictionary();
                let values = Box::new(Self::new(dictionary.values())?);
                Values::Dictionary { keys: dictionary.normalized_keys(), values }
            }
            other => match (width(other), Lists::of(array)) {
                (Some(width), _) => {
                    let data = array.to_data();
                    Values::Fixed { width, bytes: data.buffers()[0].slice(data.offset() * width) }
                }
                (_, Some(Lists { bounds, items })) => {
                    Values::List { bounds, items: Box::new(Self::new(&items)?) }
                }
                _ => {
                    let why =
                        format!("the type {other} must be stored as {}", describe_type(other));
                    return Err(crate::encode_type(other).err().unwrap_or(Error::Unsupported(why)));
                }
            },
        };
        Ok(Self { nulls: array.nulls().cloned(), values })
    }

    /// Appends the value at `row`, which must be within the array. For a null, appends nothing and
    /// returns false.
    pub fn encode(&self, row: usize, out: &mut Vec<u8>) -> bool {
        if self.is_null(row) {
            return false;
        }
        match &self.values {
            Values::Null => return false,
            Values::Bool(bits) => out.push(bits.value(row).into()),
            Values::Fixed { width, bytes } => {
                out.extend_from_slice(&bytes[row * width..][..*width])
            }
            Values::Bytes(offsets, bytes) => {
                out.extend_from_slice(&bytes[offsets[row] as usize..offsets[row + 1] as usize]);
            }
            Values::LargeBytes(offsets, bytes) => {
                out.extend_from_slice(&bytes[offsets[row] as usize..offsets[row + 1] as usize]);
            }
            Values::Views(views) => out.extend_from_slice(views.value(row)),
            Values::List { bounds, items } => items.encode_list(bounds[row]..bounds[row + 1], out),
            Values::Struct(fields) => {
                fields.iter().for_each(|field| frame::put(out, |out| field.encode(row, out)));
            }
            Values::Dictionary { keys, values } => return values.encode(keys[row], out),
        }
        true
    }

    fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
    }

    fn encode_list(&self, rows: std::ops::Range<usize>, out: &mut Vec<u8>) {
        match &self.values {
            _ if rows.is_empty() => {}
            Values::Fixed { width: width @ 1.., bytes }
                if self.nulls.is_none() || !rows.clone().any(|row| self.is_null(row)) =>
            {
                out.push(PACKED);
                out.extend_from_slice(&bytes[rows.start * width..rows.end * width]);
            }
            _ => {
                out.push(FRAMED);
                rows.for_each(|row| frame::put(out, |out| self.encode(row, out)));
            }
        }
    }
}
