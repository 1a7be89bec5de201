//! Arguments that take more forms than PyO3 knows, or deserve a better error.

use std::time::Duration;

use arrow_array::cast::AsArray;
use arrow_array::types::Float32Type;
use arrow_schema::DataType;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyList};

use super::buffer::Numbers;
use super::value::{Clock, Value};
use super::{MAX_DEPTH, to_python};
use crate::error::{invalid, raise, wrong_type};

/// Implements `FromPyObject` for each type, by calling its `new`.
macro_rules! arguments {
    ($($name:ident),*) => {$(
        impl FromPyObject<'_, '_> for $name {
            type Error = PyErr;

            fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
                Self::new(&object)
            }
        }
    )*};
}

arguments!(Count, Seconds, Id, Ids, Param, Params, Vectors);

/// The choice that an argument names, if it is given.
pub fn one_of<T: Copy>(
    argument: &str,
    given: Option<&str>,
    choices: &[(&str, T)],
) -> PyResult<Option<T>> {
    let Some(given) = given else { return Ok(None) };
    if let Some((_, choice)) = choices.iter().find(|(name, _)| *name == given) {
        return Ok(Some(*choice));
    }
    let names: Vec<_> = choices.iter().map(|(name, _)| format!("{name:?}")).collect();
    Err(invalid(format!("{argument} must be {}, not {given:?}", names.join(" or "))))
}

/// An integer from 0 up.
pub struct Count(pub usize);

impl Count {
    /// Saturates to `u32`. Such settings have far lower limits, so the SDK still refuses a huge
    /// value.
    pub fn small(self) -> u32 {
        self.0.try_into().unwrap_or(u32::MAX)
    }

    fn new(object: &Bound<'_, PyAny>) -> PyResult<Self> {
        match object.extract() {
            Ok(count) if !object.is_instance_of::<PyBool>() => Ok(Self(count)),
            Err(_) if object.hasattr("__index__")? => {
                Err(invalid(format!("a count or a size cannot be {object}")))
            }
            _ => Err(wrong_type("a count or a size must be an int", object)),
        }
    }
}

/// A number of seconds, or a `timedelta`.
pub struct Seconds(pub Duration);

impl Seconds {
    fn new(object: &Bound<'_, PyAny>) -> PyResult<Self> {
        let seconds = match Value::of(object) {
            Ok(Value::Int(seconds)) => seconds as f64,
            Ok(Value::Float(seconds)) => seconds,
            Ok(Value::Ticks(Clock::Duration, ticks)) => ticks as f64 / 1e6,
            _ => return Err(wrong_type("a duration must be seconds or a timedelta", object)),
        };
        let duration = Duration::try_from_secs_f64(seconds);
        duration.map(Self).map_err(|_| invalid(format!("a duration cannot be {seconds} seconds")))
    }
}

pub struct Id(pub hashlake::Id);

impl Id {
    fn new(object: &Bound<'_, PyAny>) -> PyResult<Self> {
        Ok(Self(match Value::of(object) {
            Ok(Value::Text(text)) => text.to_str()?.into(),
            // An integer beyond `i64` can still match a text id.
            Ok(Value::Int(id)) => {
                i64::try_from(id).map_or_else(|_| id.to_string().into(), Into::into)
            }
            _ => return Err(wrong_type("an id must be an int or a str", object)),
        }))
    }
}

impl<'py> IntoPyObject<'py> for Id {
    type Target = PyAny;
    type Output = Bound<'py, PyAny>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        Ok(match self.0 {
            hashlake::Id::Integer(number) => number.into_pyobject(py)?.into_any(),
            hashlake::Id::Text(text) => (*text).into_pyobject(py)?.into_any(),
        })
    }
}

/// One id, or any iterable of them.
pub struct Ids(pub Vec<hashlake::Id>);

impl Ids {
    fn new(object: &Bound<'_, PyAny>) -> PyResult<Self> {
        let is_one = object.is_instance_of::<pyo3::types::PyString>()
            || object.is_instance_of::<pyo3::types::PyBytes>();
        match object.try_iter() {
            Ok(ids) if !is_one => {
                ids.map(|id| Ok(Id::new(&id?)?.0)).collect::<PyResult<_>>().map(Self)
            }
            _ => Ok(Self(vec![Id::new(object)?.0])),
        }
    }
}

/// The value of a `?` in a filter.
pub struct Param(pub hashlake::Param);

impl Param {
    fn new(object: &Bound<'_, PyAny>) -> PyResult<Self> {
        Self::nested(object, 0).map(Self)
    }

