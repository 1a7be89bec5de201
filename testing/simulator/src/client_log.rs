//! The clients' log: the calls that they made, their outcomes, and what they read.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::ops::RangeInclusive;

use hashlake::{ChangeKind, CommitId, Error, ErrorKind, Id, Merged, Prefer, Written};

use crate::Violation;
use crate::bucket_log::{Number, Time};
use crate::contents::{DatasetId, Row, Rows, Settings};

/// Identifies a call. It is also the commit message, by which the model finds the call's commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CallId(pub u64);

impl CallId {
    /// The call that some text names, anywhere in it.
    pub fn find(text: &str) -> Option<Self> {
        text.split_once("<call ")?.1.split_once('>')?.0.parse().ok().map(Self)
    }
}

impl fmt::Display for CallId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "<call {}>", self.0)
    }
}

/// One call to the SDK that may change the store. A retry is another call.
#[derive(Clone, Debug)]
pub struct Call {
    pub branch: &'static str,
    pub intent: Intent,
    /// Its handle's snapshot is at least as new as the head was at this time.
    pub fresh_at: Time,
    pub began: Time,
    /// When it returned, if it did.
    pub ended: Option<Time>,
    pub outcome: Outcome,
}

impl Call {
    /// The period in which it can have taken effect. An unknown outcome leaves the end open.
    pub fn period(&self) -> RangeInclusive<Time> {
        let is_settled = !self.outcome.is_unknown();
        self.began..=self.ended.filter(|_| is_settled).unwrap_or(Time::MAX)
    }

    /// The same period, extended back to when its handle was last fresh.
    pub fn stale_period(&self) -> RangeInclusive<Time> {
        self.fresh_at..=*self.period().end()
    }
}

#[derive(Clone, Debug)]
pub enum Intent {
    Write(Write),
    Merge(Merge),
    Revert(CommitId),
    Rename(Rename),
    /// Makes a branch or a tag.
    Name {
        name: &'static str,
        at: CommitId,
    },
    Upkeep(Upkeep, DatasetId),
}

/// A transaction.
#[derive(Clone, Debug, Default)]
pub struct Write {
    pub edits: Vec<(DatasetId, Edit)>,
    pub key: Option<String>,
    pub only_after: Option<CommitId>,
}

impl Write {
    pub fn of(edits: impl IntoIterator<Item = (DatasetId, Edit)>) -> Self {
        Self { edits: edits.into_iter().collect(), ..Self::default() }
    }

    pub fn datasets(&self) -> BTreeSet<DatasetId> {
        self.edits.iter().map(|(dataset, _)| *dataset).collect()
    }

    pub fn edits_to(&self, dataset: DatasetId) -> impl Iterator<Item = &Edit> {
        self.edits.iter().filter(move |(to, _)| *to == dataset).map(|(_, edit)| edit)
    }

    pub fn has_filter(&self) -> bool {
        self.edits.iter().any(|(_, edit)| matches!(edit, Edit::DeleteWhere { .. }))
    }
}

#[derive(Clone, Debug)]
pub enum Edit {
    /// With no ids, the store numbers the rows.
    Put {
        ids: Vec<Id>,
        rows: Vec<Row>,
        settings: Settings,
    },
    Delete(Vec<Id>),
    DeleteWhere {
        shade: i64,
    },
}

impl Edit {
    /// The ids that it names.
    pub fn ids(&self) -> &[Id] {
        match self {
            Self::Put { ids, .. } | Self::Delete(ids) => ids,
            Self::DeleteWhere { .. } => &[],
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Merge {
    pub from: &'static str,
    pub prefer: Option<Prefer>,
    pub dry_run: bool,
}

/// Renames a track, or with no new name drops it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rename {
    pub old: &'static str,
    pub new: Option<&'static str>,
}

/// Work that must change no row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Upkeep {
    Compact,
    Reindex,
    Step,
    /// A compaction or a reindexing in rounds of tasks.
    Distributed,
}

#[derive(Clone, Debug)]
pub enum Outcome {
    /// It is under way, or its future was dropped.
    Unfinished,
    /// Its process died at this time.
    Crashed(Time),
    Failed(Error),
    Wrote(Written),
    Merged(Merged),
    Reverted(CommitId),
    Renamed(CommitId),
    Done,
}

impl Outcome {
    /// Whether the caller cannot tell if it landed.
    pub fn is_unknown(&self) -> bool {
        match self {
            Self::Unfinished | Self::Crashed(_) => true,
            Self::Failed(error) => error.kind() == ErrorKind::OutcomeUnknown,
            _ => false,
        }
    }
}

/// What a reader found at one commit.
#[derive(Clone, Debug)]
pub enum Observation {
    /// The rows of a dataset that a selection picks.
    Rows(DatasetId, Selection, Rows),
    /// How many rows a selection picks.
    Count(DatasetId, Selection, u64),
    /// The first of the rows that a selection picks, in the order in which a scan gave them.
    Ordered {
        dataset: DatasetId,
        selection: Selection,
        order: Order,
        limit: Option<u64>,
        rows: Vec<(Id, Row)>,
    },
    /// The names of the tracks, in order.
    Tracks(Vec<String>),
    /// The hits of a search, best first.
    Hits(DatasetId, Search, Vec<Id>),
    /// What has changed since another commit.
    Changes { since: Number, rows: Changes },
    /// The commit's first-parent ancestors, newest first, as a log or a follower gave them.
    Ancestors(Vec<Number>),
}

pub type Changes = BTreeMap<(DatasetId, Id), (ChangeKind, Row)>;

#[derive(Clone, Debug)]
pub enum Selection {
    All,
    Shade(i64),
    Ids(Vec<Id>),
    /// The rows whose value is at least this.
    From(i64),
}

/// What a scan is sorted by.
#[derive(Clone, Copy, Debug)]
pub enum Order {
    Any,
    Value,
    ValueDescending,
    ShadeThenValueDescending,
    TitleDescending,
}

#[derive(Clone, Copy, Debug)]
pub enum Search {
    Nearest {
        to: [f32; 4],
        k: usize,
        shade: Option<i64>,
        exact: bool,
        /// Whether it searches the second vector column.
        by_image: bool,
    },
    /// For the title of this shade.
    Keyword { shade: i64 },
}

#[derive(Default)]
pub struct ClientLog {
    pub calls: BTreeMap<CallId, Call>,
    pub observations: Vec<(CommitId, Observation)>,
    /// The violations that clients detected themselves.
    pub violations: Vec<Violation>,
}
