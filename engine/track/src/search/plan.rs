//! Decides how a query is answered. The result is a value, which `execute` runs and `explain`
//! prints. No I/O.

use hashlake_base::{Error, Result};
use hashlake_columns::Filter;
use hashlake_protocol::spatial::Levers;
use hashlake_protocol::text;

use super::query::{Effort, Limits, Query, Target};
use crate::table::{Projection, Segment, Table};

/// The most distinct words in one query.
const MAX_TERMS: usize = 1024;
/// Each retry of a query with too few hits doubles its probes this many times.
const DOUBLINGS_PER_RETRY: u32 = 2;
/// The least depth of a hybrid query's two rankings. Shallower ones would seldom overlap, and a row
/// that both rank well could lose to any other.
const MIN_FUSION_DEPTH: usize = 10;
/// The recall that codes are scanned for when the caller has chosen the probes. It is so high that
/// the probes alone decide what is found.
const RECALL_OF_CODES: f32 = 0.999;
/// A filter's matches may be far from the query, where estimates are rougher and scores closer
/// together. So their codes are scanned as if this many times fewer misses were allowed.
const FILTERED_CARE: f32 = 5.0;

/// How to answer a query on one table. With both rankings, they are fused.
pub(super) struct Plan<'a> {
    pub k: usize,
    pub filter: Option<Filter>,
    pub vectors: Option<(&'a Target, VectorPlan)>,
    pub keywords: Option<KeywordPlan>,
    pub projection: Projection,
}

/// The ranking by vector.
#[derive(Clone)]
pub(super) struct VectorPlan {
    pub k: usize,
    pub effort: Effort,
    /// The share of the true best among the scanned codes that must go on to be scored exactly.
    pub code_recall: f32,
    /// One for each segment.
    pub access: Vec<Access>,
}

/// The ranking by BM25.
pub(super) struct KeywordPlan {
    pub k: usize,
    pub terms: Vec<String>,
}

/// How the candidates of one segment are found.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Access {
    /// Score every row exactly. A small segment has no codes.
    Exact,
    /// Scan the codes of every cell.
    AllCells,
    /// Scan the codes of the cells nearest to the query, and perhaps their replica lists.
    Probe { levers: Levers, replicas: bool },
    /// Choose cells by how many of their rows pass the filter, starting from the number of probes
    /// that the query would make without it. With none, scan every cell that has a match.
    Filtered { probes: Option<usize> },
}

impl<'a> Plan<'a> {
    /// Plans a query. If it has vectors, the table's indexes must have been read.
    pub fn new(table: &Table, query: &'a Query) -> Result<Self> {
        let projection = table.columns.of_hits(query.select.as_deref())?;
        let filter = query.filter.as_ref().map(|(sql, params)| table.columns.filter(sql, params));
        let is_hybrid = query.target.is_some() && query.keywords.is_some();
        let k = if is_hybrid { query.k.max(MIN_FUSION_DEPTH) } else { query.k };
        let keywords = query.keywords.as_deref().map(|words| KeywordPlan::new(table, words, k));
        Ok(Self {
            k: query.k,
            filter: filter.transpose()?,
            vectors: query.target.as_ref().map(|it| (it, VectorPlan::new(table, query, k))),
            keywords: keywords.transpose()?,
            projection,
        })
    }
}

impl KeywordPlan {
    fn new(table: &Table, words: &str, k: usize) -> Result<Self> {
        let terms = text::query_terms(words);
        if terms.len() > MAX_TERMS {
            let count = terms.len();
            return Err(Error::invalid(format!(
                "the keywords have {count} different words, and the limit is {MAX_TERMS}"
            )));
        }
        table.keyword_column().map(|_| Self { k, terms })
    }
}

impl VectorPlan {
    fn new(table: &Table, query: &Query, k: usize) -> Self {
        let (effort, is_filtered) = (query.effort, query.filter.is_some());
        let access = |segment: &Segment| {
            let probes = match effort {
                _ if segment.is_whole() => return Access::Exact,
                Effort::Exact => return Access::Exact,
                Effort::Probes(probes) => Some(probes),
                // A filter counts its matches by home row group, so it uses no replica list.
                Effort::Recall(recall) if is_filtered => {
                    segment.root.curve.as_ref().and_then(|it| it.probes_for(recall, k))
                }
                Effort::Recall(recall) => {
                    segment.curve().and_then(|it| it.probes_for(recall, depth(segment, k)))
                }
            };
            match is_filtered {
                true => Access::Filtered { probes },
                false => probing(table, segment, probes.map(|it| query.limits.with_probes(it))),
            }
        };
        let code_recall = match effort {
            Effort::Recall(recall) if is_filtered => 1.0 - (1.0 - recall) / FILTERED_CARE,
            Effort::Recall(recall) => recall,
            Effort::Probes(_) | Effort::Exact => RECALL_OF_CODES,
        };
        warn_if_capped(table, effort, query.limits);
        Self { k, effort, code_recall, access: table.segments.iter().map(access).collect() }
    }

    /// The plan for queries that this one gave fewer than `k` hits.
    pub fn widened(&self, table: &Table) -> Self {
        let widen = |(&access, segment)| match (access, table.index_of(segment)) {
            (Access::Probe { levers, .. }, Some(index)) => {
                let wider = (0..DOUBLINGS_PER_RETRY).try_fold(levers, |it, _| index.widen(it));
                probing(table, segment, wider)
            }
            _ => access,
        };
        Self { access: self.access.iter().zip(&table.segments).map(widen).collect(), ..*self }
    }

    /// Whether it sees every row that may be a hit, or at least `k` of them, so that no wider plan
    /// could find more.
    pub fn is_exhaustive(&self) -> bool {
        !self.access.iter().any(|access| matches!(access, Access::Probe { .. }))
    }

    /// The most candidates of one query that are scored exactly. This binds only where many rows
    /// tie, or the codes can hardly tell them apart.
    pub fn most_candidates(&self) -> usize {
        20 * self.k + 200
    }
}

/// Hidden rows still occupy their cells, so the nearest `k` live rows are as far away as the
/// nearest this many stored rows.
fn depth(segment: &Segment, k: usize) -> usize {
    let entry = &segment.entry;
    (k as u64 * u64::from(entry.rows) / u64::from(entry.unhidden_rows().max(1))) as usize
}

/// Probes a segment with `levers`, unless scanning all its cells is cheaper than listing so many.
fn probing(table: &Table, segment: &Segment, levers: Option<Levers>) -> Access {
    let Some((index, levers)) = table.index_of(segment).zip(levers) else {
        return Access::AllCells;
    };
    let occupied = index.indexes()[0].cells().min(segment.entry.rows.into());
    match index.capped(levers).unwrap_or(levers.probe_count as u64) < occupied {
        true => Access::Probe { levers, replicas: segment.root.replica_lists.is_some() },
        false => Access::AllCells,
    }
}

fn warn_if_capped(table: &Table, effort: Effort, limits: Limits) {
    let Effort::Probes(probes) = effort else { return };
    let levers = limits.with_probes(probes);
    let mut indexes = table.segments.iter().filter_map(|it| table.index_of(it));
    if let Some(most) = indexes.find_map(|index| index.capped(levers)) {
        let bits = levers.max_hamming;
        tracing::warn!("max_hamming {bits} allows only {most} of the {probes} probes asked for");
    }
}
