//! What a collector leaves behind when it raises the floor, so that merges go on as before.

use std::collections::BTreeSet;

use bytes::Bytes;
use hashlake_protocol::head::{Bounds, Head};
use hashlake_protocol::manifest::Link;
use hashlake_protocol::pack::Stored;
use serde::{Deserialize, Serialize};

use crate::bases::MAX_DEPTH;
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
    bases: Vec<Link>,
    /// Those of format 1's bases for which no better one is known.
    recorded: Vec<Link>,
}

impl Cut {
    /// Changes the head, unless that has moved in a way that the cut does not allow for.
    pub fn apply(&self, head: &mut Head, last_merge: u64, floor: u64) -> bool {
        let fits = head.bounds == self.over
            && (self.ancestry.is_some() || is_straight(head, last_merge, floor));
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
        let mut cut = Cut { over, ancestry: None, bases: Vec::new(), recorded: Vec::new() };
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
        let bases = among_tips.meetings(&tips, MAX_DEPTH).into_iter();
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
