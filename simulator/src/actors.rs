//! The clients of one run. Each lives as a series of processes, any of which may crash.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use futures::future::join_all;
use hashlake::arrow_array::cast::AsArray;
use hashlake::arrow_array::types::Int64Type;
use hashlake::arrow_array::{Int64Array, RecordBatch};
use hashlake::{
    Collection, CommitId, DEFAULT_BRANCH, ErrorKind, MergeOptions, OpenOptions, Param, Prefer,
    Result, Scan, Store, vector_column,
};
use hashlake_connector::Connector;
use hashlake_timeline::{Env, Timeline};
use tokio::time::{sleep, timeout};

use crate::Report;
use crate::model::{Intent, Ledger, Outcome, Rows, Sighting};
use crate::network::{Network, Weather};

const TRACKS: [&str; 2] = ["left", "right"];
const SIDE: &str = "side";
const TAG: &str = "tag";
/// Few ids, so that writers collide.
const IDS: u64 = 8;
/// Longer than any delay, clock error or note lasts.
const SETTLING: Duration = Duration::from_secs(6 * 3600);

pub struct Stage {
    network: Network,
    ledger: RefCell<Ledger>,
    writers_left: Cell<u64>,
    /// The side branch may since have been made again from an older commit.
    side_was_deleted: Cell<bool>,
}

/// What a client does besides writing.
#[derive(Clone, Copy)]
enum Role {
    Reader,
    Compactor,
    Collector,
    Historian,
}

impl Stage {
    pub fn new(network: Network) -> Self {
        let (ledger, writers_left, side_was_deleted) = Default::default();
        Self { network, ledger, writers_left, side_was_deleted }
    }

    pub async fn play(self) -> Report {
        let net = &self.network;
        if let Err(error) = self.begin().await {
            self.violate(format!("with no faults, the first write failed: {error}"));
        }
        let rate = || [0.0, 0.01, 0.03, 0.1][net.below(4) as usize];
        let weather = Weather {
            fail_before: rate(),
            fail_after: rate(),
            land_late: rate() / 2.0,
            pause: rate() / 3.0,
        };
        net.world().weather = weather;

        self.writers_left.set(2 + net.below(5));
        let writers = join_all((0..self.writers_left.get()).map(|_| self.writer()));
        let roles =
            [Role::Reader, Role::Compactor, Role::Collector, Role::Collector, Role::Historian];
        let roles = roles.into_iter().filter(|_| net.chance(0.7)).map(|role| self.bystander(role));
        futures::join!(writers, join_all(roles));

        net.world().weather = Weather::default();
        sleep(SETTLING).await;
        if let Err(error) = self.end().await {
            self.violate(format!("once the faults had stopped: {error}"));
        }
        let (mut world, mut ledger) = (net.world(), self.ledger.take());
        ledger.check(&world.bucket.commits);
        Report {
            violations: [std::mem::take(&mut world.bucket.violations), ledger.violations].concat(),
            commits: world.bucket.commits.len() as u64 - 1,
            unknown: ledger.writes.iter().filter(|(_, it)| *it == Outcome::Unknown).count() as u64,
            reads: ledger.sightings.len() as u64,
            requests: world.requests,
            faults: world.faults,
            trace: world
                .trace
                .finalize()
                .as_bytes()
                .first_chunk()
                .copied()
                .map_or(0, u64::from_le_bytes),
        }
    }

    async fn begin(&self) -> Result<()> {
        let rows = TRACKS.map(|track| ((track, 0), Some(0))).to_vec();
        let write = self.plan(Intent::Write { below: None, rows, only_after: None });
        self.write(&self.open(0).await?, write, false).await
    }

    /// The store must take a write, read right, verify, and give up all of its garbage.
    async fn end(&self) -> Result<()> {
        let store = self.open(0).await?;
        self.write(&store, self.plan(self.any_write(None)), false).await?;
        store.gc(Collection::default().grace(Duration::ZERO).keep(Duration::ZERO)).await?;
        let garbage = self.network.world().bucket.garbage().cloned();
        garbage.inspect(|key| self.violate(format!("{key} outlived the last collection")));
        for name in store.branches().await?.into_iter().chain(store.tags().await?) {
            for track in TRACKS {
                self.read(&store.at(&name.name).await?, track).await?;
            }
        }
        self.verify(&store).await
    }

