//! Checks merges against the oracle: both those that landed and those that made no commit.

use std::collections::{BTreeMap, BTreeSet};

use hashlake::{Id, Merged, Prefer};

use super::Model;
use super::causality::Births;
use super::oracle::{Allowed, OURS, THEIRS, Way};
use crate::Violation;
use crate::bucket_log::Number;
use crate::client_log::{Call, Intent, Merge, Outcome};
use crate::contents::{DatasetId, Price, first_difference};
use crate::report::{Checked, require};

/// What is known of how a merge settled one dataset.
struct Settled {
    dataset: DatasetId,
    sides: [Number; 2],
    prefer: Option<Prefer>,
    /// The merge commit, unless it was a dry run.
    commit: Option<Number>,
    /// The conflicts that the caller was told of, if it was told. `None` in it is the whole
    /// dataset.
    reported: Option<BTreeSet<Option<Id>>>,
}

impl Settled {
    fn new(dataset: DatasetId, sides: [Number; 2], merge: &Merge, told: Option<&Merged>) -> Self {
        let reported = match (dataset, told) {
            (DatasetId::Track(name), Some(told)) => {
                let conflicts = told.conflicts.iter().filter(|it| it.track == name);
                Some(conflicts.map(|it| it.id.clone()).collect())
            }
            _ => None,
        };
        Self { dataset, sides, prefer: merge.prefer, commit: None, reported }
    }

    fn was_reported(&self, id: Option<&Id>) -> Option<bool> {
        self.reported.as_ref().map(|reported| reported.contains(&id.cloned()))
    }

    fn preferred(&self) -> Option<usize> {
        self.prefer.map(|side| if side == Prefer::Ours { OURS } else { THEIRS })
    }
}

