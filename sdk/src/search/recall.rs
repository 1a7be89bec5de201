//! Measures true recall: the same queries, as asked and then exactly, on one commit.

use std::collections::BTreeSet;
use std::sync::Arc;

use hashlake_protocol::seeded::Rng;

use super::{Effort, Query, Scored, find};
use crate::blocking::{self, waiting};
use crate::read::Reader;
use crate::table::{Loaded, Table};
use crate::{Error, Result, Store};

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

impl Store {
    /// Runs `query`, and then an exact search, which reads every row once, to see what it missed.
    pub async fn recall(&self, query: &Query) -> Result<Recall> {
        query.check()?;
        self.read(|state, reader| async move {
            let table = state.table(&reader, &self.track, true).await?.ok_or_else(no_rows)?;
            measure(&table, &reader, query, &[]).await
        })
        .await
    }

    /// As [`recall`](Self::recall), with the vectors of up to `rows` rows, chosen at random, as the
    /// queries. `refine` gives them their settings. A query's own row is not counted.
    pub async fn recall_on_sample(
        &self,
        rows: usize,
        refine: impl Fn(Query) -> Query,
    ) -> Result<Recall> {
        let refine = &refine;
        self.read(|state, reader| async move {
            let table = state.table(&reader, &self.track, true).await?.ok_or_else(no_rows)?;
            let sample = table.sample(&reader, rows).await?;
            let query = refine(Query::vectors(sample.iter().map(Loaded::vector)));
            query.check()?;
            measure(&table, &reader, &query, &sample).await
        })
        .await
    }
}

impl blocking::Store {
    waiting! { Store:
        fn recall(&self, query: &Query) -> Recall;
        fn recall_on_sample(&self, rows: usize, refine: impl Fn(Query) -> Query) -> Recall;
    }
}

/// `own` has each query's own row, or is empty.
async fn measure(
    table: &Arc<Table>,
    reader: &Reader,
    query: &Query,
    own: &[Loaded],
) -> Result<Recall> {
    if query.keywords.is_some() {
        return Err(Error::invalid("recall is measured for search by vector, without keywords"));
    }
    let scores = async |query: Query| {
        let asked = query.k;
        let found =
            Box::pin(find(table, reader, &query.k(asked + usize::from(!own.is_empty())))).await?;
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

impl Table {
    /// Up to `count` distinct live rows, each as likely as any other, and the same every time.
    async fn sample(&self, reader: &Reader, count: usize) -> Result<Vec<Loaded>> {
        let mut live = Vec::new();
        for segment in &self.segments {
            let mut positions = roaring::RoaringBitmap::new();
            positions.insert_range(0..segment.root.rows);
            live.push(positions - &*segment.all_hidden(reader).await?);
        }
        // Floyd's way to draw a subset.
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
        self.load(reader, self.locate(reader, &places).await?).await
    }
}
