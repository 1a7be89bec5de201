//! The collector: raises the fence and the floor, then deletes what they leave behind.

use std::time::Duration;

use hashlake_connector::Entry;
use hashlake_protocol::head::Bounds;
use hashlake_protocol::manifest::MANIFESTS;
use hashlake_protocol::pack::OBJECTS;

use crate::env::since_epoch;
use crate::queue::{HOLDS, Note, WAITING};
use crate::reach::Reach;
use crate::retention::{is_condemned, stamp_of};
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
        let before = self.refresh().await?;
        let list = |folder| self.connector.list(folder);
        let (mut listed, manifests, waiting, holds) =
            tokio::try_join!(list(OBJECTS), list(MANIFESTS), list(WAITING), list(HOLDS))?;
        listed.extend(manifests);
        listed.retain(|entry| stamp_of(&entry.key).is_some());

        let mut bounds = self.wanted_bounds(&before, collection, &listed).await?;
        let mut reach = Reach::default();
        self.mark(&mut reach, &before, bounds).await?;
        let condemned = |entry: &Entry, bounds, reach: &Reach| {
            is_condemned(&entry.key, bounds, |key| reach.keys.contains(key))
        };

        // A new fence costs writers an upload, so it is raised only if that frees something.
        let frees = listed.iter().any(|entry| condemned(entry, bounds, &reach));
        if frees && bounds != before.bounds() && !collection.dry_run {
            let now = self.env().now();
            let held = self.notes(HOLDS).await.into_iter().filter(|hold| hold.is_holding(now));
            let fence = held.map(|hold| hold.sequence).fold(bounds.fence, u64::min);
            if fence < bounds.fence {
                // Lower bounds keep more, which the first walk has passed by.
                (bounds, reach) =
                    (Bounds { fence, floor: bounds.floor.min(fence) }, Reach::default());
            }
            let after = self.perform(Some(&before), Action::Collect(bounds)).await?;
            bounds = after.bounds();
            self.mark(&mut reach, &after, bounds).await?;
        }

        let (mut doomed, kept): (Vec<_>, Vec<_>) =
            listed.into_iter().partition(|entry| condemned(entry, bounds, &reach));
        let now = self.env().now();
        let is_spent = |entry: &Entry| {
            Note::parse(WAITING, &entry.key).is_some_and(|it| !it.is_waiting(before.head(), now))
                || Note::parse(HOLDS, &entry.key).is_some_and(|hold| !hold.is_holding(now))
        };
        doomed.extend(waiting.into_iter().chain(holds).filter(is_spent));
        if !collection.dry_run {
            self.connector
                .delete(doomed.iter().map(|entry| entry.key.clone()).collect::<Vec<_>>())
                .await?;
        }
        let size = |entries: &[Entry]| entries.iter().map(|entry| entry.size).sum();
        Ok(Collected {
            deleted_objects: doomed.len() as u64,
            deleted_bytes: size(&doomed),
            kept_objects: kept.len() as u64,
            kept_bytes: size(&kept),
        })
    }

    /// An object that cannot be read may refer to any other, so it stops the collector.
    async fn mark(&self, reach: &mut Reach, snapshot: &Snapshot, bounds: Bounds) -> Result<()> {
        reach.walk(self, snapshot, bounds).await?;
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
        let (current, cutoff) = (snapshot.stamp(), self.env().ago(grace));
        let mut fence = self.sequence_before(snapshot, grace).await?;
        // In an idle store the current sequence is old too, unless someone is uploading under it.
        let is_fresh = |entry: &Entry| {
            stamp_of(&entry.key) == Some(current) && since_epoch(entry.last_modified) > cutoff
        };
        if fence == current && (grace.is_zero() || !listed.iter().any(is_fresh)) {
            fence += 1;
        }
        let floor = match keep {
            Some(keep) => self.sequence_before(snapshot, keep.max(grace)).await?,
            None => 0,
        };
        let old = snapshot.bounds();
        Ok(Bounds { fence: fence.max(old.fence), floor: floor.min(fence).max(old.floor) })
    }

    /// A sequence that the store had reached `age` ago.
    async fn sequence_before(&self, snapshot: &Snapshot, age: Duration) -> Result<u64> {
        let cutoff = self.env().ago(age);
        if age.is_zero() || snapshot.head().time <= cutoff {
            return Ok(snapshot.stamp());
        }
        let mut sequence = 0;
        for tip in snapshot.branches().map(|(_, tip)| tip).collect::<Vec<_>>() {
            let then = self.search(snapshot, tip, |link| link.time > cutoff).await?;
            sequence = sequence.max(then.map_or(0, |view| view.id.number()));
        }
        Ok(sequence)
    }
}
