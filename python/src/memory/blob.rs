//! Blobs.

use std::io::{self, Read};
use std::path::PathBuf;

use futures::TryStreamExt;
use hashlake::blob::{BlobInfo, Content};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::call::{Answer, Call};
use crate::error::wrong_type;
use crate::record::record;
use crate::store::Store;
use crate::stream::Stream;
use crate::transaction::Transaction;

#[pyclass(frozen, module = "hashlake._native")]
pub struct Blobs(hashlake::Blobs);

#[pyclass(frozen, module = "hashlake._native")]
pub struct Blob(hashlake::blob::Blob);

#[pymethods]
impl Blobs {
    #[new]
    fn new(store: &Store) -> Self {
        Self(store.0.blobs())
    }

    #[staticmethod]
    fn put_in(
        transaction: &Transaction,
        name: String,
        content: &Bound<'_, PyAny>,
    ) -> PyResult<Call> {
        let content = self::content(content)?;
        Ok(transaction.call(|mut it| async move { it.put_blob(&name, content) }))
    }

    #[staticmethod]
    fn delete_in(transaction: &Transaction, name: String) -> Call {
        transaction.call(|mut it| async move { it.delete_blob(&name) })
    }

    fn put(&self, name: String, content: &Bound<'_, PyAny>) -> PyResult<Call> {
        let (blobs, content) = (self.0.clone(), self::content(content)?);
        Ok(Call::new(async move { blobs.put(&name, content).await.map(info) }))
    }

    fn delete(&self, name: String) -> Call {
        let blobs = self.0.clone();
        Call::new(async move { blobs.delete(&name).await })
    }

    fn open(&self, name: String) -> Call {
        let blobs = self.0.clone();
        Call::new(async move { blobs.open(&name).await.map(Blob) })
    }

    fn list(&self, prefix: String) -> Call {
        let blobs = self.0.clone();
        Call::new(
            async move { Ok(Vec::from_iter(blobs.list(&prefix).await?.into_iter().map(info))) },
        )
    }
}

#[pymethods]
impl Blob {
    fn info(&self) -> Answer {
        info(self.0.info().clone())
    }

    fn read(&self, start: u64, stop: u64) -> Call {
        let blob = self.0.clone();
        Call::new(async move { blob.read(start..stop).await.map(bytes) })
    }

    fn stream(&self, start: u64, stop: u64) -> Stream {
        Stream::new(self.0.stream(start..stop).map_ok(bytes))
    }
}

pub fn info(it: BlobInfo) -> Answer {
    record!(BlobInfo { name: it.name, size: it.size, address: it.address.to_string() })
}

fn bytes(bytes: impl AsRef<[u8]> + Send + 'static) -> Answer {
    Answer::with(move |py| PyBytes::new(py, bytes.as_ref()).into_py_any(py))
}

fn content(object: &Bound<'_, PyAny>) -> PyResult<Content> {
    if let Ok(bytes) = object.cast::<PyBytes>() {
        return Ok(bytes.as_bytes().into());
    }
    if object.hasattr("read")? {
        return Ok(Content::stream(File(object.clone().unbind())));
    }
    let path = object.extract::<PathBuf>();
    path.map(Content::file)
        .map_err(|_| wrong_type("a blob is bytes, a path or a binary file", object))
}

/// A Python file object, read from one of the SDK's threads.
struct File(Py<PyAny>);

impl Read for File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut read = |py: Python<'_>| {
            let piece = self.0.bind(py).call_method1("read", (buffer.len(),))?;
            let bytes = piece
                .cast::<PyBytes>()
                .map_err(|_| wrong_type("read() must give bytes", &piece))?;
            let bytes = bytes.as_bytes();
            let room = buffer.get_mut(..bytes.len());
            room.ok_or_else(|| io::Error::other("read() gave too much"))?.copy_from_slice(bytes);
            Ok::<_, PyErr>(bytes.len())
        };
        // Convert the exception to text here, since it must not be dropped or shown without the
        // GIL.
        let outcome = Python::try_attach(|py| read(py).map_err(|why| why.to_string()));
        outcome.unwrap_or_else(|| Err("Python is shutting down".into())).map_err(io::Error::other)
    }
}
