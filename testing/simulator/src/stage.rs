//! One run: sets up a store, runs the clients, and has the model check what happened.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::Duration;

use futures::future::join_all;
use hashlake::{Collection, DEFAULT_BRANCH, Result};
use tokio::time::sleep;

use crate::audit::audit;
use crate::bucket::Bucket;
use crate::bucket_log::Time;
use crate::client::Client;
use crate::client_log::{ClientLog, Outcome};
use crate::contents::DatasetId;
use crate::dice::Dice;
use crate::network::{Conditions, Network};
use crate::operations::{BRANCHES, OperationMix};
use crate::swarm::{Feature, Swarm};
use crate::{Coverage, Report, Setup, Violation, model, story};

/// Longer than any delay, clock skew, queued ticket or lease lasts.
pub const SETTLING: Duration = Duration::from_secs(6 * 3600);
/// Enough commits to outlast every retry of an operation that a writer can starve.
const STEADY_COMMITS: usize = 300;
/// Enough rounds for a track that nobody merges to pass the bound on segments.
const LOCKSTEP_ROUNDS: usize = 50;

pub struct Stage {
    pub seed: u64,
    pub swarm: Swarm,
    pub mix: OperationMix,
    /// Clients wait up to two to this power of milliseconds between operations.
    pub pace: u64,
    pub network: Network,
    pub client_log: RefCell<ClientLog>,
    dice: Dice,
    /// When the last of the ordinary clients ended.
    ended: Cell<Time>,
}

impl Stage {
    pub fn new(seed: u64, setup: &Setup) -> Self {
        let dice = Dice::new(&[b"stage", &seed.to_le_bytes()]);
        let swarm = Swarm::draw(&dice, &setup.with);
        Self {
            seed,
            mix: OperationMix::draw(&swarm, &dice),
            pace: dice.pick(&[6, 9, 12]),
            network: Network::new(Bucket::new(setup.without), &swarm),
            client_log: RefCell::default(),
            ended: Cell::new(Time::MAX),
            swarm,
            dice,
        }
    }

    pub fn violate(&self, kind: &'static str, detail: impl Display) {
        self.client_log.borrow_mut().violations.push(Violation::new(kind, detail));
    }

    pub async fn play(&self) {
        let admin = Client::sound(self, 0);
        if let Err(error) = self.begin(&admin).await {
            return self.violate("unexplained-error", format!("before any fault: {error}"));
        }
        self.network.world().conditions = Conditions::draw(&self.swarm, &self.dice);

        let count = 2 + self.dice.below(4);
        let operations = if self.swarm.has(Feature::SteadyWriter) { 16 } else { 80 };
        let clients: Vec<_> = (0..count).map(|number| Client::draw(self, 2 + number)).collect();
        let ordinary = async {
            join_all(clients.iter().map(|client| client.run(operations / count))).await;
            self.ended.set(self.network.now());
        };
        let writer = Client::sound(self, 1);
        futures::join!(ordinary, async { writer.judge(self.write_steadily(&writer).await) });

        self.network.world().conditions = Conditions::even();
        sleep(SETTLING).await;
        if let Err(error) = self.end(&admin).await {
            self.violate("unexplained-error", format!("once the faults had stopped: {error}"));
        }
    }

    async fn begin(&self, admin: &Client<'_>) -> Result<()> {
        let process = admin.start().await?;
        process.fill().await?;
        if self.swarm.has(Feature::Branches) {
            for branch in BRANCHES.into_iter().filter(|_| self.dice.chance(0.6)) {
                process.store.refresh().await?;
                process.store.create_branch(branch).await?;
            }
        }
        Ok(())
    }

    async fn write_steadily(&self, writer: &Client<'_>) -> Result<()> {
        if self.swarm.has(Feature::SteadyWriter) {
            let process = writer.start().await?;
            let handle = process.handle(DEFAULT_BRANCH).await?;
            // A fast writer beats more kinds of operation, and a slow one outlasts more retries.
            let pause = Duration::from_millis(writer.dice.pick(&[0, 150]));
            for _ in (0..STEADY_COMMITS).take_while(|_| self.network.now() <= self.ended.get()) {
                process.write_each_track(&handle).await;
                sleep(pause).await;
            }
        }
        Ok(())
    }

    /// Once the faults stop, the store must accept a write, collect all its garbage, read
    /// correctly, and verify.
    async fn end(&self, admin: &Client<'_>) -> Result<()> {
        let process = admin.start().await?;
        let store = &process.store;
        let handle = process.handle(DEFAULT_BRANCH).await?;
        for _ in (0..LOCKSTEP_ROUNDS).filter(|_| self.swarm.has(Feature::Lockstep)) {
            process.write_each_track_at_once(&handle).await;
        }
        let before = handle.store.commit_id().await?;
        process.write_each_track(&handle).await;
        if handle.store.commit_id().await? == before {
            self.violate("unexplained-error", "once the faults had stopped, a write failed");
        }
        store.gc(Collection::default().grace(Duration::ZERO).keep(Duration::ZERO)).await?;
        let garbage = self.network.world().bucket.garbage().cloned();
        if let Some(key) = garbage {
            self.violate("garbage", format!("{key} outlived the last collection"));
        }
        for name in store.branches().await?.into_iter().chain(store.tags().await?) {
            let pinned = store.at(&name.name).await?;
            for dataset in self.datasets_of(name.commit.id.number()) {
                process.read_whole(&pinned, dataset).await?;
            }
        }
        process.verify().await
    }

    fn datasets_of(&self, commit: u64) -> Vec<DatasetId> {
        let world = self.network.world();
        let landed = world.bucket.bucket_log.commits.get(&commit);
        landed.iter().flat_map(|landed| landed.datasets.keys().copied()).collect()
    }

    pub async fn judge(&self, narrates: bool) -> Report {
        let (mut bucket, mut report) = {
            let mut world = self.network.world();
            let (requests, faults, trace) = (world.requests, world.faults, world.trace);
            (
                std::mem::take(&mut world.bucket),
                Report { requests, faults, trace, ..Report::default() },
            )
        };
        let mut client_log = self.client_log.take();
        report.violations.append(&mut bucket.violations);
        report.violations.append(&mut client_log.violations);
        // Sort, because within one instant the order of reports depends on threads.
        report.violations.sort();
        let mut contents = BTreeMap::new();
        report.violations.extend(match audit(&bucket, &mut contents).await {
            Ok(()) => model::check(&self.swarm, &bucket.bucket_log, &client_log, &contents),
            Err(violation) => vec![violation],
        });
        if narrates {
            report.story.push(format!("seed {}: {:?}", self.seed, self.swarm));
            report.story.extend(story::tell(&bucket.bucket_log, &client_log, &contents));
        }

        let commits = bucket.bucket_log.commits.values();
        report.commits = commits.clone().filter(|it| it.parent.is_some()).count() as u64;
        report.merges = commits.filter(|it| it.merged.is_some()).count() as u64;
        report.unknown =
            client_log.calls.values().filter(|it| it.outcome.is_unknown()).count() as u64;
        let renames =
            client_log.calls.values().filter(|it| matches!(it.outcome, Outcome::Renamed(_)));
        report.coverage = Coverage { renames: renames.count() as u64, ..bucket.coverage };
        report.reads = client_log.observations.len() as u64;
        report
    }
}
