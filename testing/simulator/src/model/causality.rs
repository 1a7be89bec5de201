//! Who has seen which change.
//!
//! A commit that changes an item is an *event* of that item, and a commit has seen the events in its
//! ancestry. The model of a merge rests on this alone, and so shares no rule with the SDK's.

use std::collections::{BTreeMap, BTreeSet};

use hashlake::Id;

use crate::chronicle::Number;
use crate::contents::{Contents, Place, Row, Table};
use crate::ledger::Write;

/// Something whose changes are followed.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Item {
    Row(Place, Id),
    /// Anything about a table, even a write that leaves it as it was.
    Table(Place),
    /// Which table has the name. Its events end a table, by removing or replacing it.
    Identity(Place),
}

/// The commits that made a table. There are several once separate tables of one name have merged.
pub type Births = BTreeSet<Number>;

/// How the events of one item fall between two commits.
pub struct Split {
    /// Those that only the first has seen, and those that only the second has.
    pub unshared: [Vec<Number>; 2],
    /// Of those that both have seen, the ones that no other supersedes.
    pub latest_shared: Vec<Number>,
}

impl Split {
    pub fn changed(&self) -> [bool; 2] {
        self.unshared.each_ref().map(|events| !events.is_empty())
    }
}

pub struct Causality<'a> {
    contents: &'a BTreeMap<Number, Contents>,
    /// Each includes the commit itself.
    ancestries: BTreeMap<Number, BTreeSet<Number>>,
    events: BTreeMap<Item, BTreeSet<Number>>,
    births: BTreeMap<(Number, Place), Births>,
}

impl<'a> Causality<'a> {
    pub fn new(contents: &'a BTreeMap<Number, Contents>) -> Self {
        let (ancestries, events, births) = Default::default();
        Self { contents, ancestries, events, births }
    }

    pub fn has_seen(&self, commit: Number, earlier: Number) -> bool {
        self.ancestries[&commit].contains(&earlier)
    }

    pub fn is_event(&self, commit: Number, item: &Item) -> bool {
        self.events.get(item).is_some_and(|events| events.contains(&commit))
    }

    pub fn events_seen(&self, commit: Number, item: &Item) -> impl Iterator<Item = Number> {
        let events = self.events.get(item).into_iter().flatten().copied();
        events.filter(move |event| self.has_seen(commit, *event))
    }

    /// Empty if the commit has no such table.
    pub fn births(&self, commit: Number, place: Place) -> Births {
        self.births.get(&(commit, place)).cloned().unwrap_or_default()
    }

    pub fn split(&self, item: &Item, sides: [Number; 2]) -> Split {
        let (mut unshared, mut shared) = (<[Vec<_>; 2]>::default(), Vec::new());
        for &event in self.events.get(item).into_iter().flatten() {
            match sides.map(|side| self.has_seen(side, event)) {
                [true, true] => shared.push(event),
                [true, false] => unshared[0].push(event),
                [false, true] => unshared[1].push(event),
                [false, false] => {}
            }
        }
        Split { unshared, latest_shared: self.latest(shared) }
    }

    /// The commits that two sides share and that no other such commit has seen.
    pub fn latest_shared_commits(&self, [ours, theirs]: [Number; 2]) -> Vec<Number> {
        let shared = self.ancestries[&ours].intersection(&self.ancestries[&theirs]);
        self.latest(shared.copied().collect())
    }

    fn latest(&self, ascending: Vec<Number>) -> Vec<Number> {
        let mut latest = Vec::new();
        for commit in ascending.into_iter().rev() {
            if !latest.iter().any(|later| self.has_seen(*later, commit)) {
                latest.push(commit);
            }
        }
        latest
    }

    pub fn add_origin(&mut self, commit: Number) {
        self.add_ancestry(commit, &[]);
    }

    pub fn add_write(&mut self, commit: Number, parent: Number, write: &Write) {
        self.add_ancestry(commit, &[parent]);
        for place in self.places(&[commit, parent]) {
            let mut births = self.births(parent, place);
            births.extend(births.is_empty().then_some(commit));
            self.add_step(commit, parent, place, births);
        }
        write.places().into_iter().for_each(|place| self.add_event(commit, Item::Table(place)));
    }

