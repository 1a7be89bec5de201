//! Compaction and reindexing as rounds of tasks: a task's side.

use std::sync::Arc;

use bytes::Bytes;
use hashlake_base::{Error, Result};
use hashlake_protocol::spatial::{Kind, sample_size};
use hashlake_protocol::track::{Entry, Index, VectorShape};
use hashlake_protocol::{Checksum, Ids, cbor, wire};
use rayon::prelude::*;
use roaring::RoaringBitmap;
use serde::{Deserialize, Serialize};

use super::rewrite::Round;
use super::scan::split;
use super::{Rewrite, key_range, stored_indexes};
use crate::Work;
use crate::read::Reader;
use crate::store::{Checkout, WriteContext};
use crate::table::{BlockRef, LoadedRow, Table, waves};
use crate::upkeep::Merger;
use crate::write::IndexSpec;

/// Beside the rows to train on, a sample has this many to hold out.
const SPARE_ROWS: usize = 1024;

/// What one task of a [`Rewrite`] found or wrote.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Outcome {
    pub(super) label: u64,
    /// Some rows, each as a record of its vectors.
    pub(super) sample: Vec<Bytes>,
    /// The sort keys of those, if the track has a cluster key.
    pub(super) keys: Vec<Bytes>,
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
    let table = Table::open(&context.reader, &rewrite.track).await?;
    let (reader, all) = (&context.reader, table.row_groups(&context.reader, |_| true).await?);
    let outcome = match rewrite.round {
        Round::Sample => rewrite.sample(reader, &table, &rewrite.share(&table, all, task)).await?,
        Round::Survey => rewrite.survey(reader, &table, rewrite.share(&table, all, task)).await?,
        Round::Gather if rewrite.is_keyed() => {
            let own = key_range::rows_of(&table, reader, &rewrite.splitters, task).await?;
            Box::pin(rewrite.copy(&context, &table, &all, Some(&own))).await?
        }
        _ => {
            Box::pin(rewrite.copy(&context, &table, &rewrite.share(&table, all, task), None))
                .await?
        }
    };
    Ok(Outcome { label: rewrite.label(task), ..outcome })
}

impl Rewrite {
    /// A hash that identifies a task, since an outcome from another job or round would lose rows.
    pub(super) fn label(&self, task: usize) -> u64 {
        let (first, version) = (self.track.segments.first(), self.track.version());
        let job = (
            &self.target,
            version,
            first,
            self.track.segments.len(),
            &self.indexes,
            &self.splitters,
        );
        let sum = Checksum::of(&cbor::encode(&(job, self.round, self.tasks, task)));
        sum.0.first_chunk().copied().map_or(0, u64::from_le_bytes)
    }

    /// A task's row groups: whole cells, in a range that holds its share of the rows.
    fn share(&self, table: &Table, mut row_groups: Vec<BlockRef>, task: usize) -> Vec<BlockRef> {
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
        let wanted = |vectors: &VectorShape| {
            let spec = IndexSpec::for_rows(vectors, rows, false)?;
            Some(sample_size(spec.kind().unwrap_or(Kind::Ivf), spec.cells))
        };
        let row_bytes: usize = shape.vectors.iter().map(|it| 4 * it.dim as usize).sum();
        let wanted = shape
            .vectors
            .iter()
            .filter_map(wanted)
            .max()
            .unwrap_or(0)
            .min(reader.budget().sample() / row_bytes.max(1));
        let (stride, mut seen) = ((rows / (wanted + SPARE_ROWS)).max(1), 0..);
        let mut outcome = Outcome::default();
        for wave in waves(row_groups, reader.budget().step()) {
            let is_drawn = || seen.next().is_some_and(|nth: usize| nth.is_multiple_of(stride));
            let rows = live_rows(reader, table, wave, is_drawn).await?;
            for row in &rows {
                let (vectors, mut record) =
                    ((0..shape.vectors.len()).map(|at| table.vector_of(row, at)), Vec::new());
                vectors
                    .for_each(|vector| wire::put_frame(&mut record, vector.map(|it| it.bytes())));
                outcome.sample.push(record.into());
            }
            if self.is_keyed() {
                outcome.keys.extend(key_range::keys_of(table, reader, &rows).await?);
            }
        }
        Ok(outcome)
    }

    async fn survey(
        &self,
        reader: &Reader,
        table: &Arc<Table>,
        mut row_groups: Vec<BlockRef>,
    ) -> Result<Outcome> {
        row_groups.retain(|it| self.is_placed(&table.segments[it.segment].entry));
        let mut gauge = self.gauge();
        for wave in waves(&row_groups, reader.budget().step()) {
            let rows = live_rows(reader, table, wave, || true).await?;
            let table = table.clone();
            let observe = move || {
                let cell = |row: &LoadedRow| row.at.group.row_group.cell;
                rows.par_chunk_by(|a, b| cell(a) == cell(b)).for_each(|rows| {
                    let mut vectors = Vec::new();
                    rows.iter()
                        .filter_map(|row| table.vector_of(row, 0))
                        .for_each(|it| it.append_to(&mut vectors));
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
        only: Option<&[RoaringBitmap]>,
    ) -> Result<Outcome> {
        let (reader, track) = (&context.reader, &self.track);
        let choice =
            stored_indexes(reader, &track.shape, &self.indexes, self.curve.clone()).await?;
        let mut merger = Merger::new(context, track, self.span(), Vec::new(), choice);
        let spool = merger.copy(table, row_groups, only).await?;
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
