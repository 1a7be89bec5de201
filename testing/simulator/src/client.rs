//! A client: a series of processes, any of which may crash, that perform random operations.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hashlake::{CommitId, ErrorKind, OpenOptions, Result, Store};
use hashlake_connector::Connector;
use hashlake_timeline::{Env, Timeline};
use tokio::time::sleep;

use crate::bucket_log::Time;
use crate::client_log::{Call, CallId, Intent, Observation, Outcome, Write};
use crate::dice::Dice;
use crate::endpoint::Endpoint;
use crate::network::{Sender, micros};
use crate::stage::{SETTLING, Stage};
use crate::swarm::Feature;

/// Each client numbers its calls and its values within a range of this size.
const RANGE: u64 = 1_000_000;

pub struct Client<'a> {
    pub stage: &'a Stage,
    pub number: u64,
    pub dice: Dice,
    pub may_list: bool,
    /// A keyed write whose outcome is not known, for the next process to repeat.
    pub in_doubt: RefCell<Option<(&'static str, Write)>>,
    /// The automatic id that it expects to be given next.
    pub next_id: Cell<u64>,
    /// Its clock's error, in microseconds.
    skew: i64,
    slowness: u32,
    serial: Cell<u64>,
}

pub struct Process<'a> {
    pub client: &'a Client<'a>,
    pub store: Store,
    handles: RefCell<BTreeMap<&'static str, Rc<Handle>>>,
}

/// A handle on a branch, which a process keeps for as long as it lives.
pub struct Handle {
    pub store: Store,
    pub branch: &'static str,
    /// See [`Call::fresh_at`].
    fresh_at: Cell<Time>,
}

impl<'a> Client<'a> {
    /// A client with a correct clock, a fast network and every permission.
    pub fn sound(stage: &'a Stage, number: u64) -> Self {
        Self {
            stage,
            number,
            dice: Dice::new(&[b"client", &stage.seed.to_le_bytes(), &number.to_le_bytes()]),
            may_list: true,
            in_doubt: RefCell::default(),
            next_id: Cell::default(),
            skew: 0,
            slowness: 1,
            serial: Cell::new(number * RANGE),
        }
    }

    /// A client with the clock skew, slowness and missing permissions that the run's features
    /// allow.
    pub fn draw(stage: &'a Stage, number: u64) -> Self {
        let mut client = Self::sound(stage, number);
        if stage.swarm.has(Feature::Skew) {
            let skew = client.dice.span(if client.dice.chance(0.2) { 22 } else { 10 });
            client.skew = micros(skew) * client.dice.pick(&[1, -1]);
        }
        client.may_list = !client.may(Feature::NoListing, 0.4);
        // A slow network stands in for large tracks, which would be costly to simulate.
        client.slowness = if client.may(Feature::SteadyWriter, 0.7) { 4 } else { 1 };
        client
    }

    /// True with probability `chance`, if the run has the feature.
    pub fn may(&self, feature: Feature, chance: f64) -> bool {
        self.stage.swarm.has(feature) && self.dice.chance(chance)
    }

    /// A number that no client has drawn before.
    pub fn unique(&self) -> u64 {
        self.serial.replace(self.serial.get() + 1)
    }

