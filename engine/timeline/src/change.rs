//! What a commit can do to a registry.

use std::collections::{BTreeMap, BTreeSet};

use hashlake_protocol::manifest::ASSIGNED_TRACKS;
use hashlake_protocol::memory::{self, MemoryChange};
use hashlake_protocol::pack::Stored;
use hashlake_protocol::registry::{Name, Registry};
use hashlake_protocol::track::{Assign, Conflict, Found, Track, TrackChange, Version};
use serde::{Deserialize, Serialize};

use crate::pages::Pages;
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
    /// Removes a track, whatever it holds.
    Drop {
        /// The track's name.
        name: String,
    },
    /// Moves a track to a name that is free, whatever it holds.
    Rename {
        /// Its name.
        old: String,
        /// The name to give it.
        new: String,
    },
    /// Puts back the whole registry of the commit's [source](crate::Prepared::source).
    Restore(Registry),
}

/// The commit that changes are being applied in, and the ids that they have been assigned so far.
pub(crate) struct CommitState<'a> {
    pub branch: &'a str,
    pub sequence: u64,
    pub time: i64,
    /// The tracks that the commit may change. All that exist have been lifted inline.
    pub touched: &'a BTreeSet<String>,
    pub pages: &'a Pages,
    /// The counters that its changes may use.
    pub next_ids: BTreeMap<String, i64>,
    pub assigned: Vec<i64>,
    /// How many changes to tracks have been applied.
    pub track_changes: usize,
}

impl Change {
    /// The tracks that it names.
    pub(crate) fn tracks(&self) -> Vec<&str> {
        match self {
            Self::Track { name, .. } | Self::Adopt { name, .. } | Self::Drop { name } => vec![name],
            Self::Rename { old, new } => vec![old, new],
            Self::Memory(_) | Self::Restore(_) => Vec::new(),
        }
    }

    /// The objects that it adds, not counting those that it adopts from the source commit.
    pub(crate) fn stored(&self) -> Vec<&Stored> {
        match self {
            Self::Track { change, .. } => change.stored().collect(),
            Self::Memory(change) => change.stored().collect(),
            Self::Adopt { .. } | Self::Drop { .. } | Self::Rename { .. } | Self::Restore(_) => {
                Vec::new()
            }
        }
    }

    pub(crate) fn stored_mut(&mut self) -> Vec<&mut Stored> {
        match self {
            Self::Track { change, .. } => change.stored_mut().collect(),
            Self::Memory(change) => change.stored_mut().collect(),
            Self::Adopt { .. } | Self::Drop { .. } | Self::Rename { .. } | Self::Restore(_) => {
                Vec::new()
            }
        }
    }

    /// Whether it refers to objects that are safe from the collector only while the source commit
    /// is kept.
    pub(crate) fn needs_source(&self) -> bool {
        match self {
            Self::Track { .. } | Self::Drop { .. } | Self::Rename { .. } => false,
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
                state.track_changes += 1;
                if state.track_changes <= ASSIGNED_TRACKS {
                    state.assigned.push(assign.first_id);
                }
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
            Self::Drop { name } => _ = take_track(registry, name)?,
            Self::Rename { old, new } => {
                let is_taken = registry.tracks.contains_key(new);
                let track = take_track(registry, old)?;
                if is_taken {
                    let why = format!("cannot rename {old:?}: there is already a track {new:?}");
                    return Err(Error::Invalid(why));
                }
                registry.tracks.insert(new.clone(), track.renamed_at(sequence));
                // The old counter stays, since other branches and earlier commits have that track.
                let next_id = [old, new].map(|name| state.next_ids.get(name).copied().unwrap_or(0));
                state.next_ids.insert(new.clone(), next_id[0].max(next_id[1]));
            }
            Self::Restore(old) => {
                let (mut lifted, pages) = (old.clone(), state.pages);
                lifted.lift(state.touched, &pages.loaded).map_err(|page| pages.error(page))?;
                for name in state.touched {
                    restore_track(registry, &lifted, name, sequence).map_err(Error::Unsupported)?;
                }
                registry.memories = registry.memories.revert_to(&old.memories);
            }
        }
        Ok(())
    }

    fn check_supported(&self, registry: &Registry) -> hashlake_protocol::Result<()> {
        match self {
            Self::Memory(change) => registry.check_supported(&Name::Memory(change.name.clone())),
            Self::Restore(old) => registry.check_memories_comparable(old),
            _ => self.tracks().into_iter().try_for_each(|it| registry.inline_track(it).map(drop)),
        }
    }
}

fn take_track(registry: &mut Registry, name: &str) -> Result<Track> {
    let absent = || Error::NotFound(format!("there is no track {name:?}"));
    registry.tracks.remove(name).ok_or_else(absent)
}

fn restore_track(
    registry: &mut Registry,
    old: &Registry,
    name: &str,
    sequence: u64,
) -> hashlake_protocol::Result<()> {
    match (registry.inline_track(name)?, old.inline_track(name)?) {
        (current, old) if current == old => None,
        (current, Some(old)) => {
            let restored = old.restored(current, sequence);
            registry.tracks.insert(name.to_owned(), restored)
        }
        (_, None) => registry.tracks.remove(name),
    };
    Ok(())
}
