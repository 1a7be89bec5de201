//! Rebalances an IVF index: splits its heavy cells, merges its light ones, and rewrites only their
//! rows.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashlake_base::{Error, ErrorKind, Result};
use hashlake_protocol::Metric;
use hashlake_protocol::spatial::{Kind, SpatialIndex, Step, reusable_cells};
use hashlake_protocol::track::{Entry, Index, Track, TrackChange};
use roaring::RoaringBitmap;

use super::bitmaps::store_hidden;
use super::{Merger, Reindexed, amend};
use crate::Work;
use crate::store::{Checkout, WriteContext};
use crate::table::{OpenTrack, Table};
use crate::write::{IndexChoice, Placement};

/// The rows of a heavy cell that train each of its parts.
const ROWS_A_PART: usize = 128;
/// About what is read for each of those.
const PAGE_BYTES: usize = 4 << 10;

/// Steps each segment in a commit of its own, so that if a writer merges one away, only that step
/// is lost.
pub(super) async fn steps(
    checkout: &Checkout,
    context: &WriteContext,
    (track, column): (&Track, usize),
    done: &mut Reindexed,
) -> Result<()> {
    let open = OpenTrack::new(Arc::new(track.clone()))?;
    let index_of = |(at, entry): (usize, &Entry)| {
        Some((at, track.index_of(entry, &open.columns.vectors[column].id)?))
    };
    let indexed: Vec<_> = track.segments.iter().enumerate().filter_map(index_of).collect();
    for (_, Index { algorithm, tables, .. }) in &indexed {
        if Kind::of(algorithm).is_none_or(|(kind, _)| kind != Kind::Ivf) || tables.len() > 1 {
            return Err(Error::invalid(format!(
                "only an ivf index of one table can step, and this is {algorithm} with {}: \
                 rebuild it instead",
                tables.len()
            )));
        }
    }
    for (at, index) in indexed {
        let table = open.table_of(&context.reader, vec![at], Some(column)).await?;
        let (mut with_it, context) =
            (*done, &WriteContext { uploads: context.uploads.afresh(), ..context.clone() });
        let Some(change) = (Stepper { context, column, index, table }).step(&mut with_it).await?
        else {
            continue;
        };
        match amend(checkout, context, vec![change]).await {
            Ok(()) => *done = with_it,
            Err(error) if error.kind() == ErrorKind::Conflict => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Steps the one segment of a table. The rows that change cell are hidden in it, and written to a
/// new sibling segment under the child index.
struct Stepper<'a> {
    context: &'a WriteContext,
    /// The number of the vector column.
    column: usize,
    index: &'a Index,
    table: Arc<Table>,
}

impl Stepper<'_> {
    async fn step(&self, done: &mut Reindexed) -> Result<Option<TrackChange>> {
        let context = &self.context.uncached();
        let reader = &context.reader;
        let (track, segment) = (&self.table.track, &self.table.segments[0]);
        let Some(tables) = self.table.index_of(segment, self.column) else { return Ok(None) };
        let parent = tables.indexes()[0].clone();
        let mut hidden = segment.all_hidden(reader).await?.into_owned();
        let mut cells = self.table.cells(reader, 0, self.column).await?;
        cells.values_mut().for_each(|rows| *rows -= &hidden);
        cells.retain(|_, rows| !rows.is_empty());
        let mut sizes = vec![0; parent.cells() as usize];
        for (&cell, rows) in &cells {
            let size = sizes.get_mut(cell as usize);
            *size.ok_or_else(|| segment.damaged("a row's cell is not in its index"))? = rows.len();
        }

        let step = self.plan(&sizes);
        let samples = self.samples(&step, &cells).await?;
        let (planned, old) = (step.clone(), parent.clone());
        let child =
            reader.cpu().run(Work::HEAVY, move || Ok(planned.apply(&old, &samples, 0)?)).await?;
        let kept = reusable_cells(&[&child, &parent]);
        cells.retain(|cell, _| !kept.contains_key(cell));
        let moved = [cells.into_values().fold(RoaringBitmap::new(), |all, rows| all | rows)];
        if moved[0].is_empty() {
            return Ok(None);
        }
        done.rows += moved[0].len();
        done.split += step.split.keys().filter(|key| !kept.contains_key(key)).count();
        done.merged += step.merge.iter().filter(|&&key| sizes[key as usize] > 0).count();

        let choice = self.under(child)?;
        let mut merger =
            Merger::new(context, track, segment.entry.span, track.indexes.clone(), choice);
        let spool = merger
            .copy(&self.table, &self.table.row_groups(reader, |_| true).await?, Some(&moved))
            .await?;
        merger.store(spool, hashlake_protocol::Ids::new(track.shape.ids)).await?;
        let Merger { indexes, mut segments, .. } = merger;

        hidden |= &moved[0];
        let entry = &segment.entry;
        if hidden.len() < u64::from(entry.rows) || entry.tombstones > 0 {
            let hidden = Some(store_hidden(self.context, hidden).await?);
            segments.insert(0, Entry { hidden, resolved: track.ordinal, ..entry.clone() });
        }
        Ok(Some(TrackChange::Edit {
            epoch: track.epoch,
            from: Box::new(entry.clone()),
            siblings: track.siblings(entry),
            indexes,
            segments,
        }))
    }

    /// Aims at the size that cells would have if the siblings' rows were spread evenly.
    fn plan(&self, sizes: &[u64]) -> Step {
        let entry = &self.table.segments[0].entry;
        let siblings = || self.table.track.segments.iter().filter(|it| it.span == entry.span);
        let rows: u64 = siblings().map(|it| u64::from(it.unhidden_rows())).sum();
        let mut step = Step::plan(sizes, rows / sizes.len() as u64);
        // No cells are merged in a sibling that an earlier step made: its cells only look light,
        // since most of their rows are elsewhere. Nor under the dot metric, where the few longest
        // vectors need cells of their own.
        let is_minor = siblings().any(|it| it.rows > entry.rows);
        if is_minor || self.table.columns.vectors[self.column].shape.metric == Metric::Dot {
            step.merge.clear();
        }
        step
    }

    /// Some live vectors of each cell that is to split.
    async fn samples(
        &self,
        step: &Step,
        cells: &BTreeMap<u64, RoaringBitmap>,
    ) -> Result<BTreeMap<u64, Vec<f32>>> {
        let (table, reader) = (&self.table, &self.context.reader.uncached());
        let heavy = || cells.iter().filter(|(cell, _)| step.split.contains_key(cell));
        let rows: u64 = heavy().map(|(_, rows)| rows.len()).sum();
        let wanted = step.split.values().sum::<u64>() as usize * ROWS_A_PART;
        let most = reader.budget().sample() / (4 * table.columns.vectors[self.column].dim());
        let stride = (rows as usize / wanted.min(most).max(1)).max(1);
        let drawn = heavy().flat_map(|(&cell, rows)| {
            rows.iter().step_by(stride).map(move |position| (position, cell))
        });
        let mut drawn: Vec<_> = drawn.collect();
        drawn.sort_unstable();
        let mut samples = BTreeMap::<u64, Vec<f32>>::new();
        for wave in drawn.chunks((reader.budget().step() / PAGE_BYTES).max(1)) {
            let places: Vec<_> = wave.iter().map(|&(position, _)| (0, position)).collect();
            let rows = table.load(reader, table.locate(reader, &places).await?).await?;
            for (row, (_, cell)) in rows.iter().zip(wave) {
                table
                    .vector_of(row, self.column)
                    .inspect(|it| it.append_to(samples.entry(*cell).or_default()));
            }
        }
        Ok(samples)
    }

    /// The choice of `child` as the index, with the moved rows probed at least as widely as before.
    fn under(&self, child: SpatialIndex) -> Result<IndexChoice> {
        let segment = &self.table.segments[0];
        let replicas = self
            .table
            .index_of(segment, self.column)
            .map_or(0, |it| it.modality().replicate_probes);
        let stamp = self.context.uploads.stamp();
        let placement = Placement::new(
            self.index.column.clone(),
            vec![child],
            replicas,
            self.index.rows,
            stamp,
        )?;
        let ceiling = segment.vectors(self.column).and_then(|it| it.root.curve.clone());
        Ok(IndexChoice { fresh: None, given: vec![Placement { ceiling, ..placement }] })
    }
}
