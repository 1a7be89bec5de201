//! A track as a manifest records it: its shape, its indexes and its segments, oldest first.
//!
//! As in an LSM tree, **a later segment hides the rows of an earlier one that share an id with its
//! rows or its tombstones.** No other rule decides which rows are live. Each write takes the next
//! *ordinal* of its track, and a merged segment spans the ordinals of its inputs.

mod change;
mod shape;
mod vector;
mod write;

use std::collections::BTreeMap;

use bytes::Bytes;
pub use change::{Assign, Conflict, TrackChange, Version};
use serde::{Deserialize, Serialize};
pub use shape::{Column, Shape};
pub use vector::{AUTO, Embedding, Indexing, VectorShape};
pub use write::{Found, Guard, Write};

use crate::pack::Stored;
use crate::{Address, Lineage};

/// A named set of rows, as of one commit.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Track {
    /// Its schema and settings.
    pub shape: Shape,
    /// Its identity, which distinguishes it from other tracks that have had its name.
    pub lineage: Lineage,
    /// The sequence of the last commit that set its segments other than by a [`TrackChange`]: its
    /// creation, a rename, a revert or a fast-forward. Ordinals are comparable only within one
    /// epoch.
    pub epoch: u64,
    /// The sequence of the commit that last renamed it, or 0. An id and a sequence number identify
    /// a version of a row only among the states of a track that agree on this, since one commit can
    /// write the same id to several tracks.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub renamed: u64,
    /// The ordinal of its latest write.
    pub ordinal: u64,
    /// Every index that a segment names. Of a column's, the first is the one for writers to use.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub indexes: Vec<Index>,
    /// Its segments, by ascending span.
    pub segments: Vec<Entry>,
}

/// An index of a track: the SpatialIndex objects that assign rows to cells.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Index {
    /// The id of the vector column that it is for.
    pub column: String,
    /// The modality tag.
    pub modality: String,
    /// The algorithm of every index table.
    pub algorithm: String,
    /// One SpatialIndex object for each index table.
    pub tables: Vec<Stored>,
    /// The rows that it was sized for.
    pub rows: u64,
}

impl Index {
    /// The address by which segments refer to it: that of its first index table.
    pub fn address(&self) -> Option<Address> {
        self.tables.first().map(|table| table.address)
    }
}

/// What a manifest says of one segment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Entry {
    /// The segment's bundle.
    pub stored: Stored,
    /// The numbers of the packs that it no longer needs, ascending. They hold only rows that
    /// `hidden` hides, and the collector deletes them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub freed: Vec<u32>,
    /// Their size.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub freed_bytes: u64,
    /// By the id of each vector column that it has an index of, that index.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub indexes: BTreeMap<String, Address>,
    /// The ids of the columns that its rows are ordered by. With none, they are ordered by cell.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub order: Vec<String>,
    /// By column id, the type that a column was written with and the ranges of its values, as the
    /// columns crate encodes them. A reader skips a segment that they rule out.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub bounds: BTreeMap<String, (String, Bytes)>,
    /// For a segment of format 1, which does not record them: the id and the dimension of its
    /// vector column.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub format1: Option<(String, u32)>,
    /// Its rows, hidden ones included.
    pub rows: u32,
    /// The ids that it deletes from earlier segments.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub tombstones: u32,
    /// The size of all its objects, as it was written.
    pub bytes: u64,
    /// The first and last ordinal whose writes it holds. Segments of equal span are siblings,
    /// which do not hide each other; other spans never overlap.
    pub span: (u64, u64),
    /// What was assigned when it was committed.
    pub base: Base,
    /// The least and greatest integer id among its rows and tombstones, before `base.id` is added.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ids: Option<(i64, i64)>,
    /// The positions of the rows hidden by writes up to `resolved`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hidden: Option<Hidden>,
    /// The ordinal through which `hidden` is complete. Readers check later writes by id.
    pub resolved: u64,
}

/// Values that a commit assigns. They are in the manifest, so that losing a compare-and-swap
/// rewrites no pack.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(u64, i64, Option<i64>)", into = "(u64, i64, Option<i64>)")]
pub struct Base {
    /// The sequence of the rows that store none.
    pub sequence: u64,
    /// The time of the rows that store none, in microseconds since 1970.
    pub time: i64,
    /// For automatic ids, what to add to each stored id.
    pub id: Option<i64>,
}

impl From<(u64, i64, Option<i64>)> for Base {
    fn from((sequence, time, id): (u64, i64, Option<i64>)) -> Self {
        Self { sequence, time, id }
    }
}

impl From<Base> for (u64, i64, Option<i64>) {
    fn from(base: Base) -> Self {
        (base.sequence, base.time, base.id)
    }
}

