//! Transactions and write options.

use std::sync::Arc;

use hashlake::face::{Given, commit_ingest, vector_options};
use hashlake::{Error, ErrorKind, VectorOptions};
use pyo3::prelude::*;
use pyo3::types::{PyMapping, PyString};
use tokio::sync::{Mutex, OwnedMappedMutexGuard, OwnedMutexGuard};

use crate::arrow::Batch;
use crate::call::Call;
use crate::convert::{Count, Ids, Params};
use crate::error::{invalid, raise};
use crate::index::index_settings;
use crate::record::written;
use crate::store::Store;

/// The SDK's transaction, until it is committed.
#[pyclass(frozen, module = "hashlake._native")]
pub struct Transaction {
    open: Arc<Mutex<Option<hashlake::Transaction>>>,
    pub store: hashlake::Store,
}

/// A lock guard that gives exclusive access to an open transaction.
pub type Entered = OwnedMappedMutexGuard<Option<hashlake::Transaction>, hashlake::Transaction>;

impl Transaction {
    /// A call that works on the transaction, after any that came before it.
    pub fn call<T, F>(&self, work: impl FnOnce(Entered) -> F + Send + 'static) -> Call
    where
        F: Future<Output = hashlake::Result<T>> + Send + 'static,
        T: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        let open = self.open.clone();
        Call::new(async move {
            let entered = OwnedMutexGuard::try_map(open.lock_owned().await, Option::as_mut);
            work(entered.map_err(|_| ended())?).await
        })
    }

    /// The transaction itself, for a call that ends it.
    pub fn take(&self) -> impl Future<Output = hashlake::Result<hashlake::Transaction>> + use<> {
        let open = self.open.clone();
        async move { open.lock().await.take().ok_or_else(ended) }
    }
}

fn ended() -> Error {
    Error::new(ErrorKind::InvalidInput, "the transaction has ended")
}

#[pymethods]
impl Transaction {
    #[new]
    fn new(store: &Store) -> Self {
        Self { open: Arc::new(Mutex::new(Some(store.0.transaction()))), store: store.0.clone() }
    }

    fn upsert(&self, track: String, batch: &Batch, options: &WriteOptions) -> Call {
        let (batch, options) = (batch.0.clone(), options.0.clone());
        self.call(|mut it| async move { it.track(&track).options(options).upsert(batch).await })
    }

    fn delete(
        &self,
        track: String,
        ids: Option<Ids>,
        filter: Option<String>,
        params: Params,
    ) -> PyResult<Call> {
        Ok(match (ids, params.of(filter)?) {
            (Some(ids), None) => {
                self.call(|mut it| async move { it.track(&track).delete(ids.0).await })
            }
            (None, Some((sql, params))) => {
                self.call(|mut it| async move { it.track(&track).delete_where(&sql, params).await })
            }
            _ => return Err(invalid("say what to delete: either ids or where")),
        })
    }

    #[pyo3(signature = (*, message=None, idempotency_key=None, if_unchanged_since=None, of_files=false))]
    fn commit(
        &self,
        message: Option<String>,
        idempotency_key: Option<String>,
        if_unchanged_since: Option<String>,
        of_files: bool,
    ) -> Call {
        let (transaction, store) = (self.take(), self.store.clone());
        Call::new(async move {
            let mut transaction = transaction.await?;
            transaction.message(message.unwrap_or_default());
            if let Some(key) = idempotency_key {
                transaction.idempotency_key(key);
            }
            if let Some(revision) = if_unchanged_since {
                transaction.if_unchanged_since(store.at(revision).await?.commit_id().await?);
            }
            Ok(written(match of_files {
                true => commit_ingest(transaction).await?,
                false => transaction.commit().await?,
            }))
        })
    }
}

#[pyclass(frozen, module = "hashlake._native")]
pub struct WriteOptions(pub hashlake::WriteOptions);

#[pymethods]
impl WriteOptions {
    #[new]
    #[pyo3(signature = (
        *, id=None, vector=None, optional_vectors=false, cluster_by=None, precision=None, time=None, keywords=None, embed=None, model=None, metric=None,
        index=None, cells=None, tables=None, replicate_probes=None, skip_bad_rows=false,
    ))]
    #[expect(clippy::too_many_arguments, reason = "they are Python's keywords")]
    fn new(
        id: Option<String>,
        vector: Option<Bound<'_, PyAny>>,
        optional_vectors: bool,
        cluster_by: Option<Bound<'_, PyAny>>,
        precision: Option<&str>,
        time: Option<String>,
        keywords: Option<String>,
        embed: Option<String>,
        model: Option<String>,
        metric: Option<&str>,
        index: Option<String>,
        cells: Option<Count>,
        tables: Option<Count>,
        replicate_probes: Option<Count>,
        skip_bad_rows: bool,
    ) -> PyResult<Self> {
        use hashlake::WriteOptions as Options;
        let metric = metric.map(str::parse).transpose().map_err(invalid)?;
        let options = (Options::new().skip_bad_rows(skip_bad_rows))
            .given(id, Options::id)
            .optional_vectors(optional_vectors)
            .given(cluster_by.as_ref().map(names).transpose()?, Options::cluster_by)
            .given(precision.map(str::parse).transpose().map_err(invalid)?, Options::precision)
            .given(time, Options::time)
            .given(keywords, Options::keywords)
            .given(embed, Options::embed)
            .given(model, Options::model)
            .given(metric, Options::metric);
        let options = match vector {
            Some(name) if name.is_instance_of::<PyString>() => {
                options.vector(name.extract::<String>()?)
            }
            Some(several) => options.vectors(vector_columns(&several)?),
            None => options,
        };
        let indexing = index_settings(index, cells, tables, replicate_probes);
        indexing.apply(options).map(Self).map_err(raise)
    }
}

/// One column's name, or several.
fn names(given: &Bound<'_, PyAny>) -> PyResult<Vec<String>> {
    given.extract::<String>().map(|name| vec![name]).or_else(|_| given.extract())
}

/// Vector columns from their names, or from a mapping of each name to its settings.
fn vector_columns(given: &Bound<'_, PyAny>) -> PyResult<Vec<VectorOptions>> {
    let Ok(columns) = given.cast::<PyMapping>() else {
        return Ok(names(given)?.into_iter().map(Into::into).collect());
    };
    let column = |item: Bound<'_, PyAny>| {
        let (name, settings): (String, Bound<'_, PyMapping>) = item.extract()?;
        let settings: Vec<(String, Bound<'_, PyAny>)> = settings.items()?.extract()?;
        let given = settings.iter().filter(|(_, value)| !value.is_none());
        let settings: Vec<_> = given.map(|(setting, value)| (setting, value.to_string())).collect();
        vector_options(
            &name,
            settings.iter().map(|(setting, value)| (setting.as_str(), value.as_str())),
        )
        .map_err(raise)
    };
    columns.items()?.iter().map(column).collect()
}
