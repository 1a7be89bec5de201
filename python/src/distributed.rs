//! The steps of work that is split among processes. Plans and results are bytes.

use futures::TryStreamExt;
use hashlake::distributed::{Message, Outcome, Part, Rewrite, Share, WritePlan};
use pyo3::prelude::*;

use crate::arrow::Batch;
use crate::call::Call;
use crate::convert::Count;
use crate::error::raise;
use crate::index::Reindex;
use crate::scan::Scan;
use crate::store::{Store, compacted};
use crate::stream::Stream;
use crate::transaction::Transaction;

fn read<T: Message>(bytes: &[u8]) -> PyResult<T> {
    T::from_bytes(bytes).map_err(raise)
}

#[pyfunction]
pub fn into_plan(transaction: &Transaction, rows: Count) -> Call {
    let transaction = transaction.take();
    Call::new(async move { Ok(transaction.await?.into_plan(rows.0 as u64).await?.to_bytes()) })
}

#[pyfunction]
pub fn use_plan(transaction: &Transaction, plan: &[u8]) -> PyResult<Call> {
    let plan: WritePlan = read(plan)?;
    Ok(transaction.call(|mut it| async move { it.use_plan(&plan).await }))
}

#[pyfunction]
pub fn into_part(transaction: &Transaction) -> Call {
    let transaction = transaction.take();
    Call::new(async move { Ok(transaction.await?.into_part().await?.to_bytes()) })
}

#[pyfunction]
pub fn add_part(transaction: &Transaction, part: &[u8]) -> PyResult<Call> {
    let part: Part = read(part)?;
    Ok(transaction.call(|mut it| async move { it.add_part(part).await }))
}

#[pyfunction]
pub fn split_scan(store: &Store, count: Count) -> Call {
    store.call(|store| async move {
        Ok(store.split_scan(count.0).await?.iter().map(Share::to_bytes).collect::<Vec<_>>())
    })
}

#[pyfunction]
pub fn scan_share(scan: &Scan, share: &[u8]) -> PyResult<Call> {
    let (store, scan, share) = (scan.store.clone(), scan.scan.clone(), read::<Share>(share)?);
    Ok(Call::new(
        async move { Ok(Stream::new(store.scan_share(&scan, &share).await?.map_ok(Batch))) },
    ))
}

/// Returns the serialised rewrite and its number of tasks, or `None` if the track has no rows.
#[pyfunction]
pub fn plan_rewrite(store: &Store, reindex: Option<&Reindex>, tasks: Count) -> Call {
    let reindex = reindex.map(|it| it.0.clone());
    store.call(|store| async move {
        let rewrite = store.plan_rewrite(reindex.as_ref(), tasks.0).await?;
        Ok(rewrite.map(|it| (it.to_bytes(), it.tasks())))
    })
}

#[pyfunction]
pub fn run_task(store: &Store, rewrite: &[u8], task: usize) -> PyResult<Call> {
    let rewrite: Rewrite = read(rewrite)?;
    Ok(store.call(|store| async move { Ok(store.run_task(&rewrite, task).await?.to_bytes()) }))
}

/// Returns the updated rewrite, the number of tasks in its next round, and a summary so far.
#[pyfunction]
pub fn end_round(store: &Store, rewrite: &[u8], outcomes: Vec<Bound<'_, PyAny>>) -> PyResult<Call> {
    let rewrite: Rewrite = read(rewrite)?;
    let outcomes = outcomes.iter().map(|bytes| read::<Outcome>(bytes.extract()?));
    let outcomes = outcomes.collect::<PyResult<_>>()?;
    Ok(store.call(|store| async move {
        let it = store.end_round(rewrite, outcomes).await?;
        Ok((it.to_bytes(), it.tasks(), compacted(it.summary())))
    }))
}
