//! Commits a transaction, and works it out again whenever another commit has changed something that
//! it read.

use std::sync::Arc;

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use hashlake_protocol::manifest::ASSIGNED_TRACKS;
use hashlake_protocol::registry::Name;
use hashlake_timeline::{Attempts, Change, Committed, Prepared};
use hashlake_track::store::WriteContext;
use hashlake_track::upkeep::prefetch_merge_inputs;
use hashlake_track::write::TrackWriter;
use tracing::{Instrument, debug_span};

use super::{TRACKS_AT_ONCE, Transaction, Written, is_small, run_upkeep};
use crate::{Cost, Error, ErrorKind, Result};

/// A guess at the size of a row's columns other than its vector.
const ROW_BYTES: u64 = 1 << 10;

/// A commit, unless there was nothing to write, and the tracks that it changed, in order.
type Landed = (Option<Committed>, Vec<Arc<str>>);

impl Transaction {
    /// Commits all the writes, exactly once, whatever others commit meanwhile. It then merges small
    /// segments if that is due; a failure there is only logged.
    ///
    /// Drop the future to give up. One that is kept but no longer polled can stall the other
    /// commits of handles from the same `open`, since they take turns to drive one group commit.
    pub async fn commit(mut self) -> Result<Written> {
        self.commit_in_place().await
    }

