//! Ids as they arrive: integers of any width, whole floats, or text.

use arrow_array::cast::AsArray;
use arrow_array::types::{Float64Type, Int64Type};
use arrow_array::{Array, ArrayRef};
use arrow_schema::DataType;
use hashlake_base::{Error, Result};
use hashlake_columns::describe_type;
use hashlake_protocol::segment::MAX_ID_BYTES;
use hashlake_protocol::{IdKind, IdRef};

/// Floats above this have lost digits.
const MAX_WHOLE_FLOAT: f64 = (1u64 << 53) as f64;

/// A column of ids, not yet checked.
pub(super) struct GivenIds {
    given: ArrayRef,
    /// As `Int64` or `LargeUtf8`, with a null for each that does not convert.
    plain: ArrayRef,
}

/// The kind of ids that a column holds, and the type that a new track would give them.
pub(super) fn id_type(name: &str, data_type: &DataType) -> Result<(IdKind, DataType)> {
    use DataType::*;
    match data_type {
        Dictionary(_, values) => id_type(name, values),
        Utf8 | LargeUtf8 | Utf8View => Ok((IdKind::Text, data_type.clone())),
        _ if data_type.is_integer() => Ok((IdKind::Integer, data_type.clone())),
        Null | Float32 | Float64 | Decimal64(_, 0) | Decimal128(_, 0) => {
            Ok((IdKind::Integer, Int64))
        }
        other => Err(Error::invalid(format!(
            "the column {name:?} is {}, but ids must be integers or text",
            describe_type(other)
        ))),
    }
}

impl GivenIds {
    pub fn new(name: &str, column: &ArrayRef, kind: IdKind) -> Result<Self> {
        let given = match id_type(name, column.data_type())?.0 {
            IdKind::Text => arrow_cast::cast(column, &DataType::LargeUtf8)?,
            _ if column.data_type().is_floating() => arrow_cast::cast(column, &DataType::Float64)?,
            IdKind::Integer => column.clone(),
        };
        let numbers = || arrow_cast::cast(&given, &DataType::Int64);
        let plain = match kind {
            IdKind::Integer => numbers()?,
            IdKind::Text if given.data_type().is_floating() => {
                arrow_cast::cast(&numbers()?, &DataType::LargeUtf8)?
            }
            IdKind::Text => arrow_cast::cast(&given, &DataType::LargeUtf8)?,
        };
        Ok(Self { given, plain })
    }

    /// A row's id, or why it has none, as the end of a sentence about it.
    pub fn get(&self, row: usize) -> Result<IdRef<'_>, String> {
        let id =
            (self.plain.is_valid(row)).then(|| match self.plain.as_primitive_opt::<Int64Type>() {
                Some(numbers) => IdRef::Integer(numbers.value(row)),
                None => IdRef::Text(self.plain.as_string::<i64>().value(row)),
            });
        let float = self.given.as_primitive_opt::<Float64Type>().map(|floats| floats.value(row));
        let text = self.given.as_string_opt::<i64>().map(|texts| texts.value(row));
        match (id, float, text) {
            (None, ..) if self.given.logical_nulls().is_some_and(|nulls| nulls.is_null(row)) => {
                Err("is missing".to_owned())
            }
            (_, Some(float), _) if float.fract() != 0.0 || float.abs() > MAX_WHOLE_FLOAT => {
                Err(format!("{float} is not an exact integer"))
            }
            (Some(IdRef::Text(text)), ..) if text.len() > MAX_ID_BYTES => {
                Err(format!("has {} bytes, and the limit is {MAX_ID_BYTES}", text.len()))
            }
            (Some(id @ IdRef::Text(_)), ..) | (Some(id), _, None) => Ok(id),
            (Some(id @ IdRef::Integer(number)), _, Some(text)) if number.to_string() == text => {
                Ok(id)
            }
            (_, _, Some(text)) => Err(format!(
                "{:?} is text, but the track's ids are integers",
                format!("{text:.80}")
            )),
            (None, ..) => {
                Err("does not fit a signed 64-bit integer; store such ids as text".to_owned())
            }
        }
    }
}
