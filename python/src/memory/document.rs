//! Documents, and their values to and from Python's.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use hashlake::document::{Document, Filter, MAX_DEPTH, Order, Provenance, Query, Value, ValueType};
use hashlake::face::Given;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyBytes, PyDict, PyList, PyString, PyType};

use crate::call::{Answer, Call};
use crate::convert::{self, Count, one_of};
use crate::error::{invalid, raise, wrong_type};
use crate::record::record;
use crate::store::Store;
use crate::transaction::Transaction;

#[pyclass(frozen, module = "hashlake._native")]
pub struct Documents(hashlake::Documents);

#[pymethods]
impl Documents {
    #[new]
    fn new(store: &Store, name: &str) -> Self {
        Self(store.0.documents(name))
    }

    #[staticmethod]
    fn put_in(
        transaction: &Transaction,
        memory: String,
        key: String,
        value: &Bound<'_, PyAny>,
    ) -> PyResult<Call> {
        let value = from_python(value, 0)?;
        Ok(transaction.call(|mut it| async move { it.put_document(&memory, &key, value) }))
    }

    #[staticmethod]
    fn delete_in(transaction: &Transaction, memory: String, key: String) -> Call {
        transaction.call(|mut it| async move { it.delete_document(&memory, &key) })
    }

    fn put_many(&self, documents: &Bound<'_, PyAny>) -> PyResult<Call> {
        let (memory, documents) = (self.0.clone(), pairs(documents)?);
        Ok(Call::new(async move { memory.put_many(documents).await }))
    }

    fn delete(&self, key: String) -> Call {
        let memory = self.0.clone();
        Call::new(async move { memory.delete(&key).await })
    }

    fn get(&self, key: String, at_event: Option<Count>) -> Call {
        let memory = self.0.clone();
        Call::new(async move {
            let found = match at_event {
                Some(event) => memory.get_at(&key, event.0 as u64).await?,
                None => memory.get(&key).await?,
            };
            Ok(found.map(document))
        })
    }

    #[expect(clippy::too_many_arguments, reason = "they are Python's keywords")]
    fn query(
        &self,
        prefix: String,
        after: Option<String>,
        value_type: Option<&str>,
        fields: &Bound<'_, PyAny>,
        since_event: Option<Count>,
        at_event: Option<Count>,
        order: &str,
        limit: Option<Count>,
    ) -> PyResult<Call> {
        let orders = [("key", Order::Key), ("oldest", Order::Oldest), ("newest", Order::Newest)];
        let order = one_of("order", Some(order), &orders)?.unwrap_or_default();
        let value_type = value_type.map(str::parse::<ValueType>).transpose().map_err(raise)?;
        let fields = pairs(fields)?.into_iter().map(|(path, value)| Filter::field(&path, value));
        let query = (fields.fold(Query::new().prefix(prefix).order_by(order), Query::filter))
            .given(after.map(Filter::KeyAfter), Query::filter)
            .given(value_type.map(Filter::TypeEquals), Query::filter)
            .given(since_event.map(|event| Filter::EventAfter(event.0 as u64)), Query::filter)
            .given(at_event.map(|event| event.0 as u64), Query::at_event)
            .given(limit.map(|limit| limit.0), Query::limit);
        let memory = self.0.clone();
        Ok(Call::new(async move {
            Ok(Vec::from_iter(memory.query(&query).await?.into_iter().map(document)))
        }))
    }

    fn keys(&self, prefix: String) -> Call {
        let memory = self.0.clone();
        Call::new(async move { memory.keys(&prefix).await })
    }

    fn why(&self, key: String) -> Call {
        let memory = self.0.clone();
        Call::new(
            async move { Ok(Vec::from_iter(memory.why(&key).await?.into_iter().map(provenance))) },
        )
    }
}

fn document(it: Document) -> Answer {
    let value = it.value;
    record!(Document {
        key: it.key,
        value: Answer::with(move |py| to_python(py, value)),
        event: it.event,
        version: it.version,
        hash: it.hash.to_string(),
        branch: it.branch,
        time: time(it.time),
    })
}

