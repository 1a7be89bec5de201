//! Chooses the row groups that each query reads, when there is no filter.

use std::ops::Range;
use std::sync::Arc;

use futures::future::try_join_all;
use hashlake_base::Result;
use hashlake_protocol::spatial::Levers;
use tracing::{Instrument, debug_span};

use super::plan::Access;
use super::{TopK, VectorSearch};
use crate::read::Reader;
use crate::table::RowGroupRef;

const EVERY_CELL: Range<u64> = 0..u64::MAX;

/// One query and its row groups, the most promising of each segment first.
pub(super) struct Route {
    pub top: TopK,
    pub row_groups: Vec<RowGroupRef>,
}

/// A segment, and some of its cells.
type Cells = (usize, Range<u64>);

/// It takes a round trip only for a segment whose directory is paged.
pub(super) async fn route(
    search: &Arc<VectorSearch>,
    reader: &Reader,
    tops: Vec<TopK>,
) -> Result<Vec<Route>> {
    let (span, segments) = (debug_span!("route", queries = tops.len()), &search.table.segments);
    let (work, own) = (search.routing_work(tops.len()), search.clone());
    let probe = move || Ok(own.cpu.map(tops, || (), |(), top| (cells(&own, top.query), top)));
    let cells = search.cpu.run(work, probe).instrument(span).await?;

    let paged = segments.iter().enumerate().filter(|(_, it)| !it.has_directory());
    let reads = paged.map(|(at, segment)| {
        let own = cells.iter().flat_map(|(cells, _)| cells).filter(|(segment, _)| *segment == at);
        let pages = own.flat_map(|(_, cells)| segment.root.pages_of_cells(cells));
        segment.read_directory(reader, pages.collect()).instrument(debug_span!("read_directory"))
    });
    try_join_all(reads.collect::<Vec<_>>()).await?;

    let route = |(cells, top): (Vec<Cells>, TopK)| {
        let mut row_groups = Vec::with_capacity(cells.len());
        for (segment, cells) in cells {
            let own = segments[segment].row_groups_of(cells);
            let own = own.filter(|it| !segments[segment].hides(it));
            row_groups.extend(own.map(|&row_group| RowGroupRef { segment, row_group }));
        }
        Route { top, row_groups }
    };
    Ok(cells.into_iter().map(route).collect())
}

fn cells(search: &VectorSearch, query: usize) -> Vec<Cells> {
    let mut cells = Vec::new();
    // Consecutive segments often share an index, which is then probed once for all of them.
    let (mut probed, mut nearest) = (None, Vec::new());
    for (at, (segment, access)) in search.table.segments.iter().zip(&search.plan.access).enumerate()
    {
        match (*access, search.table.index_of(segment)) {
            (Access::Exact, _) => {}
            (Access::Probe { levers, .. }, Some(index)) => {
                if probed.replace((segment.index, levers)) != Some((segment.index, levers)) {
                    nearest = index.probes(search.vector(query), Levers { tables: 1, ..levers });
                }
                cells.extend(nearest.iter().map(|range| (at, range.keys.clone())));
            }
            _ => cells.push((at, EVERY_CELL)),
        }
    }
    cells
}
