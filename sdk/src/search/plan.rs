//! Chooses the row groups that each query probes.

use std::ops::Range;
use std::sync::Arc;

use futures::future::try_join_all;
use hashlake_protocol::spatial::{Levers, Tables};

use super::{Effort, Search, Top};
use crate::Result;
use crate::read::Reader;
use crate::store::{Work, map_each};
use crate::table::{RowGroupRef, Segment};

const EVERY_CELL: Range<u64> = 0..u64::MAX;
/// Each widening pulls the levers this many times. A pull about doubles the cells.
const WIDER: u32 = 2;

/// One query's row groups, the most promising of each segment first.
pub(super) struct Plan {
    pub top: Top,
    pub row_groups: Vec<RowGroupRef>,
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
            Ok(map_each(tops, || (), |(), top: Top| (search.cells(top.query, widening), top)))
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
            let mut row_groups = Vec::with_capacity(cells.len());
            for (segment, cells) in cells {
                let own = self.table.segments[segment].row_groups_of(cells);
                let own = own.filter(|it| !self.table.segments[segment].hides(it));
                row_groups.extend(own.map(|&row_group| RowGroupRef { segment, row_group }));
            }
            Plan { top, row_groups, exhaustive }
        };
        Ok(cells.into_iter().map(plan).collect())
    }

    fn cells(&self, query: usize, widening: u32) -> Vec<Cells> {
        let mut cells = Vec::new();
        // Siblings that share out one index's cells all ask it the same question.
        let (mut asked, mut home) = (None, Vec::new());
        for (at, segment) in self.table.segments.iter().enumerate().filter(|(_, it)| !it.is_whole())
        {
            match self.probing(segment, widening) {
                Some((tables, levers)) => {
                    if asked.replace((segment.index, levers)) != Some((segment.index, levers)) {
                        home = tables.probes(self.vector(query), Levers { tables: 1, ..levers });
                    }
                    cells.extend(home.iter().map(|range| (at, range.keys.clone())));
                }
                None => cells.push((at, EVERY_CELL)),
            }
        }
        cells
    }

    /// A segment's index and how widely to probe it, or `None` to read all its row groups.
    pub(super) fn probing(&self, segment: &Segment, widening: u32) -> Option<(&Tables, Levers)> {
        let tables = self.table.index_of(segment)?;
        let first = self.limits.with_probes(self.probes(segment)?);
        let levers = (0..WIDER * widening).try_fold(first, |levers, _| tables.widen(levers))?;
        // Replica list more cells than there are rows would cost more than reading them all.
        let worthwhile = tables.indexes()[0].cells().min(segment.entry.rows.into());
        let probes = tables.capped(levers).unwrap_or(levers.probe_count as u64);
        (probes < worthwhile).then_some((tables, levers))
    }

    pub(super) fn warn_if_capped(&self) {
        let Effort::Probes(probes) = self.effort else { return };
        let levers = self.limits.with_probes(probes);
        let mut indexes = self.table.segments.iter().filter_map(|it| self.table.index_of(it));
        if let Some(most) = indexes.find_map(|tables| tables.capped(levers)) {
            let bits = levers.max_hamming;
            tracing::warn!(
                "max_hamming {bits} allows only {most} of the {probes} probes asked for"
            );
        }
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
                segment.curve()?.probes_for(recall, depth as usize)
            }
            Effort::Exact => None,
        }
    }
}
