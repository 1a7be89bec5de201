//! What a commit can do to a memory. Any writer can apply any other's change, with no I/O and no
//! knowledge of the engine.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Layer, LayerId, Memories, Memory, Origin, Reservation, State};
use crate::pack::Stored;
use crate::track::Conflict;
use crate::{Checksum, Lineage, cbor};

/// A change to one memory, whose objects are already stored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MemoryChange {
    /// The memory's name.
    pub name: String,
    /// What happens to it.
    pub action: Action,
}

/// What happens to a memory.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase", deny_unknown_fields)]
pub enum Action {
    /// Adds a layer, creating the memory if need be.
    Write(Box<Write>),
    /// Replaces a run of layers, which must all still be there, by one that reads the same.
    Merge {
        /// The run.
        inputs: Vec<LayerId>,
        /// What replaces it.
        output: Box<Layer>,
    },
    /// Reserves the layers that there are now, until this time: see [`Reservation`].
    Reserve(i64),
    /// Takes another branch's memory whole, or removes this branch's.
    Adopt {
        /// The other branch's memory, if it has one.
        memory: Option<Box<Memory>>,
        /// The state that this branch must still have.
        over: Option<State>,
    },
}

/// A write to a memory, whose layer is already stored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Write {
    /// The name of the engine that wrote it.
    pub kind: String,
    /// The memory that the writer found. The write applies to no other of that name.
    pub found: Option<Lineage>,
    /// The memory of another branch that a merge unites with this one.
    pub joins: Lineage,
    /// The memory's settings from now on.
    pub config: Bytes,
    /// The settings that the writer found, if it changes them.
    pub old_config: Option<Bytes>,
    /// The layer, which has no origin yet.
    pub layer: Option<Layer>,
    /// Bundles that were uploaded with the layer, which references them.
    pub attached: Vec<Stored>,
    /// How many events to assign.
    pub events: u64,
    /// The highest event that the writer saw, on this branch or on one that it merges.
    pub seen: u64,
    /// Whether it replaces all layers and settings.
    pub replace: bool,
    /// The condition that the memory must meet.
    pub only_if: Option<Condition>,
}

/// What a write relied on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Condition {
    /// There is no such memory.
    Absent,
    /// Nothing has been written since this state.
    Unchanged(State),
    /// These layers are still there, and so are the bundles that they reference.
    #[serde(rename = "holding")]
    HasLayers(Vec<LayerId>),
}

/// What a commit assigns to its changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Occasion<'a> {
    /// The commit's sequence.
    pub sequence: u64,
    /// The commit's time, in microseconds since 1970.
    pub time: i64,
    /// The branch that it is made on.
    pub branch: &'a str,
}

impl Write {
    fn fits(&self, memory: Option<&Memory>) -> bool {
        let has = |id: &LayerId| memory.is_some_and(|it| it.layers.iter().any(|l| l.id() == *id));
        let is_met = match &self.only_if {
            None => true,
            Some(Condition::Absent) => memory.is_none(),
            Some(Condition::Unchanged(state)) => memory.is_some_and(|it| it.state == *state),
            Some(Condition::HasLayers(layers)) => layers.iter().all(has),
        };
        let known = |config| config == &self.config || Some(config) == self.old_config.as_ref();
        let is_found = |found: &Lineage| memory.is_some_and(|it| it.lineage.is_same(found));
        is_met
            && self.found.as_ref().is_none_or(is_found)
            && memory.is_none_or(|it| it.kind == self.kind && known(&it.config))
    }

    fn apply(&self, memory: Option<&Memory>, last: u64, occasion: Occasion<'_>) -> Option<Memory> {
        // A revert brings back a state but not its events, by which a checked write may number.
        let is_checked = matches!(self.only_if, Some(Condition::Absent | Condition::Unchanged(_)));
        if !self.fits(memory) || (is_checked && self.events > 0 && last > self.seen) {
            return None;
        }
        let before = last.max(self.seen);
        let events = before.checked_add(self.events)?;
        let origin = (self.events > 0).then(|| Origin {
            first_event: before + 1,
            time: occasion.time,
            branch: occasion.branch.to_owned(),
        });
        let layer = self.layer.clone().map(|layer| Layer { origin, ..layer });
        let kept = memory.filter(|_| !self.replace);
        let state = match (kept, &layer) {
            (Some(memory), None) if memory.config == self.config => memory.state,
            _ => {
                let step = (kept.map(|it| it.state), &self.kind, &self.config, &layer);
                State(Checksum::of(&cbor::encode(&step)))
            }
        };
        let layers = kept.into_iter().flat_map(|it| &it.layers).cloned().chain(layer).collect();
        let lineage = memory.map_or(Lineage::new(occasion.sequence), |it| it.lineage.clone());
        Some(Memory {
            kind: self.kind.clone(),
            lineage: lineage.join(&self.joins),
            config: self.config.clone(),
            events,
            state,
            layers,
            reserved: kept.and_then(|it| it.reserved),
        })
    }
}

