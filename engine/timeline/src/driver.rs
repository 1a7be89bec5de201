//! The commit state machine. It lands a process's tickets either by a compare-and-swap of its own
//! or, under contention, by group commit: they are queued in the store, and the owner of the oldest
//! queued ticket leads by applying them all.

use std::mem::take;
use std::time::Duration;

use futures::future::try_join_all;
use hashlake_connector::{Expect, Swap};
use hashlake_protocol::Address;
use hashlake_protocol::head::HEAD;
use hashlake_protocol::manifest::{FORMAT, Nonce};
use tokio::time::Instant;

use crate::combiner::{Landed, QueueListing, Waiter};
use crate::draft::{Draft, Finished, Refusal};
use crate::queue::{Note, WAITING};
use crate::readback::{Exposure, Verdict, verdict};
use crate::spares::{SentSpares, Spare};
use crate::ticket::{Action, Ticket};
use crate::timeline::lock;
use crate::{Error, Result, Snapshot, Timeline};

/// How many compare-and-swaps in a row may go unanswered before the commit gives up.
const MAX_UNANSWERED: u32 = 20;
/// The most queued tickets of other writers in one group commit.
const MAX_CARRIED: usize = 96;
/// Round trips to wait, for each ticket ahead, before presuming the leader dead. A group commit
/// takes about five.
const TRIPS_TO_TAKE_OVER: u32 = 12;
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// How often the head is polled while a compare-and-swap goes unanswered.
const SWAP_SILENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Driver {
    pub waiters: Vec<Waiter>,
    /// Whether the head must be read again: the latest snapshot is stale, or may be.
    pub behind: bool,
    /// Consecutive compare-and-swaps lost. `setbacks` sets the backoff after throttled or
    /// unanswered ones, and `unanswered` counts the latter.
    losses: u32,
    setbacks: u32,
    unanswered: u32,
    /// How long the latest read of the head took.
    round_trip: Duration,
    position: Option<QueuePosition>,
    /// The last of this process's tickets in the latest compare-and-swap that it won.
    swapped: Option<Nonce>,
    pub spares: SentSpares,
}

/// Where this process stands in the queue, as of one state of the head.
#[derive(Clone, Copy)]
struct QueuePosition {
    sequence: u64,
    ahead: u32,
    since: Instant,
}

impl Driver {
    pub async fn step(&mut self, timeline: &Timeline) -> Result<()> {
        self.waiters.iter_mut().for_each(|waiter| waiter.steps += 1);
        // After a lost race or a newly queued ticket, read the head and list the queue together.
        let list = async { Some(timeline.notes(WAITING).await) };
        let (snapshot, mut notes) = match (self.behind, self.position) {
            (false, _) => (timeline.open().await, timeline.prefetched_queue()),
            (true, None) => tokio::join!(self.refresh(timeline), list),
            (true, Some(_)) => (self.refresh(timeline).await, None),
        };
        let snapshot = snapshot?;
        self.report_landed(timeline, &snapshot).await?;
        if !self.report_refused(timeline, &snapshot).await? || self.waiters.is_empty() {
            return Ok(());
        }
        if self.is_queued() && self.keeps_waiting(timeline, &snapshot).await {
            return Ok(());
        }
        if notes.is_none() && !self.is_queued() && self.losses == 0 {
            let proposal = self.waiters[0].ticket.proposal();
            timeline.prepare_swap(&snapshot, proposal.map_or("", |it| &it.branch)).await;
            notes = timeline.prefetched_queue();
        }
        if !timeline.is_current(&snapshot).await? {
            return Ok(());
        }
        let notes = match notes {
            Some(notes) => notes,
            None => timeline.notes(WAITING).await,
        };

        let now = timeline.env().now();
        let waiting = notes.iter().flatten().filter(|note| note.is_waiting(snapshot.head(), now));
        let ahead = waiting.take_while(|note| !self.owns(note.nonce)).count() as u32;
        let overdue =
            self.position.is_some_and(|position| position.sequence == snapshot.sequence());
        // One lost race is not contention: the handle's snapshot may just have been old.
        let contended = ahead > 0 || self.losses > 1 || timeline.is_crowded(&snapshot);
        if contended && !self.is_queued() {
            self.enqueue(timeline).await
        } else if ahead > 0 && !overdue {
            self.position =
                Some(QueuePosition { sequence: snapshot.sequence(), ahead, since: Instant::now() });
            Ok(())
        } else {
            self.lead(timeline, &snapshot, notes).await
        }
    }

