//! Decides how a query is answered. The result is a value, which `execute` runs and `explain`
//! prints. Planning reads only the segments' roots, their zone maps and their indexes.

use std::sync::Arc;

use hashlake_base::{Error, Result};
use hashlake_protocol::codes::Quantiser;
use hashlake_protocol::spatial::Levers;
use hashlake_protocol::text;
use hashlake_protocol::track::Shape;
use tracing::debug_span;

use super::query::{Effort, Limits, Query, Target};
use crate::read::Reader;
use crate::table::{
    FilterMask, OpenTrack, Projection, Segment, SegmentMask, SegmentVectors, Table, find_vector,
};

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
/// Up to this many bytes of a key range's codes are scanned without counting its matches by cell,
/// which would take a round trip. A query with no filter reads about as many.
const RANGE_BYTES: usize = 2 << 20;

/// How to answer a query on one table. With both rankings, they are fused.
pub(super) struct Plan<'a> {
    /// It leaves out the segments that the filter rules out, where nothing else needs them.
    pub table: Arc<Table>,
    pub k: usize,
    pub mask: Option<Arc<FilterMask>>,
    pub vectors: Option<(&'a Target, VectorPlan)>,
    pub keywords: Option<KeywordPlan>,
    pub projection: Projection,
}

/// The ranking by vector.
#[derive(Clone)]
pub(super) struct VectorPlan {
    /// The number of the vector column.
    pub column: usize,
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
    /// It has no row with this vector, or none that the filter can keep.
    Skip,
    /// Score every row exactly. A small segment has no codes.
    Exact,
    /// Scan the codes of every cell.
    AllCells,
    /// Scan the codes of the cells nearest to the query, and perhaps their replica lists.
    Probe { levers: Levers, replicas: bool },
    /// Scan, in row order, the codes of the few row groups that the filter leaves of rows in key
    /// order.
    Range,
    /// Choose cells by how many of their rows pass the filter, starting from the number of probes
    /// that the query would make without it. With none, scan every cell that has a match.
    Filtered { probes: Option<usize> },
}

impl<'a> Plan<'a> {
    /// Opens what a query needs of a track, and plans it.
    pub async fn new(track: &OpenTrack, reader: &Reader, query: &'a Query) -> Result<Self> {
        let (shape, columns) = (&track.track.shape, &track.columns);
        let projection = columns.of_hits(query.select.as_deref())?;
        let filter =
            query.filter.as_ref().map(|(sql, params)| columns.filter(sql, params)).transpose()?;
        let is_named = query.target.is_some() || query.using.is_some();
        let column = is_named
            .then(|| vector_of(shape, query))
            .transpose()?
            .filter(|_| query.target.is_some());
        // Keywords are weighed by all the rows, and the row to be like may be any.
        let needs_all = query.keywords.is_some() || matches!(query.target, Some(Target::Like(_)));
        let table = track.table_for(reader, filter.as_ref().filter(|_| !needs_all), column).await?;
        let mask = match filter {
            Some(filter) => Some(FilterMask::of(&table, reader, filter).await?),
            None => None,
        };

        let _span = debug_span!("plan").entered();
        let is_hybrid = query.target.is_some() && query.keywords.is_some();
        let k = if is_hybrid { query.k.max(MIN_FUSION_DEPTH) } else { query.k };
        let keywords = query
            .keywords
            .as_deref()
            .map(|words| KeywordPlan::new(&table, words, k))
            .transpose()?;
        let vectors =
            column.map(|column| VectorPlan::new(&table, query, (column, k), mask.as_deref()));
        Ok(Self {
            table,
            k: query.k,
            mask,
            vectors: query.target.as_ref().zip(vectors),
            keywords,
            projection,
        })
    }
}

