//! Whether a call had reason to fail. In a calm run this is the test of progress.

use hashlake::{Error, ErrorKind};

use super::Model;
use super::causality::Item;
use crate::Violation;
use crate::chronicle::{Moment, Number, Tip};
use crate::contents::{Columns, Place, PriceType, Settings};
use crate::ledger::{Call, Edit, Intent, Merge, Upkeep, Write};
use crate::report::Checked;

/// Whether an error is explained, and the rule that it breaks if not.
type Verdict = (bool, &'static str);

const REFUSED: &str = "write-refused";
const UNEXPLAINED: &str = "unexplained-error";
/// A merge that fails beside this many commits is reported as starved, and not as wrong.
const BUSY: usize = 8;

impl Model<'_> {
    pub(super) fn check_error(&self, call: &Call, error: &Error) -> Checked {
        let kind = error.kind();
        let moments = self.chronicle.during(&call.stale_period());
        let is_excused = match kind {
            ErrorKind::Corrupt => return Err(Violation::new("told-corrupt", error)),
            ErrorKind::Unavailable | ErrorKind::OutcomeUnknown => !self.swarm.is_calm(),
            ErrorKind::Expired => moments.iter().any(|moment| moment.watermarked),
            ErrorKind::NotFound => self.chronicle.was_gone(call.branch, &call.stale_period()),
            _ => false,
        };
        let (is_explained, rule) = match &call.intent {
            _ if is_excused => return Ok(()),
            Intent::Write(write) => self.explain_write(call, write, kind),
            Intent::Merge(merge) => self.explain_merge(call, merge, kind),
            Intent::Upkeep(upkeep, place) => self.explain_upkeep(call, *upkeep, *place, kind),
            Intent::Revert(target) => (
                kind == ErrorKind::NotFound && self.may_be_lost(call, target.number()),
                UNEXPLAINED,
            ),
            Intent::Name { name, at } => {
                let is_taken =
                    |it: &Moment| it.branches.contains_key(*name) || it.tags.contains_key(*name);
                let is_explained = match kind {
                    ErrorKind::InvalidInput => moments.iter().any(is_taken),
                    // The new branch is opened too, and may have been deleted at once.
                    ErrorKind::NotFound => {
                        self.may_be_lost(call, at.number()) || moments.iter().any(is_taken)
                    }
                    _ => false,
                };
                (is_explained, UNEXPLAINED)
            }
        };
        if is_explained { Ok(()) } else { Err(Violation::new(rule, format!("{kind:?}: {error}"))) }
    }

    fn explain_write(&self, call: &Call, write: &Write, kind: ErrorKind) -> Verdict {
        let tips = self.chronicle.tips(call.branch, &call.stale_period());
        let any_tip = |test: &dyn Fn(Number) -> bool| tips.iter().any(|tip| test(tip.commit));
        let lacks_a_track = |tip| {
            let mut deletes = write.edits.iter().filter(|(_, it)| !matches!(it, Edit::Put { .. }));
            deletes.any(|(place, _)| place.is_track() && self.table(tip, *place).is_none())
        };
        let is_stale = self.chronicle.was_gone(call.branch, &call.stale_period())
            || write.places().into_iter().any(|place| self.was_narrowed(&tips, place));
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
                let is_gone = self.chronicle.was_gone(merge.from, &period);
                (is_gone || self.is_floored(call), "merge-refused")
            }
            ErrorKind::InvalidInput => {
                (pairs.iter().any(|it| self.may_clash(*it)), "merge-refused")
            }
            ErrorKind::Conflict => {
                let is_strict = merge.prefer.is_none() && !merge.dry_run;
                let conflicts = is_strict && pairs.iter().any(|it| self.may_conflict(*it, call));
                let overtakings = self.chronicle.tips(call.branch, &period).len().saturating_sub(1);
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
        place: Place,
        kind: ErrorKind,
    ) -> Verdict {
        let tips = self.chronicle.tips(call.branch, &call.period());
        let is_distributed = upkeep == Upkeep::Distributed;
        match kind {
            ErrorKind::NotFound => {
                (tips.iter().any(|tip| self.table(tip.commit, place).is_none()), UNEXPLAINED)
            }
            // A distributed rewrite is left to its driver to repeat.
            ErrorKind::Conflict => (is_distributed || !self.swarm.is_calm(), "starved-upkeep"),
            ErrorKind::InvalidInput => {
                let is_gone = self.chronicle.was_gone(call.branch, &call.period());
                (is_distributed && (is_gone || self.was_narrowed(&tips, place)), UNEXPLAINED)
            }
            _ => (false, UNEXPLAINED),
        }
    }

    /// Whether a write's types or settings do not fit a commit's tracks, or each other.
    fn clashes(&self, tip: Number, write: &Write) -> bool {
        write.places().into_iter().any(|place| {
            let table = self.table(tip, place);
            let mut price = table.and_then(|table| table.columns.price);
            let mut keywords = table.and_then(|table| table.settings.keywords.clone());
            write.edits_to(place).any(|edit| {
                let Edit::Put { rows, settings, .. } = edit else { return false };
                let given = Columns::of(&rows[0]).price;
                let fits = match price.zip(given) {
                    None | Some((PriceType::Float, PriceType::Integer)) => true,
                    Some((stored, given)) => stored == given,
                };
                let stored = Settings { keywords: keywords.take(), cells: None };
                let clashes = !fits || stored.clashes_with(settings);
                (price, keywords) =
                    (price.or(given), stored.keywords.or(settings.keywords.clone()));
                clashes
            })
        })
    }

    /// Whether a revert or a merge took away a table, or some of its columns or settings, so that a
    /// handle from before it holds a wrong picture and not just an old one.
    fn was_narrowed(&self, tips: &[Tip], place: Place) -> bool {
        tips.windows(2).any(|pair| {
            let [before, after] = [pair[0].commit, pair[1].commit];
            let Some(old) = self.table(before, place) else { return false };
            let Some(new) = self.table(after, place) else { return true };
            self.causality.is_event(after, &Item::Identity(place))
                || !self
                    .causality
                    .births(before, place)
                    .is_subset(&self.causality.births(after, place))
                || !old.columns.names.is_subset(&new.columns.names)
                || old.columns.price.is_some() && old.columns.price != new.columns.price
                || old.settings.keywords.is_some() && old.settings.keywords != new.settings.keywords
        })
    }

    /// Whether a commit can at some time not be found: it was let go, or no name leads to it.
    fn may_be_lost(&self, call: &Call, commit: Number) -> bool {
        self.chronicle.during(&call.period()).iter().any(|moment| {
            let tips = moment.branches.values().map(|tip| tip.commit);
            let mut named = tips.chain(moment.tags.values().copied());
            moment.floored || !named.any(|name| self.causality.has_seen(name, commit))
        })
    }
}
