//! The simulated network: slow, unordered and unreliable.
//!
//! Processes interact only here. A request's fate depends on nothing but its sender, its key and
//! the time, and requests land in a fixed order, so a run replays even though the SDK uses threads.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, ThreadId};
use std::time::Duration;

use object_store::{Error, Result};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use crate::bucket::Bucket;
use crate::bucket_log::Time;
use crate::dice::Dice;
use crate::swarm::{Feature, Swarm};

/// The simulation begins in November 2023.
const EPOCH: Time = 1_700_000_000_000_000;

/// How badly the network and the bucket behave. The rates are probabilities for each request.
#[derive(Clone, Copy, Debug, Default)]
pub struct Conditions {
    /// It fails, and never lands.
    fail_before: f64,
    /// It lands, and the answer is lost.
    fail_after: f64,
    /// It fails, and lands some time after.
    land_late: f64,
    /// It, or its answer, is held up for as long as minutes.
    pause: f64,
    /// Every request takes equally long, so that processes can fall into step.
    is_even: bool,
    /// The least time between two writes of the head.
    pub swap_interval: Duration,
    /// How old an object must be to be listed.
    pub listing_lag: Duration,
}

impl Conditions {
    pub fn even() -> Self {
        Self { is_even: true, ..Self::default() }
    }

    pub fn draw(swarm: &Swarm, dice: &Dice) -> Self {
        let rate = |of| if swarm.has(of) { dice.pick(&[0.0, 0.01, 0.03, 0.1]) } else { 0.0 };
        let span = |of| if swarm.has(of) { dice.span(10) } else { Duration::ZERO };
        Self {
            fail_before: rate(Feature::Failures),
            fail_after: rate(Feature::Failures),
            land_late: rate(Feature::Failures) / 2.0,
            pause: rate(Feature::Pauses) / 3.0,
            is_even: false,
            swap_interval: span(Feature::Throttling),
            listing_lag: span(Feature::StaleListings),
        }
    }
}

type Effect = Box<dyn FnOnce(&mut World, Time) + Send>;

#[derive(Default)]
pub struct World {
    pub bucket: Bucket,
    pub conditions: Conditions,
    pub requests: u64,
    pub faults: u64,
    /// A digest of every request and when it was sent.
    pub trace: u64,
    /// The requests in flight, by landing time, then a seeded tie-break, then the order sent.
    under_way: BTreeMap<(Time, u64, u64), Effect>,
    sent: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Get,
    Put,
    List,
    Delete,
}

/// Who sends a request.
#[derive(Clone, Copy, Debug)]
pub struct Sender {
    pub seed: u64,
    /// How many times longer than usual its requests take.
    pub slowness: u32,
}

/// What the network does with one request.
struct Fate {
    lands_after: Option<Duration>,
    returns_after: Duration,
    is_answered: bool,
    faults: u64,
}

impl Fate {
    fn draw(conditions: &Conditions, slowness: u32, dice: &Dice) -> Self {
        let Conditions { fail_before, fail_after, land_late, pause, .. } = *conditions;
        let strikes = [fail_before, fail_after, land_late, pause, pause].map(|of| dice.chance(of));
        let [dropped, unanswered, late, held_there, held_back] = strikes;
        let extra = |struck, doublings| if struck { dice.span(doublings) } else { Duration::ZERO };
        let usual =
            || Duration::from_millis(5 + if conditions.is_even { 0 } else { dice.below(16) });
        let leg = |held| usual() * slowness + extra(held, 17);
        let (there, back) = (leg(held_there), leg(held_back));
        Self {
            lands_after: (!dropped).then(|| there + extra(late, 14)),
            returns_after: there + back,
            is_answered: !(dropped || unanswered || late),
            faults: strikes.into_iter().map(u64::from).sum(),
        }
    }
}

#[derive(Clone)]
pub struct Network {
    world: Arc<Mutex<World>>,
    start: Instant,
    /// The thread on which the clients run.
    home: ThreadId,
    /// See [`Swarm::has_many_packs`].
    has_many_packs: bool,
}

impl Network {
    pub fn new(bucket: Bucket, swarm: &Swarm) -> Self {
        let world = Arc::new(Mutex::new(World { bucket, ..World::default() }));
        Self {
            world,
            start: Instant::now(),
            home: thread::current().id(),
            has_many_packs: swarm.has_many_packs(),
        }
    }

    /// The true time.
    pub fn now(&self) -> Time {
        EPOCH + micros(self.start.elapsed())
    }

    /// The world, once every request that is due has landed.
    pub fn world(&self) -> MutexGuard<'_, World> {
        let now = self.now();
        let mut world = self.world.lock().unwrap_or_else(PoisonError::into_inner);
        while let Some(due) = world.under_way.first_entry().filter(|it| it.key().0 <= now) {
            let ((time, ..), landing) = due.remove_entry();
            world.requests += 1;
            landing(&mut world, time);
        }
        world
    }

    /// Once sent, a request lands whether or not its sender lives to hear the answer.
    pub async fn request<T: Send + 'static>(
        &self,
        sender: Sender,
        (verb, key): (Verb, &str),
        effect: impl FnOnce(&mut World, Time) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if self.stops_the_clock(verb, key) {
            let mut world = self.world();
            world.requests += 1;
            return effect(&mut world, self.now());
        }
        let (reply, mut answer) = oneshot::channel();
        let landing = move |world: &mut World, time| drop(reply.send(effect(world, time)));
        let fate = self.send(sender, (verb, key), Box::new(landing));
        sleep(fate.returns_after).await;
        drop(self.world());
        let answer = answer.try_recv().ok().filter(|_| fate.is_answered);
        answer.unwrap_or_else(|| Err(failure("the connection broke")))
    }

    fn send(&self, sender: Sender, (verb, key): (Verb, &str), landing: Effect) -> Fate {
        // The probe's names are the one thing that the seed does not decide.
        let name = if key.starts_with("probe/") { "probe" } else { key };
        let (now, mut world) = (self.now(), self.world());
        let (seed, time) = (sender.seed.to_le_bytes(), now.to_le_bytes());
        let dice = Dice::new(&[&seed, &time, &[verb as u8], name.as_bytes()]);
        let (tie_break, fate) =
            (dice.roll(), Fate::draw(&world.conditions, sender.slowness, &dice));
        world.trace = world.trace.wrapping_add(tie_break);
        world.faults += fate.faults;
        world.sent += 1;
        if let Some(after) = fate.lands_after {
            let order = (now + micros(after), tie_break, world.sent);
            world.under_way.insert(order, landing);
        }
        fate
    }

    /// Whether a thread may be waiting for this request. A memory's engine blocks one of its own,
    /// and tokio's paused clock stands still until that ends, so the request must take no time.
    ///
    /// An engine reads on its thread and uploads in spawned tasks. The SDK's only other tasks are
    /// those of scans, which read objects.
    ///
    /// The thread that encodes a segment of many packs waits for their uploads in the same way.
    fn stops_the_clock(&self, verb: Verb, key: &str) -> bool {
        let [is_scan, is_upload] =
            [Verb::Get, Verb::Put].map(|it| verb == it && key.starts_with("objects/"));
        is_upload && self.has_many_packs
            || thread::current().id() != self.home
            || tokio::task::try_id().is_some() && !is_scan
    }
}

/// An error that leaves the sender in doubt whether its request landed.
pub fn failure(why: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Error {
    Error::Generic { store: "simulated", source: why.into() }
}

pub fn micros(duration: Duration) -> i64 {
    duration.as_micros() as i64
}
