//! Gives a track a new index: for all its rows at once, or by a step that moves only some.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashlake_protocol::spatial::{Kind, SpatialIndex, Step, reusable_cells};
use hashlake_protocol::track::{Entry, Index, Shape, Track, TrackChange, Write};

use super::merge::{Merger, merge_as};
use super::store_hidden;
use crate::blocking::{self, waiting};
use crate::store::Work;
use crate::table::{RowGroupRef, Table, waves};
use crate::write::{Choice, Context, Placement, Wanted};
use crate::{Cost, Error, ErrorKind, IndexKind, Result, Store};

/// The rows of a heavy cell that train each of its parts.
const ROWS_A_PART: usize = 128;

/// How to reindex a track. The track remembers these settings, and keeps any that are not given.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Reindex {
    step: bool,
    automatic: bool,
    index: Option<String>,
    cells: Option<u64>,
    tables: Option<u32>,
    replicate_probes: Option<u32>,
}

impl Reindex {
    /// Trains a new index and rewrites every row under it.
    pub fn new() -> Self {
        Self::default()
    }

    /// Splits the heavy cells of inverted files and merges the light ones, and rewrites only the
    /// rows of those. It takes no other setting.
    pub fn step() -> Self {
        Self { step: true, ..Self::default() }
    }

    /// Forgets the track's settings first, so that writers choose whatever is not given here.
    pub fn automatic(self) -> Self {
        Self { automatic: true, ..self }
    }

    /// See [`WriteOptions::index`](crate::WriteOptions::index).
    pub fn index(self, kind: IndexKind) -> Self {
        self.algorithm(kind.name())
    }

    /// See [`WriteOptions::algorithm`](crate::WriteOptions::algorithm).
    pub fn algorithm(self, name: impl Into<String>) -> Self {
        Self { index: Some(name.into()), ..self }
    }

    /// See [`WriteOptions::cells`](crate::WriteOptions::cells).
    pub fn cells(self, cells: u64) -> Self {
        Self { cells: Some(cells), ..self }
    }

    /// See [`WriteOptions::tables`](crate::WriteOptions::tables).
    pub fn tables(self, tables: u32) -> Self {
        Self { tables: Some(tables), ..self }
    }

    /// See [`WriteOptions::replicate_probes`](crate::WriteOptions::replicate_probes).
    pub fn replicate_probes(self, probes: u32) -> Self {
        Self { replicate_probes: Some(probes), ..self }
    }

    /// The write that gives a track these settings, if it lacks them, and its shape after that.
    pub(crate) fn settings(&self, track: &Track) -> Result<(Vec<TrackChange>, Shape)> {
        let Self { index, cells, tables, replicate_probes, automatic, .. } = self.clone();
        let asked = Shape { index, cells, tables, replicate_probes, ..track.shape.fixed() };
        let mut shape = track.shape.clone();
        if automatic {
            shape.reset_index();
        }
        shape.absorb(&asked).map_err(Error::invalid)?;
        let write = Write { resets_index: automatic, ..Write::new(asked, Some(track.found())) };
        let changes = Vec::from_iter((shape != track.shape).then(|| write.into()));
        Wanted::check(&shape)?;
        Ok((changes, shape))
    }
}

/// What [`Store::reindex`] did.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Reindexed {
    /// The rows that it rewrote.
    pub rows: u64,
    /// The cells that a step split.
    pub split: usize,
    /// The cells that a step merged into their neighbours.
    pub merged: usize,
    /// What it asked of the store.
    pub cost: Cost,
}

impl Store {
    /// Gives the track a new index, beside writers and readers. Writers keep the index fit as a
    /// track grows or drifts, so this is for changing its settings, or for after large deletes.
    pub async fn reindex(&self, how: &Reindex) -> Result<Reindexed> {
        if how.step && *how != Reindex::step() {
            return Err(Error::invalid(
                "a step keeps the index's settings: rebuild it to change them",
            ));
        }
        self.until_not_overtaken(|context| async move {
            let mut done = Reindexed::default();
            match context.state.track(&self.track)? {
                Some(track) if how.step => steps(self, &context, track, &mut done).await?,
                Some(track) => {
                    let changes = rebuild(&context, track, how, &mut done).await?;
                    if !changes.is_empty() {
                        self.land_rewrite(&context, changes).await?;
                    }
                }
                None => {}
            }
            Ok(Reindexed { cost: context.reader.cost(), ..done })
        })
        .await
    }
}

impl blocking::Store {
    waiting! { Store:
        fn reindex(&self, how: &Reindex) -> Reindexed;
    }
}

