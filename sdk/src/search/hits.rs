//! The results of a search.

use std::sync::{Arc, LazyLock};

use arrow_array::cast::AsArray;
use arrow_array::types::Float32Type;
use arrow_array::{ArrayRef, Float32Array, RecordBatch, UInt32Array};
use arrow_schema::{DataType, Field, FieldRef, Fields, Schema};
use hashlake_protocol::Id;

use crate::{Cost, Result};

pub(crate) const QUERY: &str = "_query";
pub(crate) const SCORE: &str = "_score";

/// The hits of each query in turn, best first.
#[derive(Clone, Debug)]
pub struct Hits {
    batch: RecordBatch,
    ids: Vec<Id>,
    /// Where each query's hits end.
    ends: Vec<usize>,
    cost: Cost,
}

impl Hits {
    /// `ids`, `scores` and `columns` have a row for each hit.
    pub(crate) fn new(
        ends: Vec<usize>,
        ids: Vec<Id>,
        scores: Vec<f32>,
        (fields, columns): (&Fields, Vec<ArrayRef>),
        cost: Cost,
    ) -> Result<Self> {
        static LEADING: LazyLock<[FieldRef; 2]> = LazyLock::new(|| {
            [(QUERY, DataType::UInt32), (SCORE, DataType::Float32)]
                .map(|(name, data_type)| Arc::new(Field::new(name, data_type, false)))
        });
        let mut queries = Vec::with_capacity(ids.len());
        (0..).zip(&ends).for_each(|(query, &end)| queries.resize(end, query));
        let leading: [ArrayRef; 2] =
            [Arc::new(UInt32Array::from(queries)), Arc::new(Float32Array::from(scores))];
        let schema = Schema::new(LEADING.iter().chain(fields).cloned().collect::<Fields>());
        let batch =
            RecordBatch::try_new(Arc::new(schema), leading.into_iter().chain(columns).collect())?;
        Ok(Self { batch, ids, ends, cost })
    }

    /// How many hits there are, over all the queries.
    pub fn len(&self) -> usize {
        self.ids.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.ids.is_empty()
    }

    /// The id of each hit.
    pub fn ids(&self) -> &[Id] {
        &self.ids
    }

    /// The exact score of each hit: the cosine, the dot product, or the negated squared distance.
    /// For keywords it is BM25, and for a hybrid query the fused score.
    pub fn scores(&self) -> &[f32] {
        self.batch.column(1).as_primitive::<Float32Type>().values()
    }

    /// For each query, the range of the hits that are its own.
    pub fn queries(&self) -> impl ExactSizeIterator<Item = std::ops::Range<usize>> {
        let start = |query: usize| query.checked_sub(1).map_or(0, |before| self.ends[before]);
        (0..self.ends.len()).map(move |query| start(query)..self.ends[query])
    }

    /// A row for each hit: `_query` (its query's position), `_score`, the id and the other columns.
    pub fn record_batch(&self) -> &RecordBatch {
        &self.batch
    }

    /// What the search asked of the store. It is nothing once the track is in the cache.
    pub fn cost(&self) -> Cost {
        self.cost
    }
}
