//! What a run found.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

/// A broken rule.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Violation {
    /// The seed that replays it.
    pub seed: u64,
    /// The rule's short name. `README.md` lists them.
    pub kind: &'static str,
    /// What happened.
    pub detail: String,
}

impl Violation {
    /// The run fills in the seed when it ends.
    pub(crate) fn new(kind: &'static str, detail: impl fmt::Display) -> Self {
        Self { seed: 0, kind, detail: detail.to_string() }
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "seed {}: {}: {}", self.seed, self.kind, self.detail)
    }
}

/// Fails a check unless the condition holds.
macro_rules! require {
    ($condition:expr, $kind:expr, $($detail:tt)+) => {
        if !$condition {
            return Err($crate::Violation::new($kind, format_args!($($detail)+)));
        }
    };
}
pub(crate) use require;

pub(crate) type Checked = Result<(), Violation>;

/// What happened in one run, or in many.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    /// The first violation of each kind in each run, by seed.
    pub violations: Vec<Violation>,
    /// Commits that landed.
    pub commits: u64,
    /// The merges among them.
    pub merges: u64,
    /// Calls that ended with the outcome unknown, or were cut short.
    pub unknown: u64,
    /// Reads that were checked against the model.
    pub reads: u64,
    /// Requests that reached the bucket.
    pub requests: u64,
    /// Requests that were failed, delayed or made late.
    pub faults: u64,
    /// A digest of every request and its time.
    pub trace: u64,
    /// What happened, line by line, if the run was [narrated](crate::Setup::narrate).
    pub story: Vec<String>,
}

impl Report {
    /// The seeds that broke each rule.
    pub fn seeds_by_kind(&self) -> BTreeMap<&'static str, BTreeSet<u64>> {
        let mut kinds: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
        for violation in &self.violations {
            kinds.entry(violation.kind).or_default().insert(violation.seed);
        }
        kinds
    }

    pub(crate) fn add(mut self, other: Self) -> Self {
        self.violations.extend(other.violations);
        self.commits += other.commits;
        self.merges += other.merges;
        self.unknown += other.unknown;
        self.reads += other.reads;
        self.requests += other.requests;
        self.faults += other.faults;
        self.trace ^= other.trace;
        self.story.extend(other.story);
        self
    }
}
