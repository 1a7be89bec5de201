//! The ranking by vector of a batch of queries: route, rank, and retry those with too few hits.

use std::sync::Arc;

use hashlake_base::Result;
use hashlake_protocol::Metric;
use hashlake_protocol::codes::{Caution, Scanner};
use hashlake_protocol::kernel::Kernel;

use super::plan::{Access, VectorPlan};
use super::{Scored, TopK, exact, filtered, rank, replicas, route};
use crate::read::Reader;
use crate::table::{FilterMask, LoadedRow, OpenGroup, Table};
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
    /// The best rows of each query, best first.
    pub async fn run(self: &Arc<Self>, reader: &Reader) -> Result<Vec<Vec<Scored>>> {
        let count = self.vectors.len() / self.table.dim();
        let mut tops: Vec<TopK> = (0..count).map(|query| TopK::new(query, self.plan.k)).collect();
        if self.plan.access.iter().any(|access| *access != Access::Exact) {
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
            let routes = match &search.mask {
                Some(mask) => Box::pin(filtered::route(&search, reader, mask, tops)).await?,
                None => route::route(&search, reader, tops).await?,
            };
            let has_replicas = |it: &Access| matches!(it, Access::Probe { replicas: true, .. });
            let ranked = match search.plan.access.iter().any(has_replicas) {
                true => Box::pin(replicas::rank(&search, reader, routes)).await?,
                false => rank::rank(&search, reader, routes).await?,
            };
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

    pub fn vector(&self, query: usize) -> &[f32] {
        &self.vectors[query * self.table.dim()..][..self.table.dim()]
    }

    pub fn metric(&self) -> Metric {
        self.table.track.shape.metric
    }

    pub fn scanner(&self) -> Scanner<'_> {
        let caution = Caution::for_recall(self.plan.code_recall);
        Scanner::new(Kernel::best(), self.metric(), &self.table.rotation, caution)
    }

    /// The work of ordering the cells of every index for this many queries. One query counts as
    /// none, so that it stays on the calling thread.
    pub fn routing_work(&self, queries: usize) -> Work {
        let indexes = self.table.track.indexes.iter().flat_map(|index| &index.tables);
        Work(queries.saturating_sub(1) * indexes.map(|it| it.size as usize).sum::<usize>())
    }

    /// Whether a row may be a hit: it is live, and passes any filter.
    pub fn admits(&self, group: &OpenGroup, row: usize) -> bool {
        let position = group.row_group.first + row as u32;
        match &self.mask {
            Some(mask) => mask.contains(group.segment, position),
            None => self.table.segments[group.segment].is_live(position, group.block.ids.get(row)),
        }
    }

    /// Scores rows exactly, and keeps the best.
    pub fn offer(&self, top: &mut TopK, rows: impl IntoIterator<Item = LoadedRow>) {
        let (kernel, query) = (Kernel::best(), self.vector(top.query));
        for row in rows {
            top.offer(&self.table, self.metric().score(kernel, query, row.vector()), || row);
        }
        top.cut(&self.table);
    }
}