/// A deletion bitmap: a cache of which rows later segments hide.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Hidden {
    /// A plain object that holds the positions as a Roaring bitmap.
    pub stored: Stored,
    /// How many there are.
    pub rows: u32,
}

impl Track {
    /// Every bundle and object that it needs, each with the numbers of its freed packs.
    pub fn bundles(&self) -> impl Iterator<Item = (&Stored, &[u32])> {
        let tables = self.indexes.iter().flat_map(|index| &index.tables);
        let bitmaps = self.segments.iter().filter_map(|it| Some(&it.hidden.as_ref()?.stored));
        let plain = tables.chain(bitmaps).map(|stored| (stored, &[][..]));
        plain.chain(self.segments.iter().map(|it| (&it.stored, &it.freed[..])))
    }

    /// This state, as restored in place of `ours` by the commit `sequence`: see [`Track::epoch`].
    pub fn restored(&self, ours: Option<&Self>, sequence: u64) -> Self {
        let lineage = self.lineage.in_place_of(ours.map(|ours| &ours.lineage));
        Self { epoch: sequence, lineage, ..self.clone() }
    }

    /// This state, as renamed by the commit `sequence`. It takes a new lineage and epoch because
    /// tracks that one commit created share both, and work that was meant for an earlier track of
    /// the new name must not land on it.
    #[must_use]
    pub fn renamed_at(self, sequence: u64) -> Self {
        Self { lineage: Lineage::new(sequence), epoch: sequence, renamed: sequence, ..self }
    }

    /// A version that changes whenever its rows do, but not when segments merge.
    pub fn version(&self) -> Version {
        Version { epoch: self.epoch, ordinal: self.ordinal }
    }

    /// The identity and shape that a write based on this state records.
    pub fn found(&self) -> Found {
        Found { lineage: self.lineage.clone(), shape: self.shape.clone() }
    }

    /// The index that a segment has of a vector column, given by its id.
    pub fn index_of(&self, entry: &Entry, column: &str) -> Option<&Index> {
        self.indexes.iter().find(|index| index.column == column && entry.uses(index))
    }

    /// The segments whose ids may hide rows of `entry` that its bitmap does not.
    pub fn unresolved<'a>(&'a self, entry: &'a Entry) -> impl Iterator<Item = (usize, &'a Entry)> {
        self.segments.iter().enumerate().filter(move |(_, later)| {
            later.span.0 > entry.span.1 && later.span.1 > entry.resolved && entry.may_share(later)
        })
    }
}

impl Entry {
    /// The entry of a new segment, as yet with no rows.
    pub fn new(stored: Stored) -> Self {
        Self {
            stored,
            freed: Vec::new(),
            freed_bytes: 0,
            indexes: BTreeMap::new(),
            order: Vec::new(),
            bounds: BTreeMap::new(),
            format1: None,
            rows: 0,
            tombstones: 0,
            bytes: 0,
            span: (0, 0),
            base: Base::default(),
            ids: None,
            hidden: None,
            resolved: 0,
        }
    }

    /// Whether this is the segment's index of the column that `index` is for.
    pub fn uses(&self, index: &Index) -> bool {
        self.indexes.get(&index.column).is_some_and(|it| Some(*it) == index.address())
    }

    /// The size of the objects that it still needs.
    pub fn kept_bytes(&self) -> u64 {
        self.bytes.saturating_sub(self.freed_bytes)
    }

    /// Its bundle and its bitmap.
    pub fn stored(&self) -> impl Iterator<Item = &Stored> {
        std::iter::once(&self.stored).chain(self.hidden.as_ref().map(|hidden| &hidden.stored))
    }

    fn stored_mut(&mut self) -> impl Iterator<Item = &mut Stored> {
        std::iter::once(&mut self.stored).chain(self.hidden.as_mut().map(|it| &mut it.stored))
    }

    /// What to add to each stored integer id.
    pub fn id_base(&self) -> i64 {
        self.base.id.unwrap_or(0)
    }

    /// The least and greatest id that it holds, if ids are integers.
    pub fn id_range(&self) -> Option<(i64, i64)> {
        let base = self.id_base();
        self.ids.map(|(least, most)| (least.wrapping_add(base), most.wrapping_add(base)))
    }

    /// Its rows, less those that its bitmap hides.
    pub fn unhidden_rows(&self) -> u32 {
        self.rows.saturating_sub(self.hidden.map_or(0, |hidden| hidden.rows))
    }

    fn may_share(&self, later: &Self) -> bool {
        match (self.id_range(), later.id_range()) {
            _ if self.rows == 0 => false,
            (Some(ours), Some(theirs)) => ours.0 <= theirs.1 && theirs.0 <= ours.1,
            _ => true,
        }
    }
}

fn is_zero<T: Default + PartialEq>(count: &T) -> bool {
    *count == T::default()
}
