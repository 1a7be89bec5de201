//! Checks that each call's reported outcome agrees with what landed, and in what order.

use hashlake::{CommitId, Written};

use super::{Cause, Model};
use crate::bucket_log::{HeadState, Number};
use crate::client_log::{Call, CallId, Intent, Outcome, Write};
use crate::report::{Checked, require};
use crate::swarm::Feature;

/// The features that may keep a writer from seeing the commit queue, or its true order.
const QUEUE_HAZARDS: [Feature; 4] =
    [Feature::Failures, Feature::StaleListings, Feature::NoListing, Feature::Skew];

impl Model<'_> {
    pub(super) fn check_call(&self, id: CallId, call: &Call) -> Checked {
        let landings = self.landings_of(id);
        require!(landings.len() <= 1, "landed-twice", "it landed as {landings:?}");
        let landed = landings.first().map(|commit| self.bucket_log.commits[commit].id);
        if let Some(commit) = landed {
            let tips = self.bucket_log.tips(call.branch, &call.period());
            // A branch's last commit never shows as its tip if the same group commit deletes the
            // branch.
            let is_there = tips.iter().any(|tip| tip.commit == commit.number())
                || self.bucket_log.was_gone(call.branch, &call.period());
            require!(is_there, "wrong-answer", "{commit} landed on another branch, or too late");
        }
        match (&call.intent, &call.outcome) {
            (_, Outcome::Failed(error)) => {
                let is_true = landed.is_none() || call.outcome.is_unknown();
                require!(is_true, "failed-but-landed", "it landed as {landed:?}: {error}");
                self.check_error(call, error)
            }
            (Intent::Write(_), Outcome::Crashed(_)) => self.check_dead_write(id, call),
            (Intent::Write(write), Outcome::Wrote(written)) => {
                self.check_written(call, write, written, landed)
            }
            (Intent::Merge(merge), Outcome::Merged(merged)) => {
                let told = merged.commit;
                require!(told == landed, "wrong-answer", "it landed as {landed:?}, not {told:?}");
                if landed.is_none() { self.check_idle_merge(call, merge, merged) } else { Ok(()) }
            }
            (Intent::Revert(target), Outcome::Reverted(commit)) => {
                let landed = self.bucket_log.commits.get(&commit.number());
                let cause = landed.filter(|it| it.id == *commit).map(|it| self.cause(it));
                let is_it = matches!(cause, Some(Cause::Revert(to)) if to == target.number());
                require!(is_it, "wrong-answer", "{commit} is no revert to {target}");
                Ok(())
            }
            (Intent::Rename(rename), Outcome::Renamed(commit)) => {
                self.check_renamed(call, *rename, *commit)
            }
            (Intent::Name { name, at }, Outcome::Done) => self.check_name(call, name, *at),
            _ => Ok(()),
        }
    }

    fn check_written(
        &self,
        call: &Call,
        write: &Write,
        written: &Written,
        landed: Option<CommitId>,
    ) -> Checked {
        let Written { commit, repeated, .. } = *written;
        if landed.is_some() {
            let is_true = landed == Some(commit) && !repeated;
            require!(is_true, "wrong-answer", "it landed as {landed:?}, not as {written:?}");
            return Ok(());
        }
        if repeated {
            return self.check_repeat(commit, call, write);
        }
        let tips = self.bucket_log.tips(call.branch, &call.period());
        let is_idle = tips.iter().any(|tip| self.is_idle(tip.commit, call, write));
        require!(is_idle, "lost-write", "it was acknowledged, and never landed");

        let has_all = |commit| write.datasets().iter().all(|it| self.state(commit, *it).is_some());
        let must_commit =
            write.key.is_some() && write.has_filter() && tips.iter().all(|it| has_all(it.commit));
        require!(!must_commit, "key-not-recorded", "a keyed filter made no commit");
        Ok(())
    }

    /// A dead process's queued write may yet land, but not on top of a write that began later.
    fn check_dead_write(&self, id: CallId, call: &Call) -> Checked {
        let (Outcome::Crashed(died), Some(queued), &[commit]) =
            (&call.outcome, self.bucket_log.queued.get(&id), self.landings_of(id))
        else {
            return Ok(());
        };
        if self.swarm.has_any(&QUEUE_HAZARDS) {
            return Ok(());
        }
        for earlier in self.bucket_log.line(commit).skip(1) {
            let is_later = matches!(self.cause(earlier), Cause::Write(other, _)
                if other.began > *died.max(queued));
            require!(!is_later, "dead-write-overtook", "it landed on top of {}", earlier.id);
        }
        Ok(())
    }

    fn check_name(&self, call: &Call, name: &str, at: CommitId) -> Checked {
        let starts_there = |head_state: &HeadState| {
            let start = head_state.branches.get(name).and_then(|tip| {
                let mut line = self.bucket_log.line(tip.commit).map(|landed| landed.id.number());
                line.find(|commit| *commit < tip.created)
            });
            start.or(head_state.tags.get(name).copied()) == Some(at.number())
        };
        let is_there = self.bucket_log.during(&call.period()).iter().any(starts_there);
        require!(is_there, "wrong-answer", "{name} was not made at {at}");
        Ok(())
    }

    fn landings_of(&self, id: CallId) -> &[Number] {
        self.landings.get(&id).map_or(&[], Vec::as_slice)
    }
}