    pub fn add_revert(&mut self, commit: Number, parent: Number, target: Number) {
        self.add_ancestry(commit, &[parent]);
        for place in self.places(&[commit, parent]) {
            // Tables that a merge has united stay one.
            let (mut births, before) = (self.births(target, place), self.births(parent, place));
            if !births.is_disjoint(&before) {
                births.extend(before);
            }
            self.add_step(commit, parent, place, births);
            self.add_event(commit, Item::Table(place));
        }
    }

    /// A merge that only passes on one side's change is no event. One that had to choose is.
    pub fn add_merge(&mut self, commit: Number, sides: [Number; 2], births: &[(Place, Births)]) {
        self.add_ancestry(commit, &sides);
        for (place, births) in births.iter().cloned() {
            for id in self.ids(&[commit, sides[0], sides[1]], place) {
                let [merged, ours, theirs] =
                    [commit, sides[0], sides[1]].map(|at| self.version(at, place, &id));
                let item = Item::Row(place, id);
                let passes_on = merged == ours && ours == theirs
                    || match self.split(&item, sides).changed() {
                        [_, false] => merged == ours,
                        [false, true] => merged == theirs,
                        [true, true] => false,
                    };
                if !passes_on {
                    self.add_event(commit, item);
                }
            }
            let has_ended = self.split(&Item::Identity(place), sides).changed() != [false, false];
            let chooses = match self.split(&Item::Table(place), sides).changed() {
                [true, true] => true,
                // New settings of an index are no event, but do conflict with a removal.
                [_, theirs] => {
                    has_ended && births != self.births(sides[usize::from(theirs)], place)
                }
            };
            if chooses {
                self.add_event(commit, Item::Table(place));
                if has_ended {
                    self.add_event(commit, Item::Identity(place));
                }
            }
            self.set_births(commit, place, births);
        }
    }

    /// Notes how a table differs from that of a commit's only parent.
    fn add_step(&mut self, commit: Number, parent: Number, place: Place, births: Births) {
        self.set_births(commit, place, births);
        let before = self.births(parent, place);
        if !before.is_empty() && before != self.births(commit, place) {
            self.add_event(commit, Item::Identity(place));
        }
        if self.table(commit, place) != self.table(parent, place) {
            for id in self.ids(&[commit, parent], place) {
                if self.version(commit, place, &id) != self.version(parent, place, &id) {
                    self.add_event(commit, Item::Row(place, id));
                }
            }
        }
    }

    fn set_births(&mut self, commit: Number, place: Place, births: Births) {
        if self.table(commit, place).is_some() {
            self.births.insert((commit, place), births);
        }
    }

    fn add_ancestry(&mut self, commit: Number, parents: &[Number]) {
        let inherited = parents.iter().flat_map(|parent| &self.ancestries[parent]);
        self.ancestries.insert(commit, inherited.copied().chain([commit]).collect());
    }

    fn add_event(&mut self, commit: Number, item: Item) {
        self.events.entry(item).or_default().insert(commit);
    }

    /// A row, and for a document its latest write, since deleting an absent one is a change too.
    fn version(&self, commit: Number, place: Place, id: &Id) -> (Option<&'a Row>, Option<u64>) {
        let table = self.table(commit, place);
        (table.and_then(|it| it.rows.get(id)), table.and_then(|it| it.events.get(id).copied()))
    }

    /// The ids that a table has at any of these commits.
    pub fn ids(&self, commits: &[Number], place: Place) -> BTreeSet<Id> {
        let tables = commits.iter().filter_map(|commit| self.table(*commit, place));
        tables.flat_map(|table| table.rows.keys().chain(table.events.keys())).cloned().collect()
    }

    fn places(&self, commits: &[Number]) -> BTreeSet<Place> {
        commits.iter().flat_map(|commit| self.contents[commit].keys().copied()).collect()
    }

    fn table(&self, commit: Number, place: Place) -> Option<&'a Table> {
        self.contents[&commit].get(&place).map(|table| &**table)
    }
}
