//! The same API without `await`, for programs that have no async runtime.
//!
//! Each call blocks its thread, and runs on a small runtime that the process starts when it first
//! needs one. The types are documented on their async counterparts.

mod cartridge;
mod hdc;
mod history;
mod memory;
#[cfg(feature = "neural")]
mod neural;
mod runtime;

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
pub use cartridge::Cartridge;
use futures::StreamExt;
pub use hdc::Hdc;
pub use memory::{Blob, Blobs, Documents};
#[cfg(feature = "neural")]
pub use neural::Neural;
pub use runtime::wait;

use crate::{
    CommitId, Compacted, Cost, Hits, Id, Info, OpenOptions, Param, PlanStep, Prefetched, Protocol,
    Query, Recall, Reindex, Reindexed, Result, Scan, WriteOptions, Written,
};

/// Defines methods that wait for the async method of the same name.
macro_rules! waiting {
    ($twin:ident: $($methods:tt)*) => {
        waiting! { $twin, $crate::Error: $($methods)* }
    };
    ($twin:ident, $error:ty: $(fn $name:ident(&self $(, $argument:ident: $given:ty)*) -> $result:ty;)*) => {$(
        #[doc = concat!("See [`", stringify!($twin), "::", stringify!($name), "`](crate::", stringify!($twin), "::", stringify!($name), ").")]
        pub fn $name(&self $(, $argument: $given)*) -> $crate::Result<$result, $error> {
            $crate::blocking::wait(self.0.$name($($argument),*))
        }
    )*};
}
use waiting;

/// A blocking [`Store`](crate::Store).
#[derive(Clone, Debug)]
pub struct Store(pub(crate) crate::Store);

impl Store {
    /// See [`Store::open`](crate::Store::open).
    pub fn open(url: &str) -> Result<Self> {
        Self::open_with(url, OpenOptions::new())
    }

    /// See [`Store::create`](crate::Store::create).
    pub fn create(url: &str) -> Result<Self> {
        Self::open_with(url, OpenOptions::new().create(true))
    }

    /// See [`OpenOptions::open`].
    pub fn open_with(url: &str, options: OpenOptions) -> Result<Self> {
        wait(options.open(url)).map(Self)
    }

    /// The underlying async handle.
    pub fn as_async(&self) -> &crate::Store {
        &self.0
    }

    /// See [`Store::url`](crate::Store::url).
    pub fn url(&self) -> &str {
        self.0.url()
    }

    /// See [`Store::track`](crate::Store::track).
    pub fn track(&self, name: &str) -> Self {
        Self(self.0.track(name))
    }

    /// See [`Store::track_name`](crate::Store::track_name).
    pub fn track_name(&self) -> &str {
        self.0.track_name()
    }

    /// See [`Store::branch_name`](crate::Store::branch_name).
    pub fn branch_name(&self) -> &str {
        self.0.branch_name()
    }

    /// See [`Store::cost`](crate::Store::cost).
    pub fn cost(&self) -> Cost {
        self.0.cost()
    }

    /// See [`Store::protocol`](crate::Store::protocol).
    pub fn protocol(&self) -> Protocol {
        self.0.protocol()
    }

    /// See [`Store::transaction`](crate::Store::transaction).
    pub fn transaction(&self) -> Transaction {
        Transaction(self.0.transaction())
    }

    /// See [`Store::upsert`](crate::Store::upsert). The iterator may itself use the store.
    pub fn upsert(&self, batches: impl IntoIterator<Item = RecordBatch>) -> Result<Written> {
        let mut transaction = self.transaction();
        batches.into_iter().try_for_each(|batch| transaction.upsert(batch))?;
        transaction.commit()
    }

    /// See [`Store::scan`](crate::Store::scan).
    pub fn scan(&self, scan: &Scan) -> Result<Batches> {
        wait(self.0.scan(scan)).map(Batches)
    }

