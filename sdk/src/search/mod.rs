//! Search by vector, by keywords, or by both.
//!
//! `plan` chooses the row groups that each query probes, `rank` scans their codes and rescores the
//! best candidates from their row pages, and `exact` scores rows that have no codes. Under a filter,
//! `filtered` plans in place of `plan`, from the rows that are `allowed`.

mod allowed;
mod exact;
mod filtered;
mod hits;
mod hybrid;
mod keywords;
mod listed;
mod plan;
mod query;
mod rank;
mod recall;
mod shortlist;
mod top;

use std::sync::Arc;

use allowed::Allowed;
pub(crate) use allowed::Filters;
use arrow_schema::Fields;
use hashlake_protocol::Metric;
use hashlake_protocol::kernel::normalize;
pub use hits::Hits;
pub(crate) use hits::{QUERY, SCORE};
pub(crate) use keywords::Keywords;
pub(crate) use query::DEFAULT_RECALL;
pub(crate) use query::Target;
use query::{Effort, Limits};
pub use query::{MAX_K, Query};
pub use recall::Recall;
pub(crate) use top::Scored;
use top::Top;

use crate::read::Reader;
use crate::table::{Loaded, Located, Projection, Table};
use crate::{Error, Result, Store};

/// The queries that share one pass through the plan, the blocks and the pages.
const BATCH: usize = 1024;

impl Store {
    /// Finds the nearest rows: for each query, `k` of them, or all that match if those are fewer.
    pub async fn search(&self, query: &Query) -> Result<Hits> {
        query.check()?;
        self.read(|state, reader| async move {
            let by_vector = query.target.is_some();
            let Some(table) = state.table(&reader, &self.track, by_vector).await? else {
                let nothing = (&Fields::empty(), Vec::new());
                return Hits::new(
                    vec![0; query.len()],
                    Vec::new(),
                    Vec::new(),
                    nothing,
                    reader.cost(),
                );
            };
            let projection = table.columns.of_hits(query.select.as_deref())?;
            let found = find(&table, &reader, query).await?;
            collect(&table, &reader, found, &projection).await
        })
        .await
    }
}

/// The best rows of each query, best first.
async fn find(table: &Arc<Table>, reader: &Reader, query: &Query) -> Result<Vec<Vec<Scored>>> {
    let filter = query.filter.as_ref().map(|(sql, params)| table.columns.filter(sql, params));
    let allowed = filter.transpose()?.map(|filter| Allowed::of(table, filter));
    let (k, words) = (query.k, query.keywords.as_deref());
    let Some(target) = &query.target else {
        let hits = Box::pin(table.search_words(reader, words.unwrap_or_default(), k, allowed));
        return Ok(vec![hits.await?]);
    };
    let vectors = query_vectors(table, reader, target).await?;
    table.indexes(reader).await?;
    let search = Search {
        table: table.clone(),
        vectors,
        k,
        effort: query.effort,
        limits: query.limits,
        allowed,
    };
    search.warn_if_capped();
    match words {
        Some(words) => Box::pin(search.fuse(reader, words)).await,
        None => Arc::new(search).run(reader).await,
    }
}

/// Queries that have been checked against a track.
pub(crate) struct Search {
    table: Arc<Table>,
    /// Row after row, and of unit length under cosine.
    vectors: Vec<f32>,
    k: usize,
    effort: Effort,
    limits: Limits,
    allowed: Option<Arc<Allowed>>,
}

impl Search {
    /// The best rows of each query, best first.
    async fn run(self: Arc<Self>, reader: &Reader) -> Result<Vec<Vec<Scored>>> {
        let count = self.vectors.len() / self.table.dim();
        let mut tops: Vec<Top> = (0..count).map(|query| Top::new(query, self.k)).collect();
        if self.effort != Effort::Exact {
            let mut waiting = std::mem::take(&mut tops).into_iter();
            while waiting.len() > 0 {
                tops.extend(self.probe(reader, waiting.by_ref().take(BATCH).collect()).await?);
            }
            tops.sort_unstable_by_key(|top| top.query);
        }
        let tops = self.score_exactly(reader, tops).await?;
        Ok(tops.into_iter().map(|top| top.into_sorted(&self.table)).collect())
    }