impl MemoryChange {
    /// Every bundle that was uploaded for it.
    pub fn stored(&self) -> impl Iterator<Item = &Stored> {
        let (layer, attached) = match &self.action {
            Action::Write(write) => (write.layer.as_ref(), write.attached.as_slice()),
            Action::Merge { output, .. } => (Some(&**output), &[][..]),
            Action::Reserve(_) | Action::Adopt { .. } => (None, &[][..]),
        };
        layer.map(|layer| &layer.stored).into_iter().chain(attached)
    }

    /// The same as [`stored`](Self::stored), for giving them all one new stamp.
    pub fn stored_mut(&mut self) -> impl Iterator<Item = &mut Stored> {
        let (layer, attached) = match &mut self.action {
            Action::Write(write) => (write.layer.as_mut(), write.attached.as_mut_slice()),
            Action::Merge { output, .. } => (Some(&mut **output), &mut [][..]),
            Action::Reserve(_) | Action::Adopt { .. } => (None, &mut [][..]),
        };
        layer.map(|layer| &mut layer.stored).into_iter().chain(attached)
    }
}

impl Memories {
    /// Makes a change, and returns the memory's highest event. On a conflict nothing has changed,
    /// and the change's owner must prepare it again.
    pub fn apply(
        &mut self,
        change: &MemoryChange,
        occasion: Occasion<'_>,
    ) -> Result<u64, Conflict> {
        let (name, now) = (&change.name, self.get(&change.name));
        let next = match &change.action {
            Action::Write(write) => write.apply(now, self.events(name), occasion).map(Some),
            Action::Merge { inputs, output } => {
                now.and_then(|now| now.merged(inputs, output, occasion.time)).map(Some)
            }
            Action::Reserve(until) => now.map(|now| {
                let reserved = Some(Reservation { layers: now.layers.len(), until: *until });
                Some(Memory { reserved, ..now.clone() })
            }),
            Action::Adopt { memory, over } => (now.map(|now| now.state) == *over)
                .then(|| memory.as_deref().map(|it| it.restored(now))),
        };
        self.set(name, next.ok_or(Conflict::Stale)?);
        Ok(self.events(name))
    }
}