    pub async fn start(&'a self) -> Result<Process<'a>> {
        let (network, skew) = (self.stage.network.clone(), self.skew);
        let sender = Sender { seed: self.dice.roll(), slowness: self.slowness };
        let endpoint = Endpoint { network: network.clone(), sender, may_list: self.may_list };
        let dice = Mutex::new(Dice::new(&[&sender.seed.to_le_bytes()]));
        let random = move || dice.lock().expect("rolling does not panic").roll();
        let env = Env::new(move || network.now() + skew, random);
        let timeline = Timeline::new(Connector::over(Arc::new(endpoint)), env);
        let options = OpenOptions::new().create(true).memory(64 << 20);
        let store = options.open_timeline(timeline).await?;
        Ok(Process { client: self, store, handles: RefCell::default() })
    }

    /// Performs about this many operations, over as many processes as that takes.
    pub async fn run(&'a self, operations: u64) {
        let left = Cell::new(operations);
        let take = || left.replace(left.get().saturating_sub(1)) > 0;
        while take() {
            self.live(async {
                let process = self.start().await?;
                self.judge(process.repeat_write_in_doubt().await);
                loop {
                    sleep(self.dice.span(self.stage.pace)).await;
                    let operation = self.stage.mix.pick(&self.dice);
                    self.judge(Box::pin(process.perform(operation)).await);
                    if self.dice.chance(0.1) || !take() {
                        return Ok(());
                    }
                }
            })
            .await;
        }
    }

    /// Runs a process until it ends or crashes.
    async fn live(&self, life: impl Future<Output = Result<()>>) {
        let crashes = self.may(Feature::Crashes, 0.5);
        let first = CallId(self.serial.get());
        match cut_short(if crashes { self.dice.span(12) } else { SETTLING }, life).await {
            Some(outcome) => self.judge(outcome),
            None if crashes => {
                let mut client_log = self.stage.client_log.borrow_mut();
                let calls = client_log.calls.range_mut(first..CallId(self.serial.get()));
                for (_, call) in calls.filter(|(_, call)| call.ended.is_none()) {
                    call.outcome = Outcome::Crashed(self.stage.network.now());
                }
            }
            None => self.stage.violate("hang", "a process never ended"),
        }
    }

    /// Checks an error that no [`Call`] records, such as a reader's.
    pub fn judge(&self, outcome: Result<()>) {
        let Err(error) = outcome else { return };
        match error.kind() {
            // Branches and tags get deleted, and history gets collected.
            ErrorKind::NotFound => {}
            ErrorKind::Denied if !self.may_list => {}
            ErrorKind::Unavailable | ErrorKind::OutcomeUnknown | ErrorKind::Expired
                if !self.stage.swarm.is_calm() => {}
            ErrorKind::Corrupt => self.stage.violate("told-corrupt", error),
            kind => self.stage.violate("unexplained-error", format!("{kind:?}: {error}")),
        }
    }
}

impl Process<'_> {
    /// The process's handle on a branch, which may be far behind if the run has stale handles.
    pub async fn handle(&self, branch: &'static str) -> Result<Rc<Handle>> {
        let kept = self.handles.borrow().get(branch).cloned();
        if let Some(kept) = kept.filter(|_| self.client.may(Feature::StaleHandles, 0.9)) {
            return Ok(kept);
        }
        let fresh_at = Cell::new(self.client.stage.network.now());
        self.store.refresh().await?;
        let handle = Rc::new(Handle { store: self.store.branch(branch).await?, branch, fresh_at });
        self.handles.borrow_mut().insert(branch, handle.clone());
        Ok(handle)
    }

    /// Makes a call and records it. The model judges its outcome, errors included.
    pub async fn call(
        &self,
        handle: &Handle,
        intent: Intent,
        call: impl AsyncFnOnce(CallId) -> Result<Outcome>,
    ) -> Outcome {
        let (stage, id) = (self.client.stage, CallId(self.client.unique()));
        let (branch, fresh_at, began) = (handle.branch, handle.fresh_at.get(), stage.network.now());
        let is_write = matches!(intent, Intent::Write(_));
        let record =
            Call { branch, intent, fresh_at, began, ended: None, outcome: Outcome::Unfinished };
        stage.client_log.borrow_mut().calls.insert(id, record);

        let outcome = Box::pin(call(id)).await.unwrap_or_else(Outcome::Failed);
        if is_write && refreshes(&outcome) {
            handle.fresh_at.update(|time| time.max(began));
        }
        stage.client_log.borrow_mut().calls.entry(id).and_modify(|record| {
            (record.ended, record.outcome) = (Some(stage.network.now()), outcome.clone());
        });
        outcome
    }

    pub fn saw(&self, commit: CommitId, observation: Observation) {
        self.client.stage.client_log.borrow_mut().observations.push((commit, observation));
    }
}

/// Whether a write with this outcome must have refreshed its handle.
pub fn refreshes(outcome: &Outcome) -> bool {
    use ErrorKind::{Conflict, Expired, InvalidInput, NotFound};
    matches!(outcome, Outcome::Failed(error)
        if matches!(error.kind(), Conflict | Expired | InvalidInput | NotFound))
}

/// Cancels work that takes too long. The deadline is tested first, or the work might start a thread
/// at the last instant, which would race with the cancellation.
pub async fn cut_short<T>(after: Duration, work: impl Future<Output = T>) -> Option<T> {
    tokio::select! {
        biased;
        () = sleep(after) => None,
        done = Box::pin(work) => Some(done),
    }
}
