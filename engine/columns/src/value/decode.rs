//! From untrusted value bytes to an Arrow array.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::types::{BinaryType, ByteArrayType, LargeBinaryType, LargeUtf8Type, Utf8Type};
use arrow_array::{
    Array, ArrayRef, BooleanArray, FixedSizeBinaryArray, GenericByteArray, NullArray,
    PrimitiveArray, StructArray, UInt64Array, downcast_primitive, make_array,
};
use arrow_buffer::{BooleanBufferBuilder, MutableBuffer, NullBuffer, NullBufferBuilder};
use arrow_cast::cast;
use arrow_schema::{ArrowError, DataType};

use super::{FRAMED, PACKED, frame, width};
use crate::lists::{Lists, fixed_len, item_field, offsets};
use crate::{Error, Result, describe_type};

/// A null takes one byte to store, but a whole value's width in a fixed-size array. This limits the
/// RAM that nulls can expand to in one call.
const MAX_PADDING: usize = 1 << 30;

/// The array of these values, which [`Encoder`](crate::Encoder) wrote under `data_type` or under a
/// type that was [widened](crate::widen) to it.
pub fn decode(data_type: &DataType, values: &[Option<&[u8]>]) -> Result<ArrayRef> {
    let build = || {
        let mut column = ColumnBuilder::new(data_type, values.len())?;
        let mut padding = MAX_PADDING;
        values.iter().try_for_each(|value| column.push(*value, &mut padding))?;
        column.finish()
    };
    build().map_err(|Fault(why)| Error::Malformed {
        what: "column value",
        why: format!("not a valid {}: {why}", describe_type(data_type)),
    })
}

struct Fault(String);

impl From<ArrowError> for Fault {
    fn from(error: ArrowError) -> Self {
        Self(error.to_string())
    }
}

impl From<&str> for Fault {
    fn from(why: &str) -> Self {
        Self(why.to_owned())
    }
}

/// An array under construction.
struct ColumnBuilder<'a> {
    data_type: &'a DataType,
    nulls: NullBufferBuilder,
    values: Values<'a>,
}