    async fn refresh(&mut self, timeline: &Timeline) -> Result<Snapshot> {
        let began = Instant::now();
        let (snapshot, ()) = tokio::join!(timeline.refresh(), self.spares.delete_lost(timeline));
        let snapshot = snapshot?;
        (self.behind, self.round_trip) = (false, began.elapsed());
        self.waiters.iter_mut().for_each(|waiter| waiter.head_is_fresh = true);
        Ok(snapshot)
    }

    /// Checks each ticket against the head's receipts, and answers the callers whose tickets
    /// landed.
    async fn report_landed(&mut self, timeline: &Timeline, snapshot: &Snapshot) -> Result<()> {
        let head = snapshot.head();
        self.spares.settle(snapshot);
        self.spares.delete_lost(timeline).await;
        for index in (0..self.waiters.len()).rev() {
            let Waiter { ticket, exposure, .. } = &mut self.waiters[index];
            if ticket.store != head.store {
                let message = "the store was deleted and created again; open it again";
                self.waiters.remove(index).fail(&Error::Invalid(message.into()));
                continue;
            }
            let landing = match verdict(head, ticket.nonce, ticket.since, *exposure) {
                Verdict::Waiting(remaining) => {
                    (ticket.since, *exposure) = (head.sequence, remaining);
                    continue;
                }
                Verdict::Landed(landing) => Some(landing),
                Verdict::Refused => None,
                Verdict::Forgotten => match timeline.landing_in_history(snapshot, ticket).await {
                    Ok(landing) => {
                        // Reread the head after this slow search: a ticket expires a fixed number
                        // of operations after the head that it last saw.
                        self.behind = true;
                        landing
                    }
                    Err(error) => {
                        self.waiters.remove(index).fail(&error);
                        continue;
                    }
                },
            };
            let Some(landing) = landing else {
                // This nonce can never land. Retry under a new one: if the ticket was refused,
                // applying it here will give the reason.
                (ticket.nonce, ticket.since) = (timeline.env().nonce(), head.sequence);
                *exposure = Exposure::default();
                continue;
            };
            let (nonce, snapshot) = (ticket.nonce, snapshot.clone());
            if self.swapped.is_none() {
                // Another process wrote this head, and may not have synced it to disk yet.
                timeline.connector.sync(HEAD).await?;
            }
            let landed = Landed { nonce, landing, snapshot, swapped: self.swapped == Some(nonce) };
            let _ = self.waiters.remove(index).reply.send(Ok(landed));
            (self.losses, self.setbacks, self.unanswered, self.position) = (0, 0, 0, None);
        }
        Ok(())
    }

    /// Tries each ticket that is not exposed on a draft, and answers the callers whose tickets are
    /// refused. Returns false if the head must be read again first.
    async fn report_refused(&mut self, timeline: &Timeline, snapshot: &Snapshot) -> Result<bool> {
        let inputs = timeline.draft_inputs(snapshot, &self.tickets()).await?;
        for index in (0..self.waiters.len()).rev() {
            let waiter = &self.waiters[index];
            if !waiter.exposure.is_none() {
                continue;
            }
            let mut draft = Draft::new(snapshot, inputs.clone(), timeline.env().now());
            match draft.apply(&waiter.ticket) {
                Ok(()) => {}
                Err(Refusal::Failed(_) | Refusal::Repeated(_)) if !waiter.head_is_fresh => {
                    self.behind = true;
                }
                Err(refusal) => drop(self.waiters.remove(index).reply.send(Err(refusal))),
            }
        }
        Ok(!self.behind)
    }

