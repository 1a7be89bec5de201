//! Brings the concurrent commits of one process together.
//!
//! Nothing is spawned. Whichever caller holds the driver takes one step for all that wait, and the
//! driver is sound at every `await`, so any caller may be dropped at any time. A caller that is
//! kept but never polled again may be holding the driver, and then stops all the others.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::future::try_join_all;
use hashlake_protocol::cbor;
use hashlake_protocol::head::{DEFAULT_BRANCH, Keyed, Landing};
use hashlake_protocol::manifest::Nonce;
use hashlake_protocol::pack::Stored;
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::draft::{Context, Refusal};
use crate::driver::Driver;
use crate::queue::{Note, WAITING};
use crate::readback::Exposure;
use crate::spares::Spare;
use crate::ticket::{Action, Ticket};
use crate::timeline::lock;
use crate::{Error, Result, Snapshot, Timeline};

/// A ticket is given up once it has waited this long and through this many steps. A process that
/// was frozen has only done the first.
const PATIENCE: (Duration, u32) = (Duration::from_secs(120), 100);
/// A head older than this, in microseconds, has no writers waiting on it.
const QUIET_AFTER: i64 = 10_000_000;
/// For this many microseconds after a swap from the queue, a lone swap would most likely lose.
const CROWDED_FOR: u64 = 1_500_000;

/// An older listing of the queue may lack a ticket that was left before the commit began.
const LISTING_LIFETIME: Duration = Duration::from_secs(1);

/// The notes in the queue, unless a writer has chosen not to look, or may not.
pub(crate) type Listing = Option<Vec<Note>>;

/// A ticket that is in the head.
pub(crate) struct Landed {
    pub nonce: Nonce,
    pub landing: Landing,
    pub snapshot: Snapshot,
    /// Whether this process made the swap, and this was the last of its tickets in it.
    pub swapped: bool,
}

type Outcome = Result<Landed, Refusal>;

/// What the callers of one timeline share.
#[derive(Default)]
pub(crate) struct Combiner {
    arrivals: Mutex<Vec<Waiter>>,
    driver: tokio::sync::Mutex<Driver>,
    /// A listing of the queue that was made beside an upload, for the next step to use.
    foreseen: Mutex<Option<(Instant, Listing)>>,
    /// A spare that was found beside an upload, and is ahead of the head that was to be swapped.
    beyond: Mutex<Option<Spare>>,
    older_keys: Mutex<Option<(Stored, Arc<Vec<Keyed>>)>>,
}

pub(crate) struct Waiter {
    pub ticket: Ticket,
    pub exposure: Exposure,
    /// The head as it was read before the caller came may be too old to justify a refusal.
    pub head_is_fresh: bool,
    arrived: Instant,
    pub steps: u32,
    pub reply: oneshot::Sender<Outcome>,
}

impl Timeline {
    /// Lands an action at most once in the store `store`, or says why not.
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
                    let lost = || Error::OutcomeUnknown("another commit of this process failed".into());
                    return outcome.unwrap_or_else(|_| Err(lost().into()));
                }
                driver = combiner.driver.lock() => driver,
            };
            driver.waiters.append(&mut lock(&combiner.arrivals));
            driver.waiters.retain(|waiter| !waiter.reply.is_closed());
            match Box::pin(driver.step(self)).await {
                Ok(()) => {}
                // A manifest went between two reads, so the head has moved on.
                Err(Error::Expired(_)) => driver.behind = true,
                Err(error) => {
                    driver.offers.withdraw(self).await;
                    driver.give_up(&error, |_| true);
                }
            }
            driver.give_up(&Error::Busy(PATIENCE.0.as_secs()), |waiter| {
                waiter.arrived.elapsed() > PATIENCE.0 && waiter.steps > PATIENCE.1
            });
        }
    }

    /// Does what a swap of this snapshot needs done first, so that it can share a round trip with
    /// the caller's uploads. Whatever fails here is tried again by the swap.
    pub(crate) async fn get_ready(&self, snapshot: &Snapshot, branch: &str) {
        let began = Instant::now();
        if self.is_crowded(snapshot) {
            // The ticket will go straight to the queue, and only its leader need do any of this.
            *lock(&self.shared.combiner.foreseen) = Some((began, None));
            return;
        }
        let archived = async {
            if branch == DEFAULT_BRANCH {
                let _ = self.archive(snapshot, snapshot.tip()).await;
            }
        };
        // A writer that never loses would otherwise never learn that others wait. None waits on
        // a quiet head, but that may be an old one which has been put back.
        let listed = async {
            if !self.is_quiet(snapshot) {
                return self.notes(WAITING).await;
            }
            let beyond = self.spare_beyond(snapshot).await;
            *lock(&self.shared.combiner.beyond) = beyond;
            None
        };
        let ((), notes) = tokio::join!(archived, listed);
        *lock(&self.shared.combiner.foreseen) = Some((began, notes));
    }

    /// Takes the listing that [`get_ready`](Self::get_ready) made, if it is recent.
    pub(crate) fn foreseen(&self) -> Option<Listing> {
        let (made, listing) = lock(&self.shared.combiner.foreseen).take()?;
        (made.elapsed() < LISTING_LIFETIME).then_some(listing)
    }

    /// Whether a head can be written on, as far as [`get_ready`](Self::get_ready) has shown.
    pub(crate) async fn is_current(&self, snapshot: &Snapshot) -> Result<bool> {
        let beyond = lock(&self.shared.combiner.beyond).take();
        if beyond.is_none_or(|spare| spare.after <= snapshot.sequence()) {
            return Ok(true);
        }
        self.check_newest(&self.refresh().await?, beyond).map(|()| false)
    }

    fn is_quiet(&self, snapshot: &Snapshot) -> bool {
        self.env().now().saturating_sub(snapshot.head().time) > QUIET_AFTER
    }

    /// Whether a swap has only just carried tickets from the queue.
    pub(crate) fn is_crowded(&self, snapshot: &Snapshot) -> bool {
        let contended = snapshot.head().receipts.contended;
        contended.is_some_and(|time| time.abs_diff(self.env().now()) < CROWDED_FOR)
    }

    pub(crate) async fn context(
        &self,
        snapshot: &Snapshot,
        tickets: &[&Ticket],
    ) -> Result<Context> {
        let proposals = || tickets.iter().filter_map(|ticket| ticket.proposal());
        let wanted = snapshot.head().branches.iter();
        let wanted = wanted.filter(|(name, _)| proposals().any(|it| it.branch == **name));
        let mut tips = Vec::new();
        for (name, branch) in wanted {
            tips.push(async { Ok((name.clone(), self.load(snapshot, branch.tip).await?)) });
        }
        let older = snapshot.head().keys.older.filter(|_| proposals().any(|it| it.key.is_some()));
        let (tips, older_keys) = tokio::try_join!(try_join_all(tips), self.keys(snapshot, older))?;
        Ok(Context { tips: tips.into_iter().collect(), older_keys })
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
    /// Reports a failure only if the ticket can never land.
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