enum Values<'a> {
    Null,
    Bool(BooleanBufferBuilder),
    Fixed { width: usize, bytes: MutableBuffer },
    Bytes { bounds: Vec<usize>, bytes: Vec<u8> },
    List { bounds: Vec<usize>, items: Box<ColumnBuilder<'a>> },
    Struct(Vec<ColumnBuilder<'a>>),
    Dictionary { keys: Vec<u64>, seen: HashMap<&'a [u8], u64>, values: Box<ColumnBuilder<'a>> },
}

impl<'a> ColumnBuilder<'a> {
    fn new(data_type: &'a DataType, rows: usize) -> Result<Self, Fault> {
        let bounds = || {
            let mut bounds = Vec::with_capacity(rows + 1);
            bounds.push(0);
            bounds
        };
        let values = if let Some(width) = width(data_type) {
            Values::Fixed { width, bytes: MutableBuffer::new(rows * width.min(32)) }
        } else if let Some(item) = item_field(data_type) {
            Values::List { bounds: bounds(), items: Box::new(Self::new(item.data_type(), rows)?) }
        } else {
            match data_type {
                DataType::Null => Values::Null,
                DataType::Boolean => Values::Bool(BooleanBufferBuilder::new(rows)),
                DataType::Struct(fields) => {
                    let fields = fields.iter().map(|field| Self::new(field.data_type(), rows));
                    Values::Struct(fields.collect::<Result<_, _>>()?)
                }
                DataType::Dictionary(_, values) => Values::Dictionary {
                    keys: Vec::with_capacity(rows),
                    seen: HashMap::new(),
                    values: Box::new(Self::new(values, 0)?),
                },
                _ if data_type.is_string() || data_type.is_binary() => {
                    Values::Bytes { bounds: bounds(), bytes: Vec::with_capacity(rows * 16) }
                }
                _ => return Err("no value is stored under this type".into()),
            }
        };
        Ok(Self { data_type, nulls: NullBufferBuilder::new(rows), values })
    }

    fn len(&self) -> usize {
        self.nulls.len()
    }

    fn push(&mut self, value: Option<&'a [u8]>, padding: &mut usize) -> Result<(), Fault> {
        let Some(mut value) = value else { return self.push_nulls(1, padding) };
        match &mut self.values {
            Values::Null => return Err("a value is present".into()),
            Values::Bool(bits) if matches!(value, [0 | 1]) => bits.append(value == [1]),
            Values::Fixed { width, bytes } if value.len() == *width => {
                bytes.extend_from_slice(value)
            }
            Values::Bool(_) | Values::Fixed { .. } => return Err("wrong length or value".into()),
            Values::Bytes { bounds, bytes } => {
                bytes.extend_from_slice(value);
                bounds.push(bytes.len());
            }
            Values::List { bounds, items } => {
                let before = items.len();
                items.push_list(value, padding)?;
                if fixed_len(self.data_type).is_some_and(|len| len != items.len() - before) {
                    return Err("a list has the wrong length".into());
                }
                bounds.push(items.len());
            }
            Values::Struct(fields) => {
                for field in fields {
                    // A value that ends early was written before the struct gained this field.
                    field.push(if value.is_empty() { None } else { next(&mut value)? }, padding)?;
                }
                if !value.is_empty() {
                    return Err("a struct has too many fields".into());
                }
            }
            Values::Dictionary { keys, seen, values } => {
                let fresh = values.len() as u64;
                let key = *seen.entry(value).or_insert(fresh);
                if key == fresh {
                    values.push(Some(value), padding)?;
                }
                keys.push(key);
            }
        }
        self.nulls.append_non_null();
        Ok(())
    }

    fn push_list(&mut self, list: &'a [u8], padding: &mut usize) -> Result<(), Fault> {
        match (list.split_first(), &mut self.values) {
            (None, _) => {}
            (Some((&PACKED, items)), Values::Fixed { width, bytes })
                if items.len().checked_rem(*width) == Some(0) =>
            {
                bytes.extend_from_slice(items);
                self.nulls.append_n_non_nulls(items.len() / *width);
            }
            (Some((&FRAMED, mut items)), _) => {
                while !items.is_empty() {
                    self.push(next(&mut items)?, padding)?;
                }
            }
            _ => return Err("a list has an unknown layout".into()),
        }
        Ok(())
    }

    fn push_nulls(&mut self, count: usize, padding: &mut usize) -> Result<(), Fault> {
        let each = match self.values {
            Values::Fixed { width, .. } => width.max(1),
            _ => size_of::<usize>(),
        };
        *padding = (padding.checked_sub(count.saturating_mul(each)))
            .ok_or("its nulls would take more than 1 GiB; read fewer rows at once")?;
        match &mut self.values {
            Values::Null => {}
            Values::Bool(bits) => bits.append_n(count, false),
            Values::Fixed { width, bytes } => bytes.extend_zeros(count * *width),
            Values::Bytes { bounds, bytes } => bounds.resize(bounds.len() + count, bytes.len()),
            Values::List { bounds, items } => {
                let (start, len) = (items.len(), fixed_len(self.data_type).unwrap_or(0));
                if len > 0 {
                    items.push_nulls(count.saturating_mul(len), padding)?;
                }
                bounds.extend((1..=count).map(|row| start + row * len));
            }
            Values::Struct(fields) => {
                fields.iter_mut().try_for_each(|field| field.push_nulls(count, padding))?;
            }
            Values::Dictionary { keys, .. } => keys.resize(keys.len() + count, 0),
        }
        self.nulls.append_n_nulls(count);
        Ok(())
    }

    fn finish(mut self) -> Result<ArrayRef, Fault> {
        let (data_type, rows, nulls) = (self.data_type, self.len(), self.nulls.finish());
        Ok(match (self.values, data_type) {
            (Values::Bool(mut bits), _) => Arc::new(BooleanArray::new(bits.finish(), nulls)),
            (Values::Fixed { width, bytes }, _) => {
                macro_rules! primitive {
                    ($t:ty) => {{
                        let array = PrimitiveArray::<$t>::try_new(bytes.into(), nulls)?;
                        Arc::new(array.with_data_type(data_type.clone()))
                    }};
                }
                downcast_primitive! {
                    data_type => (primitive),
                    _ => Arc::new(FixedSizeBinaryArray::try_new_with_len(width as i32, bytes.into(), nulls, rows)?)
                }
            }
            (Values::Bytes { bounds, bytes }, _) => {
                let build = match data_type {
                    DataType::Utf8 => byte_array::<Utf8Type>,
                    DataType::Binary => byte_array::<BinaryType>,
                    DataType::LargeUtf8 | DataType::Utf8View => byte_array::<LargeUtf8Type>,
                    _ => byte_array::<LargeBinaryType>,
                };
                let array = build(&bounds, bytes, nulls)?;
                if array.data_type() == data_type { array } else { cast(&array, data_type)? }
            }
            (Values::List { bounds, items }, _) => {
                Lists { bounds, items: items.finish()? }.into_array(data_type, nulls)?
            }
            (Values::Struct(columns), DataType::Struct(fields)) => {
                let columns = columns.into_iter().map(Self::finish).collect::<Result<_, _>>()?;
                Arc::new(StructArray::try_new_with_length(fields.clone(), columns, nulls, rows)?)
            }
            (Values::Dictionary { keys, values, .. }, DataType::Dictionary(key_type, _)) => {
                let wide = UInt64Array::new(keys.into(), nulls);
                let keys = cast(&wide, key_type)?;
                if keys.null_count() > wide.null_count() {
                    return Err("there are more values than keys".into());
                }
                let data = keys.to_data().into_builder().data_type(data_type.clone());
                make_array(data.child_data(vec![values.finish()?.to_data()]).build()?)
            }
            _ => Arc::new(NullArray::new(rows)),
        })
    }
}

fn next<'a>(bytes: &mut &'a [u8]) -> Result<Option<&'a [u8]>, Fault> {
    frame::take(bytes).ok_or_else(|| "a nested value is cut short".into())
}

fn byte_array<T: ByteArrayType>(
    bounds: &[usize],
    bytes: Vec<u8>,
    nulls: Option<NullBuffer>,
) -> Result<ArrayRef, ArrowError> {
    Ok(Arc::new(GenericByteArray::<T>::try_new(offsets(bounds)?, bytes.into(), nulls)?))
}
