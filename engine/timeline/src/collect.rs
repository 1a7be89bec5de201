//! The collector: raises the watermark and the floor, then deletes what they leave behind.

use std::time::Duration;

use bytes::Bytes;
use hashlake_connector::{Entry, ErrorKind};
use hashlake_protocol::head::{Bounds, Head};
use hashlake_protocol::manifest::MANIFESTS;
use hashlake_protocol::pack::{OBJECTS, Stored};

use crate::cut::Cut;
use crate::env::since_epoch;
use crate::queue::{HOLDS, Note, WAITING};
use crate::reach::Reach;
use crate::retention::{is_condemned, stamp_of};
use crate::spares::{Spare, surplus};
use crate::ticket::Action;
use crate::{Error, Result, Snapshot, Timeline};

/// How often a run starts again because another collector deleted what it was reading.
const ATTEMPTS: u32 = 8;

/// What to collect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Collection {
    grace: Duration,
    keep: Option<Duration>,
    dry_run: bool,
}

impl Default for Collection {
    /// A grace period of one day, and history for ever.
    fn default() -> Self {
        Self { grace: Duration::from_secs(86_400), keep: None, dry_run: false }
    }
}

impl Collection {
    /// How long a reader or writer may take. A slower one fails cleanly, or uploads again.
    pub fn grace(self, grace: Duration) -> Self {
        Self { grace, ..self }
    }

    /// Lets go of the history that is older than both this and the grace period. Tags and the tips
    /// of branches stay.
    pub fn keep(self, keep: Duration) -> Self {
        Self { keep: Some(keep), ..self }
    }

    /// Only counts what would be deleted.
    pub fn dry_run(self, dry_run: bool) -> Self {
        Self { dry_run, ..self }
    }
}

/// What a collection did, or would do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Collected {
    /// The objects deleted.
    pub deleted_objects: u64,
    /// Their size.
    pub deleted_bytes: u64,
    /// The objects that stay: those in use, and those within the grace period.
    pub kept_objects: u64,
    /// Their size.
    pub kept_bytes: u64,
}

/// The head as a collector would have it, and what that keeps.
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
        // The listings come first, so that all in them is of the store whose head is then read.
        let list = async |folder| Ok::<_, Error>(self.connector.list(folder).await?);
        let (mut listed, manifests, waiting, holds, spares) = tokio::try_join!(
            list(OBJECTS),
            list(MANIFESTS),
            list(WAITING),
            list(HOLDS),
            self.spares()
        )?;
        listed.extend(manifests);
        listed.retain(|entry| stamp_of(&entry.key).is_some());
        let before = self.refresh().await?;
        self.check_newest(&before, spares.last().map(|it| it.0))?;

        // A writer on an idle handle stamps its objects below the watermark, so age counts as well.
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

        // A new watermark costs writers an upload, so it is raised only if that frees something.
        let frees = listed.iter().any(|entry| is_doomed(entry, &plan));
        if frees && plan.head.bounds != before.bounds() && !collection.dry_run {
            let (now, wanted) = (self.env().now(), plan.head.bounds);
            let held =
                self.notes(HOLDS).await.into_iter().flatten().filter(|it| it.is_holding(now));
            let watermark = held
                .map(|hold| hold.sequence)
                .fold(wanted.watermark, u64::min)
                .max(before.bounds().watermark);
            if watermark < wanted.watermark {
                // Lower bounds keep more, which the first walk has passed by.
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
                || Note::parse(HOLDS, &entry.key).is_some_and(|hold| !hold.is_holding(now))
        };
        doomed.extend(waiting.into_iter().chain(holds).filter(is_spent));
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

    /// Lands a plan's bounds. Nothing may be deleted before that, except spare heads, so on a full
    /// disk it is they that make the room.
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

    /// An object that cannot be read may refer to any other, so it stops the collector.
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

    /// This is the only place where clocks count, and any bounds at all would be safe.
    async fn wanted_bounds(
        &self,
        snapshot: &Snapshot,
        Collection { grace, keep, .. }: Collection,
        listed: &[Entry],
    ) -> Result<Bounds> {
        // New bounds would be a write, after which a copy could no longer be brought up to date.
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