fn provenance(it: Provenance) -> Answer {
    record!(Provenance {
        key: it.key,
        event: it.event,
        operation: it.operation.to_string(),
        hash: it.hash.map(|hash| hash.to_string()),
        branch: it.branch,
        time: time(it.time),
    })
}

fn time(micros: i64) -> SystemTime {
    UNIX_EPOCH + Duration::from_micros(micros.try_into().unwrap_or(0))
}

fn ref_class(py: Python<'_>) -> PyResult<&Bound<'_, PyType>> {
    static CLASS: PyOnceLock<Py<PyType>> = PyOnceLock::new();
    CLASS.import(py, "hashlake", "Ref")
}

fn pairs(iterable: &Bound<'_, PyAny>) -> PyResult<Vec<(String, Value)>> {
    let pair = |item: PyResult<Bound<'_, PyAny>>| {
        let (key, value): (String, Bound<'_, PyAny>) = item?.extract()?;
        Ok((key, from_python(&value, 0)?))
    };
    iterable.try_iter()?.map(pair).collect()
}

/// Converts a Python value. The depth limit also stops the recursion on a cyclic one.
fn from_python(object: &Bound<'_, PyAny>, depth: usize) -> PyResult<Value> {
    use convert::Value as Kind;
    if depth > MAX_DEPTH {
        return Err(invalid(format!("the value is nested more than {MAX_DEPTH} deep")));
    }
    if object.is_exact_instance(ref_class(object.py())?) {
        let address: String = object.getattr("address")?.extract()?;
        let bad = |_| invalid("a Ref must hold the address of a blob, or a document's hash");
        return address.parse().map(Value::Ref).map_err(bad);
    }
    let too_wide = |_| invalid("an integer does not fit in 64 signed bits");
    Ok(match Kind::of(object)? {
        Kind::Null => Value::Null,
        Kind::Bool(flag) => Value::Bool(flag),
        Kind::Int(number) => Value::Integer(number.try_into().map_err(too_wide)?),
        Kind::Float(number) => Value::Float(number),
        Kind::Text(text) => text.to_str()?.into(),
        Kind::Bytes(bytes) => bytes.as_bytes().into(),
        Kind::Numbers(_) => from_python(&object.call_method0("tolist")?, depth)?,
        Kind::List(items) => {
            let items = items.try_iter()?.map(|item| from_python(&item?, depth + 1));
            Value::List(items.collect::<PyResult<_>>()?)
        }
        Kind::Dict(fields) => {
            let field = |item: Bound<'_, PyAny>| {
                let (name, value): (Bound<'_, PyAny>, Bound<'_, PyAny>) = item.extract()?;
                let text = name.cast::<PyString>();
                let text = text.map_err(|_| wrong_type("a map's keys must be str", &name))?;
                Ok((text.to_str()?.to_owned(), from_python(&value, depth + 1)?))
            };
            Value::Map(fields.items().iter().map(field).collect::<PyResult<_>>()?)
        }
        Kind::Ticks(..) | Kind::Decimal(_) => {
            return Err(wrong_type("a document holds what JSON does, bytes and Ref", object));
        }
    })
}

fn to_python(py: Python<'_>, value: Value) -> PyResult<Py<PyAny>> {
    match value {
        Value::Null => Ok(py.None()),
        Value::Bool(flag) => flag.into_py_any(py),
        Value::Integer(number) => number.into_py_any(py),
        Value::Float(number) => number.into_py_any(py),
        Value::String(text) => text.into_py_any(py),
        Value::Bytes(bytes) => PyBytes::new(py, &bytes).into_py_any(py),
        Value::Ref(address) => Ok(ref_class(py)?.call1((address.to_string(),))?.unbind()),
        Value::List(items) => {
            let items = items.into_iter().map(|item| to_python(py, item));
            PyList::new(py, items.collect::<PyResult<Vec<_>>>()?)?.into_py_any(py)
        }
        Value::Map(fields) => {
            let dict = PyDict::new(py);
            fields
                .into_iter()
                .try_for_each(|(name, it)| dict.set_item(name, to_python(py, it)?))?;
            dict.into_py_any(py)
        }
    }
}
