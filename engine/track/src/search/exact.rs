//! Scores every row of the segments that the plan reads exactly.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use hashlake_base::Result;
use hashlake_protocol::kernel::Kernel;
use tracing::{Instrument, debug_span};

use super::plan::Access;
use super::{TopK, VectorSearch};
use crate::Work;
use crate::read::Reader;
use crate::table::{BlockRef, LoadedRow, waves};

const WAVES_AT_ONCE: usize = 4;
/// The queries that are scored against a row while it is in the CPU's first-level cache.
const QUERIES_PER_PASS: usize = 16;

/// Offers those rows to each query.
pub(super) async fn score(
    search: &Arc<VectorSearch>,
    reader: &Reader,
    mut tops: Vec<TopK>,
) -> Result<Vec<TopK>> {
    let VectorSearch { table, plan, mask, .. } = &**search;
    if tops.is_empty() || !plan.access.contains(&Access::Exact) {
        return Ok(tops);
    }
    let is_exact = |segment: usize| plan.access[segment] == Access::Exact;
    let mut groups = table.row_groups(reader, is_exact).await?;
    if let Some(mask) = mask {
        mask.evaluate(table, reader, |segment, _| is_exact(segment)).await?;
        groups.retain(|it| mask.segments[it.segment].count(it.row_group.positions()) > 0);
    }
    let reads: Vec<_> =
        waves(&groups, reader.budget().step()).map(|wave| read(search, reader, wave)).collect();
    let (count, mut reads) = (reads.len(), stream::iter(reads).buffered(WAVES_AT_ONCE));
    for _ in 0..count {
        let rows = reads.try_next().instrument(debug_span!("read_rows")).await?.unwrap_or_default();
        let span = debug_span!("score_rows", rows = rows.len());
        let (own, work) =
            (search.clone(), Work(rows.len() * search.column().dim() * 4 * tops.len()));
        tops = search.cpu.run(work, move || Ok(offer(&own, &rows, tops))).instrument(span).await?;
    }
    Ok(tops)
}

async fn read(search: &VectorSearch, reader: &Reader, wave: &[BlockRef]) -> Result<Vec<LoadedRow>> {
    let mut rows = Vec::new();
    for group in search.table.open_blocks(reader, wave).await? {
        rows.extend(group.rows().filter(|it| search.admits(&group, it.row)));
    }
    search.table.load(reader, rows).await
}

fn offer(search: &VectorSearch, rows: &[LoadedRow], mut tops: Vec<TopK>) -> Vec<TopK> {
    search.cpu.map(tops.chunks_mut(QUERIES_PER_PASS).collect(), Kernel::best, |kernel, tops| {
        let (metric, mut scratch) = (search.metric(), Vec::new());
        for row in rows {
            let Some(vector) = search.table.vector_of(row, search.plan.column) else { continue };
            let vector = vector.floats(&mut scratch);
            for top in tops.iter_mut() {
                let score = metric.score(*kernel, search.vector(top.query), vector);
                top.offer(&search.table, score, || row.clone());
            }
        }
    });
    tops
}
