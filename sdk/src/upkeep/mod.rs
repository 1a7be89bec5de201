//! Keeps reads short: writers merge segments and resolve bitmaps as they go, and `compact` does all.
//!
//! Upkeep changes no row. It lands as an amendment of the branch's tip, whatever has been written
//! meanwhile, and is dropped only if another writer has done the same work first.

mod merge;
mod policy;
mod reindex;

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::{join_all, try_join_all};
use hashlake_protocol::pack::Stored;
use hashlake_protocol::track::{Entry, Hidden, Track, TrackChange};
use hashlake_timeline::{Change, Committed, Prepared};
pub(crate) use merge::{Merger, merge};
pub use reindex::{Reindex, Reindexed};
use roaring::RoaringBitmap;

use crate::read::Reader;
use crate::table::Segment;
use crate::write::Context;
use crate::{Cost, ErrorKind, Result, Store};

/// The most that a writer merges unasked.
const MAX_MERGE_BYTES: u64 = 1 << 30;
/// About one commit in this many also does upkeep that fell to another writer, who may have died.
const THOROUGH_EVERY: u64 = 32;

/// What [`Store::compact`] did.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Compacted {
    /// The track's segments before.
    pub segments_before: usize,
    /// The segments that took their place: one, unless the memory budget is too small for that.
    pub segments_after: usize,
    /// The size of the old segments, which `gc` frees once no kept commit needs them.
    pub bytes_before: u64,
    /// The size of the new ones.
    pub bytes_after: u64,
    /// What it asked of the store.
    pub cost: Cost,
}

impl Store {
    /// Rewrites the track as one segment, without its replaced and deleted rows. It runs beside
    /// writers and readers. Writers do enough of this by themselves to keep queries fast.
    pub async fn compact(&self) -> Result<Compacted> {
        self.until_not_overtaken(|context| async move {
            let Some(track) = context.state.track(&self.track)? else {
                return Ok(Compacted::default());
            };
            let sizes =
                |segments: &[Entry]| (segments.len(), segments.iter().map(|it| it.bytes).sum());
            let (before, mut after) = (sizes(&track.segments), sizes(&track.segments));
            let is_tidy = |it: &Entry| {
                it.span == track.segments[0].span && it.tombstones == 0 && it.hidden.is_none()
            };
            if !track.segments.iter().all(is_tidy) || self.lacks_keywords(&context, track).await? {
                let (all, current) = (0..before.0, track.indexes.first().cloned());
                let change = merge(&context.reader, &context.uploads, track, all, current).await?;
                if let TrackChange::Merge { segments, .. } = &change {
                    after = sizes(segments);
                }
                self.land_rewrite(&context, vec![change]).await?;
            }
            let ((segments_before, bytes_before), (segments_after, bytes_after)) = (before, after);
            let cost = context.reader.cost();
            Ok(Compacted { segments_before, segments_after, bytes_before, bytes_after, cost })
        })
        .await
    }

    /// Whether some rows were written before the track had its keyword column.
    async fn lacks_keywords(&self, context: &Context, track: &Track) -> Result<bool> {
        let Some(column) = &track.shape.keywords else { return Ok(false) };
        let table = context.state.table(&context.reader, &self.track, false).await?;
        Ok(table.iter().flat_map(|it| &it.segments).any(|it| it.lacks_keywords(column)))
    }

    /// Lands a rewrite of the whole track, and then hides in it what was written meanwhile.
    pub(crate) async fn land_rewrite(
        &self,
        context: &Context,
        changes: Vec<TrackChange>,
    ) -> Result<()> {
        self.amend(context, &self.track, changes).await?;
        let resolved = async { self.resolve(&self.write_context_after(context).await?).await };
        if let Err(error) = Box::pin(resolved).await {
            tracing::debug!("the rewrite landed, but its bitmaps did not: {error}");
        }
        Ok(())
    }

    /// Does upkeep on the latest state, and again from the start if another writer overtakes it.
    /// That keeps happening only to a track so small that its writers rewrite it whole, and they are
    /// then made to wait for a turn.
    pub(crate) async fn until_not_overtaken<T, F: Future<Output = Result<T>>>(
        &self,
        upkeep: impl Fn(Context) -> F,
    ) -> Result<T> {
        self.refresh().await?;
        let mut attempts = self.shared.timeline.attempts(self.branch_name());
        let outcome = async {
            loop {
                match Box::pin(upkeep(self.write_context().await?)).await {
                    Err(error) if is_overtaken(&error) => {
                        self.advance(attempts.again().await?.ok_or(error)?)
                    }
                    outcome => return outcome,
                }
            }
        };
        let outcome = Box::pin(outcome).await;
        Box::pin(attempts.end()).await;
        outcome
    }

    /// While a commit lands, reads the roots that the merge after it will need, to save a round trip.
    pub(crate) async fn ready_upkeep(&self, context: &Context, changed: &[Arc<str>]) {
        let mut roots = Vec::new();
        for name in changed.iter().filter(|_| !self.shared.options.no_upkeep) {
            let Some(track) = context.state.view.registry.tracks.get(&**name) else { continue };
            let Some(last) = track.segments.last() else { continue };
            let small = Entry { span: (u64::MAX, u64::MAX), bytes: 0, ..last.clone() };
            let expected: Vec<Entry> = track.segments.iter().cloned().chain([small]).collect();
            let run = policy::due(&expected, 1, self.merge_limit(), false).unwrap_or_default();
            let inputs = &expected[run.start..run.end.saturating_sub(1)];
            if inputs.iter().any(|entry| entry.stored.packs > 0) {
                roots.extend(inputs.iter().map(|entry| entry.stored));
            }
        }
        join_all(roots.iter().map(|root| context.reader.bundle(root))).await;
    }

