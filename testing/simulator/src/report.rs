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
    /// How often the rarer changes of storage happened.
    pub coverage: Coverage,
    /// A digest of every request and its time.
    pub trace: u64,
    /// What happened, line by line, if the run was [narrated](crate::Setup::narrate).
    pub story: Vec<String>,
}

/// Counts of what a feature is meant to bring about, and no client can see.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Coverage {
    /// Packs that a segment stopped needing.
    pub freed_packs: u64,
    /// Those that a collector deleted while the head still reached their segment.
    pub collected_packs: u64,
    /// Segments that were dropped because all their rows were hidden.
    pub dropped_segments: u64,
    /// Moves of a track that is not idle into a page.
    pub paged_out: u64,
    /// Moves of one out of a page.
    pub paged_in: u64,
    /// Tracks that were dropped or renamed.
    pub renames: u64,
}

impl Coverage {
    fn add(&mut self, other: Self) {
        self.freed_packs += other.freed_packs;
        self.collected_packs += other.collected_packs;
        self.dropped_segments += other.dropped_segments;
        self.paged_out += other.paged_out;
        self.paged_in += other.paged_in;
        self.renames += other.renames;
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { freed_packs, collected_packs, dropped_segments, paged_out, paged_in, renames } =
            self;
        write!(
            f,
            "{freed_packs} packs freed, {collected_packs} collected from live segments, \
             {dropped_segments} segments dropped, {paged_out} tracks paged out, {paged_in} paged \
             in, {renames} dropped or renamed"
        )
    }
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
        self.coverage.add(other.coverage);
        self.trace ^= other.trace;
        self.story.extend(other.story);
        self
    }
}