    fn nested(object: &Bound<'_, PyAny>, depth: usize) -> PyResult<hashlake::Param> {
        use hashlake::Param::*;
        let each = |list: &Bound<'_, PyAny>| {
            let items = list.try_iter()?.map(|item| Self::nested(&item?, depth + 1));
            items.collect::<PyResult<_>>().map(List)
        };
        if depth > MAX_DEPTH {
            return Err(invalid(format!("a parameter may nest at most {MAX_DEPTH} deep")));
        }
        Ok(match Value::of(object)? {
            Value::Null => Null,
            Value::Bool(flag) => Bool(flag),
            Value::Int(number) => Int(number),
            Value::Float(number) => Float(number),
            Value::Text(text) => Text(text.to_str()?.to_owned()),
            Value::Bytes(bytes) => Binary(bytes.as_bytes().to_vec()),
            Value::Ticks(Clock::Time, _) => Text(object.str()?.to_string()),
            Value::Ticks(Clock::Duration, ticks) => Text(format!("{ticks} microseconds")),
            Value::Ticks(_, ticks) => Timestamp(i128::from(ticks) * 1000),
            Value::Decimal(digits) => Text(digits),
            Value::List(list) => each(&list)?,
            Value::Numbers(numbers) => {
                let py = object.py();
                each(PyList::new(py, to_python(py, &numbers.elements)?)?.as_any())?
            }
            Value::Dict(_) => {
                return Err(wrong_type("a parameter must be a value or a list", object));
            }
        })
    }
}

/// The values of a filter's `?`s.
pub struct Params(Vec<hashlake::Param>);

impl Params {
    fn new(object: &Bound<'_, PyAny>) -> PyResult<Self> {
        match Value::of(object) {
            Ok(Value::Null) => Ok(Self(Vec::new())),
            Ok(Value::List(_) | Value::Numbers(_)) => match Param::new(object)?.0 {
                hashlake::Param::List(params) => Ok(Self(params)),
                param => Ok(Self(vec![param])),
            },
            _ => Err(wrong_type("params must be a list", object)),
        }
    }

    /// Pairs the parameters with their filter. Parameters with no filter are an error.
    pub fn of(self, sql: Option<String>) -> PyResult<Option<(String, Vec<hashlake::Param>)>> {
        if sql.is_none() && !self.0.is_empty() {
            return Err(invalid("there are params, but no where for them to go in"));
        }
        Ok(sql.map(|sql| (sql, self.0)))
    }
}

/// One vector, or many.
pub struct Vectors(pub Vec<Vec<f32>>);

impl Vectors {
    fn new(object: &Bound<'_, PyAny>) -> PyResult<Self> {
        let is_list = object.is_instance_of::<PyList>();
        if let Some(numbers) = (!is_list).then(|| Numbers::of(object)).transpose()?.flatten()
            && let [rows, dim @ 1..=usize::MAX] = numbers.shape[..]
        {
            let elements = floats(&numbers)?;
            return Ok(Self((0..rows).map(|row| elements[row * dim..][..dim].to_vec()).collect()));
        }
        let list = match Value::of(object) {
            Ok(Value::Numbers(numbers)) => return Ok(Self(vec![floats(&numbers)?])),
            Ok(Value::List(list)) => list,
            _ => return Err(wrong_type("a vector must be a list or an array of numbers", object)),
        };
        match list.get_item(0).and_then(|first| Value::of(&first)) {
            Ok(Value::List(_) | Value::Numbers(_)) => {
                list.try_iter()?.map(|it| vector(&it?)).collect::<PyResult<_>>().map(Self)
            }
            _ => Ok(Self(vec![vector(&list)?])),
        }
    }
}

fn vector(object: &Bound<'_, PyAny>) -> PyResult<Vec<f32>> {
    let number = |it: Bound<'_, PyAny>| {
        it.extract().map_err(|_| wrong_type("a vector must hold numbers", &it))
    };
    match Value::of(object) {
        Ok(Value::Numbers(numbers)) => floats(&numbers),
        Ok(Value::List(list)) => list.try_iter()?.map(|element| number(element?)).collect(),
        _ => Err(wrong_type("a vector must be a list or an array of numbers", object)),
    }
}

fn floats(numbers: &Numbers) -> PyResult<Vec<f32>> {
    let floats = arrow_cast::cast(&numbers.elements, &DataType::Float32).map_err(raise)?;
    Ok(floats.as_primitive::<Float32Type>().values().to_vec())
}
