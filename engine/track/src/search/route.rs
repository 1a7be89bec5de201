//! Chooses the blocks that each query reads, when there is no filter.

use std::ops::Range;
use std::sync::Arc;

use futures::future::try_join_all;
use hashlake_base::Result;
use hashlake_protocol::spatial::Levers;
use tracing::{Instrument, debug_span};

use super::plan::Access;
use super::{TopK, VectorSearch};
use crate::read::Reader;
use crate::table::{BlockRef, ROW_GROUPS};

const EVERY_CELL: Range<u64> = 0..u64::MAX;

/// One query and its blocks, the most promising of each segment first.
pub(super) struct Route {
    pub top: TopK,
    pub blocks: Vec<BlockRef>,
}

/// Some cells of one directory of one segment.
struct Cells {
    segment: usize,
    directory: usize,
    keys: Range<u64>,
}

/// It takes a round trip only for a directory that is paged.
pub(super) async fn route(
    search: &Arc<VectorSearch>,
    reader: &Reader,
    tops: Vec<TopK>,
) -> Result<Vec<Route>> {
    let (span, segments) = (debug_span!("route", queries = tops.len()), &search.table.segments);
    let (work, own) = (search.routing_work(tops.len()), search.clone());
    let probe = move || Ok(own.cpu.map(tops, || (), |(), top| (cells(&own, top.query), top)));
    let cells = search.cpu.run(work, probe).instrument(span).await?;

    let mut reads = Vec::new();
    for (at, segment) in segments.iter().enumerate() {
        for (number, directory) in
            segment.directories.iter().enumerate().filter(|it| it.1.is_paged())
        {
            let own = cells
                .iter()
                .flat_map(|(cells, _)| cells)
                .filter(|it| (it.segment, it.directory) == (at, number));
            let pages = own.flat_map(|it| directory.pages_of_cells(&it.keys)).collect();
            reads.push(
                segment
                    .read_directory(reader, number, pages)
                    .instrument(debug_span!("read_directory")),
            );
        }
    }
    try_join_all(reads).await?;

    let route = |(cells, top): (Vec<Cells>, TopK)| {
        let mut blocks = Vec::with_capacity(cells.len());
        for Cells { segment: at, directory, keys } in cells {
            let segment = &segments[at];
            let own = segment.directories[directory].of_cells(at, keys);
            blocks
                .extend(own.filter(|it| directory != ROW_GROUPS || !segment.hides(&it.row_group)));
        }
        Route { top, blocks }
    };
    Ok(cells.into_iter().map(route).collect())
}

fn cells(search: &VectorSearch, query: usize) -> Vec<Cells> {
    let VectorSearch { table, plan, .. } = search;
    let mut cells = Vec::new();
    // Consecutive segments often share an index, which is then probed once for all of them.
    let (mut probed, mut nearest) = (None, Vec::new());
    for (at, (segment, access)) in table.segments.iter().zip(&plan.access).enumerate() {
        let Some(vectors) = segment.vectors(plan.column) else { continue };
        let of = |directory: usize, keys: &Range<u64>| Cells {
            segment: at,
            directory,
            keys: keys.clone(),
        };
        match (*access, table.index_of(segment, plan.column).zip(vectors.codes.by_cell)) {
            (Access::Skip | Access::Exact, _) => {}
            (Access::Probe { levers, replicas }, Some((index, home))) => {
                let levers = if replicas { levers } else { Levers { tables: 1, ..levers } };
                let wanted = (std::ptr::from_ref(index), levers);
                if probed.replace(wanted) != Some(wanted) {
                    nearest = index.probes(search.vector(query), levers);
                }
                cells.reserve(nearest.len());
                for range in &nearest {
                    cells.extend((range.table == 0).then(|| of(home, &range.keys)));
                    let further = vectors.codes.replicas.get(range.table as usize);
                    cells.extend(further.map(|&directory| of(directory, &range.keys)));
                }
            }
            _ => cells.extend(vectors.all_codes().map(|directory| of(directory, &EVERY_CELL))),
        }
    }
    cells
}
