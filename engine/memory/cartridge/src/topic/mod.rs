//! Topic search: a query's text is parsed, bound to postings and sets, and evaluated layer by layer.

mod bind;
mod evaluate;
mod parse;

use std::time::Duration;

use hashlake_base::Result;
use serde::{Deserialize, Serialize};

pub(crate) use self::bind::Query;
pub(crate) use self::evaluate::Scored;
pub(crate) use self::parse::quote;
use crate::layer::Section;
use crate::reader::Name;
use crate::time::Span;
use crate::{Entity, Reader, Time};

/// With decay, the times of this many candidates are read at first, and then twice as many again.
const FIRST_CANDIDATES: usize = 256;

/// A topic query, such as `pager AND (btree OR cache) type=file`, and how to rank its matches.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
#[must_use]
pub struct Search {
    query: String,
    k: usize,
    half_life: Option<Span>,
}

impl Search {
    /// Asks for the best 10 matches.
    pub fn new(query: impl Into<String>) -> Self {
        Self { query: query.into(), k: 10, half_life: None }
    }

    /// Asks for the best `k`.
    pub fn k(self, k: usize) -> Self {
        Self { k, ..self }
    }

    /// Halves a match's score for each such span since its time.
    pub fn half_life(self, span: Duration) -> Self {
        Self { half_life: Some(span.into()), ..self }
    }
}

/// An entity that matches a query.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Hit {
    /// Its id.
    pub id: String,
    /// Its BM25 score, after boosts and decay. Filters add nothing to it.
    pub score: f32,
    /// Its type.
    #[serde(rename = "type")]
    pub kind: String,
    /// Its time.
    pub time: Time,
    /// The terms and phrases of the query that it contains.
    pub terms: Vec<String>,
}

/// A transaction whose message matches a query.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct TransactionHit {
    /// Its number.
    pub txn: u64,
    /// Its BM25 score, after boosts and decay.
    pub score: f32,
    /// When it was written.
    pub time: Time,
    /// Its message.
    pub message: String,
}

impl Reader<'_> {
    /// The best matches, best first. Ties go to the id that was created first.
    pub fn search(&self, search: &Search) -> Result<Vec<Hit>> {
        let reader = self.rewound()?;
        let query = Query::bind(&reader, Section::Terms, &search.query)?;
        let names = |docs: &[Scored]| reader.names(docs.iter().map(|it| it.0));
        let best = self.rank(query.matches(None), search, names, |name: &Name| name.time)?;
        let hit = |((doc, score), Name { id, kind, time }): (Scored, Name)| Hit {
            id,
            score,
            kind,
            time,
            terms: query.terms_of(doc),
        };
        Ok(best.into_iter().map(hit).collect())
    }

    /// The same matches, as whole entities. The query `*` matches all.
    pub fn entities(&self, search: &Search) -> Result<Vec<Entity>> {
        let ids: Vec<_> = self.search(search)?.into_iter().map(|hit| hit.id).collect();
        Ok(self.get_many(&ids)?.into_iter().flatten().collect())
    }

    /// The transactions whose messages match best.
    pub fn search_transactions(&self, search: &Search) -> Result<Vec<TransactionHit>> {
        let reader = self.rewound()?;
        let query = Query::bind(&reader, Section::Messages, &search.query)?;
        let details = |docs: &[Scored]| {
            reader.transactions(&Vec::from_iter(docs.iter().map(|it| u64::from(it.0))))
        };
        let best = self.rank(query.matches(None), search, details, |found| {
            found.as_ref().map_or(Time::default(), |it| it.time)
        })?;
        let hits = best.into_iter().filter_map(|((_, score), found)| {
            found.map(|it| TransactionHit {
                txn: it.txn,
                score,
                time: it.time,
                message: it.message,
            })
        });
        Ok(hits.collect())
    }

    /// Decay only lowers a score, so details are read until no match that is left can be among the best.
    fn rank<T>(
        &self,
        mut matches: Vec<Scored>,
        search: &Search,
        details: impl Fn(&[Scored]) -> Result<Vec<T>>,
        time: impl Fn(&T) -> Time,
    ) -> Result<Vec<(Scored, T)>> {
        let mut best: Vec<(Scored, T)> = Vec::new();
        let mut count = search.half_life.map_or(search.k, |_| search.k.max(FIRST_CANDIDATES));
        while !matches.is_empty() && search.k > 0 {
            let taken = take_best(&mut matches, count);
            let floor = taken[taken.len() - 1].1;
            for ((doc, score), detail) in taken.iter().copied().zip(details(&taken)?) {
                let left = search.half_life.map_or(1.0, |it| time(&detail).decay(self.now, it));
                best.push(((doc, score * left), detail));
            }
            best.sort_by(|a, b| better(&a.0, &b.0));
            best.truncate(search.k);
            if best.last().is_some_and(|((_, score), _)| *score >= floor) {
                break;
            }
            count = count.saturating_mul(2);
        }
        Ok(best)
    }
}

fn better(a: &Scored, b: &Scored) -> std::cmp::Ordering {
    b.1.total_cmp(&a.1).then(a.0.cmp(&b.0))
}

/// Takes the best `count` out of `matches`, best first.
pub(crate) fn take_best(matches: &mut Vec<Scored>, count: usize) -> Vec<Scored> {
    let count = count.min(matches.len());
    if count < matches.len() {
        matches.select_nth_unstable_by(count, better);
    }
    let mut best: Vec<_> = matches.drain(..count).collect();
    best.sort_unstable_by(better);
    best
}
