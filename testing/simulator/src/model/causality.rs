//! Causal history: which commits have seen which changes.
//!
//! A commit that changes an item is an *event* of that item, and a commit has seen the events in
//! its ancestry. The model of a merge rests on this alone, and so shares no rule with the SDK's.

use std::collections::{BTreeMap, BTreeSet};

use hashlake::Id;

use crate::bucket_log::Number;
use crate::client_log::{Rename, Write};
use crate::contents::{Contents, DatasetId, DatasetState, Row};

/// Something whose changes are tracked.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Item {
    Row(DatasetId, Id),
    /// Anything about a dataset, even a write that leaves it as it was.
    Dataset(DatasetId),
    /// Which dataset has the name. Its events end a dataset, by removing or replacing it.
    Identity(DatasetId),
}

/// The commits that created a dataset. There are several once two of the same name have merged.
pub type Births = BTreeSet<Number>;

/// The events of one item, divided by which of two commits have seen them.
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
    births: BTreeMap<(Number, DatasetId), Births>,
    renames: BTreeSet<Number>,
}

impl<'a> Causality<'a> {
    pub fn new(contents: &'a BTreeMap<Number, Contents>) -> Self {
        let (ancestries, events, births, renames) = Default::default();
        Self { contents, ancestries, events, births, renames }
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

    /// Empty if the commit has no such dataset.
    pub fn births(&self, commit: Number, dataset: DatasetId) -> Births {
        self.births.get(&(commit, dataset)).cloned().unwrap_or_default()
    }

    /// Whether each side got its dataset of this name by a rename of its own.
    pub fn are_renamed_apart(&self, dataset: DatasetId, sides: [Number; 2]) -> bool {
        let [ours, theirs] = sides.map(|side| self.births(side, dataset));
        let is_renamed = |births: &Births| !births.is_empty() && births.is_subset(&self.renames);
        ours.is_disjoint(&theirs) && is_renamed(&ours) && is_renamed(&theirs)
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
        for dataset in self.datasets(&[commit, parent]) {
            let mut births = self.births(parent, dataset);
            births.extend(births.is_empty().then_some(commit));
            self.add_step(commit, parent, dataset, births);
        }
        write
            .datasets()
            .into_iter()
            .for_each(|dataset| self.add_event(commit, Item::Dataset(dataset)));
    }

    pub fn add_revert(&mut self, commit: Number, parent: Number, target: Number) {
        self.add_ancestry(commit, &[parent]);
        for dataset in self.datasets(&[commit, parent]) {
            // Datasets that a merge has united stay one.
            let (mut births, before) = (self.births(target, dataset), self.births(parent, dataset));
            if !births.is_disjoint(&before) {
                births.extend(before);
            }
            self.add_step(commit, parent, dataset, births);
            self.add_event(commit, Item::Dataset(dataset));
        }
    }

    /// A rename ends one dataset, and creates another with the same rows.
    pub fn add_rename(&mut self, commit: Number, parent: Number, rename: Rename) {
        self.renames.insert(commit);
        self.add_write(commit, parent, &Write::default());
        for name in [rename.old].into_iter().chain(rename.new) {
            self.add_event(commit, Item::Dataset(DatasetId::Track(name)));
        }
    }

    /// Records a merge. Passing on one side's change is not an event, but choosing between two is.
    pub fn add_merge(
        &mut self,
        commit: Number,
        sides: [Number; 2],
        births: &[(DatasetId, Births)],
    ) {
        self.add_ancestry(commit, &sides);
        for (dataset, births) in births.iter().cloned() {
            for id in self.ids(&[commit, sides[0], sides[1]], dataset) {
                let [merged, ours, theirs] =
                    [commit, sides[0], sides[1]].map(|at| self.version(at, dataset, &id));
                let item = Item::Row(dataset, id);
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
            let has_ended = self.split(&Item::Identity(dataset), sides).changed() != [false, false];
            let chooses = match self.split(&Item::Dataset(dataset), sides).changed() {
                [true, true] => true,
                // A change of index settings is not an event, but does conflict with a removal.
                [_, theirs] => {
                    has_ended && births != self.births(sides[usize::from(theirs)], dataset)
                }
            };
            if chooses {
                self.add_event(commit, Item::Dataset(dataset));
                if has_ended {
                    self.add_event(commit, Item::Identity(dataset));
                }
            }
            self.set_births(commit, dataset, births);
        }
    }

    /// Notes how a dataset differs from that of a commit's only parent.
    fn add_step(&mut self, commit: Number, parent: Number, dataset: DatasetId, births: Births) {
        self.set_births(commit, dataset, births);
        let before = self.births(parent, dataset);
        if !before.is_empty() && before != self.births(commit, dataset) {
            self.add_event(commit, Item::Identity(dataset));
        }
        if self.state(commit, dataset) != self.state(parent, dataset) {
            for id in self.ids(&[commit, parent], dataset) {
                if self.version(commit, dataset, &id) != self.version(parent, dataset, &id) {
                    self.add_event(commit, Item::Row(dataset, id));
                }
            }
        }
    }

    fn set_births(&mut self, commit: Number, dataset: DatasetId, births: Births) {
        if self.state(commit, dataset).is_some() {
            self.births.insert((commit, dataset), births);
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
    fn version(
        &self,
        commit: Number,
        dataset: DatasetId,
        id: &Id,
    ) -> (Option<&'a Row>, Option<u64>) {
        let state = self.state(commit, dataset);
        (state.and_then(|it| it.rows.get(id)), state.and_then(|it| it.events.get(id).copied()))
    }

    /// The ids that a dataset has at any of these commits.
    pub fn ids(&self, commits: &[Number], dataset: DatasetId) -> BTreeSet<Id> {
        let states = commits.iter().filter_map(|commit| self.state(*commit, dataset));
        states.flat_map(|state| state.rows.keys().chain(state.events.keys())).cloned().collect()
    }

    fn datasets(&self, commits: &[Number]) -> BTreeSet<DatasetId> {
        commits.iter().flat_map(|commit| self.contents[commit].keys().copied()).collect()
    }

    fn state(&self, commit: Number, dataset: DatasetId) -> Option<&'a DatasetState> {
        self.contents[&commit].get(&dataset).map(|state| &**state)
    }
}