    async fn writer(&self) {
        let (net, skew) = (&self.network, self.skew());
        // A write with an idempotency key, which the next process repeats until it knows the outcome.
        let keyed = &Cell::new(None);
        for _ in 0..2 + net.below(3) {
            let life = async {
                let mut store = self.open(skew).await?;
                if let Some(write) = keyed.get() {
                    self.write(&store, write, true).await?;
                    keyed.set(None);
                }
                if net.chance(0.25) {
                    let write = self.plan(self.any_write(None));
                    keyed.set(Some(write));
                    self.write(&store, write, true).await?;
                    keyed.set(None);
                }
                if net.chance(0.3) {
                    store = store.branch(SIDE).await.unwrap_or(store);
                }
                join_all((0..1 + net.below(3)).map(|_| self.write_some(&store))).await;
                Ok(())
            };
            self.live(life).await;
        }
        self.writers_left.update(|left| left - 1);
    }

    async fn write_some(&self, store: &Store) {
        let net = &self.network;
        for _ in 0..1 + net.below(2) {
            sleep(net.span(8)).await;
            let tip = store.commit_id().await.ok().filter(|_| net.chance(0.1));
            self.judge(self.write(store, self.plan(self.any_write(tip)), false).await);
        }
    }

    async fn bystander(&self, role: Role) {
        let (net, skew) = (&self.network, self.skew());
        let age = || if net.chance(0.6) { Duration::ZERO } else { net.span(16) };
        let mut pause = net.span(9);
        while self.writers_left.get() > 0 {
            sleep(pause).await;
            pause = pause * 3 / 2;
            let life = async {
                let store = self.open(skew).await?;
                match role {
                    Role::Reader if net.chance(0.2) => self.verify(&store).await,
                    Role::Reader => {
                        self.read(&self.any_past(&store).await?, self.any_track()).await
                    }
                    Role::Compactor => {
                        let store = if net.chance(0.4) {
                            store.branch(SIDE).await.unwrap_or(store)
                        } else {
                            store
                        };
                        store.track(self.any_track()).compact().await.map(drop)
                    }
                    Role::Collector => {
                        let collection = Collection::default().grace(age());
                        let keeps_all = net.chance(0.4);
                        store
                            .gc(if keeps_all { collection } else { collection.keep(age()) })
                            .await
                            .map(drop)
                    }
                    Role::Historian => self.make_history(&store).await,
                }
            };
            self.live(life).await;
        }
    }

    async fn make_history(&self, store: &Store) -> Result<()> {
        match self.network.below(10) {
            0 => {
                self.side_was_deleted.set(true);
                store.delete_branch(SIDE).await
            }
            1 => store.delete_tag(TAG).await,
            2 | 3 => self.any_past(store).await?.create_tag(TAG).await.map(drop),
            4 => store.revert(self.any_past(store).await?.commit_id().await?).await.map(drop),
            _ if store.branch(SIDE).await.is_err() => {
                self.any_past(store).await?.create_branch(SIDE).await.map(drop)
            }
            _ => {
                let write = self.plan(Intent::Merge);
                let options = MergeOptions::new().prefer(Prefer::Theirs).message(write.to_string());
                self.ledger.borrow_mut().writes[write].1 = Outcome::Unknown;
                let merged = store.merge(SIDE, &options).await.map(|merged| merged.commit);
                self.record(write, Outcome::Failed, &merged);
                merged.map(drop)
            }
        }
    }

    /// Runs a process until it ends or crashes.
    async fn live(&self, life: impl Future<Output = Result<()>>) {
        let lifetime = if self.network.chance(0.2) { self.network.span(12) } else { SETTLING };
        match timeout(lifetime, Box::pin(life)).await {
            Ok(outcome) => self.judge(outcome),
            Err(_) if lifetime == SETTLING => self.violate("a process hung".to_owned()),
            Err(_) => {}
        }
    }

    async fn open(&self, skew: i64) -> Result<Store> {
        let (clock, dice) = (self.network.clone(), self.network.clone());
        let env = Env::new(move || clock.now() + skew, move || dice.world().rng.u64());
        let timeline = Timeline::new(Connector::over(Arc::new(self.network.clone())), env);
        OpenOptions::new().create(true).memory(64 << 20).open_timeline(timeline).await
    }

    fn plan(&self, intent: Intent) -> usize {
        let writes = &mut self.ledger.borrow_mut().writes;
        writes.push((intent, Outcome::Failed));
        writes.len() - 1
    }

