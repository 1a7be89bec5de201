//! JSON arrays and objects as Arrow lists and structs.

use std::sync::Arc;

use arrow_array::{
    ArrayRef, BooleanArray, Float64Array, Int64Array, ListArray, NullArray, RecordBatch,
    StringArray, StructArray,
};
use arrow_buffer::{NullBuffer, OffsetBuffer};
use arrow_schema::{DataType, Field};
use serde_json::Value;

use crate::Result;
use crate::chunk::batch_of;

/// A value that nests deeper than this stays JSON text from there on.
const MAX_DEPTH: usize = 24;
/// Objects with more keys than this, over all rows, are probably maps, and stay JSON text.
const MAX_FIELDS: usize = 256;

/// The type of a set of JSON values.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) enum Shape {
    #[default]
    Null,
    Bool,
    Int,
    Float,
    Text,
    List(Box<Shape>),
    Struct(Vec<(String, Shape)>),
    /// No one type fits, so the values are kept as JSON text.
    Mixed,
}

impl Shape {
    /// Takes in one more value, given as valid JSON.
    pub fn add(&mut self, json: &str) {
        let is_float_list = || {
            let mut inner = json.bytes().skip(1);
            inner.all(|b| matches!(b, b'0'..=b'9' | b'+'..=b'.' | b'e' | b'E' | b']' | ..=b' '))
        };
        match self {
            Self::Mixed => {}
            // Most of a file is its vectors, and they need not be parsed to be recognised.
            Self::List(item)
                if **item == Self::Float && json.starts_with('[') && is_float_list() => {}
            _ => self.join(serde_json::from_str(json).map_or(Self::Mixed, |v| Self::of(&v, 0))),
        }
    }

    fn of(value: &Value, depth: usize) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Bool(_) => Self::Bool,
            Value::Number(number) if number.is_i64() => Self::Int,
            Value::Number(number) if number.is_f64() => Self::Float,
            Value::String(_) => Self::Text,
            Value::Array(items) if depth < MAX_DEPTH => Self::list(Self::of_all(items, depth + 1)),
            Value::Object(members) if depth < MAX_DEPTH && members.len() <= MAX_FIELDS => {
                Self::Struct(
                    members.iter().map(|(k, v)| (k.clone(), Self::of(v, depth + 1))).collect(),
                )
            }
            _ => Self::Mixed,
        }
    }

    fn of_all<'a>(values: impl IntoIterator<Item = &'a Value>, depth: usize) -> Self {
        let mut shape = Self::Null;
        values.into_iter().for_each(|value| shape.join(Self::of(value, depth)));
        shape
    }

    fn list(item: Self) -> Self {
        if item == Self::Mixed { item } else { Self::List(Box::new(item)) }
    }

    /// The shape of a list of plain values, which is how CSV can spell one.
    pub fn for_type(data_type: &DataType) -> Option<Self> {
        Some(Self::list(match crate::vectors::item_type(data_type)? {
            DataType::Boolean => Self::Bool,
            item if item.is_integer() => Self::Int,
            item if item.is_floating() => Self::Float,
            item if item.is_string() => Self::Text,
            _ => return None,
        }))
    }

    pub fn join(&mut self, other: Self) {
        *self = match (std::mem::take(self), other) {
            (Self::Null, shape) | (shape, Self::Null) => shape,
            (Self::Int, Self::Float) | (Self::Float, Self::Int) => Self::Float,
            (Self::List(mut item), Self::List(other)) => {
                item.join(*other);
                Self::list(*item)
            }
            (Self::Struct(mut fields), Self::Struct(others)) => {
                for (name, shape) in others {
                    match fields.iter_mut().find(|(known, _)| *known == name) {
                        Some((_, known)) => known.join(shape),
                        None => fields.push((name, shape)),
                    }
                }
                if fields.len() > MAX_FIELDS { Self::Mixed } else { Self::Struct(fields) }
            }
            (a, b) => {
                if a == b {
                    a
                } else {
                    Self::Mixed
                }
            }
        };
    }

    /// Whether a value fits this shape. Only lists are checked, since a track imposes no other
    /// shape.
    pub fn admits(&self, value: &Value) -> bool {
        match (self, value) {
            (_, Value::Null) => true,
            (Self::List(item), Value::Array(items)) => items.iter().all(|value| item.admits(value)),
            (Self::List(_), _) => false,
            (Self::Bool, _) => value.is_boolean(),
            (Self::Int, _) => integer(value).is_some(),
            (Self::Float, _) => value.is_number(),
            (Self::Text, _) => value.is_string(),
            _ => true,
        }
    }

    /// The values, which must be of this shape, as an array.
    pub fn build(&self, values: &[&Value]) -> Result<ArrayRef> {
        let each = || values.iter().copied();
        let nulls = || Some(NullBuffer::from_iter(each().map(|value| !value.is_null())));
        Ok(match self {
            Self::Null => Arc::new(NullArray::new(values.len())),
            Self::Bool => Arc::new(each().map(Value::as_bool).collect::<BooleanArray>()),
            Self::Int => Arc::new(each().map(integer).collect::<Int64Array>()),
            Self::Float => Arc::new(each().map(Value::as_f64).collect::<Float64Array>()),
            Self::Text => Arc::new(each().map(Value::as_str).collect::<StringArray>()),
            Self::List(item) => {
                let lists = || each().map(|value| value.as_array().map_or(&[][..], Vec::as_slice));
                let items = item.build(&lists().flatten().collect::<Vec<_>>())?;
                let field = Arc::new(Field::new_list_field(items.data_type().clone(), true));
                let offsets = OffsetBuffer::from_lengths(lists().map(<[_]>::len));
                Arc::new(ListArray::try_new(field, offsets, items, nulls())?)
            }
            Self::Struct(fields) if !fields.is_empty() => {
                let (schema, children, _) = members(fields, values)?.into_parts();
                Arc::new(StructArray::try_new(schema.fields().clone(), children, nulls())?)
            }
            // Parquet has no struct without fields.
            Self::Struct(_) | Self::Mixed => {
                let text = |value: &Value| match value {
                    Value::Null => None,
                    Value::String(text) => Some(text.clone()),
                    other => Some(other.to_string()),
                };
                Arc::new(each().map(text).collect::<StringArray>())
            }
        })
    }
}

fn integer(value: &Value) -> Option<i64> {
    value.as_i64().or_else(|| super::whole(value.as_f64()?))
}

fn members(fields: &[(String, Shape)], objects: &[&Value]) -> Result<RecordBatch> {
    let mut columns = Vec::new();
    for (name, shape) in fields {
        let values: Vec<&Value> = objects.iter().map(|object| &object[name]).collect();
        columns.push((name.as_str(), shape.build(&values)?));
    }
    batch_of(columns, objects.len())
}

/// JSON objects as the rows of a batch.
pub fn batch_from_json(objects: &[Value]) -> Result<RecordBatch> {
    let objects: Vec<&Value> = objects.iter().collect();
    match Shape::of_all(objects.iter().copied(), 0) {
        Shape::Struct(fields) => members(&fields, &objects),
        Shape::Null => batch_of([], 0),
        other => batch_of([("value", other.build(&objects)?)], objects.len()),
    }
}