    /// Sleeps and returns true, unless the head has changed or the writers ahead have timed out.
    async fn keeps_waiting(&mut self, timeline: &Timeline, snapshot: &Snapshot) -> bool {
        let Some(position) = self.position.filter(|it| it.sequence == snapshot.sequence()) else {
            return false;
        };
        let trip = self.round_trip.max(Duration::from_millis(2));
        let rank = position.ahead.min(16);
        if position.since.elapsed() > trip * TRIPS_TO_TAKE_OVER * rank {
            return false;
        }
        self.behind = true;
        timeline.env().pause((trip * (2 + rank.min(4))).min(LONGEST_PAUSE)).await;
        true
    }

    async fn enqueue(&mut self, timeline: &Timeline) -> Result<()> {
        let time = timeline.env().now();
        (self.behind, self.position, self.swapped) = (true, None, None);
        let mut puts = Vec::new();
        for Waiter { ticket, exposure, .. } in &mut self.waiters {
            if exposure.queued.is_none() {
                exposure.queued = Some(ticket.since);
                let note = Note { time, sequence: ticket.since, nonce: ticket.nonce };
                puts.push(timeline.connector.put(&note.key(WAITING), ticket.encode()));
            }
        }
        try_join_all(puts).await?;
        Ok(())
    }

    /// Leads a group commit: applies the queued tickets, then this process's own, and swaps the
    /// head. In that order, because a dead writer's ticket must not overwrite a later write that
    /// retries or undoes it.
    async fn lead(
        &mut self,
        timeline: &Timeline,
        base: &Snapshot,
        notes: QueueListing,
    ) -> Result<()> {
        let now = timeline.env().now();
        let waiting = || notes.iter().flatten().filter(|it| it.is_waiting(base.head(), now));
        let others = waiting().filter(|it| !self.owns(it.nonce)).take(MAX_CARRIED);
        let carried = timeline.tickets(&others.copied().collect::<Vec<_>>()).await;
        let is_carried = |note: &Note| carried.iter().any(|ticket| ticket.nonce == note.nonce);
        let passes =
            notes.is_none() || !waiting().take_while(|it| !self.owns(it.nonce)).all(is_carried);
        let mut tickets: Vec<_> = carried.iter().chain(self.tickets()).collect();
        // Apply a new watermark last, so that it expires no other ticket in the group.
        tickets.sort_by_key(|ticket| matches!(ticket.action, Action::Collect(..)));

        let inputs = timeline.draft_inputs(base, &tickets).await?;
        let mut draft = Draft::new(base, inputs, timeline.env().now());
        for ticket in tickets {
            if draft.admits(ticket) && draft.apply(ticket).is_err() {
                draft.refuse(ticket);
            }
        }
        if !carried.is_empty() {
            draft.note_contention();
        }
        if passes {
            draft.pass_queue();
        }
        let Some(snapshot) = self.swap(timeline, base, draft.finish(base)).await? else {
            return Ok(());
        };
        if base.head().format < FORMAT {
            let url = timeline.connector.url();
            tracing::warn!(
                "the store at {url} now has format {FORMAT}, which earlier releases refuse"
            );
        }
        self.swapped = self.waiters.iter().rev().map(|waiter| waiter.ticket.nonce).find(|nonce| {
            snapshot.head().receipt(*nonce).is_some_and(|receipt| receipt.landing.is_some())
        });
        self.report_landed(timeline, &snapshot).await?;
        let spent =
            notes.into_iter().flatten().filter(|note| !note.is_waiting(snapshot.head(), now));
        timeline.discard(WAITING, &spent.collect::<Vec<_>>()).await;
        Ok(())
    }

