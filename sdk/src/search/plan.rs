//! Chooses the buckets that each query probes.

use std::ops::Range;
use std::sync::Arc;

use futures::future::try_join_all;

use super::{Effort, Search, Top};
use crate::Result;
use crate::read::Reader;
use crate::store::{Work, map_each};
use crate::table::{BucketRef, Segment};

const EVERY_CELL: Range<u64> = 0..u64::MAX;
/// Each widening probes this many times as many cells.
const WIDER: usize = 4;

/// One query's buckets, the most promising of each segment first.
pub(super) struct Plan {
    pub top: Top,
    pub buckets: Vec<BucketRef>,
    /// Whether they hold every row that has codes.
    pub exhaustive: bool,
}

/// A segment, and some of its cells.
type Cells = (usize, Range<u64>);

impl Search {
    pub(super) async fn plan(
        self: &Arc<Self>,
        reader: &Reader,
        tops: Vec<Top>,
        widening: u32,
    ) -> Result<Vec<Plan>> {
        let indexes = self.table.track.indexes.iter().flat_map(|index| &index.tables);
        let work = Work((tops.len() - 1) * indexes.map(|it| it.size as usize).sum::<usize>());
        let search = self.clone();
        let cells = move || {
            let cells =
                |keys: &mut Vec<u64>, top: Top| (search.cells(top.query, widening, keys), top);
            Ok(map_each(tops, Vec::new, cells))
        };
        let cells = reader.shared.cpu.run(work, cells).await?;

        let lacking = self.table.segments.iter().enumerate().filter(|(_, it)| !it.has_directory());
        let reads = lacking.map(|(at, segment)| {
            let own = cells.iter().flat_map(|(cells, _)| cells).filter(|(home, _)| *home == at);
            let pages = own.flat_map(|(_, cells)| segment.root.pages_of_cells(cells));
            segment.read_directory(reader, pages.collect())
        });
        try_join_all(reads.collect::<Vec<_>>()).await?;

        let plan = |(cells, top): (Vec<Cells>, Top)| {
            let exhaustive = cells.iter().all(|(_, cells)| *cells == EVERY_CELL);
            let mut buckets = Vec::with_capacity(cells.len());
            for (segment, cells) in cells {
                let own = self.table.segments[segment].buckets_of(cells);
                buckets.extend(own.map(|&bucket| BucketRef { segment, bucket }));
            }
            Plan { top, buckets, exhaustive }
        };
        Ok(cells.into_iter().map(plan).collect())
    }

    fn cells(&self, query: usize, widening: u32, keys: &mut Vec<u64>) -> Vec<Cells> {
        let mut cells = Vec::new();
        for (at, segment) in self.table.segments.iter().enumerate().filter(|(_, it)| !it.is_whole())
        {
            let index = self.table.index_of(segment).map(|tables| &tables.indexes()[0]);
            let probes =
                self.probes(segment).map(|it| it.saturating_mul(WIDER.saturating_pow(widening)));
            // Listing more cells than there are rows would cost more than reading them all.
            let worthwhile = |cells: u64| cells.min(segment.entry.rows.into());
            match index
                .zip(probes)
                .filter(|(index, probes)| (*probes as u64) < worthwhile(index.cells()))
            {
                Some((index, probes)) => {
                    index.probes(self.vector(query), probes, keys);
                    cells.extend(keys.iter().map(|&key| (at, key..key + 1)));
                }
                None => cells.push((at, EVERY_CELL)),
            }
        }
        cells
    }

    /// How many of a segment's cells to probe, or `None` for all.
    fn probes(&self, segment: &Segment) -> Option<usize> {
        match self.effort {
            Effort::Probes(probes) => Some(probes),
            Effort::Recall(recall) => {
                // The nearest live rows lie as deep as they would among this many more.
                let entry = &segment.entry;
                let depth =
                    self.k as u64 * u64::from(entry.rows) / u64::from(entry.unhidden_rows().max(1));
                segment.root.curve.as_ref()?.probes_for(recall, depth as usize)
            }
            Effort::Exact => None,
        }
    }
}