    /// Commits, and leaves the transaction only for the outputs of its writes to be taken.
    ///
    /// It is boxed because an `async fn` is compiled again in every crate that awaits it.
    pub(crate) fn commit_in_place(&mut self) -> BoxFuture<'_, Result<Written>> {
        Box::pin(self.land_and_run_upkeep())
    }

    async fn land_and_run_upkeep(&mut self) -> Result<Written> {
        let mut context = self.context().await?;
        let mut attempts = context.timeline.attempts(self.checkout.branch());
        let landed = Box::pin(self.land(&mut context, &mut attempts))
            .instrument(debug_span!("commit"))
            .await;
        Box::pin(attempts.end()).await;
        let (committed, order) = Box::pin(self.checkout.refresh_if_refused(landed)).await?;

        let mut written = self.summarize(&context, committed.as_ref(), &order);
        if let Some(committed) = committed {
            let fresh = self.tracks.iter().map(|(name, track)| (name.clone(), track.segments()));
            let memories = self.memories.changed().collect();
            Box::pin(run_upkeep(&self.checkout, &context, &committed, fresh.collect(), memories))
                .await;
        }
        written.cost = context.reader.cost();
        Ok(written)
    }

    async fn land(
        &mut self,
        context: &mut WriteContext,
        attempts: &mut Attempts,
    ) -> Result<Landed> {
        self.flush(context).await?;
        let mut is_current = self.tracks.values().any(|track| track.has_conditions());
        if is_current {
            self.checkout.catch_up(context, context.timeline.refresh().await?).await?;
        }
        loop {
            let lost = match self.attempt(context, attempts, is_current).await {
                Ok(landed) => return Ok(landed),
                Err(AttemptError::Final(error)) => return Err(error),
                Err(AttemptError::Stale(error)) => error,
            };
            let Some(snapshot) = attempts.again().await? else { return Err(lost) };
            self.checkout.catch_up(context, snapshot).await?;
            is_current = true;
        }
    }

    /// Stores every track's buffered rows.
    async fn flush(&mut self, context: &WriteContext) -> Result<()> {
        let has_little = |track: &&mut TrackWriter| {
            let vectors = track.shape().into_iter().flat_map(|shape| &shape.vectors);
            let vector: u64 = vectors.map(|it| 4 * u64::from(it.dim)).sum();
            is_small(context, track.tally.offered.saturating_mul(vector + ROW_BYTES))
        };
        let (small, large): (Vec<_>, Vec<_>) = self.tracks.values_mut().partition(has_little);
        for (tracks, at_once) in [(small, TRACKS_AT_ONCE), (large, 1)] {
            let flushes = stream::iter(tracks).map(Ok);
            flushes.try_for_each_concurrent(at_once, |track| track.flush(context)).boxed().await?;
        }
        Ok(())
    }

    /// Refuses a delete by condition whose track has gone. It would match nothing and succeed,
    /// though the rows may live on under another name.
    async fn check_filtered(&mut self, context: &WriteContext) -> Result<()> {
        for (name, found) in &self.filtered {
            if !context.supported_track(name).await?.is_some_and(|it| it.lineage.is_same(found)) {
                let why = format!(
                    "the track {name:?} was removed or renamed after this write began, so nothing \
                     was written"
                );
                return Err(Error::new(ErrorKind::Conflict, why));
            }
        }
        Ok(())
    }

    /// Tries to commit on top of the context's state. `is_current` says that this commit has just
    /// read the head.
    async fn attempt(
        &mut self,
        context: &WriteContext,
        attempts: &Attempts,
        is_current: bool,
    ) -> Result<Landed, AttemptError> {
        let WriteContext { state, timeline, uploads, .. } = context;
        self.check_filtered(context).await?;
        let (mut changes, mut order) = (Vec::new(), Vec::new());
        for (name, track) in &mut self.tracks {
            track.fit(context).await.map_err(AttemptError::Final)?;
            if let Some(write) = track.change(context).await? {
                changes.push(Change::Track { name: name.to_string(), change: write.into() });
                order.push(name.clone());
            }
        }
        // A commit reports the automatic ids of only its first few tracks.
        if let Some(at @ ASSIGNED_TRACKS..) = self.first_numbered(&order) {
            changes.swap(0, at);
            order.swap(0, at);
        }
        changes.extend(self.memories.changes(context).await?.into_iter().map(Change::Memory));

        // Finding that a track or memory needs no change is valid only if nobody has committed
        // since, and a commit with no change would not check that.
        let is_idle = order.len() < self.tracks.len() || self.memories.has_idle_write();
        if !is_current && (is_idle || changes.is_empty() && self.only_after.is_some()) {
            let latest = timeline.refresh().await?;
            if latest.branch(self.checkout.branch()) != Some(state.view.commit.link()) {
                let moved = Error::new(ErrorKind::Conflict, "another commit came first");
                return Err(AttemptError::Stale(moved));
            }
        }
        let tracks = self.tracks.keys().map(|name| Name::Track(name.to_string()));
        let memories = self.memories.names().map(|name| Name::Memory(name.to_owned()));
        let targets: Vec<_> = tracks.chain(memories).collect();
        // With an idempotency key, even an empty commit is made. Otherwise a delete that matched
        // nothing could, when retried, delete later rows.
        if changes.is_empty() && (self.key.is_none() || targets.is_empty()) {
            return match self.only_after.filter(|commit| *commit != state.view.id) {
                Some(commit) => Err(AttemptError::Final(Error::new(
                    ErrorKind::Conflict,
                    format!("the branch has moved on from commit {commit}"),
                ))),
                None => Ok((None, order)),
            };
        }

        for (name, _) in self.tracks.iter().filter(|(_, track)| track.needs_no_track()) {
            changes.push(Change::Adopt { name: name.to_string(), track: None, over: None });
        }
        let author = &self.checkout.shared.settings.author;
        let mut prepared =
            Prepared::new(changes).uploads(uploads.clone()).message(&self.message).author(author);
        if let Some(key) = &self.key {
            prepared = prepared.key(key, targets);
        }
        if let Some(commit) = self.only_after {
            prepared = prepared.if_unchanged_since(commit);
        }
        let landing = timeline.commit(self.checkout.branch(), attempts.admit(prepared));
        let names: Vec<&str> = order.iter().map(|name| &**name).collect();
        let (committed, ()) = futures::join!(landing, prefetch_merge_inputs(context, &names));
        Ok((Some(committed?), order))
    }

    fn first_numbered(&self, order: &[Arc<str>]) -> Option<usize> {
        order.iter().position(|name| self.tracks[name].has_numbered())
    }

    fn summarize(
        &self,
        context: &WriteContext,
        committed: Option<&Committed>,
        order: &[Arc<str>],
    ) -> Written {
        let repeated = committed.is_some_and(|committed| committed.repeated);
        let tracks = || self.tracks.values().filter(|_| !repeated);
        let (numbered, ids) = (self.first_numbered(order), order.len().min(ASSIGNED_TRACKS));
        let events = committed.into_iter().flat_map(|it| it.assigned.iter().skip(ids));
        let events = self.memories.changed().zip(events).filter(|(_, event)| **event > 0);
        Written {
            commit: committed.map_or(context.state.view.id, |committed| committed.commit),
            rows: tracks().map(|track| track.tally.rows).sum(),
            duplicates: tracks().map(|track| track.tally.duplicates).sum(),
            deleted: tracks().map(|track| track.tally.deleted + track.matched_rows()).sum(),
            skipped: tracks().map(|track| track.tally.skipped).sum(),
            skip_reasons: tracks().flat_map(|track| track.tally.reasons.clone()).collect(),
            first_id: numbered.and_then(|at| committed?.assigned.get(at).copied()),
            events: events.map(|(name, event)| (name.to_owned(), event.cast_unsigned())).collect(),
            repeated,
            cost: Cost::default(),
        }
    }
}

/// Why an attempt at a commit did not land.
pub(crate) enum AttemptError {
    /// It read something that has changed since, and can be worked out again.
    Stale(Error),
    Final(Error),
}

impl From<Error> for AttemptError {
    fn from(error: Error) -> Self {
        if error.kind() == ErrorKind::Expired { Self::Stale(error) } else { Self::Final(error) }
    }
}

impl From<hashlake_timeline::Error> for AttemptError {
    fn from(error: hashlake_timeline::Error) -> Self {
        if error.is_stale() { Self::Stale(error.into()) } else { Self::Final(error.into()) }
    }
}