/// The number of the vector column that a query searches.
pub(super) fn vector_of(shape: &Shape, query: &Query) -> Result<usize> {
    let is_text = query.using.is_none() && matches!(query.target, Some(Target::Texts(_)));
    let embedded = shape.vectors.iter().position(|it| is_text && it.embedding.is_some());
    embedded.map_or_else(|| find_vector(shape, query.using.as_deref()), Ok)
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
    fn new(
        table: &Table,
        query: &Query,
        (column, k): (usize, usize),
        mask: Option<&FilterMask>,
    ) -> Self {
        let (effort, is_filtered) = (query.effort, mask.is_some());
        let access = |(at, segment): (usize, &Arc<Segment>)| {
            let mask = mask.map(|it| &it.segments[at]);
            let Some(vectors) =
                segment.vectors(column).filter(|_| mask.is_none_or(|it| it.ranges().len() > 0))
            else {
                return Access::Skip;
            };
            let probes = match effort {
                _ if vectors.all_codes().is_none() => return Access::Exact,
                Effort::Exact => return Access::Exact,
                _ if mask.is_some_and(|it| is_narrow(segment, vectors, it)) => {
                    return Access::Range;
                }
                Effort::Probes(probes) => Some(probes),
                // A filter counts its matches by their own cells, so it uses no replica list.
                Effort::Recall(recall) if is_filtered => {
                    vectors.root.curve.as_ref().and_then(|it| it.probes_for(recall, k))
                }
                Effort::Recall(recall) => {
                    vectors.curve().and_then(|it| it.probes_for(recall, depth(segment, k)))
                }
            };
            match is_filtered {
                true => Access::Filtered { probes },
                false => {
                    probing(table, (segment, column), probes.map(|it| query.limits.with_probes(it)))
                }
            }
        };
        let code_recall = match effort {
            Effort::Recall(recall) if is_filtered => 1.0 - (1.0 - recall) / FILTERED_CARE,
            Effort::Recall(recall) => recall,
            Effort::Probes(_) | Effort::Exact => RECALL_OF_CODES,
        };
        warn_if_capped(table, column, effort, query.limits);
        Self {
            column,
            k,
            effort,
            code_recall,
            access: table.segments.iter().enumerate().map(access).collect(),
        }
    }

    /// The plan for queries that this one gave fewer than `k` hits.
    pub fn widened(&self, table: &Table) -> Self {
        let widen = |(&access, segment): (&Access, &Arc<Segment>)| match (
            access,
            table.index_of(segment, self.column),
        ) {
            (Access::Probe { levers, .. }, Some(index)) => {
                let wider = (0..DOUBLINGS_PER_RETRY).try_fold(levers, |it, _| index.widen(it));
                probing(table, (segment, self.column), wider)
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

    /// Whether it scans any codes.
    pub fn has_codes(&self) -> bool {
        self.access.iter().any(|access| !matches!(access, Access::Skip | Access::Exact))
    }

    /// The most candidates of one query that are scored exactly. This binds only where many rows
    /// tie, or the codes can hardly tell them apart.
    pub fn most_candidates(&self) -> usize {
        20 * self.k + 200
    }
}

/// Whether a filter leaves so few of a keyed segment's rows that all their codes are worth scanning.
fn is_narrow(segment: &Segment, vectors: SegmentVectors<'_>, mask: &SegmentMask) -> bool {
    let rows: usize = mask.ranges().map(|positions| positions.len()).sum();
    let bytes = rows * Quantiser::row_bytes(vectors.root.dim as usize);
    segment.is_keyed() && vectors.codes.by_row.is_some() && bytes <= RANGE_BYTES
}

/// Hidden rows still occupy their cells, so the nearest `k` live rows are as far away as the
/// nearest this many stored rows.
fn depth(segment: &Segment, k: usize) -> usize {
    let entry = &segment.entry;
    (k as u64 * u64::from(entry.rows) / u64::from(entry.unhidden_rows().max(1))) as usize
}

/// Probes a segment with `levers`, unless scanning all its cells is cheaper than listing so many.
fn probing(table: &Table, (segment, column): (&Segment, usize), levers: Option<Levers>) -> Access {
    let (Some(index), Some(vectors), Some(levers)) =
        (table.index_of(segment, column), segment.vectors(column), levers)
    else {
        return Access::AllCells;
    };
    let occupied = index.indexes()[0].cells().min(vectors.root.rows.into());
    match index.capped(levers).unwrap_or(levers.probe_count as u64) < occupied {
        true => Access::Probe { levers, replicas: vectors.root.replicas.is_some() },
        false => Access::AllCells,
    }
}

fn warn_if_capped(table: &Table, column: usize, effort: Effort, limits: Limits) {
    let Effort::Probes(probes) = effort else { return };
    let levers = limits.with_probes(probes);
    let mut indexes = table.segments.iter().filter_map(|it| table.index_of(it, column));
    if let Some(most) = indexes.find_map(|index| index.capped(levers)) {
        let bits = levers.max_hamming;
        tracing::warn!("max_hamming {bits} allows only {most} of the {probes} probes asked for");
    }
}