    /// Searches the segments that have codes. A query that finds too few rows looks more widely.
    async fn probe(self: &Arc<Self>, reader: &Reader, mut tops: Vec<Top>) -> Result<Vec<Top>> {
        let mut done = Vec::new();
        for widening in 0.. {
            let plans = match &self.allowed {
                Some(allowed) => Box::pin(self.plan_filtered(reader, allowed, tops)).await?,
                None => self.plan(reader, tops, widening).await?,
            };
            tops = Vec::new();
            let ranked = match self.table.segments.iter().any(|it| self.uses_replica_lists(it)) {
                true => Box::pin(self.rank_with_replica_lists(reader, plans, widening)).await?,
                false => self.rank(reader, plans).await?,
            };
            for (top, exhaustive) in ranked {
                if exhaustive || top.is_full() {
                    done.push(top);
                } else {
                    tops.push(Top::new(top.query, self.k));
                }
            }
            if tops.is_empty() {
                break;
            }
        }
        Ok(done)
    }

    fn vector(&self, query: usize) -> &[f32] {
        &self.vectors[query * self.table.dim()..][..self.table.dim()]
    }

    fn metric(&self) -> Metric {
        self.table.track.shape.metric
    }

    /// Whether a row may be a hit.
    fn admits(&self, home: &crate::table::Opened, row: usize) -> bool {
        let position = home.row_group.first + row as u32;
        match &self.allowed {
            Some(allowed) => allowed.contains(home.segment, position),
            None => self.table.segments[home.segment].is_live(position, home.block.ids.get(row)),
        }
    }
}

/// The vectors that a query means, checked, and of unit length under cosine.
async fn query_vectors(table: &Table, reader: &Reader, target: &Target) -> Result<Vec<f32>> {
    let (shape, dim) = (&table.track.shape, table.dim());
    let (mut vectors, lengths): (Vec<f32>, Vec<usize>) = match target {
        Target::Vectors(joined, ends) => {
            let starts = [0].into_iter().chain(ends.iter().copied());
            (joined.clone(), ends.iter().zip(starts).map(|(end, start)| end - start).collect())
        }
        Target::Like(id) => {
            match Box::pin(table.get(reader, std::slice::from_ref(id))).await?.first() {
                Some(row) => (row.vector().to_vec(), vec![dim]),
                None => {
                    return Err(Error::not_found(format!(
                        "there is no row with the id {:?}",
                        id.to_string()
                    )));
                }
            }
        }
        Target::Texts(texts) => {
            let embedded = reader.shared.embed_queries(shape.embedding.as_ref(), texts.clone());
            embedded.await.map(|(joined, len)| (joined, vec![len; texts.len()]))?
        }
    };
    let blame = |query: usize, fault: String| match lengths.len() {
        1 => Error::invalid(format!("the query {fault}")),
        _ => Error::invalid(format!("query {query} {fault}")).at_row(query),
    };
    if let Some(query) = lengths.iter().position(|&len| len != dim) {
        return Err(blame(
            query,
            format!("has {} dimensions, but the track has {dim}", lengths[query]),
        ));
    }
    for (query, vector) in vectors.chunks_exact_mut(dim).enumerate() {
        if let Some(fault) = shape.metric.fault(vector) {
            return Err(blame(query, fault.to_owned()));
        }
        if shape.metric == Metric::Cosine {
            normalize(vector);
        }
    }
    Ok(vectors)
}

/// Reads the columns of each query's best rows.
pub(crate) async fn collect(
    table: &Table,
    reader: &Reader,
    found: Vec<Vec<Scored>>,
    projection: &Projection,
) -> Result<Hits> {
    let count = found.iter().map(Vec::len).sum();
    let (mut ends, mut scores) = (Vec::with_capacity(found.len()), Vec::with_capacity(count));
    let mut rows: Vec<Loaded> = Vec::with_capacity(count);
    for hits in found {
        for Scored { score, row } in hits {
            scores.push(score);
            rows.push(row);
        }
        ends.push(rows.len());
    }
    // A pass of their own lets these cache misses overlap.
    rows.iter().for_each(Loaded::prefetch_record);
    let id = |at: &Located| table.id_of(at).to_id();
    let ids = rows.iter().map(|row| id(&row.at)).collect();
    let columns = table.project(reader, &rows, projection).await?;
    Hits::new(ends, ids, scores, (projection.schema.fields(), columns), reader.cost())
}
