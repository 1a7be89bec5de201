//! What a commit can do to a track. Any writer can apply any other's change, with no I/O.

use serde::{Deserialize, Serialize};

use super::{Entry, Index, Track, Write};
use crate::Address;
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
    Write(Box<Write>),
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
    /// Replaces one entry by others with the same live rows.
    Edit {
        /// The epoch in which the entry was read.
        epoch: u64,
        /// The entry as it was read.
        from: Box<Entry>,
        /// The segments of its span as they were read: see [`Track::siblings`].
        siblings: Vec<Address>,
        /// The indexes that the new entries name.
        indexes: Vec<Index>,
        /// The new entries, with the same span. There are none if no row or tombstone is left.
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
    /// The first automatic id of the change, which applying it sets.
    pub first_id: i64,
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
        let (indexes, segments) = self.parts();
        let tables = indexes.iter().flat_map(|index| &index.tables);
        tables.chain(segments.iter().flat_map(Entry::stored))
    }

    /// The same as [`stored`](Self::stored), for giving them new stamps.
    pub fn stored_mut(&mut self) -> impl Iterator<Item = &mut Stored> {
        let (indexes, segments) = match self {
            Self::Write(write) => (&mut write.indexes, &mut write.segments),
            Self::Merge { indexes, segments, .. } | Self::Edit { indexes, segments, .. } => {
                (indexes, segments)
            }
        };
        let tables = indexes.iter_mut().flat_map(|index| &mut index.tables);
        tables.chain(segments.iter_mut().flat_map(Entry::stored_mut))
    }

    /// The track after this change. After a conflict, discard `assign`.
    pub fn apply(&self, track: Option<&Track>, assign: &mut Assign) -> Result<Track, Conflict> {
        let in_epoch = |epoch: u64| track.filter(|it| it.epoch == epoch).ok_or(Conflict::Stale);
        let mut track = match self {
            Self::Write(write) => write.apply(track, assign)?,
            Self::Merge { epoch, span, segments, .. } => {
                in_epoch(*epoch)?.clone().with_merged(*span, segments)?
            }
            Self::Edit { epoch, from, siblings, segments, .. } => {
                in_epoch(*epoch)?.clone().with_edited(from, siblings, segments)?
            }
        };
        track.register(self.parts().0);
        Ok(track)
    }

    fn parts(&self) -> (&[Index], &[Entry]) {
        match self {
            Self::Write(write) => (&write.indexes, &write.segments),
            Self::Merge { indexes, segments, .. } | Self::Edit { indexes, segments, .. } => {
                (indexes, segments)
            }
        }
    }
}

impl From<Write> for TrackChange {
    fn from(write: Write) -> Self {
        Self::Write(Box::new(write))
    }
}

impl Track {
    /// The addresses of the segments that have this entry's span, its own among them.
    pub fn siblings(&self, entry: &Entry) -> Vec<Address> {
        let siblings = self.segments.iter().filter(|it| it.span == entry.span);
        siblings.map(|it| it.stored.address).collect()
    }

    /// Replaces the segments in `span` by a merge's output, allowing for concurrent merges. If the
    /// inputs have since been merged among themselves, no row has changed. If the last was merged
    /// with later writes, that segment stays and the output goes before it, so that it hides the
    /// output's copies of its rows. Only if the first input was merged with an earlier segment, or
    /// all with later ones, is the output stale.
    fn with_merged(mut self, span: (u64, u64), output: &[Entry]) -> Result<Self, Conflict> {
        let start = self.segments.partition_point(|entry| entry.span.1 < span.0);
        let end = self.segments.partition_point(|entry| entry.span.1 <= span.1);
        if start >= end || self.segments[start].span.0 < span.0 {
            return Err(Conflict::Stale);
        }
        let overlap = self.segments.get(end).filter(|next| next.span.0 <= span.1);
        let cut = overlap.map(|next| next.span.0 - 1);
        let output = output.iter().cloned().map(|entry| match cut {
            Some(last) => Entry { span: (span.0, last), resolved: last, ..entry },
            None => entry,
        });
        self.segments.splice(start..end, output);
        Ok(self)
    }

    /// Replaces the entry `from`. If another writer has since updated its bitmap, that is only a
    /// cache and can be replaced, unless it hides rows that an index step moved. A step always adds
    /// a sibling, which is how that is detected. Nor may an edit bring back a pack that was freed.
    fn with_edited(
        mut self,
        from: &Entry,
        siblings: &[Address],
        output: &[Entry],
    ) -> Result<Self, Conflict> {
        let has_stepped = self.siblings(from) != siblings;
        let is_it = |entry: &Entry| {
            let is_same = (entry.stored, entry.span) == (from.stored, from.span);
            entry == from || (is_same && !has_stepped && entry.freed == from.freed)
        };
        let at = self.segments.iter().position(is_it).ok_or(Conflict::Stale)?;
        self.segments.splice(at..=at, output.iter().cloned());
        Ok(self)
    }

    /// Keeps the indexes that are in use, with that of the largest segment first. Writers use the
    /// first, so two that trained at once converge on the same index.
    fn register(&mut self, indexes: &[Index]) {
        for index in indexes {
            if !self
                .indexes
                .iter()
                .any(|known| (&known.column, known.address()) == (&index.column, index.address()))
            {
                self.indexes.push(index.clone());
            }
        }
        let largest = |index: &Index| {
            let users = self.segments.iter().filter(|entry| entry.uses(index));
            users.map(Entry::unhidden_rows).max()
        };
        self.indexes.retain(|index| largest(index).is_some());
        self.indexes.sort_by_key(|index| std::cmp::Reverse(largest(index)));
    }
}