    /// Moves on to a commit, and does the upkeep that it made due. `fresh` counts the segments that
    /// it gave each track.
    pub(crate) async fn keep_up(
        &self,
        before: &Context,
        committed: &Committed,
        fresh: BTreeMap<Arc<str>, usize>,
        memories: Vec<&str>,
    ) {
        self.advance(committed.snapshot.clone());
        for (name, fresh) in fresh.into_iter().filter(|_| !committed.repeated) {
            match self.track(&name).keep_track_up(before, committed, fresh).await {
                Err(error) if is_overtaken(&error) => {
                    tracing::debug!("upkeep was overtaken: {error}")
                }
                Err(error) => tracing::warn!(
                    "the commit landed, but merging segments after it failed: {error}"
                ),
                Ok(()) => {}
            }
        }
        Box::pin(self.keep_memories_up(before, committed, memories)).await;
    }

    async fn keep_track_up(
        &self,
        before: &Context,
        committed: &Committed,
        fresh: usize,
    ) -> Result<()> {
        let known = before.state.view.registry.tracks.get(&*self.track);
        let context = self.write_context_after(before).await?;
        let Some(track) = context.state.view.registry.tracks.get(&*self.track) else {
            return Ok(());
        };
        let is_unindexed = |it: &Track| {
            it.shape.keywords != track.shape.keywords
                && it.segments.iter().any(|it| it.stored.packs > 0)
        };
        if known.is_some_and(is_unindexed) {
            tracing::warn!(
                "keyword search reads the earlier rows' text whole until the track is compacted"
            );
        }
        // Of the commits in one swap, only one goes on to small merges; any does for its own bulk.
        let is_bulky = before.reader.cost().bytes_written > crate::write::WHOLE_BYTES as u64;
        let thorough = self.shared.timeline.env().random().is_multiple_of(THOROUGH_EVERY);
        let is_newest =
            track.segments.last().is_some_and(|it| it.base.sequence == committed.commit.number());
        let stands_in = (is_newest || thorough) && policy::is_overdue(&track.segments);
        let is_ours = committed.swapped || is_bulky || stands_in;
        if self.shared.options.no_upkeep || !is_ours {
            return Ok(());
        }
        let since = known.filter(|it| it.epoch == track.epoch).map_or(0, |it| it.ordinal);
        let added = track.segments.iter().filter(|entry| entry.span.0 > since).count();
        let fresh = if is_bulky { fresh } else { added.max(fresh) };
        if let Some(run) = policy::due(&track.segments, fresh, self.merge_limit(), thorough) {
            let current = track.indexes.first().cloned();
            let change =
                Box::pin(merge(&context.reader, &context.uploads, track, run, current)).await?;
            self.amend(&context, &self.track, vec![change]).await?;
        }
        Box::pin(self.resolve(&self.write_context_after(before).await?)).await
    }

    /// Brings up to date the bitmaps of the segments whose readers have too many ids to check.
    pub(crate) async fn resolve(&self, context: &Context) -> Result<()> {
        let Some(track) = context.state.view.registry.tracks.get(&*self.track) else {
            return Ok(());
        };
        let due = track.segments.iter().filter(|entry| policy::needs_resolving(track, entry));
        let changes =
            try_join_all(due.map(|entry| resolved(context, track, entry)).collect::<Vec<_>>())
                .await?;
        if changes.is_empty() { Ok(()) } else { self.amend(context, &self.track, changes).await }
    }

    /// Lands changes that leave a track's rows as they are.
    pub(crate) async fn amend(
        &self,
        context: &Context,
        track: &str,
        changes: Vec<TrackChange>,
    ) -> Result<()> {
        let changes =
            changes.into_iter().map(|change| Change::Track { name: track.to_owned(), change });
        let prepared = Prepared::new(changes.collect()).uploads(context.uploads.clone()).upkeep();
        self.advance(context.timeline.commit(self.branch_name(), prepared).await?.snapshot);
        Ok(())
    }

    fn merge_limit(&self) -> u64 {
        MAX_MERGE_BYTES.min(2 * self.shared.budget.bytes() as u64)
    }
}

/// Whether another writer, or the collector, made the work moot.
pub(crate) fn is_overtaken(error: &crate::Error) -> bool {
    matches!(error.kind(), ErrorKind::Conflict | ErrorKind::Expired)
}

async fn resolved(context: &Context, track: &Track, entry: &Entry) -> Result<TrackChange> {
    let reader: &Reader = &context.reader;
    let segment = Segment::open(reader, track, entry).await?;
    let bitmap = segment.all_hidden(reader).await?.into_owned();
    let mut hidden = entry.hidden;
    if bitmap.len() > segment.hidden.len() {
        hidden = Some(store_hidden(context, bitmap).await?);
    }
    let segments = vec![Entry { hidden, resolved: track.ordinal, ..entry.clone() }];
    Ok(TrackChange::Edit {
        epoch: track.epoch,
        from: Box::new(entry.clone()),
        siblings: track.siblings(entry),
        indexes: Vec::new(),
        segments,
    })
}

/// Stores a deletion bitmap.
async fn store_hidden(context: &Context, mut bitmap: RoaringBitmap) -> Result<Hidden> {
    let mut bytes = Vec::new();
    bitmap.optimize();
    bitmap.serialize_into(&mut bytes).expect("a vector takes any write");
    let stored = Stored::plain(&bytes, context.uploads.stamp());
    context.uploads.put(&stored.key(), bytes.into()).await?;
    Ok(Hidden { stored, rows: bitmap.len() as u32 })
}