impl Memory {
    fn merged(&self, inputs: &[LayerId], output: &Layer, time: i64) -> Option<Self> {
        let ids: Vec<_> = self.layers.iter().map(Layer::id).collect();
        let start = ids.windows(inputs.len().max(1)).position(|run| run == inputs)?;
        let (mut merged, reserved) = (self.clone(), self.reserved_at(time));
        if (1..reserved).contains(&start) {
            return None;
        }
        merged.reserved.take_if(|_| start == 0 || reserved == 0);
        merged.layers.splice(start..start + inputs.len(), [output.clone()]);
        Some(merged)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Occasion<'_> = Occasion { sequence: 1, time: 5, branch: "main" };

    fn layer(content: &[u8]) -> Layer {
        Layer { stored: Stored::plain(content, 0), bytes: 1, references: None, origin: None }
    }

    fn change(action: Action) -> MemoryChange {
        MemoryChange { name: "m".to_owned(), action }
    }

    /// An unconditional write by a writer that saw `seen`.
    fn append(seen: &Memories, events: u64) -> Write {
        Write {
            kind: "kind".to_owned(),
            found: seen.get("m").map(|memory| memory.lineage.clone()),
            joins: Lineage::default(),
            config: Bytes::new(),
            old_config: seen.get("m").map(|memory| memory.config.clone()),
            layer: Some(layer(b"x")),
            attached: Vec::new(),
            events,
            seen: seen.events("m"),
            replace: false,
            only_if: None,
        }
    }

    fn prepared(seen: &Memories, events: u64) -> MemoryChange {
        change(Action::Write(append(seen, events).into()))
    }

    fn conditional(seen: &Memories, condition: Condition) -> MemoryChange {
        change(Action::Write(Write { only_if: Some(condition), ..append(seen, 1) }.into()))
    }

    fn configuring(seen: &Memories, config: &'static str) -> MemoryChange {
        change(Action::Write(Write { config: config.into(), ..append(seen, 1) }.into()))
    }

    fn merge_all(seen: &Memories) -> MemoryChange {
        let inputs = seen.get("m").unwrap().layers.iter().map(Layer::id).collect();
        change(Action::Merge { inputs, output: layer(b"merged").into() })
    }

    #[test]
    fn plain_writes_rebase_and_take_the_next_events() {
        let mut memories = Memories::default();
        let (first, second) = (prepared(&memories, 3), prepared(&memories, 2));
        assert_eq!(memories.apply(&first, NOW), Ok(3));
        assert_eq!(memories.apply(&second, NOW), Ok(5));
        let layers = &memories.get("m").unwrap().layers;
        assert_eq!(layers[1].origin.as_ref().unwrap().first_event, 4);
        assert_ne!(layers[0].id(), layers[1].id());
        assert_eq!(cbor::decode("memories", &cbor::encode(&memories.live)), Ok(memories.live));
        assert_eq!(cbor::decode("change", &cbor::encode(&first)), Ok(first));
    }

    #[test]
    fn a_checked_write_survives_a_merge_of_layers_but_not_a_write() {
        let mut memories = Memories::default();
        let create = conditional(&memories, Condition::Absent);
        memories.apply(&create, NOW).unwrap();
        assert_eq!(memories.apply(&create, NOW), Err(Conflict::Stale));

        let memory = memories.get("m").unwrap();
        let checked = conditional(&memories, Condition::Unchanged(memory.state));
        let borrowing = conditional(&memories, Condition::HasLayers(vec![memory.layers[0].id()]));
        assert_eq!(memories.clone().apply(&borrowing, NOW), Ok(2));
        memories.apply(&merge_all(&memories), NOW).unwrap();
        assert_eq!(memories.apply(&borrowing, NOW), Err(Conflict::Stale));
        assert_eq!(memories.apply(&checked, NOW), Ok(2));
        assert_eq!(memories.apply(&checked, NOW), Err(Conflict::Stale));
    }

    #[test]
    fn a_merge_lands_once_and_keeps_later_layers() {
        let mut memories = Memories::default();
        let write = prepared(&memories, 1);
        (0..2).for_each(|_| _ = memories.apply(&write, NOW));
        let merge = merge_all(&memories);
        memories.apply(&write, NOW).unwrap();
        assert_eq!(memories.apply(&merge, NOW), Ok(3));
        assert_eq!(memories.get("m").unwrap().layers.len(), 2);
        assert_eq!(memories.apply(&merge, NOW), Err(Conflict::Stale));
    }

    #[test]
    fn writers_must_agree_on_settings() {
        let mut memories = Memories::default();
        let [ours, theirs] = ["a", "b"].map(|it| configuring(&memories, it));
        memories.apply(&ours, NOW).unwrap();
        assert_eq!(memories.apply(&theirs, NOW), Err(Conflict::Stale));
        memories.apply(&configuring(&memories, "c"), NOW).unwrap();
        assert_eq!(memories.apply(&ours, NOW), Err(Conflict::Stale));
    }

    #[test]
    fn a_revert_gives_out_no_event_twice() {
        let mut memories = Memories::default();
        let write = prepared(&memories, 1);
        memories.apply(&write, NOW).unwrap();
        let old = memories.clone();
        memories.apply(&write, NOW).unwrap();
        assert_eq!(memories.revert_to(&old).apply(&write, NOW), Ok(3));
        assert_eq!(memories.revert_to(&Memories::default()).apply(&write, NOW), Ok(3));
    }

    #[test]
    fn a_write_does_not_reach_a_memory_that_was_made_again() {
        let mut memories = Memories::default();
        let create = prepared(&memories, 1);
        memories.apply(&create, NOW).unwrap();
        let queued = prepared(&memories, 1);
        let mut memories = memories.revert_to(&Memories::default());
        memories.apply(&create, Occasion { sequence: 3, ..NOW }).unwrap();
        assert_eq!(memories.apply(&queued, NOW), Err(Conflict::Stale));
    }

    #[test]
    fn a_reservation_keeps_other_merges_off_until_it_lapses() {
        let mut memories = Memories::default();
        let write = prepared(&memories, 1);
        (0..2).for_each(|_| _ = memories.apply(&write, NOW));
        memories.apply(&change(Action::Reserve(9)), NOW).unwrap();
        let compaction = merge_all(&memories);
        memories.apply(&write, NOW).unwrap();
        let inputs = memories.get("m").unwrap().layers[1..].iter().map(Layer::id).collect();
        let tail = change(Action::Merge { inputs, output: layer(b"tail").into() });
        assert_eq!(memories.clone().apply(&tail, Occasion { time: 9, ..NOW }), Ok(3));
        assert_eq!(memories.apply(&tail, NOW), Err(Conflict::Stale));
        assert_eq!(memories.apply(&compaction, NOW), Ok(3));
        assert_eq!(memories.get("m").unwrap().reserved, None);
    }
}
