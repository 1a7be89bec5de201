//! The identity of a track or memory, which distinguishes it from others that have had its name.

use serde::{Deserialize, Serialize};

/// The sequences of the commits that created a track or a memory, in order.
///
/// There are several once a merge has united those that two branches each created. A revert
/// restores the lineage along with the rest, and what is removed and created again has a new one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Lineage(Vec<u64>);

impl Lineage {
    /// The lineage of something created by the commit with this sequence.
    pub fn new(sequence: u64) -> Self {
        Self(vec![sequence])
    }

    /// Whether the two are states of one track or memory.
    pub fn is_same(&self, other: &Self) -> bool {
        self.0.iter().any(|sequence| other.0.contains(sequence))
    }

    /// The sequences, in order.
    pub fn sequences(&self) -> &[u64] {
        &self.0
    }

    /// The lineage of this state when a revert or a merge puts it in place of `other`. Lineages
    /// that a merge has united stay united, or the other branch's track would seem to have been
    /// removed.
    #[must_use]
    pub fn in_place_of(&self, other: Option<&Self>) -> Self {
        self.join(other.filter(|other| other.is_same(self)).unwrap_or(self))
    }

    /// The lineage of the result of merging the two.
    #[must_use]
    pub fn join(&self, other: &Self) -> Self {
        let mut sequences = [&self.0[..], &other.0[..]].concat();
        sequences.sort_unstable();
        sequences.dedup();
        Self(sequences)
    }
}
