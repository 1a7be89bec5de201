//! Memories as a manifest records them: stacks of immutable layers, oldest first.
//!
//! Every write adds a layer, and writers merge runs of layers as they go, so the oldest layer is a
//! snapshot and the rest are the log since. The commit path and the collector see only this module.
//! The content of a layer is up to the memory's engine, which builds on `hashlake-memory`.

mod change;
mod references;

use std::collections::BTreeMap;

use bytes::Bytes;
pub use change::{Action, Condition, MemoryChange, Occasion, Write};
pub use references::{
    OWN_STAMP, decode_references, encode_references, read_reference, write_reference,
};
use serde::{Deserialize, Serialize};

use crate::pack::{Extent, Stored};
use crate::{Checksum, Lineage, cbor};

/// Every memory of one commit, by name.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Memories {
    pub(crate) live: BTreeMap<String, Memory>,
    /// The highest event of each memory that has been removed, for its successor to go on from.
    pub(crate) spent: BTreeMap<String, u64>,
}

/// One memory, as of one commit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Memory {
    /// The name of its engine.
    pub kind: String,
    /// What tells it from another memory that had its name.
    pub lineage: Lineage,
    /// The engine's settings.
    #[serde(default, skip_serializing_if = "Bytes::is_empty")]
    pub config: Bytes,
    /// The highest event that this branch has seen. Events count from 1.
    pub events: u64,
    /// What changes with every write, and not when layers merge.
    pub state: State,
    /// Its layers, oldest first.
    pub layers: Vec<Layer>,
    /// The layers that a compaction is working on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reserved: Option<Reservation>,
}

/// A request that writers leave the oldest layers alone, so that their compaction can land.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Reservation {
    /// How many layers it covers.
    pub layers: usize,
    /// When it lapses, in microseconds since 1970.
    pub until: i64,
}

/// A digest of the writes that led to a memory's content. Equal states mean equal content.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct State(Checksum);

/// One write to a memory, or a run of them merged.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Layer {
    /// Its bundle.
    pub stored: Stored,
    /// The size of all the bundle's objects.
    pub bytes: u64,
    /// Where it lists the other bundles that it keeps alive: see [`decode_references`].
    #[serde(rename = "holds", default, skip_serializing_if = "Option::is_none")]
    pub references: Option<Extent>,
    /// What its commit assigned. A layer with none stores these values itself.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin: Option<Origin>,
}

/// What tells a layer from every other, even one with the same bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct LayerId(Checksum);

/// Values that a commit assigns. They live here so that losing a swap rewrites no layer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Origin {
    /// The event of the write that the layer numbers 0.
    #[serde(rename = "event")]
    pub first_event: u64,
    /// The commit's time, in microseconds since 1970.
    pub time: i64,
    /// The branch that was committed to.
    pub branch: String,
}

impl Memories {
    /// The memory with this name.
    pub fn get(&self, name: &str) -> Option<&Memory> {
        self.live.get(name)
    }

    /// Every memory, by ascending name.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &Memory)> {
        self.live.iter().map(|(name, memory)| (name.as_str(), memory))
    }

    /// Whether there is none.
    pub fn is_empty(&self) -> bool {
        self.live.is_empty()
    }

    /// Every layer's bundle.
    pub fn stored(&self) -> impl Iterator<Item = &Stored> {
        self.layers().map(|layer| &layer.stored)
    }

    /// Where to find the further bundles that the layers keep alive: see [`decode_references`].
    pub fn references(&self) -> impl Iterator<Item = (&Stored, Extent)> {
        self.layers().filter_map(|layer| Some((&layer.stored, layer.references?)))
    }

    /// The memories of `old`, except that no event's number will be given out again.
    pub fn revert_to(&self, old: &Self) -> Self {
        let mut reverted = self.clone();
        for name in self.live.keys().chain(old.live.keys()) {
            reverted.set(name, old.get(name).map(|old| old.restored(self.get(name))));
        }
        reverted
    }

    /// The highest event that the branch has seen under this name, even in a memory that is gone.
    pub fn events(&self, name: &str) -> u64 {
        self.get(name).map(|it| it.events).or(self.spent.get(name).copied()).unwrap_or(0)
    }

    /// Replaces or removes a memory, and never lowers the name's events.
    fn set(&mut self, name: &str, memory: Option<Memory>) {
        let events = self.events(name);
        self.live.remove(name);
        self.spent.remove(name);
        match memory {
            Some(memory) => {
                let events = events.max(memory.events);
                self.live.insert(name.to_owned(), Memory { events, ..memory });
            }
            None => self.spent.extend((events > 0).then(|| (name.to_owned(), events))),
        }
    }

    fn layers(&self) -> impl Iterator<Item = &Layer> {
        self.live.values().flat_map(|memory| &memory.layers)
    }
}

impl Memory {
    /// This state as a revert or a merge puts it in place of `ours`.
    fn restored(&self, ours: Option<&Self>) -> Self {
        let lineage = self.lineage.in_place_of(ours.map(|ours| &ours.lineage));
        Self { lineage, reserved: None, ..self.clone() }
    }

    /// How many of the oldest layers are [reserved](Reservation) at this time.
    pub fn reserved_at(&self, time: i64) -> usize {
        self.reserved.filter(|it| time < it.until).map_or(0, |it| it.layers.min(self.layers.len()))
    }
}

impl Layer {
    /// Its identity, which also keys whatever is decoded from it.
    pub fn id(&self) -> LayerId {
        LayerId(Checksum::of(&cbor::encode(self)))
    }
}
