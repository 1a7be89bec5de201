//! The garbage collector. It raises the watermark and the floor in the head, marks what is still
//! reachable, and sweeps the rest.

use std::time::Duration;

use bytes::Bytes;
use hashlake_connector::{Entry, ErrorKind};
use hashlake_protocol::head::{Bounds, Head};
use hashlake_protocol::manifest::MANIFESTS;
use hashlake_protocol::pack::{OBJECTS, Stored};

use crate::cut::Cut;
use crate::env::since_epoch;
use crate::queue::{LEASES, Note, WAITING};
use crate::reach::Reach;
use crate::retention::{is_condemned, stamp_of};
use crate::spares::{Spare, surplus};
use crate::ticket::Action;
use crate::{Error, Result, Snapshot, Timeline};

/// The most attempts at a run. One restarts when another collector deletes what it was reading.
const ATTEMPTS: u32 = 8;

/// The options of a garbage collection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Collection {
    grace: Duration,
    keep: Option<Duration>,
    dry_run: bool,
}

impl Default for Collection {
    /// A grace period of one day, and all history kept.
    fn default() -> Self {
        Self { grace: Duration::from_secs(86_400), keep: None, dry_run: false }
    }
}

impl Collection {
    /// Sets the grace period: the longest that a read or write is expected to take. A slower one
    /// fails cleanly, or uploads its objects again.
    pub fn grace(self, grace: Duration) -> Self {
        Self { grace, ..self }
    }

    /// Deletes the history that is older than both `keep` and the grace period. Tagged commits and
    /// the tips of branches stay.
    pub fn keep(self, keep: Duration) -> Self {
        Self { keep: Some(keep), ..self }
    }

    /// Counts what would be deleted, and deletes nothing.
    pub fn dry_run(self, dry_run: bool) -> Self {
        Self { dry_run, ..self }
    }
}

/// What a garbage collection deleted, or in a dry run would delete.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Collected {
    /// The number of objects deleted.
    pub deleted_objects: u64,
    /// Their total size in bytes.
    pub deleted_bytes: u64,
    /// The number of objects that stay: those in use, and those within the grace period.
    pub kept_objects: u64,
    /// Their total size in bytes.
    pub kept_bytes: u64,
}

/// The head with the collector's new bounds, and all that is reachable from it.
struct Plan {
    head: Head,
    reach: Reach,
    cut: Option<Cut>,
    ancestry: Option<(Stored, Bytes)>,
}

impl Timeline {
    /// Deletes what no kept commit needs. It is safe beside writers, readers and other collectors.
    pub async fn collect(&self, collection: Collection) -> Result<Collected> {
        let mut attempts = 1;
        loop {
            match self.collect_once(collection).await {
                Err(Error::Expired(_)) if attempts < ATTEMPTS => attempts += 1,
                outcome => return outcome,
            }
        }
    }

    async fn collect_once(&self, collection: Collection) -> Result<Collected> {
        // List before reading the head, so that every listed object belongs to the store whose head
        // is read, even if the store is deleted and created again.
        let list = async |folder| Ok::<_, Error>(self.connector.list(folder).await?);
        let (mut listed, manifests, waiting, leases, spares) = tokio::try_join!(
            list(OBJECTS),
            list(MANIFESTS),
            list(WAITING),
            list(LEASES),
            self.spares()
        )?;
        listed.extend(manifests);
        listed.retain(|entry| stamp_of(&entry.key).is_some());
        let before = self.refresh().await?;
        self.check_newest(&before, spares.last().map(|it| it.0))?;

        // A writer with an old snapshot stamps new objects below the watermark, so an object must
        // also be older than the grace period.
        let cutoff = self.env().ago(collection.grace);
        let is_old = |entry: &Entry| {
            collection.grace.is_zero() || since_epoch(entry.last_modified) <= cutoff
        };
        let is_doomed = |entry: &Entry, plan: &Plan| {
            is_old(entry)
                && is_condemned(&entry.key, &plan.head, |key| plan.reach.keys.contains_key(key))
        };
        let mut plan =
            self.plan(&before, self.wanted_bounds(&before, collection, &listed).await?).await?;

        // Raising the watermark makes writers in flight upload again, so do it only if that frees
        // something.
        let frees = listed.iter().any(|entry| is_doomed(entry, &plan));
        if frees && plan.head.bounds != before.bounds() && !collection.dry_run {
            let (now, wanted) = (self.env().now(), plan.head.bounds);
            let live =
                self.notes(LEASES).await.into_iter().flatten().filter(|it| it.is_live_lease(now));
            let watermark = live
                .map(|lease| lease.sequence)
                .fold(wanted.watermark, u64::min)
                .max(before.bounds().watermark);
            if watermark < wanted.watermark {
                // A lease lowered the bounds, so more is kept than the first plan marked.
                plan = self
                    .plan(&before, Bounds { watermark, floor: wanted.floor.min(watermark) })
                    .await?;
            }
            let after = self.raise(&before, &plan, &spares).await?;
            plan.head = after.head().clone();
            self.mark(&mut plan.reach, &after, after.head()).await?;
        }

        let (mut doomed, kept): (Vec<_>, Vec<_>) =
            listed.into_iter().partition(|entry| is_doomed(entry, &plan));
        let now = self.env().now();
        let is_spent = |entry: &Entry| {
            Note::parse(WAITING, &entry.key).is_some_and(|it| !it.is_waiting(before.head(), now))
                || Note::parse(LEASES, &entry.key).is_some_and(|lease| !lease.is_live_lease(now))
        };
        doomed.extend(waiting.into_iter().chain(leases).filter(is_spent));
        doomed.extend(surplus(&spares).filter(|it| is_old(it)).cloned());
        if !collection.dry_run {
            self.connector.delete(Vec::from_iter(doomed.iter().map(|entry| &entry.key))).await?;
        }
        let tally = |all: &[Entry]| (all.len() as u64, all.iter().map(|entry| entry.size).sum());
        let ((deleted_objects, deleted_bytes), (kept_objects, kept_bytes)) =
            (tally(&doomed), tally(&kept));
        Ok(Collected { deleted_objects, deleted_bytes, kept_objects, kept_bytes })
    }

