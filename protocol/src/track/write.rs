//! A write to a track, and the conditions under which it can land on a later state than it saw.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::shape::NULL_TYPE;
use super::{Assign, Column, Conflict, Entry, Index, Shape, Track, Version};
use crate::Lineage;

/// Segments to add after all others.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Write {
    /// The fixed parts of the track, the settings that the caller asked for, and the columns that
    /// the rows have, with the types that the track is to give them.
    pub asked: Shape,
    /// The vector columns whose index settings are cleared before `asked` is applied.
    pub resets: BTreeSet<String>,
    /// The track that the writer worked from, unless there was none.
    pub found: Option<Found>,
    /// The lineage of another branch's track that a merge unites with this one.
    pub joins: Lineage,
    /// The indexes that the segments name.
    pub indexes: Vec<Index>,
    /// The segments in order. Applying sets their spans and bases; a `base.id` comes in as a
    /// distance from the first automatic id of this change.
    pub segments: Vec<Entry>,
    /// The rows that the writer read in order to decide what to write.
    pub guard: Option<Guard>,
}

/// What a writer saw of a track, besides its rows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Found {
    /// Which track it was.
    pub lineage: Lineage,
    /// Its shape.
    pub shape: Shape,
}

/// An optimistic concurrency check: some rows must not have been written to since a version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Guard {
    /// The version that was read.
    pub version: Version,
    /// The least and greatest id of those rows. With none, they may be any.
    pub ids: Option<(i64, i64)>,
}

impl Write {
    /// A write with no rows and no guard.
    pub fn new(asked: Shape, found: Option<Found>) -> Self {
        let (resets, joins, indexes, segments) = Default::default();
        Self { asked, resets, found, joins, indexes, segments, guard: None }
    }

    pub(super) fn apply(
        &self,
        track: Option<&Track>,
        assign: &mut Assign,
    ) -> Result<Track, Conflict> {
        let is_found = |found: &Found| track.is_some_and(|it| it.lineage.is_same(&found.lineage));
        let holds = |guard: Guard| track.is_some_and(|track| guard.holds(track));
        if !(self.found.as_ref().is_none_or(is_found) && self.guard.is_none_or(holds)) {
            return Err(Conflict::Stale);
        }
        let mut track = track.cloned().unwrap_or_else(|| Track {
            shape: self.asked.fixed(),
            lineage: Lineage::new(assign.sequence),
            epoch: assign.sequence,
            renamed: 0,
            ordinal: 0,
            indexes: Vec::new(),
            segments: Vec::new(),
        });
        track.lineage = track.lineage.join(&self.joins);
        self.reshape(&mut track.shape)?;
        assign.first_id = self.first_id(assign.next_id).ok_or(Conflict::IdsExhausted)?;
        for entry in &self.segments {
            track.append(entry.clone(), assign)?;
        }
        Ok(track)
    }

    /// Applies the write's columns and settings. A concurrent change that needs knowledge of types
    /// or of the rows is `Stale`, and the writer must resolve it.
    fn reshape(&self, shape: &mut Shape) -> Result<(), Conflict> {
        let mut expected = self.found.as_ref().map_or(self.asked.fixed(), |it| it.shape.clone());
        expected.absorb(&self.asked)?;
        shape.reset_indexes(&self.resets);
        shape.absorb(&self.asked)?;
        let roles = |it: &Shape| {
            let models = it.vectors.iter().filter_map(|it| it.embedding.clone());
            (it.time.clone(), it.keywords.clone(), Vec::from_iter(models))
        };
        if !self.asked.columns.is_empty() && roles(shape) != roles(&expected) {
            return Err(Conflict::Stale);
        }
        for given in &self.asked.columns {
            let seen = expected.column(&given.name);
            match shape.columns.iter_mut().find(|it| it.name == given.name || it.id == given.id) {
                None if seen.is_none() => shape.columns.push(given.clone()),
                Some(stored) if stored == given => {}
                Some(stored)
                    if seen == Some(stored) || (seen.is_none() && stored.is_untyped(given)) =>
                {
                    *stored = given.clone();
                }
                Some(stored) if given.is_untyped(stored) => {}
                _ => return Err(Conflict::Stale),
            }
        }
        Ok(())
    }

    /// Automatic ids start above every id of a row in this write, and avoid those that it deletes.
    fn first_id(&self, next_id: i64) -> Option<i64> {
        let (automatic, explicit): (Vec<_>, Vec<_>) =
            self.segments.iter().partition(|entry| entry.base.id.is_some());
        let count: i64 = automatic.iter().map(|entry| i64::from(entry.rows)).sum();
        let mut ranges: Vec<_> =
            explicit.iter().filter_map(|it| Some((it.rows == 0, it.ids?))).collect();
        ranges.sort_unstable();
        let mut first = next_id;
        for (only_deletes, (least, most)) in ranges.into_iter().filter(|_| count > 0) {
            if most >= first && !(only_deletes && least >= first.checked_add(count)?) {
                first = most.checked_add(1)?;
            }
        }
        first.checked_add(count).map(|_| first)
    }
}

impl Column {
    /// Whether this is the same column as `other`, but has held only nulls.
    fn is_untyped(&self, other: &Self) -> bool {
        (&self.name, &self.id) == (&other.name, &other.id) && self.data_type == NULL_TYPE
    }
}

impl Track {
    fn append(&mut self, mut entry: Entry, assign: &mut Assign) -> Result<(), Conflict> {
        if let Some(distance) = entry.base.id {
            entry.base.id =
                Some(assign.first_id.checked_add(distance).ok_or(Conflict::IdsExhausted)?);
        }
        if let Some((_, most)) = entry.id_range().filter(|_| entry.rows > 0) {
            assign.next_id = assign.next_id.max(most.saturating_add(1));
        }
        self.ordinal += 1;
        (entry.span, entry.resolved) = ((self.ordinal, self.ordinal), self.ordinal);
        (entry.base.sequence, entry.base.time) = (assign.sequence, assign.time);
        self.segments.push(entry);
        Ok(())
    }
}

impl Guard {
    /// Whether the manifest alone proves that no later write has touched the guarded rows.
    pub fn holds(&self, track: &Track) -> bool {
        let Version { epoch, ordinal } = self.version;
        let is_later = |entry: &&Entry| entry.span.1 > ordinal;
        let is_apart = |entry: &Entry| {
            entry.id_range().zip(self.ids).is_some_and(|(it, ids)| it.1 < ids.0 || ids.1 < it.0)
        };
        // A merge that includes the oldest segment drops its tombstones, so a delete leaves no
        // trace.
        let has_evidence = track.segments.first().is_some_and(|oldest| !is_later(&oldest));
        track.epoch == epoch
            && (track.ordinal == ordinal
                || (has_evidence && track.segments.iter().filter(is_later).all(is_apart)))
    }
}