impl Model<'_> {
    pub(super) fn admit_merge(
        &mut self,
        commit: Number,
        sides: [Number; 2],
        call: &Call,
    ) -> Checked {
        let Intent::Merge(merge) = &call.intent else { unreachable!("it caused a merge") };
        let told = if let Outcome::Merged(merged) = &call.outcome { Some(merged) } else { None };
        let (mut births, mut verdict) = (Vec::new(), Ok(()));
        for dataset in self.datasets([commit, sides[OURS], sides[THEIRS]]) {
            let settled =
                Settled { commit: Some(commit), ..Settled::new(dataset, sides, merge, told) };
            let fitting = self.fitting_ways(&settled, call);
            let ways = fitting.as_deref().unwrap_or_default();
            births.push((dataset, self.births_after(&settled, ways)));
            verdict = verdict.and(fitting.map(drop));
        }
        self.causality.add_merge(commit, sides, &births);

        let tips = self.bucket_log.tips(merge.from, &call.period());
        let is_their_tip = tips.iter().any(|tip| tip.commit == sides[THEIRS]);
        require!(is_their_tip, "merge-wrong-parent", "{} was no tip of {}", sides[1], merge.from);
        require!(!merge.dry_run, "stray-commit", "a dry run made it");
        verdict
    }

    /// Checks a merge that succeeded with no commit, against any pair of tips that it could have
    /// read.
    pub(super) fn check_idle_merge(&self, call: &Call, merge: &Merge, told: &Merged) -> Checked {
        let check = |sides @ [ours, theirs]: [Number; 2]| {
            if self.causality.has_seen(ours, theirs) && told.conflicts.is_empty() {
                return Ok(());
            }
            require!(merge.dry_run, "merge-skipped", "{}", self.describe(sides, call));
            self.datasets(sides).into_iter().try_for_each(|dataset| {
                self.fitting_ways(&Settled::new(dataset, sides, merge, Some(told)), call)?;
                let must_fail = self.must_mix_types(dataset, sides, call);
                require!(!must_fail, "merge-missed-clash", "{}", self.describe(sides, call));
                Ok(())
            })
        };
        let verdicts = self.pairs(call, merge).into_iter().map(check);
        let no_tips = || Err(Violation::new("merge-skipped", "a branch was missing"));
        verdicts.reduce(Result::or).unwrap_or_else(no_tips)
    }

    /// The pairs of tips that a merge could have read.
    pub(super) fn pairs(&self, call: &Call, merge: &Merge) -> Vec<[Number; 2]> {
        let tips = |branch| self.bucket_log.tips(branch, &call.period());
        let (ours, theirs) = (tips(call.branch), tips(merge.from));
        ours.iter().flat_map(|our| theirs.iter().map(|their| [our.commit, their.commit])).collect()
    }

    /// Whether a merge with no preference may fail on a conflict.
    pub(super) fn may_conflict(&self, sides: [Number; 2], call: &Call) -> bool {
        let conflicts = |dataset, way| match way {
            Way::Take(_) => false,
            Way::Conflict => true,
            Way::ByRow(rows) => {
                dataset != DatasetId::Documents && rows.values().any(|it| it.conflict)
            }
        };
        self.datasets(sides).into_iter().any(|dataset| {
            let ways = self.ways(dataset, sides, self.is_floored(call));
            ways.into_iter().any(|way| conflicts(dataset, way))
        })
    }

    /// Whether some track has column types or settings that may be impossible to combine.
    pub(super) fn may_clash(&self, sides: [Number; 2]) -> bool {
        self.datasets(sides).into_iter().any(|dataset| {
            let [Some(ours), Some(theirs)] = sides.map(|side| self.state(side, dataset)) else {
                return false;
            };
            let types = ours.columns.price.zip(theirs.columns.price);
            types.is_some_and(|(ours, theirs)| ours != theirs)
                || ours.settings.clashes_with(&theirs.settings)
        })
    }

    /// Whether a column would have to hold both text and numbers.
    fn must_mix_types(&self, dataset: DatasetId, sides: [Number; 2], call: &Call) -> bool {
        let [Way::ByRow(rows)] = &self.ways(dataset, sides, self.is_floored(call))[..] else {
            return false;
        };
        let is_text = |(id, allowed): (&Id, &Allowed)| {
            let side = allowed.take.iter().position(|take| *take).filter(|_| !allowed.conflict)?;
            Some(matches!(self.row(sides[side], dataset, id)?.price.as_ref()?, Price::Text(_)))
        };
        rows.iter().filter_map(is_text).collect::<BTreeSet<_>>().len() > 1
    }

    /// The allowed ways of merging that match what happened, or why the most natural one does not.
    fn fitting_ways(&self, settled: &Settled, call: &Call) -> Result<Vec<Way>, Violation> {
        let Settled { dataset, sides, .. } = *settled;
        let (mut fitting, mut misfit) = (Vec::new(), None);
        for way in self.ways(dataset, sides, self.is_floored(call)) {
            match self.check_way(settled, &way) {
                Ok(()) => fitting.push(way),
                Err(why) => _ = misfit.get_or_insert(why),
            }
        }
        let Some(Violation { kind, detail, .. }) = misfit.filter(|_| fitting.is_empty()) else {
            return Ok(fitting);
        };
        Err(Violation::new(
            kind,
            format!("{}: in {dataset:?}, {detail}", self.describe(sides, call)),
        ))
    }

    fn check_way(&self, settled: &Settled, way: &Way) -> Checked {
        let is_reported = settled.was_reported(None);
        let side = match way {
            Way::ByRow(rows) => {
                require!(is_reported != Some(true), "merge-false-conflict", "the whole conflicts");
                return self.check_rows(settled, rows);
            }
            Way::Take(side) => {
                let conflicts = settled.reported.iter().flatten().count();
                require!(conflicts == 0, "merge-false-conflict", "only one side changed anything");
                *side
            }
            Way::Conflict => {
                let is_sole = settled.reported.as_ref().is_none_or(|it| it.iter().eq([&None]));
                let is_settled = settled.commit.is_none() || settled.prefer.is_some();
                require!(is_sole && is_settled, "merge-missed-removal", "one side removed it");
                settled.preferred().unwrap_or(OURS)
            }
        };
        let Some(commit) = settled.commit else { return Ok(()) };
        let [merged, taken] =
            [commit, settled.sides[side]].map(|at| self.state(at, settled.dataset));
        let is_whole = match merged.zip(taken) {
            Some((merged, taken)) => first_difference(&merged.rows, &taken.rows).is_none(),
            None => merged.is_none() && taken.is_none(),
        };
        require!(is_whole, "merge-missed-removal", "that of {} is due", settled.sides[side]);
        Ok(())
    }

    fn check_rows(&self, settled: &Settled, differing: &BTreeMap<Id, Allowed>) -> Checked {
        let Settled { dataset, sides, commit, .. } = *settled;
        let mut ids = self.causality.ids(&Vec::from_iter(sides.into_iter().chain(commit)), dataset);
        ids.extend(settled.reported.iter().flatten().flatten().cloned());
        for id in &ids {
            let agreed = Allowed { take: [true; 2], conflict: false };
            self.check_row(settled, id, differing.get(id).copied().unwrap_or(agreed))?;
        }
        let has_it = |commit| self.state(commit, dataset).is_some();
        let is_kept = commit.is_none_or(|commit| has_it(commit) == sides.into_iter().any(has_it));
        require!(is_kept, "merge-lost-dataset", "it came or went, though neither side did that");
        Ok(())
    }

    fn check_row(&self, settled: &Settled, id: &Id, allowed: Allowed) -> Checked {
        let Settled { dataset, sides, .. } = *settled;
        let is_reported = settled.was_reported(Some(id));
        let must_conflict = allowed.take == [false; 2];
        require!(allowed.conflict || is_reported != Some(true), "merge-false-conflict", "row {id}");
        require!(!must_conflict || is_reported != Some(false), "merge-missed-conflict", "row {id}");
        let Some(commit) = settled.commit else { return Ok(()) };

        let may_win = |side: usize| {
            let unopposed = allowed.take[side] && is_reported != Some(true);
            let is_conflict = allowed.conflict && is_reported != Some(false);
            unopposed || is_conflict && self.wins_conflict(settled, id, side)
        };
        let winners = [OURS, THEIRS].into_iter().filter(|side| may_win(*side));
        let due: Vec<_> = winners.map(|side| self.row(sides[side], dataset, id)).collect();
        let merged = self.row(commit, dataset, id);
        let kind = match (merged, &due[..]) {
            (_, []) => "merge-missed-conflict",
            _ if must_conflict => "merge-wrong-winner",
            (None, _) => "merge-lost-row",
            (_, [None, ..]) => "merge-revived-row",
            _ => "merge-wrong-row",
        };
        require!(due.contains(&merged), kind, "row {id} is {merged:?}, not one of {due:?}");
        Ok(())
    }

    /// Whether `side` may win a conflict. With no preference only documents are resolved: by the
    /// greater event, where both have one.
    fn wins_conflict(&self, settled: &Settled, id: &Id, side: usize) -> bool {
        if let Some(preferred) = settled.preferred() {
            return preferred == side;
        }
        let event = |side: usize| self.state(settled.sides[side], settled.dataset)?.events.get(id);
        settled.dataset == DatasetId::Documents
            && event(side).zip(event(1 - side)).is_none_or(|(own, other)| own >= other)
    }

    /// Which dataset a merge leaves under a name. If that cannot be told, it counts as both.
    fn births_after(&self, settled: &Settled, fitting: &[Way]) -> Births {
        let [ours, theirs] = settled.sides.map(|side| self.causality.births(side, settled.dataset));
        let survives = |side: &usize| {
            let keeps = |way: &Way| match way {
                Way::Take(taken) => taken == side,
                Way::Conflict => settled.preferred() == Some(*side),
                Way::ByRow(_) => true,
            };
            fitting.is_empty() || fitting.iter().any(keeps) || !ours.is_disjoint(&theirs)
        };
        let survivors = [OURS, THEIRS].into_iter().filter(survives);
        survivors.flat_map(|it| self.causality.births(settled.sides[it], settled.dataset)).collect()
    }

    pub(super) fn is_floored(&self, call: &Call) -> bool {
        self.bucket_log.during(&call.period()).iter().any(|head_state| head_state.floored)
    }

    pub(super) fn describe(&self, sides @ [ours, theirs]: [Number; 2], call: &Call) -> String {
        let shared = self.causality.latest_shared_commits(sides);
        let history = if self.is_floored(call) { " after history was let go" } else { "" };
        format!("merging {theirs} into {ours}, which share {shared:?}{history}")
    }
}
