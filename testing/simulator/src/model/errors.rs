//! Checks that each failed call had a reason to fail. In a calm run this tests liveness.

use hashlake::{Error, ErrorKind};

use super::Model;
use super::causality::Item;
use crate::Violation;
use crate::bucket_log::{HeadState, Number, Tip};
use crate::client_log::{Call, Edit, Intent, Merge, Upkeep, Write};
use crate::contents::{Columns, DatasetId, PriceType, Settings};
use crate::report::Checked;

/// Whether an error is explained, and the rule that it breaks if not.
type Verdict = (bool, &'static str);

const REFUSED: &str = "write-refused";
const UNEXPLAINED: &str = "unexplained-error";
/// A merge that fails during this many concurrent commits is reported as starved, not as wrong.
const BUSY: usize = 8;

impl Model<'_> {
    pub(super) fn check_error(&self, call: &Call, error: &Error) -> Checked {
        let kind = error.kind();
        let head_states = self.bucket_log.during(&call.stale_period());
        let is_excused = match kind {
            ErrorKind::Corrupt => return Err(Violation::new("told-corrupt", error)),
            ErrorKind::Unavailable | ErrorKind::OutcomeUnknown => !self.swarm.is_calm(),
            ErrorKind::Expired => head_states.iter().any(|head_state| head_state.watermarked),
            ErrorKind::NotFound => self.bucket_log.was_gone(call.branch, &call.stale_period()),
            _ => false,
        };
        let (is_explained, rule) = match &call.intent {
            _ if is_excused => return Ok(()),
            Intent::Write(write) => self.explain_write(call, write, kind),
            Intent::Merge(merge) => self.explain_merge(call, merge, kind),
            Intent::Upkeep(upkeep, dataset) => self.explain_upkeep(call, *upkeep, *dataset, kind),
            Intent::Revert(target) => (
                kind == ErrorKind::NotFound && self.may_be_lost(call, target.number()),
                UNEXPLAINED,
            ),
            Intent::Rename(rename) => (self.explains_rename(call, *rename, kind), UNEXPLAINED),
            Intent::Name { name, at } => {
                let is_taken =
                    |it: &HeadState| it.branches.contains_key(*name) || it.tags.contains_key(*name);
                let is_explained = match kind {
                    ErrorKind::InvalidInput => head_states.iter().any(is_taken),
                    // The new branch is opened too, and may have been deleted at once.
                    ErrorKind::NotFound => {
                        self.may_be_lost(call, at.number()) || head_states.iter().any(is_taken)
                    }
                    _ => false,
                };
                (is_explained, UNEXPLAINED)
            }
        };
        if is_explained { Ok(()) } else { Err(Violation::new(rule, format!("{kind:?}: {error}"))) }
    }

    fn explain_write(&self, call: &Call, write: &Write, kind: ErrorKind) -> Verdict {
        let tips = self.bucket_log.tips(call.branch, &call.stale_period());
        let any_tip = |test: &dyn Fn(Number) -> bool| tips.iter().any(|tip| test(tip.commit));
        let lacks_a_track = |tip| {
            let mut deletes = write.edits.iter().filter(|(_, it)| !matches!(it, Edit::Put { .. }));
            deletes.any(|(dataset, _)| dataset.is_track() && self.state(tip, *dataset).is_none())
        };
        let is_stale = self.bucket_log.was_gone(call.branch, &call.stale_period())
            || write.datasets().into_iter().any(|dataset| self.was_narrowed(&tips, dataset));
        match kind {
            ErrorKind::NotFound => (is_stale || any_tip(&lacks_a_track), REFUSED),
            ErrorKind::InvalidInput => {
                (is_stale || any_tip(&|it| self.clashes(it, write)), REFUSED)
            }
            ErrorKind::Expired => (is_stale, REFUSED),
            ErrorKind::Conflict => {
                let has_moved = |tip| write.only_after.is_some_and(|it| it.number() != tip);
                let may_starve = write.has_filter() && !self.swarm.is_calm();
                let rule = if write.has_filter() { "starved-filter" } else { REFUSED };
                (is_stale || may_starve || any_tip(&has_moved), rule)
            }
            _ => (false, UNEXPLAINED),
        }
    }

    fn explain_merge(&self, call: &Call, merge: &Merge, kind: ErrorKind) -> Verdict {
        let (pairs, period) = (self.pairs(call, merge), call.period());
        match kind {
            ErrorKind::NotFound => {
                let is_gone = self.bucket_log.was_gone(merge.from, &period);
                (is_gone || self.is_floored(call), "merge-refused")
            }
            ErrorKind::InvalidInput => {
                (pairs.iter().any(|it| self.may_clash(*it)), "merge-refused")
            }
            ErrorKind::Conflict => {
                let is_strict = merge.prefer.is_none() && !merge.dry_run;
                let conflicts = is_strict && pairs.iter().any(|it| self.may_conflict(*it, call));
                let overtakings =
                    self.bucket_log.tips(call.branch, &period).len().saturating_sub(1);
                let may_starve = overtakings > 0 && !self.swarm.is_calm();
                let rule =
                    if overtakings < BUSY { "merge-false-conflict" } else { "starved-merge" };
                (conflicts || may_starve, rule)
            }
            _ => (false, UNEXPLAINED),
        }
    }

    fn explain_upkeep(
        &self,
        call: &Call,
        upkeep: Upkeep,
        dataset: DatasetId,
        kind: ErrorKind,
    ) -> Verdict {
        let tips = self.bucket_log.tips(call.branch, &call.period());
        let is_distributed = upkeep == Upkeep::Distributed;
        match kind {
            ErrorKind::NotFound => {
                (tips.iter().any(|tip| self.state(tip.commit, dataset).is_none()), UNEXPLAINED)
            }
            // A distributed rewrite is left to its driver to repeat.
            ErrorKind::Conflict => (is_distributed || !self.swarm.is_calm(), "starved-upkeep"),
            ErrorKind::InvalidInput => {
                let is_gone = self.bucket_log.was_gone(call.branch, &call.period());
                (is_distributed && (is_gone || self.was_narrowed(&tips, dataset)), UNEXPLAINED)
            }
            _ => (false, UNEXPLAINED),
        }
    }

    /// Whether a write's types or settings do not fit a commit's tracks, or each other.
    fn clashes(&self, tip: Number, write: &Write) -> bool {
        write.datasets().into_iter().any(|dataset| {
            let state = self.state(tip, dataset);
            let mut price = state.and_then(|state| state.columns.price);
            let mut keywords = state.and_then(|state| state.settings.keywords.clone());
            write.edits_to(dataset).any(|edit| {
                let Edit::Put { rows, settings, .. } = edit else { return false };
                let given = Columns::of(&rows[0]).price;
                let fits = match price.zip(given) {
                    None | Some((PriceType::Float, PriceType::Integer)) => true,
                    Some((stored, given)) => stored == given,
                };
                let stored = Settings { keywords: keywords.take(), ..Settings::default() };
                let clashes = !fits || stored.clashes_with(settings);
                (price, keywords) =
                    (price.or(given), stored.keywords.or(settings.keywords.clone()));
                clashes
            })
        })
    }

    /// Whether any commit removed a dataset, or some of its columns or settings, so that
    /// an earlier handle's schema is wrong and not just old.
    fn was_narrowed(&self, tips: &[Tip], dataset: DatasetId) -> bool {
        tips.windows(2).any(|pair| {
            let [before, after] = [pair[0].commit, pair[1].commit];
            let Some(old) = self.state(before, dataset) else { return false };
            let Some(new) = self.state(after, dataset) else { return true };
            self.causality.is_event(after, &Item::Identity(dataset))
                || !self
                    .causality
                    .births(before, dataset)
                    .is_subset(&self.causality.births(after, dataset))
                || !old.columns.names.is_subset(&new.columns.names)
                || old.columns.price.is_some() && old.columns.price != new.columns.price
                || old.settings.keywords.is_some() && old.settings.keywords != new.settings.keywords
        })
    }

    /// Whether a commit may at some time have been unreachable: collected, or on no branch or tag.
    fn may_be_lost(&self, call: &Call, commit: Number) -> bool {
        self.bucket_log.during(&call.period()).iter().any(|head_state| {
            let tips = head_state.branches.values().map(|tip| tip.commit);
            let mut named = tips.chain(head_state.tags.values().copied());
            head_state.floored || !named.any(|name| self.causality.has_seen(name, commit))
        })
    }
}
