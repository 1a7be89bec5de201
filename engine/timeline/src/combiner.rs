//! Group commit within one process: concurrent commits share one compare-and-swap of the head.
//!
//! No task is spawned. Whichever caller locks the driver takes one step for all the waiting
//! callers. The driver is cancel-safe at every `await`, so any caller may be dropped at any time.
//! But a future that is kept and never polled again may have the lock, and then blocks the others.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::future::try_join_all;
use hashlake_protocol::cbor;
use hashlake_protocol::head::{DEFAULT_BRANCH, Keyed, Landing};
use hashlake_protocol::manifest::Nonce;
use hashlake_protocol::pack::Stored;
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::draft::{DraftInputs, Refusal};
use crate::driver::Driver;
use crate::pages::PageCache;
use crate::queue::{Note, WAITING};
use crate::readback::Exposure;
use crate::spares::Spare;
use crate::ticket::{Action, Ticket};
use crate::timeline::lock;
use crate::{Error, Result, Snapshot, Timeline};

/// A ticket times out after both this long and this many driver steps. Counting steps spares a
/// process that was merely frozen, as a serverless function is.
const PATIENCE: (Duration, u32) = (Duration::from_secs(120), 100);
/// If the head is older than this, in microseconds, the queue is assumed to be empty.
const QUIET_AFTER: i64 = 10_000_000;
/// For this many microseconds after a group commit from the queue, a writer queues its ticket at
/// once, because a compare-and-swap of its own would most likely lose.
const CROWDED_FOR: u64 = 1_500_000;

/// How long a listing of the queue stays usable. An older one may miss a ticket that was queued
/// before this commit began.
const LISTING_LIFETIME: Duration = Duration::from_secs(1);

/// The queued tickets, or `None` if the writer skipped the LIST or it failed.
pub(crate) type QueueListing = Option<Vec<Note>>;

/// A ticket that has been applied to the head.
pub(crate) struct Landed {
    pub nonce: Nonce,
    pub landing: Landing,
    pub snapshot: Snapshot,
    /// Whether this process made the compare-and-swap, and this was its last ticket in it.
    pub swapped: bool,
}

type Outcome = Result<Landed, Refusal>;

/// What the callers of one timeline share.
#[derive(Default)]
pub(crate) struct Combiner {
    arrivals: Mutex<Vec<Waiter>>,
    driver: tokio::sync::Mutex<Driver>,
    /// A listing of the queue, fetched during the uploads for the driver's next step.
    prefetched_queue: Mutex<Option<(Instant, QueueListing)>>,
    /// A spare head, found during the uploads, that is newer than the head about to be replaced.
    newer_spare: Mutex<Option<Spare>>,
    older_keys: Mutex<Option<(Stored, Arc<Vec<Keyed>>)>>,
    pub pages: Mutex<PageCache>,
}

pub(crate) struct Waiter {
    pub ticket: Ticket,
    pub exposure: Exposure,
    /// Whether the head has been read since the caller arrived. An older head may be stale, so it
    /// cannot justify a refusal.
    pub head_is_fresh: bool,
    arrived: Instant,
    pub steps: u32,
    pub reply: oneshot::Sender<Outcome>,
}

impl Timeline {
    /// Applies an action to the head at most once, or says why not. `store` is the store's nonce.
    pub(crate) async fn submit(&self, store: Nonce, action: Action) -> Outcome {
        let combiner = &self.shared.combiner;
        let (reply, mut outcome) = oneshot::channel();
        lock(&combiner.arrivals).push(Waiter {
            ticket: Ticket::new(store, self.env().nonce(), 0, action),
            exposure: Exposure::default(),
            head_is_fresh: false,
            arrived: Instant::now(),
            steps: 0,
            reply,
        });
        loop {
            let mut driver = tokio::select! {
                biased;
                outcome = &mut outcome => {
                    let why = "another commit of this process failed in the same group commit";
                    let lost = || Error::OutcomeUnknown(why.into());
                    return outcome.unwrap_or_else(|_| Err(lost().into()));
                }
                driver = combiner.driver.lock() => driver,
            };
            driver.waiters.append(&mut lock(&combiner.arrivals));
            driver.waiters.retain(|waiter| !waiter.reply.is_closed());
            match Box::pin(driver.step(self)).await {
                Ok(()) => {}
                // A manifest or page was collected after the head was read, so read the head again.
                Err(Error::Expired(_)) => driver.behind = true,
                Err(error) => {
                    driver.spares.delete_lost(self).await;
                    driver.give_up(&error, |_| true);
                }
            }
            driver.give_up(&Error::Busy(PATIENCE.0.as_secs()), |waiter| {
                waiter.arrived.elapsed() > PATIENCE.0 && waiter.steps > PATIENCE.1
            });
        }
    }

