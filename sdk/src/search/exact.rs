//! Scores rows with no help from codes: those of small segments always, and all on request.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use hashlake_protocol::kernel::Kernel;

use super::{Effort, Search, Top};
use crate::Result;
use crate::read::Reader;
use crate::store::{Work, map_each};
use crate::table::{Loaded, RowGroupRef, Slice, waves};

const WAVES_AT_ONCE: usize = 4;
/// The queries that meet a row while it is in the CPU's nearest cache.
const QUERIES_A_PASS: usize = 16;

impl Search {
    pub(super) async fn score_exactly(
        self: &Arc<Self>,
        reader: &Reader,
        mut tops: Vec<Top>,
    ) -> Result<Vec<Top>> {
        let all = self.effort == Effort::Exact;
        if tops.is_empty() || !(all || self.table.segments.iter().any(|it| it.is_whole())) {
            return Ok(tops);
        }
        let mut row_groups =
            self.table.row_groups(reader, |segment| all || segment.is_whole()).await?;
        if let Some(allowed) = &self.allowed {
            let scored = |slice: &Slice| all || self.table.segments[slice.segment].is_whole();
            allowed.learn(&self.table, reader, scored).await?;
            row_groups.retain(|it| allowed.count(it) > 0);
        }
        let reads: Vec<_> = waves(&row_groups, reader.shared.budget.step())
            .map(|wave| self.read_wave(reader, wave))
            .collect();
        let mut reads = stream::iter(reads).buffered(WAVES_AT_ONCE);
        while let Some(rows) = reads.try_next().await? {
            let work = Work(rows.len() * self.table.dim() * 4 * tops.len());
            let search = self.clone();
            tops = reader.shared.cpu.run(work, move || Ok(search.score(&rows, tops))).await?;
        }
        Ok(tops)
    }

    async fn read_wave(&self, reader: &Reader, wave: &[RowGroupRef]) -> Result<Vec<Loaded>> {
        let mut rows = Vec::new();
        for home in self.table.open_row_groups(reader, wave).await? {
            rows.extend(home.rows().filter(|it| self.admits(&home, it.row)));
        }
        self.table.load(reader, rows).await
    }

    fn score(&self, rows: &[Loaded], mut tops: Vec<Top>) -> Vec<Top> {
        map_each(tops.chunks_mut(QUERIES_A_PASS).collect(), Kernel::best, |kernel, tops| {
            for row in rows {
                for top in tops.iter_mut() {
                    let score = self.metric().score(*kernel, self.vector(top.query), row.vector());
                    top.offer(&self.table, score, || row.clone());
                }
            }
        });
        tops
    }
}