    async fn plan(&self, snapshot: &Snapshot, bounds: Bounds) -> Result<Plan> {
        let (mut head, mut reach) = (snapshot.head().clone(), Reach::default());
        let (mut cut, mut ancestry) = (None, None);
        if bounds.floor > head.bounds.floor {
            let (planned, object) = self.cut(snapshot, bounds.floor).await?;
            planned.apply(&mut head, snapshot.tip().last_merge, bounds.floor);
            (cut, ancestry) = (Some(planned), object);
        }
        head.bounds = bounds;
        self.mark(&mut reach, snapshot, &head).await?;
        Ok(Plan { head, reach, cut, ancestry })
    }

    /// Commits a plan's bounds to the head. No object may be deleted before that except spare
    /// heads, so on a full disk those are deleted to make room.
    async fn raise(
        &self,
        before: &Snapshot,
        plan: &Plan,
        spares: &[(Spare, Entry)],
    ) -> Result<Snapshot> {
        let land = async || {
            if let Some((stored, bytes)) = &plan.ancestry {
                self.put_object(&stored.key(), bytes.clone()).await?;
            }
            self.perform(Some(before), Action::Collect(plan.head.bounds, plan.cut.clone())).await
        };
        let is_full =
            |it: &Result<_>| matches!(it, Err(Error::Store(it)) if it.kind() == ErrorKind::Full);
        let mut landed = land().await;
        if is_full(&landed) {
            let older = spares.iter().filter(|(spare, _)| spare.address != before.address());
            let older = older.filter(|(spare, _)| spare.after < before.sequence());
            self.connector.delete(Vec::from_iter(older.map(|(_, entry)| &entry.key))).await?;
            landed = land().await;
        }
        landed
    }

    /// The mark phase. An unreadable object might refer to any other, so it stops the collector.
    pub(crate) async fn mark(
        &self,
        reach: &mut Reach,
        snapshot: &Snapshot,
        head: &Head,
    ) -> Result<()> {
        reach.walk(self, snapshot, head).await?;
        let fault = reach.faults.values().next().cloned();
        self.unless_expired(snapshot, fault.map_or(Ok(()), Err)).await
    }

    /// Turns the grace period and `keep` into bounds. Any bounds would be safe, so a wrong clock
    /// cannot break a commit.
    async fn wanted_bounds(
        &self,
        snapshot: &Snapshot,
        Collection { grace, keep, .. }: Collection,
        listed: &[Entry],
    ) -> Result<Bounds> {
        // Raising the bounds is a write, after which `copy` would refuse to update this copy.
        if snapshot.head().copy_of.is_some() && keep.is_none() {
            return Ok(snapshot.bounds());
        }
        let (current, cutoff) = (snapshot.sequence(), self.env().ago(grace));
        let mut watermark = self.sequence_before(snapshot, grace).await?;
        // In an idle store the current sequence is old too, unless someone is uploading under it.
        let is_fresh = |entry: &Entry| {
            stamp_of(&entry.key) == Some(snapshot.stamp())
                && since_epoch(entry.last_modified) > cutoff
        };
        if watermark == current && (grace.is_zero() || !listed.iter().any(is_fresh)) {
            watermark += 1;
        }
        let floor = match keep {
            Some(keep) => self.sequence_before(snapshot, keep.max(grace)).await?,
            None => 0,
        };
        let old = snapshot.bounds();
        Ok(Bounds {
            watermark: watermark.max(old.watermark),
            floor: floor.min(watermark).max(old.floor),
        })
    }

    /// A sequence that the store had reached `age` ago.
    async fn sequence_before(&self, snapshot: &Snapshot, age: Duration) -> Result<u64> {
        let cutoff = self.env().ago(age);
        if age.is_zero() || snapshot.head().time <= cutoff {
            return Ok(snapshot.sequence());
        }
        let mut sequence = 0;
        for tip in snapshot.branches().map(|(_, tip)| tip).collect::<Vec<_>>() {
            let then = self.search(snapshot, tip, |link| link.time > cutoff).await?;
            sequence = sequence.max(then.map_or(0, |view| view.id.number()));
        }
        Ok(sequence)
    }
}
