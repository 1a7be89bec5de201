//! Measures true recall: the same queries, as asked and then exactly, on one commit.

use std::collections::BTreeSet;
use std::sync::Arc;

use hashlake_base::{Error, Result};
use hashlake_protocol::seeded::Rng;

use super::execute::execute;
use super::plan::{Plan, vector_of};
use super::query::Effort;
use super::{Query, Scored};
use crate::read::Reader;
use crate::table::{LoadedRow, OpenTrack, Table};

/// How well some queries were answered.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Recall {
    /// The queries that had any row to find.
    pub queries: usize,
    /// The mean share of a query's true nearest rows that it found. Of rows that tie, any will do.
    pub recall: f64,
    /// The standard error of that mean.
    pub error: f64,
    /// The least share that any query found.
    pub worst: f64,
}

/// Runs `query`, and then an exact search, to see what it missed.
pub async fn recall(
    track: Option<Arc<OpenTrack>>,
    reader: Reader,
    query: &Query,
) -> Result<Recall> {
    query.check()?;
    measure(&*track.ok_or_else(no_rows)?, &reader, query, &[]).await
}

/// The same with the vectors of up to `rows` rows as the queries, to which `refine` gives settings.
pub async fn recall_on_sample(
    track: Option<Arc<OpenTrack>>,
    reader: Reader,
    rows: usize,
    refine: impl Fn(Query) -> Query,
) -> Result<Recall> {
    let track = track.ok_or_else(no_rows)?;
    let column = vector_of(&track.track.shape, &refine(Query::vector([])))?;
    let table = track.table_for(&reader, None, Some(column)).await?;
    let sample = sample(&table, &reader, column, rows).await?;
    let vectors = sample.iter().filter_map(|row| table.vector_of(row, column));
    let query = refine(Query::vectors(vectors.map(|it| it.floats(&mut Vec::new()).to_vec())));
    query.check()?;
    measure(&track, &reader, &query, &sample).await
}

/// `own` has each query's own row, or is empty.
async fn measure(
    track: &OpenTrack,
    reader: &Reader,
    query: &Query,
    own: &[LoadedRow],
) -> Result<Recall> {
    if query.keywords.is_some() {
        return Err(Error::invalid("recall is measured for search by vector, without keywords"));
    }
    let table = &track.table(reader).await?;
    let scores = async |query: Query| {
        let asked = query.k;
        let query = Query { select: None, ..query.k(asked + usize::from(!own.is_empty())) };
        let found = execute(reader, Plan::new(track, reader, &query).await?).await?;
        let others = |(at, hits): (usize, Vec<Scored>)| {
            let own = own.get(at).map(|row| table.id_of(&row.at));
            let others = hits.iter().filter(|hit| own != Some(table.id_of(&hit.row.at)));
            others.map(|hit| hit.score).take(asked).collect()
        };
        Ok::<Vec<Vec<f32>>, Error>(found.into_iter().enumerate().map(others).collect())
    };
    let found = scores(query.clone()).await?;
    let exact = Query { effort: Effort::Exact, limits: Default::default(), ..query.clone() };
    let share = |(found, truth): (&Vec<f32>, Vec<f32>)| {
        let least = truth.last()?;
        Some(found.iter().filter(|&score| score >= least).count() as f64 / truth.len() as f64)
    };
    let shares: Vec<f64> = found.iter().zip(scores(exact).await?).filter_map(share).collect();
    let worst = shares.iter().copied().reduce(f64::min).ok_or_else(no_rows)?;
    let count = shares.len() as f64;
    let recall = shares.iter().sum::<f64>() / count;
    let squares: f64 = shares.iter().map(|share| (share - recall).powi(2)).sum();
    Ok(Recall { queries: shares.len(), recall, error: squares.sqrt() / count, worst })
}

fn no_rows() -> Error {
    Error::invalid("there are no rows for a query to find, and so no recall to measure")
}

/// Up to `count` distinct live rows that have a vector, each as likely as any other, and the same
/// every time.
async fn sample(
    table: &Table,
    reader: &Reader,
    column: usize,
    count: usize,
) -> Result<Vec<LoadedRow>> {
    let mut live = Vec::new();
    for (at, segment) in table.segments.iter().enumerate() {
        live.push(table.rows_with(reader, at, column).await? - &*segment.all_hidden(reader).await?);
    }
    // Floyd's algorithm for a random subset.
    let total: u64 = live.iter().map(|it| it.len()).sum();
    let (mut rng, mut chosen) = (Rng::derive("hashlake recall", 0), BTreeSet::new());
    for last in total.saturating_sub(count as u64)..total {
        let drawn = rng.below(last + 1);
        chosen.insert(if chosen.contains(&drawn) { last } else { drawn });
    }
    let (mut places, mut first) = (Vec::new(), 0);
    for (at, live) in live.iter().enumerate() {
        let own = chosen.range(first..first + live.len());
        places.extend(own.filter_map(|nth| Some((at, live.select((nth - first) as u32)?))));
        first += live.len();
    }
    table.load(reader, table.locate(reader, &places).await?).await
}
