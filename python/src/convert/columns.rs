//! Builds Arrow columns from Python's values, inferring their types.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Float64Type, Int64Type};
use arrow_array::{
    Array, ArrayRef, BinaryArray, BooleanArray, Date32Array, FixedSizeListArray, Float64Array,
    Int64Array, ListArray, NullArray, RecordBatch, StructArray,
};
use arrow_buffer::{NullBufferBuilder, OffsetBuffer};
use arrow_cast::{CastOptions, cast_with_options};
use arrow_schema::{DataType, Field, TimeUnit::Microsecond};
use pyo3::exceptions::{PyOverflowError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList, PyString};

use super::MAX_DEPTH;
use super::buffer::Numbers;
use super::value::{Clock, Value};
use crate::error::{invalid, invalid_row, raise, wrong_type};

/// The most distinct keys in a column of dicts, or among rows: a track's limit on columns.
const MAX_KEYS: usize = 4096;
/// Decimals keep at least this many places, so that later rows can have more than the first.
const MIN_SCALE: usize = 9;
const TICKS_A_DAY: i64 = 86_400_000_000;

/// Rows from dicts. A key that a row lacks is null there.
pub fn rows_from_python(rows: &Bound<'_, PyList>, before: usize) -> PyResult<RecordBatch> {
    if rows.is_empty() {
        return Ok(RecordBatch::new_empty(arrow_schema::Schema::empty().into()));
    }
    let mut table = Builder::default();
    table.fill(rows, before, None)?;
    Ok(table.finish()?.as_struct_opt().ok_or_else(|| invalid("rows must be dicts"))?.into())
}

