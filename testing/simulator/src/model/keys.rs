//! Idempotency keys. A key stops a write if an earlier commit with it, on this same branch,
//! addressed one of the same datasets, and that has not since been removed or created again.

use hashlake::CommitId;

use super::causality::Item;
use super::{Cause, Model};
use crate::Violation;
use crate::bucket_log::{Number, Tip};
use crate::client_log::{Call, Write};
use crate::contents::DatasetId;
use crate::report::{Checked, require};

impl Model<'_> {
    /// Checks that no earlier commit's key should have stopped a write that landed.
    pub(super) fn check_key_is_new(
        &self,
        commit: Number,
        parent: Number,
        call: &Call,
        write: &Write,
    ) -> Checked {
        let tip = Tip { commit: parent, created: self.bucket_log.created(call.branch, commit) };
        for (earlier, dataset) in self.uses_of_key(tip, write) {
            let since = self.bucket_log.line(parent).map(|landed| landed.id.number());
            let births = self.causality.births(earlier, dataset);
            let is_ended = since.take_while(|later| *later >= earlier).any(|later| {
                self.causality.is_event(later, &Item::Identity(dataset))
                    || self.causality.births(later, dataset).is_disjoint(&births)
            });
            require!(
                is_ended,
                "key-ignored",
                "commit {earlier} had its key, and wrote {dataset:?}"
            );
        }
        Ok(())
    }

    /// Checks a write that was reported as a repeat of `first`.
    pub(super) fn check_repeat(&self, first: CommitId, call: &Call, write: &Write) -> Checked {
        let stops = |tip: Tip| {
            self.uses_of_key(tip, write).into_iter().any(|(earlier, dataset)| {
                let [then, now] =
                    [earlier, tip.commit].map(|it| self.causality.births(it, dataset));
                earlier == first.number() && (then.is_empty() || !then.is_disjoint(&now))
            })
        };
        // A recorded key stays recorded, so a stale handle may report a repeat too.
        let tips = self.bucket_log.tips(call.branch, &call.stale_period());
        if tips.iter().copied().any(stops) {
            return Ok(());
        }
        let is_own = |tip: &Tip| {
            first.number() > tip.created
                && self.bucket_log.line(tip.commit).any(|it| it.id == first)
        };
        require!(tips.iter().any(is_own), "key-of-another-branch", "it was taken for {first}");
        Err(Violation::new("key-of-another-dataset", format!("it was taken for {first}")))
    }

    /// The branch's own commits with a write's key, each with a dataset that both address.
    fn uses_of_key(&self, tip: Tip, write: &Write) -> Vec<(Number, DatasetId)> {
        let (mut uses, datasets) = (Vec::new(), write.datasets());
        let line = self.bucket_log.line(tip.commit);
        for landed in line.take_while(|it| write.key.is_some() && it.id.number() > tip.created) {
            if let Cause::Write(_, earlier) = self.cause(landed)
                && earlier.key == write.key
            {
                uses.extend(
                    (&datasets & &earlier.datasets()).iter().map(|it| (landed.id.number(), *it)),
                );
            }
        }
        uses
    }
}
