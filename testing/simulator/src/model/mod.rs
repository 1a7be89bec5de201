//! Checks a finished run: every commit against its parents, every call against what landed, and
//! every read against its commit.
//!
//! Each commit is checked against what its parents really held, so one fault does not hide the
//! next.

mod calls;
mod causality;
mod errors;
mod keys;
mod merge;
mod oracle;
mod reads;
mod rename;
mod write;

use std::collections::{BTreeMap, BTreeSet};

use hashlake::Id;

use self::causality::Causality;
use crate::Violation;
use crate::bucket_log::{BucketLog, Landed, Number};
use crate::client_log::{Call, CallId, ClientLog, Intent, Outcome, Rename, Upkeep, Write};
use crate::contents::{Contents, DatasetId, DatasetState, Row};
use crate::report::{Checked, require};
use crate::swarm::Swarm;

/// The most segments of a track, or layers of a memory, that writers may leave unmerged.
const MAX_PIECES: usize = 40;

struct Model<'a> {
    swarm: &'a Swarm,
    bucket_log: &'a BucketLog,
    client_log: &'a ClientLog,
    contents: &'a BTreeMap<Number, Contents>,
    causality: Causality<'a>,
    /// The commits of each call. There should be at most one.
    landings: BTreeMap<CallId, Vec<Number>>,
    /// The ids that any commit so far has written, on any branch.
    used_ids: BTreeSet<(DatasetId, Id)>,
    /// Whether upkeep may have changed a track's index settings, which takes no commit.
    was_reindexed: bool,
}

/// What made a commit.
#[derive(Clone, Copy)]
enum Cause<'a> {
    Write(&'a Call, &'a Write),
    Merge(&'a Call),
    Revert(Number),
    Rename(Rename),
    Unknown,
}

pub fn check(
    swarm: &Swarm,
    bucket_log: &BucketLog,
    client_log: &ClientLog,
    contents: &BTreeMap<Number, Contents>,
) -> Vec<Violation> {
    let reindexes = |call: &Call| {
        matches!(call.intent, Intent::Upkeep(Upkeep::Reindex | Upkeep::Distributed, _))
    };
    let mut model = Model {
        swarm,
        bucket_log,
        client_log,
        contents,
        causality: Causality::new(contents),
        landings: BTreeMap::new(),
        used_ids: BTreeSet::new(),
        was_reindexed: client_log.calls.values().any(reindexes),
    };
    let mut violations = Vec::new();
    let mut note = |checked: Checked, about: &dyn std::fmt::Display| {
        let locate = |it: Violation| Violation::new(it.kind, format!("{about}: {}", it.detail));
        violations.extend(checked.err().map(locate));
    };
    for (number, landed) in &bucket_log.commits {
        let mut parents = landed.parent.iter().chain(&landed.merged);
        if let Some(stray) = parents.find(|parent| !contents.contains_key(parent)) {
            let detail = format!("commit {number} has the parent {stray}, which never landed");
            return vec![Violation::new("stray-commit", detail)];
        }
        note(model.admit(landed), &format_args!("commit {number}"));
        note(check_pieces(landed), &format_args!("commit {number}"));
    }
    for (id, call) in &client_log.calls {
        note(model.check_call(*id, call), &format_args!("{id} on {}", call.branch));
    }
    for (commit, observation) in &client_log.observations {
        note(model.check_observation(*commit, observation), &format_args!("a read at {commit}"));
    }
    violations
}

fn check_pieces(landed: &Landed) -> Checked {
    for (dataset, storage) in &landed.datasets {
        let pieces = storage.pieces;
        require!(pieces <= MAX_PIECES, "too-many-segments", "{dataset:?} is in {pieces} pieces");
    }
    Ok(())
}

impl<'a> Model<'a> {
    /// Checks the next commit, and adds it to the history whatever the result.
    fn admit(&mut self, landed: &Landed) -> Checked {
        let number = landed.id.number();
        if let Some(call) = CallId::find(&landed.message) {
            self.landings.entry(call).or_default().push(number);
        }
        let Some(parent) = landed.parent else {
            self.causality.add_origin(number);
            return Ok(());
        };
        match (self.cause(landed), landed.merged) {
            (Cause::Write(call, write), None) => {
                self.causality.add_write(number, parent, write);
                let checked = self.check_write(number, parent, call, write);
                self.note_used_ids(number, write);
                checked.and(self.check_key_is_new(number, parent, call, write))
            }
            (Cause::Merge(call), Some(theirs)) => self.admit_merge(number, [parent, theirs], call),
            (Cause::Revert(target), None) => {
                self.causality.add_revert(number, parent, target);
                self.check_revert(number, target)
            }
            (Cause::Rename(rename), None) => self.admit_rename(number, parent, rename),
            _ => {
                self.causality.add_write(number, parent, &Write::default());
                Err(Violation::new("stray-commit", "no call asked for it"))
            }
        }
    }

    fn check_revert(&self, commit: Number, target: Number) -> Checked {
        let may_land = |call: &&Call| {
            matches!(call.intent, Intent::Revert(to) if to.number() == target)
                && (call.outcome.is_unknown() || matches!(call.outcome, Outcome::Reverted(_)))
        };
        let is_alike = |it: &&Landed| matches!(self.cause(it), Cause::Revert(to) if to == target);
        let asked = self.client_log.calls.values().filter(may_land).count();
        let landed = self.bucket_log.commits.values().filter(is_alike).count();
        require!(landed <= asked, "landed-twice", "{landed} reverts to {target} for {asked} calls");
        for dataset in self.datasets([commit, target]) {
            let [now, then] = [commit, target]
                .map(|at| self.state(at, dataset).map(|state| (&state.rows, &state.columns)));
            require!(now == then, "wrong-revert", "{dataset:?} is not as it was at {target}");
        }
        Ok(())
    }

    fn cause(&self, landed: &Landed) -> Cause<'a> {
        let call = CallId::find(&landed.message).and_then(|id| self.client_log.calls.get(&id));
        match call.map(|call| (call, &call.intent)) {
            Some((call, Intent::Write(write))) => Cause::Write(call, write),
            Some((call, Intent::Merge(_))) => Cause::Merge(call),
            _ => {
                let target = landed.message.strip_prefix("Revert to ");
                let target = target.and_then(|id| id.split_once('-')?.0.parse().ok());
                let is_earlier = |it: &Number| *it < landed.id.number();
                let target = target.filter(|it| is_earlier(it) && self.contents.contains_key(it));
                let rename = || rename::described_by(&landed.message).map(Cause::Rename);
                target.map(Cause::Revert).or_else(rename).unwrap_or(Cause::Unknown)
            }
        }
    }

    fn state(&self, commit: Number, dataset: DatasetId) -> Option<&'a DatasetState> {
        self.contents.get(&commit)?.get(&dataset).map(|state| &**state)
    }

    fn row(&self, commit: Number, dataset: DatasetId, id: &Id) -> Option<&'a Row> {
        self.state(commit, dataset)?.rows.get(id)
    }

    /// The datasets of any of these commits.
    fn datasets(&self, commits: impl IntoIterator<Item = Number>) -> BTreeSet<DatasetId> {
        commits.into_iter().flat_map(|commit| self.contents[&commit].keys().copied()).collect()
    }
}
