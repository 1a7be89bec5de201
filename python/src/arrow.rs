//! Record batches, and Arrow's PyCapsule interface, which needs no Python library.

#![allow(unsafe_code, reason = "Arrow's C interface passes pointers")]

use std::ffi::CStr;
use std::sync::{Arc, Mutex, PoisonError};

use arrow_array::ffi::FFI_ArrowSchema;
use arrow_array::ffi_stream::{ArrayStreamReader, FFI_ArrowArrayStream, RecordBatchStreamReader};
use arrow_array::{Array, ArrayRef, RecordBatch, RecordBatchIterator, RecordBatchReader};
use arrow_schema::{ArrowError, Field, Schema};
use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyBytes, PyCapsule, PyDict, PyList, PyString};

use crate::call::Answer;
use crate::convert::{Count, column_from_python, rows_from_python, to_python};
use crate::error::{invalid, raise};

const STREAM: &CStr = c"arrow_array_stream";

#[pyclass(frozen, module = "hashlake._native")]
pub struct Batch(pub RecordBatch);

#[pymethods]
impl Batch {
    /// `before` is the number of earlier rows in the same input, for row numbers in errors.
    #[staticmethod]
    fn from_rows(rows: &Bound<'_, PyList>, before: usize) -> PyResult<Self> {
        rows_from_python(rows, before).map(Self)
    }

    #[staticmethod]
    fn from_columns(columns: Vec<(String, Bound<'_, PyAny>)>, before: usize) -> PyResult<Self> {
        let (mut fields, mut arrays) = (Vec::new(), Vec::new());
        for (name, values) in columns {
            let array = match values.hasattr("__arrow_c_stream__")? {
                true => import_column(&values)?,
                false => column_from_python(&name, &values, before)?,
            };
            fields.push(Field::new(name, array.data_type().clone(), true));
            arrays.push(array);
        }
        RecordBatch::try_new(Arc::new(Schema::new(fields)), arrays).map(Self).map_err(raise)
    }

    #[staticmethod]
    fn from_bytes(bytes: &[u8]) -> PyResult<Self> {
        let mut reader = arrow_ipc::reader::StreamReader::try_new(bytes, None).map_err(raise)?;
        reader.next().ok_or_else(|| invalid("the pickle holds no rows"))?.map(Self).map_err(raise)
    }

    fn __reduce__<'py>(
        this: &Bound<'py, Self>,
    ) -> PyResult<(Bound<'py, PyAny>, (Bound<'py, PyBytes>,))> {
        let batch = &this.get().0;
        let encode = || {
            let mut writer = arrow_ipc::writer::StreamWriter::try_new(Vec::new(), &batch.schema())?;
            writer.write(batch)?;
            writer.into_inner()
        };
        let bytes = PyBytes::new(this.py(), &encode().map_err(raise)?);
        Ok((this.get_type().getattr("from_bytes")?, (bytes,)))
    }

    fn __len__(&self) -> usize {
        self.0.num_rows()
    }

    fn columns(&self) -> Answer {
        column_types(self.0.schema_ref())
    }

    fn slice(&self, start: Count, stop: Count) -> Self {
        let stop = stop.0.min(self.0.num_rows());
        let start = start.0.min(stop);
        Self(self.0.slice(start, stop - start))
    }

    fn column<'py>(&self, py: Python<'py>, name: &str) -> PyResult<Vec<Bound<'py, PyAny>>> {
        let at = hashlake_columns::find_column(name, self.0.schema_ref()).map_err(raise)?;
        to_python(py, self.0.column(at))
    }

    fn rows<'py>(&self, py: Python<'py>) -> PyResult<Vec<Bound<'py, PyDict>>> {
        let rows: Vec<_> = (0..self.0.num_rows()).map(|_| PyDict::new(py)).collect();
        for (field, column) in self.0.schema_ref().fields().iter().zip(self.0.columns()) {
            let name = PyString::new(py, field.name());
            let mut cells = rows.iter().zip(to_python(py, column)?);
            cells.try_for_each(|(row, value)| row.set_item(&name, value))?;
        }
        Ok(rows)
    }

    fn export_schema<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        let schema = FFI_ArrowSchema::try_from(&**self.0.schema_ref()).map_err(raise)?;
        PyCapsule::new_with_value(py, schema, c"arrow_schema")
    }

    /// A stream of this batch and then of others with its schema.
    fn export<'py>(
        &self,
        py: Python<'py>,
        more: Vec<PyRef<'_, Self>>,
    ) -> PyResult<Bound<'py, PyCapsule>> {
        let batches = std::iter::once(self).chain(more.iter().map(|it| &**it));
        let batches: Vec<_> = batches.map(|batch| Ok(batch.0.clone())).collect();
        export_stream(py, RecordBatchIterator::new(batches, self.0.schema()))
    }
}

/// The batches of any object that has `__arrow_c_stream__`.
#[pyclass(frozen, module = "hashlake._native")]
pub struct Reader(Mutex<RecordBatchStreamReader>);

#[pymethods]
impl Reader {
    #[new]
    fn new(source: &Bound<'_, PyAny>) -> PyResult<Self> {
        let reader = RecordBatchStreamReader::try_new(import_stream(source)?);
        Ok(Self(Mutex::new(reader.map_err(unreadable)?)))
    }

    /// Releases the GIL, since the producer may be an engine whose own threads need it.
    fn next(&self, py: Python<'_>) -> PyResult<Option<Batch>> {
        let next = py.detach(|| self.0.lock().unwrap_or_else(PoisonError::into_inner).next());
        Ok(next.transpose().map_err(unreadable)?.map(Batch))
    }
}

pub fn export_stream(
    py: Python<'_>,
    batches: impl RecordBatchReader + Send + 'static,
) -> PyResult<Bound<'_, PyCapsule>> {
    PyCapsule::new_with_value(py, FFI_ArrowArrayStream::new(Box::new(batches)), STREAM)
}

fn import_stream(source: &Bound<'_, PyAny>) -> PyResult<FFI_ArrowArrayStream> {
    let capsule = source.call_method0("__arrow_c_stream__")?.cast_into::<PyCapsule>()?;
    let pointer = capsule.pointer_checked(Some(STREAM))?;
    // SAFETY: a capsule of this name holds an `ArrowArrayStream`. This moves it out, and leaves one
    // that is marked as released for the capsule's destructor, as the interface asks.
    Ok(unsafe { FFI_ArrowArrayStream::from_raw(pointer.as_ptr().cast()) })
}

fn import_column(source: &Bound<'_, PyAny>) -> PyResult<ArrayRef> {
    let chunks = ArrayStreamReader::try_new(import_stream(source)?).map_err(unreadable)?;
    let chunks: Vec<ArrayRef> = chunks.collect::<Result<_, _>>().map_err(unreadable)?;
    let chunks: Vec<&dyn Array> = chunks.iter().map(AsRef::as_ref).collect();
    arrow_select::concat::concat(&chunks).map_err(unreadable)
}

fn unreadable(error: ArrowError) -> PyErr {
    invalid(format!("cannot read the Arrow data: {error}"))
}

/// A dict from each column's name to that of its type.
pub fn column_types(schema: &Schema) -> Answer {
    let describe =
        |it: &Field| (it.name().clone(), hashlake_columns::describe_type(it.data_type()));
    let columns: Vec<_> = schema.fields().iter().map(|field| describe(field)).collect();
    Answer::with(|py| Ok(columns.into_py_dict(py)?.into_any().unbind()))
}