    async fn write(&self, store: &Store, write: usize, keyed: bool) -> Result<()> {
        let (intent, before) = self.ledger.borrow().writes[write].clone();
        let Intent::Write { below, rows, only_after } = intent else {
            unreachable!("it is no merge")
        };
        let mut transaction = store.transaction();
        transaction.message(write.to_string());
        if keyed {
            transaction.idempotency_key(write.to_string());
        }
        if let Some(tip) = only_after {
            transaction.if_unchanged_since(tip);
        }
        if let Some((track, limit)) = below {
            transaction.track(track).delete_where("value < ?", [Param::from(limit)]).await?;
        }
        for ((track, id), value) in rows {
            match value {
                Some(value) => transaction.track(track).upsert(row(id, value)?).await?,
                None => transaction.track(track).delete([id]).await?,
            }
        }
        self.ledger.borrow_mut().writes[write].1 = Outcome::Unknown;
        let written = transaction.commit().await.map(|written| Some(written.commit));
        self.record(write, before, &written);
        if let (Ok(Some(commit)), Ok(read)) = (&written, store.commit_id().await)
            && read < *commit
            && !(store.branch_name() == SIDE && self.side_was_deleted.get())
        {
            self.violate(format!("a handle that wrote {commit} still reads {read}"));
        }
        written.map(drop)
    }

    /// A clean failure says nothing of an earlier attempt, so it leaves things as they were `before`.
    fn record(&self, write: usize, before: Outcome, result: &Result<Option<CommitId>>) {
        self.ledger.borrow_mut().writes[write].1 = match result {
            Ok(Some(commit)) => Outcome::Acknowledged(*commit),
            Err(error) if error.kind() == ErrorKind::OutcomeUnknown => Outcome::Unknown,
            Ok(None) | Err(_) => before,
        };
    }

    async fn read(&self, store: &Store, track: &'static str) -> Result<()> {
        let mut batches = store.track(track).scan(&Scan::new().select(["id", "value"])).await?;
        let (commit, mut rows) = (store.commit_id().await?, Rows::new());
        while let Some(batch) = batches.try_next().await? {
            let [ids, values] =
                [0, 1].map(|at| batch.column(at).as_primitive::<Int64Type>().values());
            for (&id, &value) in ids.iter().zip(values) {
                if rows.insert((track, id), value).is_some() {
                    self.violate(format!("at {commit} a reader saw the id {id} twice"));
                }
            }
        }
        self.ledger.borrow_mut().sightings.push(Sighting { commit, track, rows });
        Ok(())
    }

    async fn verify(&self, store: &Store) -> Result<()> {
        let damage = store.verify().await?.damage;
        damage.first().inspect(|it| self.violate(format!("verify found {it:?}")));
        Ok(())
    }

    /// Any error may come of a fault or a race, except one that says that the store is damaged.
    fn judge(&self, outcome: Result<()>) {
        match outcome {
            Err(error) if matches!(error.kind(), ErrorKind::Corrupt | ErrorKind::Unsupported) => {
                self.violate(format!("a client was told: {error}"));
            }
            _ => {}
        }
    }

    fn violate(&self, violation: String) {
        self.ledger.borrow_mut().violations.push(violation);
    }

    fn any_write(&self, only_after: Option<CommitId>) -> Intent {
        let (net, value) = (&self.network, self.ledger.borrow().writes.len() as i64);
        let mut rows: Vec<_> = (0..1 + net.below(2))
            .map(|_| {
                ((self.any_track(), net.below(IDS) as i64), Some(value).filter(|_| net.chance(0.8)))
            })
            .collect();
        rows.dedup_by_key(|(row, _)| *row);
        let below = net.chance(0.08).then(|| (self.any_track(), value - net.below(16) as i64));
        Intent::Write { below, rows, only_after }
    }

    fn any_track(&self) -> &'static str {
        TRACKS[self.network.below(2) as usize]
    }

    /// One of the last few commits.
    async fn any_past(&self, store: &Store) -> Result<Store> {
        let (mut log, mut last) = (store.log().await?, None);
        for _ in 0..1 + self.network.below(4) {
            last = log.try_next().await?.or(last);
        }
        store.at(last.map_or(DEFAULT_BRANCH.into(), |it| hashlake::Revision::from(it.id))).await
    }

    /// How wrong a clock is, in microseconds: from a millisecond to an hour, either way.
    fn skew(&self) -> i64 {
        let skew =
            self.network.span(if self.network.chance(0.2) { 22 } else { 10 }).as_micros() as i64;
        if self.network.chance(0.5) { skew } else { -skew }
    }
}

fn row(id: i64, value: i64) -> Result<RecordBatch> {
    Ok(RecordBatch::try_from_iter([
        ("id", Arc::new(Int64Array::from(vec![id])) as _),
        ("vector", vector_column(vec![1.0, value as f32], 2)?),
        ("value", Arc::new(Int64Array::from(vec![value])) as _),
    ])?)
}
