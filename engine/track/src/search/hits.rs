//! The results of a search.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use arrow_array::cast::AsArray;
use arrow_array::types::Float32Type;
use arrow_array::{ArrayRef, Float32Array, RecordBatch, UInt32Array};
use arrow_schema::{DataType, Field, FieldRef, Fields, Schema};
use hashlake_base::Result;
use hashlake_protocol::{Cost, Id};
use tracing::{Instrument, debug_span};

use super::Scored;
use crate::read::Reader;
use crate::table::{LoadedRow, Projection, QUERY, RowRef, SCORE, Table};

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
    /// No hits for each of so many queries.
    pub(super) fn none(queries: usize, cost: Cost) -> Result<Self> {
        Self::new(vec![0; queries], Vec::new(), Vec::new(), (&Fields::empty(), Vec::new()), cost)
    }

    /// Reads the columns of each query's best rows.
    pub(super) async fn collect(
        table: &Table,
        reader: &Reader,
        found: Vec<Vec<Scored>>,
        projection: &Projection,
    ) -> Result<Self> {
        let count = found.iter().map(Vec::len).sum();
        let (mut ends, mut scores) = (Vec::with_capacity(found.len()), Vec::with_capacity(count));
        let mut rows: Vec<LoadedRow> = Vec::with_capacity(count);
        for hits in found {
            for Scored { score, row } in hits {
                scores.push(score);
                rows.push(row);
            }
            ends.push(rows.len());
        }
        // Prefetching in a pass of its own lets the CPU's cache misses overlap.
        rows.iter().for_each(LoadedRow::prefetch_record);
        let id = |at: &RowRef| table.id_of(at).to_id();
        let ids = rows.iter().map(|row| id(&row.at)).collect();
        let columns =
            table.project(reader, &rows, projection).instrument(debug_span!("project")).await?;
        Self::new(ends, ids, scores, (projection.schema.fields(), columns), reader.cost())
    }

    /// `ids`, `scores` and `columns` have a row for each hit.
    fn new(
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

/// Makes hits of rankings that were found elsewhere, each as its ids and their scores. An id with
/// no live row is left out.
pub async fn hits_by_id(
    table: &Table,
    reader: &Reader,
    rankings: &[(&[Id], &[f32])],
    select: Option<&[String]>,
) -> Result<Hits> {
    let wanted = Vec::from_iter(rankings.iter().flat_map(|(ids, _)| ids.iter().cloned()));
    let rows = table.get(reader, &wanted).await?.into_iter();
    let rows: HashMap<_, _> = rows.map(|row| (table.id_of(&row.at).to_id(), row)).collect();
    let hit = |(id, &score): (&Id, &f32)| Some(Scored { score, row: rows.get(id)?.clone() });
    let found =
        rankings.iter().map(|(ids, scores)| ids.iter().zip(*scores).filter_map(hit).collect());
    let found = found.collect();
    Hits::collect(table, reader, found, &table.columns.of_hits(select)?).await
}
