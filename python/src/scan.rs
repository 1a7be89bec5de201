//! A scan of one commit, which can be read any number of times.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;

use arrow_array::{RecordBatch, RecordBatchIterator};
use arrow_schema::ArrowError;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use hashlake::blocking::wait;
use hashlake::face::Given;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::arrow::{Batch, export_stream};
use crate::call::{Call, UnderWay, off_thread};
use crate::convert::{Count, Param, Params};
use crate::store::Store;
use crate::stream::Stream;

#[pyclass(frozen, module = "hashlake._native")]
pub struct Scan {
    pub store: hashlake::Store,
    pub scan: hashlake::Scan,
    /// Whether starting it searches for its first rows.
    is_ordered: bool,
}

#[pymethods]
impl Scan {
    #[new]
    #[expect(clippy::too_many_arguments, reason = "they are Python's keywords")]
    fn new(
        store: &Store,
        select: Option<Vec<String>>,
        filter: Option<String>,
        params: Params,
        since: Option<Param>,
        until: Option<Param>,
        order_by: Option<String>,
        limit: Option<Count>,
        sample: Option<(Count, u64)>,
    ) -> PyResult<Self> {
        let is_ordered = order_by.is_some() || limit.is_some() || sample.is_some();
        let scan = (hashlake::Scan::new().given(select, hashlake::Scan::select))
            .given(params.of(filter)?, |scan, (sql, params)| scan.filter(sql, params))
            .given(since, |scan, time| scan.since(time.0))
            .given(until, |scan, time| scan.until(time.0))
            .given(order_by, hashlake::Scan::order_by)
            .given(limit, |scan, rows| scan.limit(rows.0 as u64))
            .given(sample, |scan, (rows, seed)| scan.sample(rows.0 as u64, seed));
        Ok(Self { store: store.0.clone(), scan, is_ordered })
    }

    /// An empty batch with the scan's schema.
    fn empty(&self) -> Call {
        let (store, scan) = (self.store.clone(), self.scan.clone());
        let scan = if self.is_ordered { scan.limit(1) } else { scan };
        Call::new(
            async move { Ok(Batch(RecordBatch::new_empty(store.scan(&scan).await?.schema()))) },
        )
    }

    fn write(&self, path: PathBuf) -> Call {
        let (store, scan) =
            (hashlake::blocking::Store::from(self.store.clone()), self.scan.clone());
        Call::new(off_thread(move || store.export(&scan, &path, None)))
    }

    fn batches(&self) -> Stream {
        Stream::new(self.read().map_ok(Batch))
    }

    /// Exports an Arrow C stream. Its consumer calls from any thread, with or without the GIL, and
    /// a panic across that boundary would abort the process, so panics become errors.
    fn export<'py>(&self, py: Python<'py>, empty: &Batch) -> PyResult<Bound<'py, PyCapsule>> {
        let (mut batches, under_way) = (self.read().fuse(), UnderWay::new());
        let next = move || {
            let _until_dropped = &under_way;
            let why = match catch_unwind(AssertUnwindSafe(|| wait(batches.try_next()))) {
                Ok(Ok(batch)) => return batch.map(Ok),
                Ok(Err(error)) => error.to_string(),
                Err(panic) => crate::error::bug(&*panic),
            };
            Some(Err(ArrowError::ExternalError(why.replace('\0', "\\0").into())))
        };
        export_stream(py, RecordBatchIterator::new(std::iter::from_fn(next), empty.0.schema()))
    }
}

impl Scan {
    fn read(&self) -> BoxStream<'static, hashlake::Result<RecordBatch>> {
        let (store, scan) = (self.store.clone(), self.scan.clone());
        stream::once(async move { store.scan(&scan).await }).try_flatten().boxed()
    }
}