    /// Stores the tip's manifest and lists the queue ahead of the compare-and-swap, in the same
    /// round trip as the caller's uploads. The driver retries whatever fails here.
    pub(crate) async fn prepare_swap(&self, snapshot: &Snapshot, branch: &str) {
        let began = Instant::now();
        if self.is_crowded(snapshot) {
            // The ticket will go straight to the queue, and only the leader needs this work done.
            *lock(&self.shared.combiner.prefetched_queue) = Some((began, None));
            return;
        }
        let archived = async {
            if branch == DEFAULT_BRANCH {
                let _ = self.store_manifest(snapshot, snapshot.tip()).await;
            }
        };
        // List the queue, or a writer that always wins would starve those that wait. A quiet head
        // has no queue, but may be an old head that was restored, so look for a newer spare.
        let listed = async {
            if !self.is_quiet(snapshot) {
                return self.notes(WAITING).await;
            }
            let newer_spare = self.find_newer_spare(snapshot).await;
            *lock(&self.shared.combiner.newer_spare) = newer_spare;
            None
        };
        let ((), notes) = tokio::join!(archived, listed);
        *lock(&self.shared.combiner.prefetched_queue) = Some((began, notes));
    }

    /// Takes the listing that [`prepare_swap`](Self::prepare_swap) made, if it is recent.
    pub(crate) fn prefetched_queue(&self) -> Option<QueueListing> {
        let (made, listing) = lock(&self.shared.combiner.prefetched_queue).take()?;
        (made.elapsed() < LISTING_LIFETIME).then_some(listing)
    }

    /// False if [`prepare_swap`](Self::prepare_swap) found a spare newer than this snapshot. The
    /// head is then read again, and it is an error if that is still older than the spare.
    pub(crate) async fn is_current(&self, snapshot: &Snapshot) -> Result<bool> {
        let newer_spare = lock(&self.shared.combiner.newer_spare).take();
        if newer_spare.is_none_or(|spare| spare.after <= snapshot.sequence()) {
            return Ok(true);
        }
        self.check_newest(&self.refresh().await?, newer_spare).map(|()| false)
    }

    fn is_quiet(&self, snapshot: &Snapshot) -> bool {
        self.env().now().saturating_sub(snapshot.head().time) > QUIET_AFTER
    }

    /// Whether the head was very recently written by a group commit from the queue.
    pub(crate) fn is_crowded(&self, snapshot: &Snapshot) -> bool {
        let contended = snapshot.head().receipts.contended;
        contended.is_some_and(|time| time.abs_diff(self.env().now()) < CROWDED_FOR)
    }

    pub(crate) async fn draft_inputs(
        &self,
        snapshot: &Snapshot,
        tickets: &[&Ticket],
    ) -> Result<DraftInputs> {
        let proposals = || tickets.iter().filter_map(|ticket| ticket.proposal());
        let wanted = snapshot.head().branches.iter();
        let wanted = wanted.filter(|(name, _)| proposals().any(|it| it.branch == **name));
        let mut tips = Vec::new();
        for (name, branch) in wanted {
            tips.push(async {
                Ok::<_, Error>((name.clone(), self.load(snapshot, branch.tip).await?))
            });
        }
        let older = snapshot.head().keys.older.filter(|_| proposals().any(|it| it.key.is_some()));
        let tips = async {
            let tips = try_join_all(tips).await?.into_iter().collect();
            let pages = self.pages_for(snapshot, &tips, &Vec::from_iter(proposals())).await?;
            Ok((tips, pages))
        };
        let ((tips, pages), older_keys) = tokio::try_join!(tips, self.keys(snapshot, older))?;
        Ok(DraftInputs { tips, older_keys, pages })
    }

    async fn keys(&self, snapshot: &Snapshot, stored: Option<Stored>) -> Result<Arc<Vec<Keyed>>> {
        let Some(stored) = stored else { return Ok(Arc::default()) };
        let cache = &self.shared.combiner.older_keys;
        if let Some((_, keys)) = lock(cache).as_ref().filter(|(known, _)| *known == stored) {
            return Ok(keys.clone());
        }
        let key = stored.key();
        let bytes =
            self.unless_expired(snapshot, self.read_object(&key, stored.address).await).await?;
        let keys = cbor::decode("list of keys", &bytes).map_err(Error::unreadable(&key))?;
        Ok(lock(cache).insert((stored, keys)).1.clone())
    }
}

impl Waiter {
    /// Reports `error` if the ticket can never land, and otherwise that the outcome is unknown.
    pub fn fail(self, error: &Error) {
        let error = match error {
            Error::OutcomeUnknown(_) => error.clone(),
            _ if self.exposure.is_none() => error.clone(),
            Error::Busy(seconds) => {
                Error::OutcomeUnknown(format!("no answer in {seconds} seconds"))
            }
            _ => Error::OutcomeUnknown(error.to_string()),
        };
        let _ = self.reply.send(Err(error.into()));
    }
}
