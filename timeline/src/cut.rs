//! What a collector leaves behind when it raises the floor, so that merges go on as before.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use hashlake_protocol::head::{Bounds, DEFAULT_BRANCH, Head};
use hashlake_protocol::manifest::Link;
use hashlake_protocol::pack::Stored;
use serde::{Deserialize, Serialize};

use crate::reach::Reach;
use crate::{Error, Result, Snapshot, Timeline};

/// The part of a collector's ticket that goes with a new floor.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Cut {
    /// The bounds under which the bases were found, and so are still kept.
    over: Bounds,
    /// There is none for a store whose kept history is one straight line.
    ancestry: Option<Stored>,
    /// The new bases of each branch, by the sequence at which it was made.
    bases: BTreeMap<u64, Vec<Link>>,
}

impl Cut {
    /// Changes the head, unless that has moved in a way that the cut does not allow for.
    pub fn apply(&self, head: &mut Head, last_merge: u64, floor: u64) -> bool {
        let fits = head.bounds == self.over
            && (self.ancestry.is_some() || is_straight(head, last_merge, floor));
        if fits {
            head.ancestry = self.ancestry;
            for branch in head.branches.values_mut() {
                if let Some(bases) = self.bases.get(&branch.created) {
                    branch.bases.clone_from(bases);
                }
            }
        }
        fits
    }
}

/// Whether only one commit at or below `floor` is kept, so that no search can need to pass it.
fn is_straight(head: &Head, last_merge: u64, floor: u64) -> bool {
    head.branches.is_empty() && head.tags.is_empty() && last_merge <= floor
}

impl Timeline {
    /// The cut for a new floor, and the object that must be stored for it.
    pub(crate) async fn cut(
        &self,
        snapshot: &Snapshot,
        floor: u64,
    ) -> Result<(Cut, Option<(Stored, Bytes)>)> {
        let (head, over) = (snapshot.head(), snapshot.bounds());
        let mut cut = Cut { over, ancestry: None, bases: BTreeMap::new() };
        if is_straight(head, snapshot.tip().last_merge, floor) {
            return Ok((cut, None));
        }
        // A manifest that is damaged only leaves a gap, which a merge will refuse to cross.
        let mut kept = Reach::of_commits();
        kept.walk(self, snapshot, head).await?;
        if !kept.faults.is_empty() && self.expired(snapshot).await? {
            return Err(Error::Expired("another collector came first".into()));
        }
        let numbers: BTreeSet<u64> = kept.commits.keys().copied().collect();
        let oldest = numbers.range(..=over.floor).copied().collect();

        // A name may be made at any kept commit before the cut lands, so none of those is left out.
        let mut graph = self.ancestry(snapshot).await?.contracted(&oldest);
        for (&number, (_, parents)) in kept.commits.iter().filter(|it| *it.0 > over.floor) {
            graph.insert(number, parents.clone());
        }
        let tips = snapshot.branches().map(|(_, tip)| tip.number).collect();
        let among_tips = graph.contracted(&tips);
        for branch in head.branches.values() {
            let mut bases = Vec::new();
            for other in
                [&branch.origin, DEFAULT_BRANCH].into_iter().filter_map(|it| snapshot.branch(it))
            {
                match among_tips.bases(branch.tip.number, other.number) {
                    Some(best) => {
                        bases.extend(best.iter().filter_map(|it| Some(kept.commits.get(it)?.0)))
                    }
                    None => bases.extend(&branch.bases),
                }
            }
            bases.sort_unstable_by_key(|link| link.sequence);
            bases.dedup();
            cut.bases.insert(branch.created, bases);
        }
        let bytes = graph.through(floor).encode();
        let stored = *cut.ancestry.insert(Stored::plain(&bytes, snapshot.stamp()));
        Ok((cut, Some((stored, bytes))))
    }
}