    /// Makes the compare-and-swap. Returns the new snapshot if it is known to have succeeded.
    async fn swap(
        &mut self,
        timeline: &Timeline,
        base: &Snapshot,
        Finished { head, tip, manifests, objects, pages }: Finished,
    ) -> Result<Option<Snapshot>> {
        let manifests =
            try_join_all(manifests.iter().map(|commit| timeline.store_manifest(base, commit)));
        let objects = objects.into_iter().map(|(key, bytes)| timeline.put_object(&key, bytes));
        tokio::try_join!(manifests, try_join_all(objects))?;

        // Mark the tickets as exposed before sending, in case this future is dropped.
        let before: Vec<_> = self.waiters.iter().map(|waiter| waiter.exposure).collect();
        self.waiters.iter_mut().for_each(|waiter| waiter.exposure.swap = Some(base.sequence()));
        (self.behind, self.position) = (true, None);
        let expect = Expect::Version(base.version().clone());
        let bytes = head.encode();
        let spare = Spare { after: base.sequence(), address: Address::of(&bytes) };
        self.spares.sent(spare);
        let swap = async {
            tokio::select! {
                biased;
                reply = timeline.connector.put_if(HEAD, bytes.clone(), expect) => Some(reply),
                () = head_changed(timeline, base) => None,
            }
        };
        let (reply, ()) = tokio::join!(swap, timeline.store_spare(spare, bytes.clone()));
        let Some(reply) = reply else {
            (self.losses, self.unanswered) = (self.losses + 1, 0);
            return Ok(None);
        };
        if !matches!(reply, Ok(Swap::Done(_) | Swap::Unknown(_))) {
            self.spares.mark_lost(spare);
            self.waiters.iter_mut().zip(before).for_each(|(waiter, it)| waiter.exposure = it);
        }
        match reply {
            Ok(Swap::Done(version)) => {
                self.behind = false;
                let snapshot = Snapshot::new(head, tip, version, spare.address);
                timeline.publish(snapshot.clone());
                let mut cache = lock(&timeline.shared.combiner.pages);
                pages.into_iter().for_each(|new| cache.insert(new.stored.address, new.page));
                return Ok(Some(snapshot));
            }
            Ok(Swap::Refused) => {
                (self.losses, self.unanswered) = (self.losses + 1, 0);
                return Ok(None);
            }
            Ok(Swap::Throttled) => {
                (self.losses, self.setbacks) = (self.losses + 1, self.setbacks + 1)
            }
            Ok(Swap::Unknown(error)) | Err(error) if error.is_transient() || self.is_in_doubt() => {
                self.unanswered += 1;
                if self.unanswered >= MAX_UNANSWERED {
                    return Err(error.into());
                }
                self.setbacks = self.unanswered - 1;
            }
            Ok(Swap::Unknown(error)) | Err(error) => return Err(error.into()),
        }
        if self.setbacks > 0 {
            let wait = Duration::from_millis(25) * (1 << self.setbacks.min(6));
            timeline.env().pause(wait.min(LONGEST_PAUSE)).await;
        }
        Ok(None)
    }

    pub fn give_up(&mut self, error: &Error, which: impl Fn(&Waiter) -> bool) {
        self.waiters.extract_if(.., |waiter| which(waiter)).for_each(|waiter| waiter.fail(error));
        if self.waiters.is_empty() {
            let (behind, round_trip) = (self.behind, self.round_trip);
            *self = Self { behind, round_trip, spares: take(&mut self.spares), ..Self::default() };
        }
    }

    fn tickets(&self) -> Vec<&Ticket> {
        self.waiters.iter().map(|waiter| &waiter.ticket).collect()
    }

    fn owns(&self, nonce: Nonce) -> bool {
        self.waiters.iter().any(|waiter| waiter.ticket.nonce == nonce)
    }

    fn is_queued(&self) -> bool {
        self.waiters.iter().all(|waiter| waiter.exposure.queued.is_some())
    }

    fn is_in_doubt(&self) -> bool {
        self.waiters.iter().any(|waiter| waiter.exposure.swap.is_some())
    }
}

/// Returns once the head has changed from `base`. Its receipts then show the outcome of any
/// compare-and-swap against `base`.
///
/// A server that locks keys may starve a conditional PUT for as long as other writers keep coming.
async fn head_changed(timeline: &Timeline, base: &Snapshot) {
    loop {
        tokio::time::sleep(SWAP_SILENCE).await;
        if timeline.refresh().await.is_ok_and(|latest| latest.sequence() != base.sequence()) {
            return;
        }
    }
}
