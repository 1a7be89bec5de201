//! Gets a process's tickets into the head, step by step: by a swap of its own, or by the queue.

use std::mem::take;
use std::time::Duration;

use futures::future::try_join_all;
use hashlake_connector::{Expect, Swap};
use hashlake_protocol::Address;
use hashlake_protocol::head::HEAD;
use hashlake_protocol::manifest::{FORMAT, Nonce};
use tokio::time::Instant;

use crate::combiner::{Landed, Listing, Waiter};
use crate::draft::{Draft, Finished, Refusal};
use crate::queue::{Note, WAITING};
use crate::readback::{Exposure, Verdict, verdict};
use crate::spares::{Offers, Spare};
use crate::ticket::{Action, Ticket};
use crate::{Error, Result, Snapshot, Timeline};

/// Swaps that get no answer, one after another, before the store counts as broken.
const MAX_UNANSWERED: u32 = 20;
/// The most tickets that one swap takes from the queue.
const MAX_CARRIED: usize = 96;
/// A swap by the queue takes about five round trips. After this many, its leader may be dead.
const TRIPS_TO_TAKE_OVER: u32 = 12;
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// How often the head is read while a swap goes unanswered.
const SWAP_SILENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Driver {
    pub waiters: Vec<Waiter>,
    /// The latest snapshot is known to be behind, or a swap may have replaced it.
    pub behind: bool,
    /// Swaps lost in a row, and swaps in a row that the store throttled or did not answer.
    losses: u32,
    setbacks: u32,
    unanswered: u32,
    /// How long the latest read of the head took.
    round_trip: Duration,
    place: Option<Place>,
    /// The last own ticket of the latest swap that this process made.
    swapped: Option<Nonce>,
    pub offers: Offers,
}

/// Where this process stands in the queue, as of one state of the head.
#[derive(Clone, Copy)]
struct Place {
    sequence: u64,
    ahead: u32,
    since: Instant,
}

