//! Searches, and their hits.

use hashlake::{Cost, Hits, Query};
use pyo3::prelude::*;

use crate::arrow::Batch;
use crate::call::Call;
use crate::convert::{Count, Id, Params, Vectors};
use crate::error::invalid;
use crate::open::Given;
use crate::store::Store;

/// All of a query but what it looks for.
#[pyclass(frozen, module = "hashlake._native")]
#[derive(Clone)]
pub struct Settings {
    k: usize,
    filter: Option<(String, Vec<hashlake::Param>)>,
    select: Option<Vec<String>>,
    recall: Option<f32>,
    nprobe: Option<usize>,
    exact: bool,
    /// `max_hamming`, `prefix_bits` and `tables`.
    levers: [Option<u32>; 3],
}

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
    ) -> PyResult<Self> {
        if u8::from(recall.is_some()) + u8::from(nprobe.is_some()) + u8::from(exact) > 1 {
            return Err(invalid("give only one of recall, nprobe and exact"));
        }
        let (filter, nprobe) = (params.of(filter)?, nprobe.map(|it| it.0));
        let levers = levers.map(|it| it.map(Count::small));
        Ok(Self { k: k.0, filter, select, recall, nprobe, exact, levers })
    }

    fn search(
        &self,
        store: &Store,
        vector: Option<Vectors>,
        like: Option<Id>,
        text: Option<Vec<String>>,
        keywords: Option<String>,
    ) -> PyResult<Call> {
        let query = self.apply(match (vector, like, text, keywords) {
            (None, None, None, Some(keywords)) => Query::keywords(keywords),
            (Some(it), None, None, words) => Query::vectors(it.0).given(words, Query::hybrid),
            (None, Some(id), None, words) => Query::like(id.0).given(words, Query::hybrid),
            (None, None, Some(texts), words) => Query::texts(texts).given(words, Query::hybrid),
            (None, None, None, None) => {
                return Err(invalid("say what to search for: vector, like, text or keywords"));
            }
            _ => return Err(invalid("give only one of vector, like and text")),
        });
        Ok(store.call(|store| async move { Ok(hits(&store.search(&query).await?)) }))
    }
}

impl Settings {
    pub fn apply(&self, query: Query) -> Query {
        let [max_hamming, prefix_bits, tables] = self.levers;
        let query = if self.exact { query.exact() } else { query };
        (query.k(self.k).given(self.select.clone(), Query::select))
            .given(self.filter.clone(), |query, (sql, params)| query.filter(sql, params))
            .given(self.recall, Query::recall)
            .given(self.nprobe, Query::nprobe)
            .given(max_hamming, Query::max_hamming)
            .given(prefix_bits, Query::prefix_bits)
            .given(tables, Query::tables)
    }
}

/// The arguments of `hashlake.Hits`. The cost stays plain numbers until someone asks for it.
pub fn hits(hits: &Hits) -> (Batch, Vec<usize>, [u64; 6]) {
    let Cost { round_trips, requests, reads, writes, bytes_read, bytes_written, .. } = hits.cost();
    let cost = [round_trips, requests, reads, writes, bytes_read, bytes_written];
    (Batch(hits.record_batch().clone()), hits.queries().map(|it| it.end).collect(), cost)
}