/// A column from an array of numbers or of vectors, or from any iterable.
pub fn column_from_python(
    name: &str,
    values: &Bound<'_, PyAny>,
    before: usize,
) -> PyResult<ArrayRef> {
    match Numbers::of(values)? {
        Some(Numbers { elements, shape }) if shape.len() == 1 => Ok(elements),
        Some(Numbers { elements, shape }) if matches!(shape[..], [_, 1..=0x7fff_ffff]) => {
            let item = Arc::new(Field::new_list_field(elements.data_type().clone(), true));
            Ok(Arc::new(FixedSizeListArray::new(item, shape[1] as i32, elements, None)))
        }
        _ => {
            let mut column = Builder::default();
            column.fill(values, before, Some(name))?;
            column.finish()
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Kind {
    #[default]
    Unknown,
    Bool,
    Int,
    Float,
    Text,
    Bytes,
    Ticks(Clock),
    Decimal,
    List,
    Dict,
}

impl Kind {
    fn name(self) -> &'static str {
        match self {
            Self::Unknown => "None",
            Self::Bool => "a bool",
            Self::Int | Self::Float => "a number",
            Self::Text => "text",
            Self::Bytes => "bytes",
            Self::Ticks(Clock::Instant) => "a datetime with a zone",
            Self::Ticks(Clock::Naive) => "a datetime with no zone",
            Self::Ticks(Clock::Date) => "a date",
            Self::Ticks(Clock::Time) => "a time",
            Self::Ticks(Clock::Duration) => "a timedelta",
            Self::Decimal => "a Decimal",
            Self::List => "a list",
            Self::Dict => "a dict",
        }
    }
}

/// Builds one column. `kind` determines which of the buffers are used.
#[derive(Default)]
struct Builder {
    kind: Kind,
    valid: Vec<bool>,
    integers: Vec<i64>,
    floats: Vec<f64>,
    bytes: Vec<u8>,
    /// Where each value ends in `bytes`, or among the items of the only child.
    ends: Vec<usize>,
    children: Vec<Builder>,
    /// The child that holds each key of a dict.
    keys: HashMap<String, usize>,
}

/// A failure, and the keys that lead to it, innermost first.
struct Fault(PyErr, Vec<String>);

impl From<PyErr> for Fault {
    fn from(error: PyErr) -> Self {
        Self(error, Vec::new())
    }
}

impl Builder {
    fn fill(
        &mut self,
        values: &Bound<'_, PyAny>,
        before: usize,
        name: Option<&str>,
    ) -> PyResult<()> {
        let py = values.py();
        for (row, value) in (before..).zip(values.try_iter()?) {
            py.check_signals()?;
            let Err(Fault(error, mut path)) = self.push(&value?, 0) else { continue };
            if !(error.is_instance_of::<PyValueError>(py)
                || error.is_instance_of::<PyTypeError>(py)
                || error.is_instance_of::<PyOverflowError>(py))
            {
                return Err(error);
            }
            path.extend(name.map(str::to_owned));
            path.reverse();
            let column = Some(path.join(".")).filter(|_| !path.is_empty());
            let column = column.map(|it| format!(", column {it:?}")).unwrap_or_default();
            return Err(invalid_row(format!("row {}{column}: {}", row + 1, error.value(py)), row));
        }
        Ok(())
    }

    fn push(&mut self, object: &Bound<'_, PyAny>, depth: usize) -> Result<(), Fault> {
        if depth > MAX_DEPTH {
            return Err(invalid(format!("a value may nest at most {MAX_DEPTH} deep")).into());
        }
        match Value::of(object)? {
            Value::Null => self.pad(self.valid.len() + 1),
            // pandas uses NaN for a missing value of any type.
            Value::Float(it) if it.is_nan() && !self.takes_floats() => {
                self.pad(self.valid.len() + 1)
            }
            Value::Bool(flag) => self.begin(Kind::Bool)?.integers.push(flag.into()),
            Value::Int(number) => {
                self.push_integer(number.try_into().map_err(|_| too_large(number))?)?
            }
            Value::Float(number) => self.begin(Kind::Float)?.floats.push(number),
            Value::Ticks(clock, ticks) => self.begin(Kind::Ticks(clock))?.integers.push(ticks),
            Value::Text(text) => self.begin(Kind::Text)?.push_bytes(text.to_str()?.as_bytes()),
            Value::Bytes(bytes) => self.begin(Kind::Bytes)?.push_bytes(bytes.as_bytes()),
            Value::Decimal(digits) => self.begin(Kind::Decimal)?.push_bytes(digits.as_bytes()),
            Value::List(list) => self.push_list(|items| {
                list.try_iter()?.try_for_each(|item| items.push(&item?, depth + 1))
            })?,
            Value::Numbers(it) => self.push_list(|items| Ok(items.extend(&it.elements)?))?,
            Value::Dict(dict) => self.push_dict(&dict, depth)?,
        }
        Ok(())
    }

    fn takes_floats(&self) -> bool {
        matches!(self.kind, Kind::Unknown | Kind::Int | Kind::Float)
    }

    /// Records one valid value of this kind, widening the column if need be. The caller stores it.
    fn begin(&mut self, kind: Kind) -> PyResult<&mut Self> {
        match (self.kind, kind) {
            _ if self.kind == kind => {}
            (Kind::Int, Kind::Float) => {
                self.floats = self.integers.drain(..).map(exact).collect::<PyResult<_>>()?;
                self.kind = kind;
            }
            (Kind::Unknown | Kind::Float, _) if self.is_all_missing() => {
                let len = self.valid.len();
                *self = Self { kind, ..Self::default() };
                self.pad(len);
            }
            (earlier, _) => {
                let (given, earlier) = (kind.name(), earlier.name());
                return Err(invalid(format!("this is {given}, but an earlier value is {earlier}")));
            }
        }
        self.valid.push(true);
        Ok(self)
    }

    fn is_all_missing(&self) -> bool {
        self.floats.iter().zip(&self.valid).all(|(float, valid)| !valid || float.is_nan())
    }

    /// Adds nulls until there are `len` values.
    fn pad(&mut self, len: usize) {
        self.valid.resize(len, false);
        match self.kind {
            Kind::Unknown | Kind::Dict => {}
            Kind::Bool | Kind::Int | Kind::Ticks(_) => self.integers.resize(len, 0),
            Kind::Float => self.floats.resize(len, 0.0),
            Kind::Text | Kind::Bytes | Kind::Decimal | Kind::List => {
                self.ends.resize(len, self.ends.last().copied().unwrap_or(0));
            }
        }
    }

    fn push_integer(&mut self, number: i64) -> PyResult<()> {
        match self.kind {
            Kind::Float => self.begin(Kind::Float)?.floats.push(exact(number)?),
            _ => self.begin(Kind::Int)?.integers.push(number),
        }
        Ok(())
    }

    fn push_bytes(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
        self.ends.push(self.bytes.len());
    }

    fn push_list(
        &mut self,
        fill: impl FnOnce(&mut Self) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        self.begin(Kind::List)?.children.resize_with(1, Self::default);
        fill(&mut self.children[0])?;
        self.ends.push(self.children[0].valid.len());
        Ok(())
    }

    fn extend(&mut self, numbers: &ArrayRef) -> PyResult<()> {
        if numbers.data_type().is_integer() {
            let integers = cast(numbers, DataType::Int64)?;
            let mut integers = integers.as_primitive::<Int64Type>().values().iter();
            return integers.try_for_each(|number| self.push_integer(*number));
        }
        if !numbers.is_empty() {
            let floats = cast(numbers, DataType::Float64)?;
            self.begin(Kind::Float)?.floats.extend(floats.as_primitive::<Float64Type>().values());
            self.valid.resize(self.floats.len(), true);
        }
        Ok(())
    }

    fn push_dict(&mut self, dict: &Bound<'_, PyDict>, depth: usize) -> Result<(), Fault> {
        let row = self.begin(Kind::Dict)?.valid.len() - 1;
        // Collect the items first: converting a value may run Python code that changes the dict.
        for (key, value) in dict.iter().collect::<Vec<_>>() {
            let text =
                key.cast::<PyString>().map_err(|_| wrong_type("a key must be a str", &key))?;
            let key = text.to_str()?;
            let at = self.keys.get(key).copied().unwrap_or(self.children.len());
            if at == MAX_KEYS {
                return Err(invalid(format!("there are over {MAX_KEYS} different keys")).into());
            } else if at == self.children.len() {
                self.keys.insert(key.to_owned(), at);
                self.children.push(Self::default());
            }
            self.children[at].pad(row);
            self.children[at].push(&value, depth + 1).map_err(|mut fault| {
                fault.1.push(key.to_owned());
                fault
            })?;
        }
        Ok(())
    }

    fn finish(mut self) -> PyResult<ArrayRef> {
        let len = self.valid.len();
        let mut nulls = NullBufferBuilder::new(len);
        nulls.append_slice(&self.valid);
        let nulls = nulls.finish();
        let offsets = std::iter::once(&0).chain(&self.ends).map(|end| i32::try_from(*end));
        let offsets = offsets.collect::<Result<Vec<_>, _>>().map_err(|_| {
            invalid("a column passes 2^31 bytes or items: give the rows as a generator")
        })?;
        let offsets = OffsetBuffer::new(offsets.into());
        Ok(match self.kind {
            Kind::Unknown => Arc::new(NullArray::new(len)),
            Kind::Bool => Arc::new(BooleanArray::new(
                self.integers.iter().map(|it| *it != 0).collect(),
                nulls,
            )),
            Kind::Int => Arc::new(Int64Array::new(self.integers.into(), nulls)),
            Kind::Float => Arc::new(Float64Array::new(self.floats.into(), nulls)),
            Kind::Ticks(clock) => times(clock, Int64Array::new(self.integers.into(), nulls))?,
            Kind::Bytes => Arc::new(BinaryArray::new(offsets, self.bytes.into(), nulls)),
            Kind::Text => {
                cast(&BinaryArray::new(offsets, self.bytes.into(), nulls), DataType::Utf8)?
            }
            Kind::Decimal => decimals(&BinaryArray::new(offsets, self.bytes.into(), nulls))?,
            Kind::List => {
                let items = self.children.pop().unwrap_or_default().finish()?;
                let item = Arc::new(Field::new_list_field(items.data_type().clone(), true));
                Arc::new(ListArray::new(item, offsets, items, nulls))
            }
            Kind::Dict => {
                let mut keys: Vec<_> = self.keys.into_iter().collect();
                keys.sort_unstable_by_key(|(_, at)| *at);
                let (mut fields, mut arrays) = (Vec::new(), Vec::new());
                for ((key, _), mut child) in keys.into_iter().zip(self.children) {
                    child.pad(len);
                    let array = child.finish()?;
                    fields.push(Field::new(key, array.data_type().clone(), true));
                    arrays.push(array);
                }
                let dicts = StructArray::try_new_with_length(fields.into(), arrays, nulls, len);
                Arc::new(dicts.map_err(raise)?)
            }
        })
    }
}

fn times(clock: Clock, ticks: Int64Array) -> PyResult<ArrayRef> {
    let data_type = match clock {
        Clock::Instant => DataType::Timestamp(Microsecond, Some("UTC".into())),
        Clock::Naive => DataType::Timestamp(Microsecond, None),
        Clock::Time => DataType::Time64(Microsecond),
        Clock::Duration => DataType::Duration(Microsecond),
        Clock::Date => {
            let days: Date32Array = ticks.unary(|ticks| (ticks / TICKS_A_DAY) as i32);
            return Ok(Arc::new(days));
        }
    };
    let data = ticks.into_data().into_builder().data_type(data_type).build();
    Ok(arrow_array::make_array(data.map_err(raise)?))
}

fn decimals(digits: &BinaryArray) -> PyResult<ArrayRef> {
    let places = |it: &[u8]| it.iter().rev().position(|byte| *byte == b'.').unwrap_or(0);
    let scale = digits.iter().flatten().map(places).fold(MIN_SCALE, usize::max);
    cast(&cast(digits, DataType::Utf8)?, DataType::Decimal128(38, scale.min(39) as i8))
}

fn cast(array: &dyn Array, to: DataType) -> PyResult<ArrayRef> {
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    cast_with_options(array, &to, &strict).map_err(raise)
}

fn exact(number: i64) -> PyResult<f64> {
    let why = || invalid(format!("{number} is among floats, where it would lose digits"));
    Some(number as f64).filter(|float| *float as i128 == i128::from(number)).ok_or_else(why)
}

fn too_large(number: i128) -> PyErr {
    invalid(format!("{number} does not fit a signed 64-bit integer; store such numbers as text"))
}