impl Driver {
    pub async fn step(&mut self, timeline: &Timeline) -> Result<()> {
        self.waiters.iter_mut().for_each(|waiter| waiter.steps += 1);
        // A lost swap or a new ticket in the queue calls for both, so they share a round trip.
        let list = async { Some(timeline.notes(WAITING).await) };
        let (snapshot, mut notes) = match (self.behind, self.place) {
            (false, _) => (timeline.open().await, timeline.foreseen()),
            (true, None) => tokio::join!(self.refresh(timeline), list),
            (true, Some(_)) => (self.refresh(timeline).await, None),
        };
        let snapshot = snapshot?;
        self.settle(timeline, &snapshot).await?;
        if !self.screen(timeline, &snapshot).await? || self.waiters.is_empty() {
            return Ok(());
        }
        if self.is_queued() && self.keeps_waiting(timeline, &snapshot).await {
            return Ok(());
        }
        if notes.is_none() && !self.is_queued() && self.losses == 0 {
            let proposal = self.waiters[0].ticket.proposal();
            timeline.get_ready(&snapshot, proposal.map_or("", |it| &it.branch)).await;
            notes = timeline.foreseen();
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
        let overdue = self.place.is_some_and(|place| place.sequence == snapshot.sequence());
        // One loss may only mean that the handle had been idle.
        let contended = ahead > 0 || self.losses > 1 || timeline.is_crowded(&snapshot);
        if contended && !self.is_queued() {
            self.enqueue(timeline).await
        } else if ahead > 0 && !overdue {
            self.place =
                Some(Place { sequence: snapshot.sequence(), ahead, since: Instant::now() });
            Ok(())
        } else {
            self.lead(timeline, &snapshot, notes).await
        }
    }

    async fn refresh(&mut self, timeline: &Timeline) -> Result<Snapshot> {
        let began = Instant::now();
        let (snapshot, ()) = tokio::join!(timeline.refresh(), self.offers.withdraw(timeline));
        let snapshot = snapshot?;
        (self.behind, self.round_trip) = (false, began.elapsed());
        self.waiters.iter_mut().for_each(|waiter| waiter.head_is_fresh = true);
        Ok(snapshot)
    }

    /// Answers each caller whose ticket the head shows to have landed.
    async fn settle(&mut self, timeline: &Timeline, snapshot: &Snapshot) -> Result<()> {
        let head = snapshot.head();
        self.offers.judge(snapshot);
        self.offers.withdraw(timeline).await;
        for index in (0..self.waiters.len()).rev() {
            let Waiter { ticket, exposure, .. } = &mut self.waiters[index];
            if ticket.store != head.store {
                let message = "the store was deleted and created again; open it anew";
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
                        // Or a ticket made after a long walk would be born behind the horizon.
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
                // That nonce is spent. Under a new one, the owner sees any refusal for itself.
                (ticket.nonce, ticket.since) = (timeline.env().nonce(), head.sequence);
                *exposure = Exposure::default();
                continue;
            };
            let (nonce, snapshot) = (ticket.nonce, snapshot.clone());
            if self.swapped.is_none() {
                // Whoever carried it may not yet have made the head durable.
                timeline.connector.sync(HEAD).await?;
            }
            let landed = Landed { nonce, landing, snapshot, swapped: self.swapped == Some(nonce) };
            let _ = self.waiters.remove(index).reply.send(Ok(landed));
            (self.losses, self.setbacks, self.unanswered, self.place) = (0, 0, 0, None);
        }
        Ok(())
    }

    /// Answers each caller whose ticket does not apply and can no longer land. Returns false if the
    /// head must be read first.
    async fn screen(&mut self, timeline: &Timeline, snapshot: &Snapshot) -> Result<bool> {
        let context = timeline.context(snapshot, &self.tickets()).await?;
        for index in (0..self.waiters.len()).rev() {
            let waiter = &self.waiters[index];
            if !waiter.exposure.is_none() {
                continue;
            }
            let mut draft = Draft::new(snapshot, context.clone(), timeline.env().now());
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

    /// Sleeps and returns true, unless the head has moved or those ahead have taken too long.
    async fn keeps_waiting(&mut self, timeline: &Timeline, snapshot: &Snapshot) -> bool {
        let Some(place) = self.place.filter(|it| it.sequence == snapshot.sequence()) else {
            return false;
        };
        let trip = self.round_trip.max(Duration::from_millis(2));
        let rank = place.ahead.min(16);
        if place.since.elapsed() > trip * TRIPS_TO_TAKE_OVER * rank {
            return false;
        }
        self.behind = true;
        timeline.env().pause((trip * (2 + rank.min(4))).min(LONGEST_PAUSE)).await;
        true
    }

    async fn enqueue(&mut self, timeline: &Timeline) -> Result<()> {
        let time = timeline.env().now();
        (self.behind, self.place, self.swapped) = (true, None, None);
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

    /// Swaps in the tickets that wait and then this process's own. A waiting ticket's owner may have
    /// died, and the write that retries or undoes it must not be undone by it.
    async fn lead(&mut self, timeline: &Timeline, base: &Snapshot, notes: Listing) -> Result<()> {
        let now = timeline.env().now();
        let waiting = || notes.iter().flatten().filter(|it| it.is_waiting(base.head(), now));
        let others = waiting().filter(|it| !self.owns(it.nonce)).take(MAX_CARRIED);
        let carried = timeline.tickets(&others.copied().collect::<Vec<_>>()).await;
        let is_carried = |note: &Note| carried.iter().any(|ticket| ticket.nonce == note.nonce);
        let passes =
            notes.is_none() || !waiting().take_while(|it| !self.owns(it.nonce)).all(is_carried);
        let mut tickets: Vec<_> = carried.iter().chain(self.tickets()).collect();
        // A new watermark goes last, where it stops none of the others.
        tickets.sort_by_key(|ticket| matches!(ticket.action, Action::Collect(..)));

        let context = timeline.context(base, &tickets).await?;
        let mut draft = Draft::new(base, context, timeline.env().now());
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
        self.settle(timeline, &snapshot).await?;
        let spent =
            notes.into_iter().flatten().filter(|note| !note.is_waiting(snapshot.head(), now));
        timeline.discard(WAITING, &spent.collect::<Vec<_>>()).await;
        Ok(())
    }

    /// The new snapshot, if the swap is known to have landed.
    async fn swap(
        &mut self,
        timeline: &Timeline,
        base: &Snapshot,
        Finished { head, tip, manifests, objects }: Finished,
    ) -> Result<Option<Snapshot>> {
        let manifests = try_join_all(manifests.iter().map(|commit| timeline.archive(base, commit)));
        let objects = objects.into_iter().map(|(key, bytes)| timeline.put_object(&key, bytes));
        tokio::try_join!(manifests, try_join_all(objects))?;

        // Exposed before the request leaves, in case this future is dropped.
        let before: Vec<_> = self.waiters.iter().map(|waiter| waiter.exposure).collect();
        self.waiters.iter_mut().for_each(|waiter| waiter.exposure.swap = Some(base.sequence()));
        (self.behind, self.place) = (true, None);
        let expect = Expect::Version(base.version().clone());
        let bytes = head.encode();
        let spare = Spare { after: base.sequence(), address: Address::of(&bytes) };
        self.offers.offer(spare);
        let swap = async {
            tokio::select! {
                biased;
                reply = timeline.connector.put_if(HEAD, bytes.clone(), expect) => Some(reply),
                () = moved_on(timeline, base) => None,
            }
        };
        let (reply, ()) = tokio::join!(swap, timeline.store_spare(spare, bytes.clone()));
        let Some(reply) = reply else {
            (self.losses, self.unanswered) = (self.losses + 1, 0);
            return Ok(None);
        };
        if !matches!(reply, Ok(Swap::Done(_) | Swap::Unknown(_))) {
            self.offers.lose(spare);
            self.waiters.iter_mut().zip(before).for_each(|(waiter, it)| waiter.exposure = it);
        }
        match reply {
            Ok(Swap::Done(version)) => {
                self.behind = false;
                let snapshot = Snapshot::new(head, tip, version, spare.address);
                timeline.publish(snapshot.clone());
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
            *self = Self { behind, round_trip, offers: take(&mut self.offers), ..Self::default() };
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

/// Returns once the head is no longer `base`, after which its receipts settle any swap of `base`.
///
/// A server that locks a key may leave a swap waiting for as long as other writers keep coming.
async fn moved_on(timeline: &Timeline, base: &Snapshot) {
    loop {
        tokio::time::sleep(SWAP_SILENCE).await;
        if timeline.refresh().await.is_ok_and(|latest| latest.sequence() != base.sequence()) {
            return;
        }
    }
}
