//! The three-way merge of one track between two branches.

mod rows;
mod track;

use hashlake_protocol::Id;
use hashlake_protocol::three_way::Side;
use hashlake_timeline::{MergeBase, View};
pub use track::TrackMerge;

/// A row that two branches changed to different values, or that one changed and the other deleted.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MergeConflict {
    /// The track's name.
    pub track: String,
    /// The row's id, or `None` if one branch removed the track, and the other changed it.
    pub id: Option<Id>,
}

/// The inputs of a merge that stay fixed, whatever is committed to our branch meanwhile.
pub struct Parents {
    /// The tip of the branch that is merged.
    pub theirs: View,
    /// The merge base.
    pub base: MergeBase,
    /// The side that wins a conflict. With none, ours stays and the conflict is reported.
    pub prefer: Option<Side>,
}
