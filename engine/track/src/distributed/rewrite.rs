//! Compaction and reindexing as rounds of tasks: the driver's side.

use std::collections::HashSet;

use bytes::Bytes;
use hashlake_base::{Error, Result};
use hashlake_protocol::segment::{Curve, RecallGauge, Record, Row};
use hashlake_protocol::track::{Entry, Index, Shape, Track, TrackChange};
use hashlake_protocol::{IdKind, IdRef};
use serde::{Deserialize, Serialize};

use super::{JobTarget, Outcome, key_range};
use crate::Work;
use crate::store::{Checkout, WriteContext};
use crate::table::load_index;
use crate::upkeep::{Compacted, Reindex, commit_rewrite};
use crate::write::{IndexChoice, Spool};

/// The least rows for a task, since each task writes a segment.
const MIN_ROWS_A_TASK: u64 = 2048;

/// A track on its way to being sibling segments, each with one range of its cluster key or, if it has
/// none, of the cells of one index.
///
/// While it has [tasks](Self::tasks), give each to `Store::run_task`, and their outcomes
/// to `Store::end_round`. The last round commits.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rewrite {
    pub(super) target: JobTarget,
    pub(super) round: Round,
    pub(super) tasks: usize,
    /// The rows to read: the track as planned, or what the `Move` round made of it.
    pub(super) track: Track,
    /// The indexes to end under, once the `Sample` round has settled them.
    pub(super) indexes: Vec<Index>,
    /// With a cluster key, the least sort key of each task but the first.
    pub(super) splitters: Vec<Bytes>,
    /// Held-out vectors of the first column, as little-endian floats.
    pub(super) queries: Bytes,
    /// The recall that they find among all the rows.
    pub(super) curve: Option<Curve>,
    /// The id of the column whose index is to be trained anew.
    fresh: Option<String>,
    settings: Vec<TrackChange>,
    /// The count and the size of the track's segments, before and after.
    sizes: [(usize, u64); 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Round {
    /// Tasks draw rows, by which the driver splits the keys, and keeps each index or trains another.
    Sample,
    /// Tasks write their rows in their new order. It is left out if nearly all are in it already.
    Move,
    /// Tasks find the queries' neighbours. A sibling's own rows would overstate its recall, since
    /// the neighbours that are hardest to find lie in the other siblings. Ranges of keys need no survey.
    Survey,
    /// Each task gathers a range of keys or of cells into a segment.
    Gather,
    Done,
}

impl Rewrite {
    /// The tasks of this round, or 0 once the work is committed.
    pub fn tasks(&self) -> usize {
        if self.round == Round::Done { 0 } else { self.tasks }
    }

    /// What it has done. The cost is left at zero, because tasks bear it.
    pub fn summary(&self) -> Compacted {
        let [(segments_before, bytes_before), (segments_after, bytes_after)] = self.sizes;
        let cost = Default::default();
        Compacted { segments_before, segments_after, bytes_before, bytes_after, cost }
    }

    pub(super) fn rows(&self) -> u64 {
        rows(self.track.segments.iter())
    }

    pub(super) fn span(&self) -> (u64, u64) {
        let spans = self.track.segments.iter().map(|entry| entry.span);
        spans.reduce(|first, last| (first.0, last.1)).unwrap_or_default()
    }

    pub(super) fn is_keyed(&self) -> bool {
        !self.track.shape.order().is_empty()
    }

    /// The index of the first vector column, by whose cells a track with no key is split.
    fn first_index(&self) -> Option<&Index> {
        let shape = &self.track.shape;
        self.indexes.first().filter(|it| it.column == shape.id_of(&shape.vectors[0].name))
    }

    /// Whether a segment's rows are in the order to end in.
    pub(super) fn is_placed(&self, entry: &Entry) -> bool {
        entry.order == self.track.shape.order_ids()
            && (self.is_keyed() || self.first_index().is_some_and(|it| entry.uses(it)))
    }

    pub(super) fn gauge(&self) -> RecallGauge {
        let first = &self.track.shape.vectors[0];
        RecallGauge::new(
            first.metric,
            first.dim as usize,
            bytemuck::pod_collect_to_vec(&self.queries),
        )
    }

    async fn settle(&mut self, context: &WriteContext, outcomes: &[Outcome]) -> Result<Round> {
        let shape = &self.track.shape;
        let mut sample =
            Spool::new(&Shape { ids: IdKind::Integer, ..shape.fixed() }, context.reader.budget());
        shape.vectors.iter().for_each(|it| _ = sample.column(&it.name));
        for record in outcomes.iter().flat_map(|it| &it.sample) {
            sample.push(Row { id: IdRef::Integer(0), record: Record(record) })?;
        }
        let choice = IndexChoice { fresh: self.fresh.clone(), given: Vec::new() };
        let settled =
            choice.store_shared(context, shape, sample, self.rows(), &self.track.indexes).await?;
        self.queries = settled
            .first()
            .map_or_else(Bytes::new, |it| Bytes::copy_from_slice(bytemuck::cast_slice(&it.1)));
        self.indexes = settled.into_iter().map(|(index, _)| index).collect();
        if self.is_keyed() {
            self.splitters = key_range::splitters(
                outcomes.iter().flat_map(|it| it.keys.clone()).collect(),
                self.tasks,
            );
        } else if self.first_index().is_none() {
            self.tasks = 1;
        }
        // If few rows are in another order, the tasks of `Gather` take them as they lie.
        let strays = rows(self.track.segments.iter().filter(|entry| !self.is_placed(entry)));
        let are_few = strays * 4 * self.tasks as u64 <= self.rows();
        Ok(match self.tasks {
            1 => Round::Gather,
            _ if are_few => self.after_move(),
            _ => Round::Move,
        })
    }

    fn after_move(&self) -> Round {
        if self.is_keyed() { Round::Gather } else { Round::Survey }
    }

    async fn measure(
        &self,
        context: &WriteContext,
        outcomes: Vec<Outcome>,
    ) -> Result<Option<Curve>> {
        let Some(index) = self.first_index() else { return Ok(None) };
        let tables = load_index(&context.reader, &self.track.shape.vectors[0], index).await?;
        let gauge = self.gauge();
        outcomes.into_iter().for_each(|outcome| gauge.absorb(outcome.neighbours));
        let finish = move || Ok(Some(gauge.finish(&tables.indexes()[0])));
        context.reader.cpu().run(Work::HEAVY, finish).await
    }
}

/// Plans to compact the track, or with `reindex` to rebuild its index, in at most `tasks` tasks
/// a round. `None` if there is no row. Writers can go on meanwhile.
pub async fn plan_rewrite(
    checkout: &Checkout,
    reindex: Option<&Reindex>,
    tasks: usize,
) -> Result<Option<Rewrite>> {
    if tasks == 0 || reindex.is_some_and(Reindex::is_step) {
        return Err(Error::invalid("a rewrite needs at least one task, and cannot be a step"));
    }
    checkout.refresh().await?;
    let context = checkout.write_context().await?;
    let track = context.track(&checkout.track).await?;
    let Some(track) = track.as_deref().filter(|it| !it.segments.is_empty()) else {
        return Ok(None);
    };
    let (settings, shape) = match reindex {
        Some(reindex) => reindex.settings(track)?,
        None => (Vec::new(), track.shape.clone()),
    };
    Ok(Some(Rewrite {
        target: JobTarget::of(checkout, context.uploads.snapshot()),
        round: Round::Sample,
        tasks: tasks.min((rows(track.segments.iter()) / MIN_ROWS_A_TASK).max(1) as usize),
        fresh: reindex.map(|it| it.choice(&shape)).transpose()?.and_then(|it| it.fresh),
        track: Track { shape, ..track.clone() },
        indexes: Vec::new(),
        splitters: Vec::new(),
        queries: Bytes::new(),
        curve: None,
        settings,
        sizes: [size(&track.segments); 2],
    }))
}

/// Takes the outcome of every task of a round, in order, and moves on to the next.
pub async fn end_round(
    checkout: &Checkout,
    mut rewrite: Rewrite,
    outcomes: Vec<Outcome>,
) -> Result<Rewrite> {
    let context = rewrite.target.context(checkout).await?;
    let expected = (0..rewrite.tasks()).map(|task| rewrite.label(task));
    if !outcomes.iter().map(|outcome| outcome.label).eq(expected) {
        return Err(Error::invalid("a round ends with one outcome for each task, in order"));
    }
    let written = || {
        let segments = outcomes.iter().flat_map(|outcome| outcome.segments.clone());
        let mut indexes: Vec<_> = outcomes.iter().flat_map(|it| it.indexes.clone()).collect();
        let mut seen = HashSet::new();
        indexes.retain(|it| seen.insert((it.column.clone(), it.address())));
        (segments.collect::<Vec<_>>(), indexes)
    };
    rewrite.round = match rewrite.round {
        Round::Sample => rewrite.settle(&context, &outcomes).await?,
        Round::Move => {
            let (segments, indexes) = written();
            // With no row left there is no span either, so the old segments are read again.
            if !segments.is_empty() {
                (rewrite.track.segments, rewrite.track.indexes) = (segments, indexes);
            }
            rewrite.after_move()
        }
        Round::Survey => {
            rewrite.curve = rewrite.measure(&context, outcomes).await?;
            Round::Gather
        }
        Round::Gather => {
            let ((segments, indexes), span) = (written(), rewrite.span());
            rewrite.sizes[1] = size(&segments);
            let mut changes = std::mem::take(&mut rewrite.settings);
            let epoch = rewrite.track.epoch;
            changes.push(TrackChange::Merge { epoch, span, indexes, segments });
            commit_rewrite(checkout, &context, changes).await?;
            Round::Done
        }
        Round::Done => Round::Done,
    };
    Ok(rewrite)
}

fn rows<'a>(segments: impl Iterator<Item = &'a Entry>) -> u64 {
    segments.map(|entry| u64::from(entry.unhidden_rows())).sum()
}

fn size(segments: &[Entry]) -> (usize, u64) {
    (segments.len(), segments.iter().map(Entry::kept_bytes).sum())
}