    waiting! { Store:
        fn tracks(&self) -> Vec<String>;
        fn track_count(&self) -> u64;
        fn drop_track(&self, name: &str) -> CommitId;
        fn rename_track(&self, old: &str, new: &str) -> CommitId;
        fn commit_id(&self) -> CommitId;
        fn refresh(&self) -> ();
        fn count(&self) -> u64;
        fn count_where(&self, sql: &str, params: impl IntoIterator<Item = Param>) -> u64;
        fn info(&self) -> Info;
        fn search(&self, query: &Query) -> Hits;
        fn get(&self, ids: impl IntoIterator<Item: Into<Id>>) -> RecordBatch;
        fn get_columns(&self, ids: impl IntoIterator<Item: Into<Id>>, columns: impl IntoIterator<Item: Into<String>>) -> RecordBatch;
        fn prefetch(&self) -> Prefetched;
        fn delete(&self, ids: impl IntoIterator<Item: Into<Id>>) -> Written;
        fn delete_where(&self, sql: &str, params: impl IntoIterator<Item = Param>) -> Written;
        fn explain(&self, query: &Query) -> Vec<PlanStep>;
        fn recall(&self, query: &Query) -> Recall;
        fn recall_on_sample(&self, rows: usize, refine: impl Fn(Query) -> Query) -> Recall;
        fn compact(&self) -> Compacted;
        fn reindex(&self, how: &Reindex) -> Reindexed;
    }
}

impl From<crate::Store> for Store {
    fn from(store: crate::Store) -> Self {
        Self(store)
    }
}

/// A blocking [`Transaction`](crate::Transaction).
#[derive(Debug)]
#[must_use = "a transaction does nothing until it is committed"]
pub struct Transaction(pub(crate) crate::Transaction);

impl Transaction {
    /// See [`Transaction::track`](crate::Transaction::track).
    pub fn track(&mut self, name: &str) -> &mut Self {
        self.0.track(name);
        self
    }

    /// See [`Transaction::options`](crate::Transaction::options).
    pub fn options(&mut self, options: WriteOptions) -> &mut Self {
        self.0.options(options);
        self
    }

    /// See [`Transaction::message`](crate::Transaction::message).
    pub fn message(&mut self, message: impl Into<String>) -> &mut Self {
        self.0.message(message);
        self
    }

    /// See [`Transaction::idempotency_key`](crate::Transaction::idempotency_key).
    pub fn idempotency_key(&mut self, key: impl Into<String>) -> &mut Self {
        self.0.idempotency_key(key);
        self
    }

    /// See [`Transaction::if_unchanged_since`](crate::Transaction::if_unchanged_since).
    pub fn if_unchanged_since(&mut self, commit: CommitId) -> &mut Self {
        self.0.if_unchanged_since(commit);
        self
    }

    /// See [`Transaction::upsert`](crate::Transaction::upsert).
    pub fn upsert(&mut self, batch: RecordBatch) -> Result<()> {
        wait(self.0.upsert(batch))
    }

    /// See [`Transaction::delete`](crate::Transaction::delete).
    pub fn delete(&mut self, ids: impl IntoIterator<Item: Into<Id>>) -> Result<()> {
        wait(self.0.delete(ids))
    }

    /// See [`Transaction::delete_where`](crate::Transaction::delete_where).
    pub fn delete_where(
        &mut self,
        sql: &str,
        params: impl IntoIterator<Item = Param>,
    ) -> Result<()> {
        wait(self.0.delete_where(sql, params))
    }

    /// See [`Transaction::commit`](crate::Transaction::commit).
    pub fn commit(self) -> Result<Written> {
        wait(self.0.commit())
    }
}

impl From<crate::Transaction> for Transaction {
    fn from(transaction: crate::Transaction) -> Self {
        Self(transaction)
    }
}

impl From<Transaction> for crate::Transaction {
    fn from(transaction: Transaction) -> Self {
        transaction.0
    }
}

/// Blocking [`Batches`](crate::Batches).
#[derive(Debug)]
pub struct Batches(crate::Batches);

impl Batches {
    /// The schema of every batch.
    pub fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    /// The scan's I/O to the object store so far.
    pub fn cost(&self) -> Cost {
        self.0.cost()
    }
}

impl Iterator for Batches {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        wait(self.0.next())
    }
}
