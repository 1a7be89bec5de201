//! The oracle: what a merge of two commits may yield.
//!
//! A side that has seen every change to a row decides it, and two sides that each made a change
//! unknown to the other conflict. The SDK compares values and not histories, so where a side
//! changed a row and changed it back, either answer is allowed. Everywhere else there is only one.

use std::collections::BTreeMap;

use hashlake::Id;

use super::Model;
use super::causality::Item;
use crate::bucket_log::Number;
use crate::contents::{DatasetId, Row};

/// Indexes the pair of commits that are merged.
pub const OURS: usize = 0;
pub const THEIRS: usize = 1;

/// One way to merge a dataset.
#[derive(Clone, Debug)]
pub enum Way {
    /// One side's dataset is taken whole, or its absence is, with no conflict.
    Take(usize),
    /// The whole dataset is one conflict.
    Conflict,
    /// The rows on which the sides differ are settled one by one.
    ByRow(BTreeMap<Id, Allowed>),
}

/// How a row may be settled.
#[derive(Clone, Copy, Debug)]
pub struct Allowed {
    /// Whether each side's row may be taken with no conflict.
    pub take: [bool; 2],
    pub conflict: bool,
}

impl Model<'_> {
    /// Every acceptable way to merge a dataset, the most natural first.
    pub(super) fn ways(
        &self,
        dataset: DatasetId,
        sides: [Number; 2],
        is_floored: bool,
    ) -> Vec<Way> {
        let by_row = Way::ByRow(self.by_row(dataset, sides, is_floored));
        let endings = self.causality.split(&Item::Identity(dataset), sides);
        let changes = self.causality.split(&Item::Dataset(dataset), sides);
        let shared = self.causality.latest_shared_commits(sides);
        let mut ways = match changes.changed() {
            _ if endings.changed() == [false, false] => {
                let is_whole = self.causality.are_renamed_apart(dataset, sides);
                vec![if is_whole { Way::Conflict } else { by_row }]
            }
            [true, false] if !self.was_reindexed => vec![Way::Take(OURS)],
            [false, true] if !self.was_reindexed => vec![Way::Take(THEIRS)],
            [true, false] => vec![Way::Take(OURS), Way::Conflict],
            [false, true] => vec![Way::Take(THEIRS), Way::Conflict],
            _ => self.after_an_ending(dataset, sides, by_row),
        };
        let identity = |commit: &Number| self.causality.births(*commit, dataset);
        if is_floored && shared.iter().any(|commit| identity(commit) != identity(&shared[0])) {
            ways.extend(self.any_way(dataset, sides));
        }
        ways
    }

    /// Both sides have touched a dataset, and at least one has removed or replaced it at some time.
    fn after_an_ending(&self, dataset: DatasetId, sides: [Number; 2], by_row: Way) -> Vec<Way> {
        let causality = &self.causality;
        let births = sides.map(|side| causality.births(side, dataset));
        let last = match causality.split(&Item::Dataset(dataset), sides).latest_shared[..] {
            _ if births.iter().all(|it| it.is_empty()) => return vec![Way::Take(OURS)],
            [] => return vec![by_row, Way::Conflict],
            [last] => last,
            _ => return self.any_way(dataset, sides),
        };
        let before = causality.births(last, dataset);
        // The rules do not say which of two datasets survives once they have merged.
        if births.iter().chain([&before]).any(|births| births.len() > 1) {
            return self.any_way(dataset, sides);
        }
        let ender = match births.map(|births| !before.is_empty() && births != before) {
            [false, false] => return vec![by_row, Way::Conflict],
            [true, false] => OURS,
            [false, true] => THEIRS,
            [true, true] => return self.any_way(dataset, sides),
        };
        let endings = &causality.split(&Item::Identity(dataset), sides).unshared[ender];
        let rows = |commit| self.state(commit, dataset).map(|state| &state.rows);
        if endings.iter().all(|ending| self.state(*ending, dataset).is_some()) {
            // It was never removed, but reverted to another branch's dataset of the same name.
            self.any_way(dataset, sides)
        } else if rows(sides[1 - ender]) == rows(last) {
            vec![Way::Conflict, Way::Take(ender)]
        } else {
            vec![Way::Conflict]
        }
    }

    /// For cases that the rules leave open: any result in which each row comes from one side.
    fn any_way(&self, dataset: DatasetId, sides: [Number; 2]) -> Vec<Way> {
        let anything = |id| (id, Allowed { take: [true; 2], conflict: true });
        let by_row = Way::ByRow(self.differing(dataset, sides).map(anything).collect());
        vec![by_row, Way::Conflict, Way::Take(OURS), Way::Take(THEIRS)]
    }

    fn by_row(
        &self,
        dataset: DatasetId,
        sides: [Number; 2],
        is_floored: bool,
    ) -> BTreeMap<Id, Allowed> {
        // Once history has been collected, the SDK may not know how its common ancestors combine.
        let ancestors =
            if is_floored { self.causality.latest_shared_commits(sides) } else { vec![] };
        let allowed = |id: Id| {
            let row = |commit: Number| self.row(commit, dataset, &id);
            let mut allowed =
                match self.causality.split(&Item::Row(dataset, id.clone()), sides).changed() {
                    [true, true] => {
                        let shared = self.shared_values(dataset, &id, sides);
                        let is_back = sides.map(|side| shared.contains(&row(side)));
                        Allowed { take: [is_back[THEIRS], is_back[OURS]], conflict: true }
                    }
                    take => Allowed { take, conflict: false },
                };
            allowed.conflict |= ancestors.iter().any(|it| row(*it) != row(ancestors[0]));
            (id, allowed)
        };
        self.differing(dataset, sides).map(allowed).collect()
    }

    /// The values that a row may be taken to have in the history that two commits share. There is
    /// none if the latest shared changes conflict, unless all but one of them changed the row back.
    fn shared_values(&self, dataset: DatasetId, id: &Id, sides: [Number; 2]) -> Vec<Option<&Row>> {
        let item = Item::Row(dataset, id.clone());
        let latest = self.causality.split(&item, sides).latest_shared;
        if latest.is_empty() {
            return vec![None];
        }
        let row = |event: Number| self.row(event, dataset, id);
        // A change to a value that the other had already seen may have been a change back.
        let yields = |one: Number, other: Number| {
            let began_apart = || self.causality.split(&item, [one, other]).latest_shared.is_empty();
            self.causality.events_seen(other, &item).any(|seen| row(seen) == row(one))
                || row(one).is_none() && began_apart()
        };
        let prevails = |event: &&Number| latest.iter().all(|other| yields(*other, **event));
        latest.iter().filter(prevails).map(|event| row(*event)).collect()
    }

    fn differing(&self, dataset: DatasetId, sides: [Number; 2]) -> impl Iterator<Item = Id> {
        let differs =
            move |id: &Id| self.row(sides[0], dataset, id) != self.row(sides[1], dataset, id);
        self.causality.ids(&sides, dataset).into_iter().filter(differs)
    }
}
