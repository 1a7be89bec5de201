//! Idempotency keys. A key stops a write if an earlier commit with it, on this very branch,
//! addressed one of the same tables, and that table has not since been removed or made again.

use hashlake::CommitId;

use super::causality::Item;
use super::{Cause, Model};
use crate::Violation;
use crate::chronicle::{Number, Tip};
use crate::contents::Place;
use crate::ledger::{Call, Write};
use crate::report::{Checked, require};

impl Model<'_> {
    /// For a write that landed.
    pub(super) fn check_key_is_new(
        &self,
        commit: Number,
        parent: Number,
        call: &Call,
        write: &Write,
    ) -> Checked {
        let tip = Tip { commit: parent, created: self.chronicle.created(call.branch, commit) };
        for (earlier, place) in self.uses_of_key(tip, write) {
            let since = self.chronicle.line(parent).map(|landed| landed.id.number());
            let births = self.causality.births(earlier, place);
            let is_ended = since.take_while(|later| *later >= earlier).any(|later| {
                self.causality.is_event(later, &Item::Identity(place))
                    || self.causality.births(later, place).is_disjoint(&births)
            });
            require!(is_ended, "key-ignored", "commit {earlier} had its key, and wrote {place:?}");
        }
        Ok(())
    }

    /// For a write that was answered as a repeat of `first`.
    pub(super) fn check_repeat(&self, first: CommitId, call: &Call, write: &Write) -> Checked {
        let stops = |tip: Tip| {
            self.uses_of_key(tip, write).into_iter().any(|(earlier, place)| {
                let [then, now] = [earlier, tip.commit].map(|it| self.causality.births(it, place));
                earlier == first.number() && (then.is_empty() || !then.is_disjoint(&now))
            })
        };
        // A key once seen stays seen, so a handle that lags can tell as well as a fresh one.
        let tips = self.chronicle.tips(call.branch, &call.stale_period());
        if tips.iter().copied().any(stops) {
            return Ok(());
        }
        let is_own = |tip: &Tip| {
            first.number() > tip.created && self.chronicle.line(tip.commit).any(|it| it.id == first)
        };
        require!(tips.iter().any(is_own), "key-of-another-branch", "it was taken for {first}");
        Err(Violation::new("key-of-another-table", format!("it was taken for {first}")))
    }

    /// The branch's own commits with a write's key, each with a table that both address.
    fn uses_of_key(&self, tip: Tip, write: &Write) -> Vec<(Number, Place)> {
        let (mut uses, places) = (Vec::new(), write.places());
        let line = self.chronicle.line(tip.commit);
        for landed in line.take_while(|it| write.key.is_some() && it.id.number() > tip.created) {
            if let Cause::Write(_, earlier) = self.cause(landed)
                && earlier.key == write.key
            {
                uses.extend(
                    (&places & &earlier.places()).iter().map(|it| (landed.id.number(), *it)),
                );
            }
        }
        uses
    }
}
