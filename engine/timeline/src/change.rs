//! What a commit can do to a registry.

use std::collections::BTreeMap;

use hashlake_protocol::memory::{self, MemoryChange};
use hashlake_protocol::pack::Stored;
use hashlake_protocol::registry::{Name, Registry};
use hashlake_protocol::track::{Assign, Conflict, Found, Track, TrackChange, Version};
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// One part of a commit. Its objects are already stored, so any writer can apply it with no I/O.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase", deny_unknown_fields)]
pub enum Change {
    /// Changes a track, creating it if need be.
    Track {
        /// The track's name.
        name: String,
        /// The change.
        change: TrackChange,
    },
    /// Changes a memory, creating it if need be.
    Memory(MemoryChange),
    /// Puts a track of the commit's [source](crate::Prepared::source) in place, or drops one.
    Adopt {
        /// The track's name.
        name: String,
        /// The track as the source has it.
        track: Option<Box<Track>>,
        /// The state that this branch's track must still have.
        over: Option<Box<(Version, Found)>>,
    },
    /// Puts back the whole registry of the commit's [source](crate::Prepared::source).
    Restore(Registry),
}

/// The commit that changes are being applied in, and the ids that they have been assigned so far.
pub(crate) struct CommitState<'a> {
    pub branch: &'a str,
    pub sequence: u64,
    pub time: i64,
    pub next_ids: BTreeMap<String, i64>,
    pub assigned: Vec<i64>,
}

impl Change {
    /// The objects that it adds, not counting those that it adopts from the source commit.
    pub(crate) fn stored(&self) -> Vec<&Stored> {
        match self {
            Self::Track { change, .. } => change.stored().collect(),
            Self::Memory(change) => change.stored().collect(),
            Self::Adopt { .. } | Self::Restore(_) => Vec::new(),
        }
    }

    pub(crate) fn stored_mut(&mut self) -> Vec<&mut Stored> {
        match self {
            Self::Track { change, .. } => change.stored_mut().collect(),
            Self::Memory(change) => change.stored_mut().collect(),
            Self::Adopt { .. } | Self::Restore(_) => Vec::new(),
        }
    }

    /// Whether it refers to objects that are safe from the collector only while the source commit
    /// is kept.
    pub(crate) fn needs_source(&self) -> bool {
        match self {
            Self::Track { .. } => false,
            Self::Memory(change) => {
                matches!(change.action, memory::Action::Adopt { memory: Some(_), .. })
            }
            Self::Adopt { track, .. } => track.is_some(),
            Self::Restore(_) => true,
        }
    }

    /// Applies the change. An error leaves `registry` and `state` half updated, so discard them.
    pub(crate) fn apply(&self, registry: &mut Registry, state: &mut CommitState<'_>) -> Result<()> {
        let CommitState { branch, sequence, time, .. } = *state;
        self.check_supported(registry).map_err(Error::Unsupported)?;
        match self {
            Self::Track { name, change } => {
                let next_id = state.next_ids.entry(name.clone()).or_default();
                let mut assign = Assign { sequence, time, next_id: *next_id, first_id: *next_id };
                let track = change.apply(registry.tracks.get(name), &mut assign);
                let track =
                    track.map_err(|conflict| Error::Track { track: name.clone(), conflict })?;
                registry.tracks.insert(name.clone(), track);
                *next_id = assign.next_id;
                state.assigned.push(assign.first_id);
            }
            Self::Memory(change) => {
                let event =
                    registry.memories.apply(change, memory::Occasion { sequence, time, branch });
                let event = event.map_err(|_| Error::Memory(change.name.clone()))?;
                state.assigned.push(event.cast_signed());
            }
            Self::Adopt { name, track, over } => {
                let ours = registry.tracks.remove(name);
                if ours.as_ref().map(|it| (it.version(), it.found())).as_ref() != over.as_deref() {
                    return Err(Error::Track { track: name.clone(), conflict: Conflict::Stale });
                }
                if let Some(track) = track {
                    registry.tracks.insert(name.clone(), track.restored(ours.as_ref(), sequence));
                }
            }
            Self::Restore(old) => {
                let restore = |(name, old): (&String, &Track)| match registry.tracks.get(name) {
                    Some(current) if current == old => (name.clone(), current.clone()),
                    current => (name.clone(), old.restored(current, sequence)),
                };
                registry.tracks = old.tracks.iter().map(restore).collect();
                registry.memories = registry.memories.revert_to(&old.memories);
            }
        }
        Ok(())
    }

    fn check_supported(&self, registry: &Registry) -> hashlake_protocol::Result<()> {
        match self {
            Self::Track { name, .. } | Self::Adopt { name, .. } => {
                registry.check_supported(&Name::Track(name.clone()))
            }
            Self::Memory(change) => registry.check_supported(&Name::Memory(change.name.clone())),
            Self::Restore(old) => registry.check_comparable(old),
        }
    }
}
