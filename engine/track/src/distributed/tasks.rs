//! Compaction and reindexing as rounds of tasks: a task's side.

use std::sync::Arc;

use bytes::Bytes;
use hashlake_base::{Error, Result};
use hashlake_protocol::spatial::{Kind, sample_size};
use hashlake_protocol::track::{Entry, Index};
use hashlake_protocol::{Checksum, Ids, cbor};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::rewrite::Round;
use super::scan::split;
use super::{Rewrite, stored_index};
use crate::Work;
use crate::read::Reader;
use crate::store::{Checkout, WriteContext};
use crate::table::{Indexes, LoadedRow, BlockRef, Table, waves};
use crate::upkeep::Merger;
use crate::write::{IndexChoice, IndexSpec};

/// Beside the rows to train on, a sample has this many to hold out.
const SPARE_ROWS: usize = 1024;

/// What one task of a [`Rewrite`] found or wrote.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Outcome {
    pub(super) label: u64,
    /// Vectors, as little-endian floats.
    pub(super) sample: Bytes,
    /// For each query, the scores and cells of its best rows.
    pub(super) neighbours: Vec<Vec<(f32, u64)>>,
    pub(super) segments: Vec<Entry>,
    pub(super) indexes: Vec<Index>,
}

/// Runs one task of a rewrite's round, from 0.
pub async fn run_task(checkout: &Checkout, rewrite: &Rewrite, task: usize) -> Result<Outcome> {
    let context = rewrite.target.context(checkout).await?.uncached();
    if task >= rewrite.tasks() {
        return Err(Error::invalid(format!("the round has only {} tasks", rewrite.tasks())));
    }
    let table = Arc::new(Table::open(&context.reader, &rewrite.track, Indexes::Lazy).await?);
    let row_groups =
        rewrite.share(&table, table.row_groups(&context.reader, |_| true).await?, task);
    let outcome = match rewrite.round {
        Round::Sample => rewrite.sample(&context.reader, &table, &row_groups).await?,
        Round::Survey => rewrite.survey(&context.reader, &table, row_groups).await?,
        _ => Box::pin(rewrite.copy(&context, &table, &row_groups)).await?,
    };
    Ok(Outcome { label: rewrite.label(task), ..outcome })
}

impl Rewrite {
    /// A hash that identifies a task, since an outcome from another job or round would lose rows.
    pub(super) fn label(&self, task: usize) -> u64 {
        let (first, version) = (self.track.segments.first(), self.track.version());
        let job = (&self.target, version, first, self.track.segments.len(), &self.index);
        let sum = Checksum::of(&cbor::encode(&(job, self.round, self.tasks, task)));
        sum.0.first_chunk().copied().map_or(0, u64::from_le_bytes)
    }

    /// A task's row groups: whole cells, in a range that holds its share of the rows.
    fn share(
        &self,
        table: &Table,
        mut row_groups: Vec<BlockRef>,
        task: usize,
    ) -> Vec<BlockRef> {
        let is_stray = |it: &BlockRef| !self.is_placed(&table.segments[it.segment].entry);
        let key = |it: &BlockRef| match self.round {
            Round::Sample | Round::Move => (it.segment, u64::from(it.row_group.first)),
            _ if is_stray(it) => (0, 0),
            _ => (1, it.row_group.cell),
        };
        row_groups.sort_by_key(key);
        let cells: Vec<_> = row_groups.chunk_by(|a, b| key(a) == key(b)).collect();
        let rows =
            |cell: &&[BlockRef]| cell.iter().map(|it| u64::from(it.row_group.rows)).sum::<u64>();
        let ranges = split(&cells.iter().map(rows).collect::<Vec<u64>>(), self.tasks);
        let mut own =
            ranges.get(task).map(|range| cells[range.clone()].concat()).unwrap_or_default();
        own.sort_by_key(|it| (it.segment, it.row_group.first));
        own
    }

    async fn sample(
        &self,
        reader: &Reader,
        table: &Table,
        row_groups: &[BlockRef],
    ) -> Result<Outcome> {
        let (shape, rows) = (&self.track.shape, self.rows() as usize);
        let wanted = IndexSpec::for_rows(shape, rows, false)
            .map_or(0, |it| sample_size(it.kind().unwrap_or(Kind::Ivf), it.cells))
            .min(reader.budget().sample() / (4 * table.dim()));
        let (stride, mut seen) = ((rows / (wanted + SPARE_ROWS)).max(1), 0..);
        let mut sample = Vec::<u8>::new();
        for wave in waves(row_groups, reader.budget().step()) {
            let is_drawn = || seen.next().is_some_and(|nth: usize| nth.is_multiple_of(stride));
            for row in live_rows(reader, table, wave, is_drawn).await? {
                sample.extend_from_slice(bytemuck::cast_slice(row.vector()));
            }
        }
        Ok(Outcome { sample: sample.into(), ..Outcome::default() })
    }

    async fn survey(
        &self,
        reader: &Reader,
        table: &Table,
        mut row_groups: Vec<BlockRef>,
    ) -> Result<Outcome> {
        row_groups.retain(|it| self.is_placed(&table.segments[it.segment].entry));
        let mut gauge = self.gauge();
        for wave in waves(&row_groups, reader.budget().step()) {
            let rows = live_rows(reader, table, wave, || true).await?;
            let observe = move || {
                let cell = |row: &LoadedRow| row.at.group.row_group.cell;
                rows.par_chunk_by(|a, b| cell(a) == cell(b)).for_each(|rows| {
                    let vectors: Vec<f32> =
                        rows.iter().flat_map(LoadedRow::vector).copied().collect();
                    gauge.observe(cell(&rows[0]), &vectors);
                });
                Ok(gauge)
            };
            gauge = reader.cpu().run(Work::HEAVY, observe).await?;
        }
        Ok(Outcome { neighbours: gauge.into_neighbours(), ..Outcome::default() })
    }

    async fn copy(
        &self,
        context: &WriteContext,
        table: &Arc<Table>,
        row_groups: &[BlockRef],
    ) -> Result<Outcome> {
        let (reader, track) = (&context.reader, &self.track);
        let choice = match &self.index {
            Some(index) => stored_index(reader, &track.shape, index, self.curve.clone()).await?,
            None => IndexChoice::Automatic,
        };
        let mut merger = Merger::new(context, track, self.span(), None, choice);
        let spool = merger.copy(table, row_groups).await?;
        // The rewrite begins with the oldest segment, so no tombstone has anything left to hide.
        merger.store(spool, Ids::new(track.shape.ids)).await?;
        Ok(Outcome { segments: merger.segments, indexes: merger.indexes, ..Outcome::default() })
    }
}

/// The live rows of some row groups, as far as `is_wanted` says so of each in turn.
async fn live_rows(
    reader: &Reader,
    table: &Table,
    row_groups: &[BlockRef],
    mut is_wanted: impl FnMut() -> bool,
) -> Result<Vec<LoadedRow>> {
    let mut rows = Vec::new();
    for group in table.open_blocks(reader, row_groups).await? {
        rows.extend(group.rows().filter(|row| table.is_live(row) && is_wanted()));
    }
    table.load(reader, rows).await
}
