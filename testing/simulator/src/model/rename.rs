//! Checks dropped and renamed tracks.

use hashlake::{CommitId, ErrorKind};

use super::{Cause, Model};
use crate::bucket_log::{Landed, Number};
use crate::client_log::{Call, Intent, Outcome, Rename};
use crate::contents::{DatasetId, track_named};
use crate::report::{Checked, require};

/// What a commit's message says that it did. The SDK writes these, so they name no call.
pub(super) fn described_by(message: &str) -> Option<Rename> {
    if let Some(old) = message.strip_prefix("Drop the track ") {
        return Some(Rename { old: track_named(old)?, new: None });
    }
    let (old, new) = message.strip_prefix("Rename the track ")?.split_once(" to ")?;
    Some(Rename { old: track_named(old)?, new: Some(track_named(new)?) })
}

impl Model<'_> {
    pub(super) fn admit_rename(
        &mut self,
        commit: Number,
        parent: Number,
        rename: Rename,
    ) -> Checked {
        self.causality.add_rename(commit, parent, rename);
        let (old, new) = (DatasetId::Track(rename.old), rename.new.map(DatasetId::Track));
        let moved = self.state(parent, old);
        if let Some((new, moved)) = new.zip(moved) {
            self.used_ids.extend(moved.rows.keys().map(|id| (new, id.clone())));
        }

        let may_land = |call: &&Call| {
            matches!(call.intent, Intent::Rename(asked) if asked == rename)
                && (call.outcome.is_unknown() || matches!(call.outcome, Outcome::Renamed(_)))
        };
        let asked = self.client_log.calls.values().filter(may_land).count();
        let landed = self.bucket_log.commits.values().filter(|it| self.does(it, rename)).count();
        require!(landed <= asked, "landed-twice", "{landed} of {rename:?} for {asked} calls");

        let is_free = new.is_none_or(|new| self.state(parent, new).is_none());
        require!(moved.is_some() && is_free, "wrong-rename", "{rename:?} was not refused");
        for dataset in self.datasets([commit, parent]).into_iter().chain(new) {
            let due = match dataset {
                _ if dataset == old => None,
                _ if Some(dataset) == new => moved,
                _ => self.state(parent, dataset),
            };
            // Reindexing may have changed the settings since the parent landed.
            let [found, due] = [self.state(commit, dataset), due]
                .map(|state| state.map(|state| (&state.rows, &state.columns)));
            require!(found == due, "wrong-rename", "{dataset:?} is wrong after {rename:?}");
        }
        Ok(())
    }

    pub(super) fn check_renamed(&self, call: &Call, rename: Rename, commit: CommitId) -> Checked {
        let landed = self.bucket_log.commits.get(&commit.number());
        let is_it = landed.is_some_and(|it| {
            it.id == commit && self.does(it, rename) && call.period().contains(&it.time)
        });
        require!(is_it, "wrong-answer", "{commit} is not its {rename:?}");
        Ok(())
    }

    /// Whether a track was missing, or its new name taken, at some time during the call.
    pub(super) fn explains_rename(&self, call: &Call, rename: Rename, kind: ErrorKind) -> bool {
        self.bucket_log.tips(call.branch, &call.period()).iter().any(|tip| {
            let has = |name| self.state(tip.commit, DatasetId::Track(name)).is_some();
            match kind {
                ErrorKind::NotFound => !has(rename.old),
                ErrorKind::InvalidInput => rename.new.is_some_and(has),
                _ => false,
            }
        })
    }

    fn does(&self, landed: &Landed, rename: Rename) -> bool {
        matches!(self.cause(landed), Cause::Rename(done) if done == rename)
    }
}
