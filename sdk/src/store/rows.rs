//! Reading and writing the rows of a handle's track.

use std::sync::Arc;

use arrow_array::RecordBatch;
use hashlake_track::read::Reader;
use hashlake_track::store::OpenCommit;
use hashlake_track::{get, info, scan, search};
use tracing::{Instrument, debug_span};

use super::Store;
use crate::{
    Batches, Hits, Id, Info, Param, PlanStep, Prefetched, Query, Recall, Result, Scan, Transaction,
    Written,
};

impl Store {
    /// Finds the nearest rows: for each query, `k` of them, or all that match if those are fewer.
    pub async fn search(&self, query: &Query) -> Result<Hits> {
        let search = |track, reader| search::search(track, reader, query);
        let span = debug_span!("search", track = self.track_name());
        self.checkout.read_open(search).instrument(span).await
    }

    /// The steps that [`search`](Self::search) would take, without running them. It opens the
    /// track, but loads no model and reads no row.
    pub async fn explain(&self, query: &Query) -> Result<Vec<PlanStep>> {
        let explain = |track, reader| search::explain(track, reader, query);
        self.checkout.read_open(explain).await
    }

    /// Measures the recall of `query` against an exact search, which reads every row once.
    pub async fn recall(&self, query: &Query) -> Result<Recall> {
        let recall = |track, reader| search::recall(track, reader, query);
        self.checkout.read_open(recall).await
    }

    /// As [`recall`](Self::recall), with the vectors of up to `rows` rows, chosen at random, as the
    /// queries. `refine` gives them their settings. A query's own row is not counted.
    pub async fn recall_on_sample(
        &self,
        rows: usize,
        refine: impl Fn(Query) -> Query,
    ) -> Result<Recall> {
        let recall = |track, reader| search::recall_on_sample(track, reader, rows, &refine);
        self.checkout.read_open(recall).await
    }

    /// The rows with these ids, in the same order, with every column. Ids with no row are left out.
    pub async fn get(&self, ids: impl IntoIterator<Item: Into<Id>>) -> Result<RecordBatch> {
        let ids: Vec<Id> = ids.into_iter().map(Into::into).collect();
        self.get_rows(&ids, None).await
    }

    /// As [`get`](Self::get), with only the id and the named columns.
    pub async fn get_columns(
        &self,
        ids: impl IntoIterator<Item: Into<Id>>,
        columns: impl IntoIterator<Item: Into<String>>,
    ) -> Result<RecordBatch> {
        let ids: Vec<Id> = ids.into_iter().map(Into::into).collect();
        let columns: Vec<String> = columns.into_iter().map(Into::into).collect();
        self.get_rows(&ids, Some(&columns)).await
    }

    /// Streams rows. A scan that outlasts garbage collection's grace period may fail as expired.
    pub async fn scan(&self, scan: &Scan) -> Result<Batches> {
        let start = |track, reader| Box::pin(scan::scan(track, reader, scan));
        self.checkout.read_open(start).await
    }

    /// The number of rows. Unless recent writes may have replaced some, it makes no request.
    pub async fn count(&self) -> Result<u64> {
        self.checkout.read_open(|track, reader| Box::pin(scan::count(track, reader, None))).await
    }

    /// The number of rows that pass a SQL condition, in which each `?` is the next parameter.
    pub async fn count_where(
        &self,
        sql: &str,
        params: impl IntoIterator<Item = Param>,
    ) -> Result<u64> {
        let params = &Vec::from_iter(params);
        self.checkout
            .read_open(|track, reader| Box::pin(scan::count(track, reader, Some((sql, params)))))
            .await
    }

    /// Describes the track. Counting rows exactly may read parts of the id indexes.
    pub async fn info(&self) -> Result<Info> {
        let describe = |state: Arc<OpenCommit>, reader: Reader| async move {
            let track = state.open(&reader, &self.checkout.track).await?;
            info::info(track, reader, state.view.id).await
        };
        self.checkout.read(describe).await
    }

    /// Reads the track into the RAM cache, and into the disk cache if there is one. If it fits,
    /// queries then make no request, except for values of over 16 KiB.
    pub async fn prefetch(&self) -> Result<Prefetched> {
        self.checkout.prefetch().await
    }

    /// Begins a transaction on this handle's branch. Its writes go to this handle's track until it
    /// is [given another](Transaction::track).
    pub fn transaction(&self) -> Transaction {
        Transaction::new(self.checkout.clone())
    }

    /// Adds rows in one commit, replacing any with the same ids. For options, or batches that
    /// arrive over time, use a [transaction](Self::transaction).
    pub async fn upsert(&self, batches: impl IntoIterator<Item = RecordBatch>) -> Result<Written> {
        let mut transaction = self.transaction();
        for batch in batches {
            transaction.upsert(batch).await?;
        }
        transaction.commit().await
    }

    /// Deletes rows by id, in one commit.
    pub async fn delete(&self, ids: impl IntoIterator<Item: Into<Id>>) -> Result<Written> {
        let mut transaction = self.transaction();
        transaction.delete(ids).await?;
        transaction.commit().await
    }

    /// Deletes the rows that match a SQL condition, in one commit.
    pub async fn delete_where(
        &self,
        sql: &str,
        params: impl IntoIterator<Item = Param>,
    ) -> Result<Written> {
        let mut transaction = self.transaction();
        transaction.delete_where(sql, params).await?;
        transaction.commit().await
    }

    async fn get_rows(&self, ids: &[Id], columns: Option<&[String]>) -> Result<RecordBatch> {
        self.checkout.read_open(|track, reader| get::get(track, reader, ids, columns)).await
    }
}
