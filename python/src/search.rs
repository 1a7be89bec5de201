//! Searches, and their hits.

use hashlake::face::{Near, SearchSettings};
use hashlake::{Cost, Hits, PlanStep};
use pyo3::prelude::*;

use crate::arrow::Batch;
use crate::call::Call;
use crate::convert::{Count, Id, Params, Vectors};
use crate::error::raise;
use crate::record::record;
use crate::store::Store;

/// A query's settings, without its vector, text or keywords.
#[pyclass(frozen, module = "hashlake._native")]
pub struct Settings(pub SearchSettings);

#[pymethods]
impl Settings {
    #[new]
    #[expect(clippy::too_many_arguments, reason = "they are Python's keywords")]
    fn new(
        k: Count,
        filter: Option<String>,
        params: Params,
        select: Option<Vec<String>>,
        recall: Option<f32>,
        nprobe: Option<Count>,
        exact: bool,
        levers: [Option<Count>; 3],
        using: Option<String>,
    ) -> PyResult<Self> {
        let (k, filter, nprobe) = (k.0, params.of(filter)?, nprobe.map(|it| it.0));
        let [max_hamming, prefix_bits, tables] = levers.map(|it| it.map(Count::small));
        let settings = SearchSettings {
            k,
            using,
            filter,
            select,
            recall,
            nprobe,
            exact,
            max_hamming,
            prefix_bits,
            tables,
        };
        settings.checked().map(Self).map_err(raise)
    }

    fn search(
        &self,
        store: &Store,
        vector: Option<Vectors>,
        like: Option<Id>,
        text: Option<Vec<String>>,
        keywords: Option<String>,
    ) -> PyResult<Call> {
        let query = self.0.apply(near(vector, like, text).query(keywords).map_err(raise)?);
        Ok(store.call(|store| async move { Ok(hits(&store.search(&query).await?)) }))
    }

    fn explain(
        &self,
        store: &Store,
        vector: Option<Vectors>,
        like: Option<Id>,
        text: Option<Vec<String>>,
        keywords: Option<String>,
    ) -> PyResult<Call> {
        let query = self.0.apply(near(vector, like, text).query(keywords).map_err(raise)?);
        let step = |it: PlanStep| {
            record!(PlanStep {
                step: it.step,
                segment: it.segment,
                rows: it.rows,
                detail: it.detail
            })
        };
        Ok(store.call(|store| async move {
            Ok(store.explain(&query).await?.into_iter().map(step).collect::<Vec<_>>())
        }))
    }
}

pub fn near(vector: Option<Vectors>, like: Option<Id>, texts: Option<Vec<String>>) -> Near {
    Near { vectors: vector.map(|it| it.0), like: like.map(|id| id.0), texts }
}

/// The arguments of `hashlake.Hits`. The cost is plain numbers, from which Python builds a `Cost`
/// only on demand.
pub fn hits(hits: &Hits) -> (Batch, Vec<usize>, [u64; 6]) {
    let Cost { round_trips, requests, reads, writes, bytes_read, bytes_written, .. } = hits.cost();
    let cost = [round_trips, requests, reads, writes, bytes_read, bytes_written];
    (Batch(hits.record_batch().clone()), hits.queries().map(|it| it.end).collect(), cost)
}