async fn rebuild(
    context: &Context,
    track: &Track,
    how: &Reindex,
    done: &mut Reindexed,
) -> Result<Vec<TrackChange>> {
    let (mut changes, shape) = how.settings(track)?;
    if !track.segments.is_empty() {
        let track = Track { shape, ..track.clone() };
        let (all, parent) = (0..track.segments.len(), track.indexes.first().cloned());
        let change =
            merge_as(&context.reader, &context.uploads, &track, all, parent, Choice::Fresh).await?;
        if let TrackChange::Merge { segments, .. } = &change {
            done.rows = segments.iter().map(|it| u64::from(it.rows)).sum();
        }
        changes.push(change);
    }
    Ok(changes)
}

/// Each segment's step lands by itself, so a writer that merges one away costs only that one.
async fn steps(
    store: &Store,
    context: &Context,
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
        let table = Arc::new(Table::open_some(&context.reader, track, at..at + 1, true).await?);
        let (mut with_it, context) =
            (*done, &Context { uploads: context.uploads.afresh(), ..context.clone() });
        let Some(change) = (Stepper { context, index, table }).step(&mut with_it).await? else {
            continue;
        };
        match store.amend(context, &store.track, vec![change]).await {
            Ok(()) => *done = with_it,
            Err(error) if error.kind() == ErrorKind::Conflict => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Steps the one segment of a table. It stays, with the rows that move hidden, and those go to a
/// new sibling under the child index.
struct Stepper<'a> {
    context: &'a Context,
    index: &'a Index,
    table: Arc<Table>,
}

impl Stepper<'_> {
    async fn step(&self, done: &mut Reindexed) -> Result<Option<TrackChange>> {
        let (reader, uploads) = (&self.context.reader.passing(), &self.context.uploads);
        let (track, segment) = (&self.table.track, &self.table.segments[0]);
        let Some(tables) = self.table.index_of(segment) else { return Ok(None) };
        let parent = tables.indexes()[0].clone();
        let mut hidden = segment.all_hidden(reader).await?.into_owned();
        let live = |it: &RowGroupRef| {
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
        let child = reader
            .shared
            .cpu
            .run(Work::HEAVY, move || Ok(planned.apply(&old, &samples, 0)?))
            .await?;
        let kept = reusable_cells(&[&child, &parent]);
        row_groups.retain(|it| !kept.contains_key(&it.row_group.cell));
        if row_groups.is_empty() {
            return Ok(None);
        }
        done.rows += row_groups.iter().map(live).sum::<u64>();
        done.split += step.split.keys().filter(|key| !kept.contains_key(key)).count();
        done.merged += step.merge.iter().filter(|&&key| sizes[key as usize] > 0).count();

        let choice = self.under(child)?;
        let mut merger = Merger::new(
            reader,
            uploads,
            track,
            segment.entry.span,
            Some(self.index.clone()),
            choice,
        );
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
        // A sibling that an earlier step made has a few rows in many cells that are not light.
        // And under dot, the few longest rows need their own cells.
        let is_minor = siblings().any(|it| it.rows > entry.rows);
        if is_minor || self.table.track.shape.metric == crate::Metric::Dot {
            step.merge.clear();
        }
        step
    }

    /// Some live vectors of each cell that is to split.
    async fn samples(
        &self,
        step: &Step,
        row_groups: &[RowGroupRef],
    ) -> Result<BTreeMap<u64, Vec<f32>>> {
        let (table, reader) = (&self.table, &self.context.reader.passing());
        let heavy: Vec<_> = row_groups
            .iter()
            .filter(|it| step.split.contains_key(&it.row_group.cell))
            .copied()
            .collect();
        let rows: usize = heavy.iter().map(|it| it.row_group.rows as usize).sum();
        let wanted = step.split.values().sum::<u64>() as usize * ROWS_A_PART;
        let stride = rows / wanted.min(reader.shared.budget.sample() / (4 * table.dim())).max(1);
        let mut samples = BTreeMap::<u64, Vec<f32>>::new();
        for wave in waves(&heavy, reader.shared.budget.step()) {
            let mut rows = Vec::new();
            for home in table.open_row_groups(reader, wave).await? {
                rows.extend(home.rows().filter(|row| table.is_live(row)).step_by(stride.max(1)));
            }
            for row in table.load(reader, rows).await? {
                samples.entry(row.at.home.row_group.cell).or_default().extend(row.vector());
            }
        }
        Ok(samples)
    }

    /// Has rows placed by `child`, and probed at least as widely as they were before they moved.
    fn under(&self, child: SpatialIndex) -> Result<Choice> {
        let segment = &self.table.segments[0];
        let replicas = self.table.index_of(segment).map_or(0, |it| it.modality().replicate_probes);
        let stamp = self.context.uploads.stamp();
        let placement = Placement::new(vec![child], replicas, self.index.rows, stamp)?;
        Ok(Choice::Given(Box::new(Placement { ceiling: segment.root.curve.clone(), ..placement })))
    }
}
