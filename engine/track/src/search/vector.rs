//! The ranking by vector of a batch of queries: route, rank, and retry those with too few hits.

use std::sync::Arc;

use hashlake_base::Result;
use hashlake_protocol::Metric;
use hashlake_protocol::codes::{Caution, Scanner};
use hashlake_protocol::kernel::Kernel;

use super::plan::{Access, VectorPlan};
use super::{Scored, TopK, exact, filtered, rank, route};
use crate::read::{Bridging, Reader};
use crate::table::{FilterMask, LoadedRow, OpenBlock, Segment, Table, VectorColumn};
use crate::{Cpu, Work};

/// The queries that share one pass through the codes and the row pages.
const BATCH: usize = 1024;

/// What every stage of a search by vector works from.
#[derive(Clone)]
pub(super) struct VectorSearch {
    pub table: Arc<Table>,
    pub cpu: Cpu,
    pub plan: VectorPlan,
    /// The queries, row after row, and of unit length under cosine.
    pub vectors: Arc<[f32]>,
    pub mask: Option<Arc<FilterMask>>,
}

impl VectorSearch {
    /// The best rows of each of its `count` queries, best first.
    pub async fn run(self: &Arc<Self>, reader: &Reader, count: usize) -> Result<Vec<Vec<Scored>>> {
        let is_keyed = |(segment, access): (&Arc<Segment>, &Access)| {
            segment.is_keyed() && *access != Access::Skip
        };
        let wide = self
            .table
            .segments
            .iter()
            .zip(&self.plan.access)
            .any(is_keyed)
            .then(|| reader.bridging(Bridging::WIDE));
        let reader = wide.as_ref().unwrap_or(reader);
        let mut tops: Vec<TopK> = (0..count).map(|query| TopK::new(query, self.plan.k)).collect();
        if self.plan.has_codes() {
            let mut waiting = std::mem::take(&mut tops).into_iter();
            while waiting.len() > 0 {
                tops.extend(self.by_codes(reader, waiting.by_ref().take(BATCH).collect()).await?);
            }
            tops.sort_unstable_by_key(|top| top.query);
        }
        let tops = exact::score(self, reader, tops).await?;
        Ok(tops.into_iter().map(|top| top.into_sorted(&self.table)).collect())
    }

    /// Searches the segments that have codes. A query with too few hits starts again, more widely.
    async fn by_codes(self: &Arc<Self>, reader: &Reader, mut tops: Vec<TopK>) -> Result<Vec<TopK>> {
        let (mut search, mut done) = (self.clone(), Vec::with_capacity(tops.len()));
        loop {
            let (routes, _held) = match &search.mask {
                Some(mask) => Box::pin(filtered::route(&search, reader, mask, tops)).await?,
                None => (route::route(&search, reader, tops).await?, Vec::new()),
            };
            let ranked = rank::rank(&search, reader, routes).await?;
            tops = Vec::new();
            for top in ranked {
                if top.is_full() || search.plan.is_exhaustive() {
                    done.push(top);
                } else {
                    tops.push(TopK::new(top.query, self.plan.k));
                }
            }
            if tops.is_empty() {
                return Ok(done);
            }
            search = Arc::new(Self { plan: search.plan.widened(&self.table), ..Self::clone(self) });
        }
    }

    #[inline]
    pub fn column(&self) -> &VectorColumn {
        &self.table.columns.vectors[self.plan.column]
    }

    #[inline]
    pub fn vector(&self, query: usize) -> &[f32] {
        let dim = self.column().dim();
        &self.vectors[query * dim..][..dim]
    }

    #[inline]
    pub fn metric(&self) -> Metric {
        self.column().shape.metric
    }

    pub fn scanner(&self) -> Scanner<'_> {
        let caution = Caution::for_recall(self.plan.code_recall);
        Scanner::new(Kernel::best(), self.metric(), &self.column().rotation, caution)
    }

    /// The work of ordering the cells of every index for this many queries. One query counts as
    /// none, so that it stays on the calling thread.
    pub fn routing_work(&self, queries: usize) -> Work {
        let indexes = self.table.track.indexes.iter().flat_map(|index| &index.tables);
        Work(queries.saturating_sub(1) * indexes.map(|it| it.size as usize).sum::<usize>())
    }

    /// Whether a row may be a hit: it is live, and passes any filter.
    pub fn admits(&self, group: &OpenBlock, row: usize) -> bool {
        let position = group.position(row);
        match &self.mask {
            Some(mask) => mask.segments[group.segment].contains(position),
            None => self.table.segments[group.segment].is_live(position, group.block.ids.get(row)),
        }
    }

    /// Scores rows exactly, and keeps the best.
    pub fn offer(&self, top: &mut TopK, rows: impl IntoIterator<Item = LoadedRow>) {
        let (kernel, query, mut scratch) = (Kernel::best(), self.vector(top.query), Vec::new());
        for row in rows {
            if let Some(vector) = self.table.vector_of(&row, self.plan.column) {
                let score = self.metric().score(kernel, query, vector.floats(&mut scratch));
                top.offer(&self.table, score, || row);
            }
        }
        top.cut(&self.table);
    }
}
