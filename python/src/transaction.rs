//! Transactions and write options.

use std::sync::Arc;

use hashlake::face::{Given, commit_ingest};
use hashlake::{Error, ErrorKind};
use pyo3::prelude::*;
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
        *, id=None, vector=None, time=None, keywords=None, embed=None, model=None, metric=None,
        index=None, cells=None, tables=None, replicate_probes=None, skip_bad_rows=false,
    ))]
    #[expect(clippy::too_many_arguments, reason = "they are Python's keywords")]
    fn new(
        id: Option<String>,
        vector: Option<String>,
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
            .given(vector, Options::vector)
            .given(time, Options::time)
            .given(keywords, Options::keywords)
            .given(embed, Options::embed)
            .given(model, Options::model)
            .given(metric, Options::metric);
        let indexing = index_settings(index, cells, tables, replicate_probes);
        indexing.apply(options).map(Self).map_err(raise)
    }
}
