//! What a commit can do to a track. Any writer can apply any other's change, with no I/O.

use serde::{Deserialize, Serialize};

use super::{Column, Entry, Index, Shape, Track};
use crate::pack::Stored;

/// A state of a track's rows on one branch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Version {
    /// See [`Track::epoch`].
    pub epoch: u64,
    /// See [`Track::ordinal`].
    pub ordinal: u64,
}

/// A change to one track, whose objects are already stored.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase", deny_unknown_fields)]
pub enum TrackChange {
    /// Adds segments after all others, creating the track if need be.
    Write {
        /// The track's shape as the writer would have it.
        shape: Box<Shape>,
        /// The track's columns as the writer found them.
        seen: Vec<Column>,
        /// The indexes that the segments name.
        indexes: Vec<Index>,
        /// The segments in order. Applying sets their spans and bases; a `base.id` comes in as a
        /// distance from the first automatic id of this change.
        segments: Vec<Entry>,
        /// Apply only to this version, because the writer read it to decide what to write.
        only_at: Option<Version>,
    },
    /// Replaces the segments within a span by others that hold the same live rows.
    Merge {
        /// The epoch in which the span was read.
        epoch: u64,
        /// The first and last ordinal merged.
        span: (u64, u64),
        /// The indexes that the segments name.
        indexes: Vec<Index>,
        /// The new segments, within `span`. There are none if no row or tombstone is left.
        segments: Vec<Entry>,
    },
    /// Replaces one entry, if it is exactly as it was read, by others with the same live rows.
    Edit {
        /// The epoch in which the entry was read.
        epoch: u64,
        /// The entry as it was read.
        from: Box<Entry>,
        /// The indexes that the new entries name.
        indexes: Vec<Index>,
        /// The new entries, with the same span.
        segments: Vec<Entry>,
    },
}

/// What a commit assigns to its changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Assign {
    /// The commit's sequence.
    pub sequence: u64,
    /// The commit's time, in microseconds since 1970.
    pub time: i64,
    /// The track's next automatic id, shared by all branches. Applying a change moves it on.
    pub next_id: i64,
}

/// Why a change no longer applies.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Conflict {
    /// The track's shape is not what the rows were written for.
    #[error("the track's {what} is {stored}, but these rows have {given}")]
    Shape {
        /// The part that differs.
        what: String,
        /// What the track has.
        stored: String,
        /// What the change has.
        given: String,
    },
    /// Another commit changed what this one had read.
    #[error("another commit changed the track first")]
    Stale,
    /// The counter of automatic ids has reached the largest integer.
    #[error("no automatic ids are left above the track's largest id: give the rows ids")]
    IdsExhausted,
}

impl TrackChange {
    /// Every bundle and object that it brings to the track.
    pub fn stored(&self) -> impl Iterator<Item = &Stored> {
        let (Self::Write { indexes, segments, .. }
        | Self::Merge { indexes, segments, .. }
        | Self::Edit { indexes, segments, .. }) = self;
        let tables = indexes.iter().flat_map(|index| &index.tables);
        tables.chain(segments.iter().flat_map(Entry::stored))
    }

    /// The same as [`stored`](Self::stored), for giving them new stamps.
    pub fn stored_mut(&mut self) -> impl Iterator<Item = &mut Stored> {
        let (Self::Write { indexes, segments, .. }
        | Self::Merge { indexes, segments, .. }
        | Self::Edit { indexes, segments, .. }) = self;
        let tables = indexes.iter_mut().flat_map(|index| &mut index.tables);
        tables.chain(segments.iter_mut().flat_map(Entry::stored_mut))
    }

    /// The track after this change. On a conflict, `assign` is as it was.
    pub fn apply(&self, track: Option<&Track>, assign: &mut Assign) -> Result<Track, Conflict> {
        let in_epoch = |epoch: u64| track.filter(|it| it.epoch == epoch).ok_or(Conflict::Stale);
        let (mut track, indexes) = match self {
            Self::Write { shape, seen, indexes, segments, only_at } => {
                if only_at.is_some() && *only_at != track.map(Track::version) {
                    return Err(Conflict::Stale);
                }
                let mut track = track.cloned().unwrap_or_else(|| Track {
                    shape: (**shape).clone(),
                    epoch: assign.sequence,
                    ordinal: 0,
                    indexes: Vec::new(),
                    segments: Vec::new(),
                });
                track.shape.absorb(shape, seen)?;
                track.append(segments, assign)?;
                (track, indexes)
            }
            Self::Merge { epoch, span, indexes, segments } => {
                let mut track = in_epoch(*epoch)?.clone();
                track.replace_span(*span, segments)?;
                (track, indexes)
            }
            Self::Edit { epoch, from, indexes, segments } => {
                let mut track = in_epoch(*epoch)?.clone();
                let at = track.segments.iter().position(|entry| entry == &**from);
                let at = at.ok_or(Conflict::Stale)?;
                track.segments.splice(at..=at, segments.iter().cloned());
                (track, indexes)
            }
        };
        track.register(indexes);
        Ok(track)
    }
}

impl Track {
    fn append(&mut self, segments: &[Entry], assign: &mut Assign) -> Result<(), Conflict> {
        let mut next_id = assign.next_id;
        for entry in segments {
            let mut entry = entry.clone();
            if let Some(distance) = entry.base.id {
                let base = assign.next_id.checked_add(distance);
                let most = entry.ids.map_or(0, |(_, most)| most);
                let fits = |base: &i64| base.checked_add(most).is_some_and(|id| id < i64::MAX);
                entry.base.id = Some(base.filter(fits).ok_or(Conflict::IdsExhausted)?);
            }
            if let Some((_, most)) = entry.id_range().filter(|_| entry.rows > 0) {
                next_id = next_id.max(most.saturating_add(1));
            }
            self.ordinal += 1;
            (entry.span, entry.resolved) = ((self.ordinal, self.ordinal), self.ordinal);
            (entry.base.sequence, entry.base.time) = (assign.sequence, assign.time);
            self.segments.push(entry);
        }
        assign.next_id = next_id;
        Ok(())
    }

    /// The inputs may since have been merged among themselves, which changes no row. A segment
    /// that reaches outside the span means that a wider merge came first.
    fn replace_span(&mut self, span: (u64, u64), segments: &[Entry]) -> Result<(), Conflict> {
        let start = self.segments.partition_point(|entry| entry.span.1 < span.0);
        let end = self.segments.partition_point(|entry| entry.span.0 <= span.1);
        let inputs = self.segments.get(start..end).unwrap_or_default();
        if inputs.is_empty() || inputs.iter().any(|it| it.span.0 < span.0 || it.span.1 > span.1) {
            return Err(Conflict::Stale);
        }
        self.segments.splice(start..end, segments.iter().cloned());
        Ok(())
    }

    /// Keeps the indexes in use, with that of the largest segment first. Writers follow that one,
    /// so two that trained at once end on the same index.
    fn register(&mut self, indexes: &[Index]) {
        for index in indexes {
            if !self.indexes.iter().any(|known| known.address() == index.address()) {
                self.indexes.push(index.clone());
            }
        }
        let largest = |index: &Index| {
            let users = self.segments.iter().filter(|entry| entry.index == index.address());
            users.map(Entry::unhidden_rows).max()
        };
        self.indexes.retain(|index| largest(index).is_some());
        self.indexes.sort_by_key(|index| std::cmp::Reverse(largest(index)));
    }
}
