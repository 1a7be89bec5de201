//! Rebalances an IVF index: splits its heavy cells, merges its light ones, and rewrites only their
//! rows.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashlake_base::{Error, ErrorKind, Result};
use hashlake_protocol::Metric;
use hashlake_protocol::spatial::{Kind, SpatialIndex, Step, reusable_cells};
use hashlake_protocol::track::{Entry, Index, Track, TrackChange};

use super::bitmaps::store_hidden;
use super::{Merger, Reindexed, amend};
use crate::Work;
use crate::store::{Checkout, WriteContext};
use crate::table::{Indexes, BlockRef, Table, waves};
use crate::write::{IndexChoice, Placement};

/// The rows of a heavy cell that train each of its parts.
const ROWS_A_PART: usize = 128;

/// Steps each segment in a commit of its own, so that if a writer merges one away, only that step
/// is lost.
pub(super) async fn steps(
    checkout: &Checkout,
    context: &WriteContext,
    track: &Track,
    done: &mut Reindexed,
) -> Result<()> {
    let index_of = |(at, entry): (usize, &Entry)| Some((at, track.index(entry.index?)?));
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
        let table =
            Arc::new(Table::open_some(&context.reader, track, at..at + 1, Indexes::Eager).await?);
        let (mut with_it, context) =
            (*done, &WriteContext { uploads: context.uploads.afresh(), ..context.clone() });
        let Some(change) = (Stepper { context, index, table }).step(&mut with_it).await? else {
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
    index: &'a Index,
    table: Arc<Table>,
}

impl Stepper<'_> {
    async fn step(&self, done: &mut Reindexed) -> Result<Option<TrackChange>> {
        let context = &self.context.uncached();
        let reader = &context.reader;
        let (track, segment) = (&self.table.track, &self.table.segments[0]);
        let Some(tables) = self.table.index_of(segment) else { return Ok(None) };
        let parent = tables.indexes()[0].clone();
        let mut hidden = segment.all_hidden(reader).await?.into_owned();
        let live = |it: &BlockRef| {
            u64::from(it.row_group.rows) - hidden.range_cardinality(it.row_group.positions())
        };
        let mut row_groups = self.table.row_groups(reader, |_| true).await?;
        row_groups.retain(|it| live(it) > 0);

        let mut sizes = vec![0; parent.cells() as usize];
        for it in &row_groups {
            let size = sizes.get_mut(it.row_group.cell as usize);
            *size.ok_or_else(|| segment.damaged("a row group's cell is not in its index"))? +=
                live(it);
        }
        let step = self.plan(&sizes);
        let samples = self.samples(&step, &row_groups).await?;
        let (planned, old) = (step.clone(), parent.clone());
        let child =
            reader.cpu().run(Work::HEAVY, move || Ok(planned.apply(&old, &samples, 0)?)).await?;
        let kept = reusable_cells(&[&child, &parent]);
        row_groups.retain(|it| !kept.contains_key(&it.row_group.cell));
        if row_groups.is_empty() {
            return Ok(None);
        }
        done.rows += row_groups.iter().map(live).sum::<u64>();
        done.split += step.split.keys().filter(|key| !kept.contains_key(key)).count();
        done.merged += step.merge.iter().filter(|&&key| sizes[key as usize] > 0).count();

        let choice = self.under(child)?;
        let mut merger =
            Merger::new(context, track, segment.entry.span, Some(self.index.clone()), choice);
        let spool = merger.copy(&self.table, &row_groups).await?;
        merger.store(spool, hashlake_protocol::Ids::new(track.shape.ids)).await?;
        let Merger { indexes, mut segments, .. } = merger;

        row_groups.iter().for_each(|it| _ = hidden.insert_range(it.row_group.positions()));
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
        if is_minor || self.table.track.shape.metric == Metric::Dot {
            step.merge.clear();
        }
        step
    }

    /// Some live vectors of each cell that is to split.
    async fn samples(
        &self,
        step: &Step,
        row_groups: &[BlockRef],
    ) -> Result<BTreeMap<u64, Vec<f32>>> {
        let (table, reader) = (&self.table, &self.context.reader.uncached());
        let heavy: Vec<_> = row_groups
            .iter()
            .filter(|it| step.split.contains_key(&it.row_group.cell))
            .copied()
            .collect();
        let rows: usize = heavy.iter().map(|it| it.row_group.rows as usize).sum();
        let wanted = step.split.values().sum::<u64>() as usize * ROWS_A_PART;
        let stride = rows / wanted.min(reader.budget().sample() / (4 * table.dim())).max(1);
        let mut samples = BTreeMap::<u64, Vec<f32>>::new();
        for wave in waves(&heavy, reader.budget().step()) {
            let mut rows = Vec::new();
            for group in table.open_blocks(reader, wave).await? {
                rows.extend(group.rows().filter(|row| table.is_live(row)).step_by(stride.max(1)));
            }
            for row in table.load(reader, rows).await? {
                samples.entry(row.at.group.row_group.cell).or_default().extend(row.vector());
            }
        }
        Ok(samples)
    }

    /// The choice of `child` as the index, with the moved rows probed at least as widely as before.
    fn under(&self, child: SpatialIndex) -> Result<IndexChoice> {
        let segment = &self.table.segments[0];
        let replicas = self.table.index_of(segment).map_or(0, |it| it.modality().replicate_probes);
        let stamp = self.context.uploads.stamp();
        let placement = Placement::new(vec![child], replicas, self.index.rows, stamp)?;
        Ok(IndexChoice::Given(Box::new(Placement {
            ceiling: segment.root.curve.clone(),
            ..placement
        })))
    }
}
