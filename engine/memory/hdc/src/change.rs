//! The changes that a memory's log is made of.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::item::{Id, Record};

/// Only a recall's best hits count as active together, which bounds the pairs it makes.
pub(crate) const CO_ACTIVE_HITS: usize = 64;

/// One step of the log. Every change applies to every state, so writers need not see each other.
/// Those that [carry a key](Self::has_key) take the next one of their batch.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Change {
    /// Stores an item; if its id exists, the creation time and access count stay.
    Put(Entry),
    /// Stores an item exactly as given.
    Set(Entry),
    Delete(Id),
    /// Moves an item's key, and starts its co-activation counts afresh.
    Pull(Id),
    /// Moves items to the attic, under the summary that is this change's key.
    Archive(Vec<Id>),
    Access(Accesses),
    /// Marks the end of a pass of consolidation.
    Consolidated,
    /// Replaces the history, in a snapshot.
    History(History),
}

impl Change {
    pub(crate) fn has_key(&self) -> bool {
        matches!(self, Self::Put(_) | Self::Set(_) | Self::Pull(_) | Self::Archive(_))
    }
}

/// An item without its key, and with the location of its value.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub(crate) record: Record,
    pub(crate) place: ValueLocation,
}

/// Where a value lies. Locations sort in the order in which they were written.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct ValueLocation {
    /// The batch's position in the log, which is known only when it is read.
    #[serde(skip)]
    pub(crate) batch: usize,
    pub(crate) block: usize,
    pub(crate) slot: usize,
    /// The value's size, so that bulk reads can be kept small.
    pub(crate) size: usize,
    /// The start of the value's hash, so that a merge can compare values unread.
    pub(crate) digest: u64,
}

/// Where the values are stored that an index points at: a log, or a KMF file.
pub(crate) trait Values {
    fn fetch(&self, places: &[ValueLocation]) -> Result<Vec<Bytes>>;
}

/// Recalls that a handle has gathered. Its size is bounded by the items and by the window.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Accesses {
    /// For each item hit: how often, and when last.
    pub(crate) hits: BTreeMap<Id, (u32, u64)>,
    /// The hits of each of the latest recalls, oldest first.
    pub(crate) recalls: VecDeque<Vec<Id>>,
    pub(crate) window: usize,
    pub(crate) latest: u64,
    count: u64,
}

impl Accesses {
    /// How many recalls were gathered.
    pub fn recalls(&self) -> u64 {
        self.count
    }

    pub(crate) fn note(&mut self, mut hits: Vec<Id>, now: u64, window: usize) {
        hits.iter().for_each(|id| self.count_hits(id.clone(), 1, now));
        hits.truncate(CO_ACTIVE_HITS);
        slide(&mut self.recalls, [hits], window);
        (self.window, self.latest, self.count) = (window, self.latest.max(now), self.count + 1);
    }

    pub(crate) fn extend(&mut self, later: Self) {
        later.hits.into_iter().for_each(|(id, (count, at))| self.count_hits(id, count, at));
        self.window = self.window.max(later.window);
        slide(&mut self.recalls, later.recalls, self.window);
        self.latest = self.latest.max(later.latest);
        self.count += later.count;
    }

    fn count_hits(&mut self, id: Id, count: u32, at: u64) {
        let hits = self.hits.entry(id).or_default();
        *hits = (hits.0.saturating_add(count), hits.1.max(at));
    }
}

/// What consolidation needs to know of past recalls.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct History {
    /// The hits of each recall in the co-activation window, oldest first.
    pub(crate) recalls: VecDeque<Vec<Id>>,
    /// The time of the latest recorded recall. It is consolidation's only clock.
    pub(crate) latest: Option<u64>,
    /// `latest` as of the last pass, or of the first recording.
    pub(crate) consolidated: Option<u64>,
}

pub(crate) fn slide<T>(window: &mut VecDeque<T>, later: impl IntoIterator<Item = T>, size: usize) {
    window.extend(later);
    window.drain(..window.len().saturating_sub(size));
}
