//! Classifies Python objects for conversion.

use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyBool, PyBytes, PyDict, PyFloat, PyInt, PyList, PyString, PyTuple};

use super::buffer::Numbers;

pub enum Value<'py> {
    Null,
    Bool(bool),
    Int(i128),
    Float(f64),
    Text(Bound<'py, PyString>),
    Bytes(Bound<'py, PyBytes>),
    /// Microseconds, since 1970 or since midnight.
    Ticks(Clock, i64),
    /// Its digits, with no exponent.
    Decimal(String),
    List(Bound<'py, PyAny>),
    Numbers(Numbers),
    Dict(Bound<'py, PyDict>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Clock {
    /// A datetime with a zone.
    Instant,
    /// A datetime with no zone.
    Naive,
    Date,
    Time,
    Duration,
}

impl<'py> Value<'py> {
    /// Classifies built-in values and arrays here, and the rest with `hashlake._values.simplify`.
    pub fn of(object: &Bound<'py, PyAny>) -> PyResult<Self> {
        static SIMPLIFY: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
        if let Some(value) = Self::plain(object)? {
            return Ok(value);
        }
        if let Some(numbers) = Numbers::of(object)?.filter(|it| Self::is_row(object, it)) {
            return Ok(Self::Numbers(numbers));
        }
        let simplify = SIMPLIFY.import(object.py(), "hashlake._values", "simplify")?;
        let (kind, value): (Bound<'_, PyString>, Bound<'_, PyAny>) =
            simplify.call1((object,))?.extract()?;
        let clock = match kind.to_str()? {
            "instant" => Clock::Instant,
            "naive" => Clock::Naive,
            "date" => Clock::Date,
            "time" => Clock::Time,
            "duration" => Clock::Duration,
            "decimal" => return Ok(Self::Decimal(value.extract()?)),
            _ => return Ok(Self::plain(&value)?.expect("it has been simplified")),
        };
        Ok(Self::Ticks(clock, value.extract()?))
    }

    /// Whether a buffer is a one-dimensional array of numbers. A `bytearray` and a NumPy time also
    /// expose buffers, of raw bytes, and do not count.
    fn is_row(object: &Bound<'py, PyAny>, numbers: &Numbers) -> bool {
        let is_bytes = numbers.elements.data_type() == &arrow_schema::DataType::UInt8;
        let is_array = || object.getattr("dtype").and(object.len()).is_ok();
        numbers.shape.len() == 1 && (!is_bytes || is_array())
    }

    fn plain(object: &Bound<'py, PyAny>) -> PyResult<Option<Self>> {
        Ok(Some(if let Ok(float) = object.cast_exact::<PyFloat>() {
            Self::Float(float.value())
        } else if object.is_none() {
            Self::Null
        } else if let Ok(flag) = object.cast::<PyBool>() {
            Self::Bool(flag.is_true())
        } else if object.is_instance_of::<PyInt>() {
            Self::Int(object.extract::<i64>().map(i128::from).or_else(|_| object.extract())?)
        } else if let Ok(text) = object.cast::<PyString>() {
            Self::Text(text.clone())
        } else if object.is_instance_of::<PyList>() || object.is_instance_of::<PyTuple>() {
            Self::List(object.clone())
        } else if let Ok(dict) = object.cast::<PyDict>() {
            Self::Dict(dict.clone())
        } else if let Ok(bytes) = object.cast::<PyBytes>() {
            Self::Bytes(bytes.clone())
        } else if let Ok(float) = object.cast::<PyFloat>() {
            Self::Float(float.value())
        } else {
            return Ok(None);
        }))
    }
}
