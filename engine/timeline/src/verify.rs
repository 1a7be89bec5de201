//! Checks every object that a store keeps against its hash.

use std::collections::HashSet;

use futures::{StreamExt, stream};
use hashlake_protocol::pack::Stored;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::reach::Reach;
use crate::{Error, Result, Snapshot, Timeline};

/// The most mebibytes being read at once. Each object counts as at least one.
const MEBIBYTES_AT_ONCE: u32 = 128;
const READS_AT_ONCE: usize = 32;
/// The most passes. Another is needed when a collector runs during one.
const PASSES: u32 = 6;

/// A limit on the bytes of the objects that are being read at once.
pub(crate) struct InFlight(Semaphore);

impl InFlight {
    pub fn new() -> Self {
        Self(Semaphore::new(MEBIBYTES_AT_ONCE as usize))
    }

    pub async fn admit(&self, size: u64) -> Option<SemaphorePermit<'_>> {
        self.0.acquire_many(size.div_ceil(1 << 20).min(MEBIBYTES_AT_ONCE.into()) as u32).await.ok()
    }
}

/// What a verification found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verified {
    /// The number of commits kept, on all branches.
    pub commits: u64,
    /// The number of objects that they need.
    pub objects: u64,
    /// The total size of those objects in bytes.
    pub bytes: u64,
    /// Every missing or damaged object. Empty for a sound store.
    pub damage: Vec<Damage>,
}

/// An object that a kept commit needs, but that is missing or damaged.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// Its key within the store.
    pub key: String,
    /// What is wrong.
    pub fault: Fault,
}

/// What is wrong with an object.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Fault {
    /// It does not exist.
    #[error("missing")]
    Missing,
    /// Its bytes are wrong, for this reason.
    #[error("damaged: {0}")]
    Damaged(String),
}

impl Timeline {
    /// Reads every object that any kept commit needs. It is safe beside writers and collectors.
    pub async fn verify(&self) -> Result<Verified> {
        self.newest().await?;
        let mut sound = HashSet::new();
        let mut earlier: Vec<Damage> = Vec::new();
        let mut passes = 0;
        loop {
            passes += 1;
            let snapshot = self.refresh().await?;
            let mut found = self.verify_once(&snapshot, &mut sound).await?;
            let is_missing = |damage: &Damage| damage.fault == Fault::Missing;
            if !found.damage.iter().any(is_missing)
                || !self.expired(&snapshot).await?
                    && self.open().await?.head().own_objects().eq(snapshot.head().own_objects())
            {
                return Ok(found);
            }
            // An object that was already missing in the last pass, and that this head still keeps,
            // is truly lost and not just collected.
            let is_certain = |damage: &Damage| !is_missing(damage) || earlier.contains(damage);
            if passes == PASSES || found.damage.iter().all(is_certain) {
                found.damage.retain(is_certain);
                return Ok(found);
            }
            earlier = found.damage;
        }
    }

    async fn verify_once(
        &self,
        snapshot: &Snapshot,
        sound: &mut HashSet<Stored>,
    ) -> Result<Verified> {
        let mut reach = Reach::default();
        reach.walk(self, snapshot, snapshot.head()).await?;
        let budget = InFlight::new();
        let unread = reach.leaves.values().filter(|leaf| !sound.contains(leaf));
        let checks: Vec<_> = unread.map(|leaf| self.check(*leaf, &budget)).collect();
        let mut checks = stream::iter(checks).buffer_unordered(READS_AT_ONCE);
        while let Some((leaf, outcome)) = checks.next().await {
            match outcome {
                Ok(()) => _ = sound.insert(leaf),
                Err(error) => reach.note_fault(error)?,
            }
        }
        let damage = reach.faults.into_iter().map(|(key, error)| match error {
            Error::Unreadable {
                cause: hashlake_protocol::Error::Malformed { why, .. }, ..
            } => Ok(Damage { key, fault: Fault::Damaged(why) }),
            Error::Missing(_) => Ok(Damage { key, fault: Fault::Missing }),
            newer => Err(newer),
        });
        Ok(Verified {
            commits: reach.commits.range(1..).count() as u64,
            objects: reach.keys.len() as u64,
            bytes: reach.bytes_read + reach.leaves.values().map(|leaf| leaf.size).sum::<u64>(),
            damage: damage.collect::<Result<_>>()?,
        })
    }

    async fn check(&self, leaf: Stored, budget: &InFlight) -> (Stored, Result<()>) {
        let _permit = budget.admit(leaf.size).await;
        (leaf, self.read_object(&leaf.key(), leaf.address).await.map(drop))
    }
}
