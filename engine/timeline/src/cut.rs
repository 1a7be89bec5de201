//! Cutting history: when the collector raises the floor, it records the commit graph and the merge
//! bases that later merges will need.

use std::collections::BTreeSet;

use bytes::Bytes;
use hashlake_protocol::head::{Bounds, Head};
use hashlake_protocol::manifest::Link;
use hashlake_protocol::pack::Stored;
use serde::{Deserialize, Serialize};

use crate::bases::MAX_DEPTH;
use crate::reach::Reach;
use crate::{Error, Result, Snapshot, Timeline};

/// The part of a collector's ticket that accompanies a new floor.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Cut {
    /// The bounds under which the bases were found. Under any others they may have been collected.
    over: Bounds,
    /// The commit graph at and below the new floor. A store with linear history needs none.
    ancestry: Option<Stored>,
    bases: Vec<Link>,
    /// The bases that format 1 recorded in branches, where the true base is still unknown.
    recorded: Vec<Link>,
}

impl Cut {
    /// Applies the cut, or returns false if a change to the head has made it stale.
    pub fn apply(&self, head: &mut Head, last_merge: u64, floor: u64) -> bool {
        let fits = head.bounds == self.over
            && (self.ancestry.is_some() || is_linear(head, last_merge, floor));
        if fits {
            head.ancestry = self.ancestry;
            head.bases.clone_from(&self.bases);
            for branch in head.branches.values_mut() {
                branch.base.take_if(|base| !self.recorded.contains(base));
            }
        }
        fits
    }
}

/// Whether the kept history is linear, so that no search for a merge base can go below `floor`.
fn is_linear(head: &Head, last_merge: u64, floor: u64) -> bool {
    head.branches.is_empty() && head.tags.is_empty() && last_merge <= floor
}

impl Timeline {
    /// Plans the cut for a new floor. Also returns the ancestry object to store, if it needs one.
    pub(crate) async fn cut(
        &self,
        snapshot: &Snapshot,
        floor: u64,
    ) -> Result<(Cut, Option<(Stored, Bytes)>)> {
        let (head, over) = (snapshot.head(), snapshot.bounds());
        let mut cut = Cut { over, ancestry: None, bases: Vec::new(), recorded: Vec::new() };
        if is_linear(head, snapshot.tip().last_merge, floor) {
            return Ok((cut, None));
        }
        // A damaged manifest only leaves a gap in the graph, which a merge will refuse to cross.
        let mut kept = Reach::of_commits();
        kept.walk(self, snapshot, head).await?;
        if !kept.faults.is_empty() && self.expired(snapshot).await? {
            return Err(Error::Expired("another `gc` ran at the same time".into()));
        }
        let numbers: BTreeSet<u64> = kept.commits.keys().copied().collect();
        let oldest = numbers.range(..=over.floor).copied().collect();

        // A branch or tag may be made at any kept commit before the cut lands, so include them all.
        let mut graph = self.ancestry(snapshot).await?.contracted(&oldest);
        for (&number, (_, parents)) in kept.commits.iter().filter(|it| *it.0 > over.floor) {
            graph.insert(number, parents.clone());
        }
        let tips = snapshot.branches().map(|(_, tip)| tip.number).collect();
        let among_tips = graph.contracted(&tips);
        let bases = among_tips.merge_bases_among(&tips, MAX_DEPTH).into_iter();
        cut.bases.extend(bases.filter_map(|number| Some(kept.commits.get(&number)?.0)));
        cut.recorded.extend(head.branches.values().filter_map(|branch| {
            let (base, origin) = branch.base.zip(snapshot.branch(&branch.origin))?;
            among_tips.bases(branch.tip.number, origin.number).is_none().then_some(base)
        }));
        let bytes = graph.through(floor).encode();
        let stored = *cut.ancestry.insert(Stored::plain(&bytes, snapshot.stamp()));
        Ok((cut, Some((stored, bytes))))
    }
}
