//! What the clients did and saw, checked against maps that follow the commits in order.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hashlake::CommitId;
use hashlake_protocol::manifest::Manifest;

/// Each row's value, by track and id.
pub type Rows = BTreeMap<(&'static str, i64), i64>;

/// What a commit is meant to do. Its message is its place in [`Ledger::writes`].
#[derive(Clone, Debug)]
pub enum Intent {
    Write {
        /// First deletes the rows of this track whose value is below this.
        below: Option<(&'static str, i64)>,
        /// Then sets or deletes each of these.
        rows: Vec<((&'static str, i64), Option<i64>)>,
        only_after: Option<CommitId>,
    },
    /// Merges the side branch, whose rows win.
    Merge,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Acknowledged(CommitId),
    Failed,
    Unknown,
}

/// A track's rows as a reader found them.
pub struct Sighting {
    pub commit: CommitId,
    pub track: &'static str,
    pub rows: Rows,
}

#[derive(Default)]
pub struct Ledger {
    pub writes: Vec<(Intent, Outcome)>,
    pub sightings: Vec<Sighting>,
    pub violations: Vec<String>,
}

type Commits = BTreeMap<u64, Arc<Manifest>>;

impl Ledger {
    /// Adds a violation for each way in which the clients' story differs from the bucket's.
    pub fn check(&mut self, commits: &Commits) {
        let mut landings = vec![Vec::new(); self.writes.len()];
        let mut states = BTreeMap::from([(0, Rows::new())]);
        for (&number, commit) in commits.range(1..) {
            let write = commit.message.parse::<usize>().ok();
            write.inspect(|&write| landings[write].push(commit.id));
            match self.replay(commit, write, commits, &states) {
                Ok(rows) => _ = states.insert(number, rows),
                Err(why) => return self.violations.push(format!("commit {} {why}", commit.id)),
            }
        }
        for (write, ((_, outcome), landings)) in self.writes.iter().zip(landings).enumerate() {
            let agrees = match outcome {
                Outcome::Acknowledged(commit) => landings == [*commit],
                Outcome::Failed => landings.is_empty(),
                Outcome::Unknown => landings.len() <= 1,
            };
            if !agrees {
                let times = landings.len();
                self.violations.push(format!(
                    "write {write} landed {times} times, as {landings:?}, but is {outcome:?}"
                ));
            }
        }
        for Sighting { commit, track, rows } in &self.sightings {
            let mut expected = states.get(&commit.number()).cloned();
            expected.iter_mut().for_each(|rows| rows.retain(|(home, _), _| home == track));
            if expected.as_ref() != Some(rows) {
                self.violations
                    .push(format!("at {commit} a reader saw {rows:?}, not {expected:?}"));
            }
        }
    }

    fn replay(
        &self,
        commit: &Manifest,
        write: Option<usize>,
        commits: &Commits,
        states: &BTreeMap<u64, Rows>,
    ) -> Result<Rows, &'static str> {
        let state = |number: Option<u64>| states.get(&number?);
        let parent = commit.parent().map(|link| link.number);
        let mut state_now = state(parent).ok_or("has a parent that never landed")?.clone();
        match write.map(|write| &self.writes[write].0) {
            Some(Intent::Write { below, rows, only_after }) => {
                if only_after.is_some_and(|tip| Some(tip.number()) != parent) {
                    return Err("landed against its precondition");
                }
                if let Some((track, limit)) = below {
                    state_now.retain(|(home, _), value| home != track || *value >= *limit);
                }
                rows.iter().for_each(|(row, value)| set(&mut state_now, *row, *value));
            }
            Some(Intent::Merge) => {
                let merged = commit.merged.map(|link| link.number);
                let shared = &ancestry(commits, parent) & &ancestry(commits, merged);
                let sides = state(shared.last().copied()).zip(state(merged));
                let (base, theirs) = sides.ok_or("merges nothing that landed")?;
                for row in
                    base.keys().chain(theirs.keys()).filter(|row| base.get(row) != theirs.get(row))
                {
                    set(&mut state_now, *row, theirs.get(row).copied());
                }
            }
            None => {
                let target =
                    commit.message.strip_prefix("Revert to ").and_then(|id| id.split_once('-'));
                let target = target.and_then(|(number, _)| number.parse().ok());
                state_now = state(target).ok_or("is nobody's")?.clone();
            }
        }
        Ok(state_now)
    }
}

fn set(rows: &mut Rows, row: (&'static str, i64), value: Option<i64>) {
    match value {
        Some(value) => rows.insert(row, value),
        None => rows.remove(&row),
    };
}

fn ancestry(commits: &Commits, from: Option<u64>) -> BTreeSet<u64> {
    let (mut found, mut next) = (BTreeSet::new(), Vec::from_iter(from));
    while let Some(number) = next.pop() {
        if let Some(commit) = commits.get(&number).filter(|_| found.insert(number)) {
            next.extend(commit.parent().into_iter().chain(&commit.merged).map(|link| link.number));
        }
    }
    found
}
