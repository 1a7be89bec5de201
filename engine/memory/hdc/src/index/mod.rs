//! A memory's index, in RAM: every item's key and record, and where its value is stored. It changes
//! only by [`ItemIndex::apply`].

mod arena;
mod consolidate;
mod rows;
mod search;

use std::collections::{HashMap, HashSet};

pub use consolidate::Report;
pub(crate) use rows::Row;
use rows::Rows;

use crate::change::{Accesses, Change, Entry, History, slide};
use crate::hypervector::Hypervector;
use crate::item::Id;
use crate::popcount::distance;

/// How many standard deviations nearer than chance a cue must be to open a bundle.
const NEAR_HIT: f64 = 3.0;

#[derive(Debug)]
pub(crate) struct ItemIndex {
    dimension: usize,
    hot: Rows,
    /// Bundles keep their positions, so an emptied one stays until the next snapshot.
    attic: Vec<Bundle>,
    slots: HashMap<Id, Slot>,
    /// Items pulled in the pass being applied.
    pulled: HashSet<Id>,
    history: History,
}

/// Cold items behind one summary.
#[derive(Debug)]
struct Bundle {
    summary: Hypervector,
    /// A cue within this distance of the summary is compared with the members.
    radius: u32,
    members: Rows,
}

#[derive(Debug, Clone, Copy)]
struct Slot {
    bundle: Option<usize>,
    row: usize,
}

impl ItemIndex {
    pub(crate) fn new(dimension: usize) -> Self {
        Self {
            dimension,
            hot: Rows::new(dimension),
            attic: Vec::new(),
            slots: HashMap::new(),
            pulled: HashSet::new(),
            history: History::default(),
        }
    }

    pub(crate) fn dimension(&self) -> usize {
        self.dimension
    }

    pub(crate) fn len(&self) -> usize {
        self.slots.len()
    }

    pub(crate) fn archived(&self) -> usize {
        self.len() - self.hot.len()
    }

    pub(crate) fn history(&self) -> &History {
        &self.history
    }

    pub(crate) fn reserve(&mut self, items: usize) {
        self.hot.reserve(items);
        self.slots.reserve(items);
    }

    pub(crate) fn get(&self, id: &str) -> Option<Row<'_>> {
        self.slots.get(id).map(|slot| self.row(*slot))
    }

    /// Every item, archived or not, in the order in which their values were written.
    pub(crate) fn rows(&self) -> Vec<Row<'_>> {
        let mut rows: Vec<Row> = self.slots.values().map(|slot| self.row(*slot)).collect();
        rows.sort_unstable_by_key(|row| (row.entry.place, row.id()));
        rows
    }

    /// Each bundle's summary, and its members in order of id.
    pub(crate) fn bundles(&self) -> impl Iterator<Item = (&Hypervector, Vec<Id>)> {
        self.attic.iter().filter(|bundle| bundle.members.len() > 0).map(|bundle| {
            let mut members: Vec<Id> = bundle.members.ids().cloned().collect();
            members.sort_unstable();
            (&bundle.summary, members)
        })
    }

    /// Applies a change. `key` is its packed key, and is empty if it has none.
    pub(crate) fn apply(&mut self, change: Change, key: &[u8]) {
        let dimension = self.dimension;
        let key = || Hypervector::unpack(key, dimension);
        match change {
            Change::Put(mut entry) => {
                if let Some((old, _)) = self.remove(&entry.record.id) {
                    entry.record.created_at = old.record.created_at;
                    entry.record.access_count = old.record.access_count;
                }
                self.insert(None, entry, &key());
            }
            Change::Set(entry) => {
                self.remove(&entry.record.id);
                self.insert(None, entry, &key());
            }
            Change::Delete(id) => drop(self.remove(&id)),
            Change::Pull(id) => {
                if let Some((entry, _)) = self.remove(&id) {
                    self.insert(None, entry, &key());
                }
                self.pulled.insert(id);
            }
            Change::Archive(members) => self.archive(key(), &members),
            Change::Access(accesses) => self.access(accesses),
            Change::Consolidated => {
                let pulled = std::mem::take(&mut self.pulled);
                for hits in &mut self.history.recalls {
                    hits.retain(|id| !pulled.contains(id));
                }
                self.history.consolidated = self.history.latest;
            }
            Change::History(history) => self.history = history,
        }
    }

    fn archive(&mut self, summary: Hypervector, members: &[Id]) {
        let members: Vec<_> = members.iter().filter_map(|id| self.remove(id)).collect();
        // Unrelated keys lie at half the dimension, with a deviation of half its root. The
        // farthest member matters only if the members cancel out: it too must stay findable.
        let margin = (NEAR_HIT * (self.dimension as f64).sqrt() / 2.0) as u32;
        let radius = (members.iter())
            .map(|(_, key)| distance(key.lines(), summary.lines()) + margin)
            .fold((self.dimension as u32 / 2).saturating_sub(margin), u32::max);
        let mut rows = Rows::new(self.dimension);
        rows.reserve(members.len());
        self.attic.push(Bundle { summary, radius, members: rows });
        for (entry, key) in members {
            self.insert(Some(self.attic.len() - 1), entry, &key);
        }
    }

    fn access(&mut self, accesses: Accesses) {
        for (id, (count, at)) in accesses.hits {
            let Some(&slot) = self.slots.get(&id) else { continue };
            let record = &mut self.rows_mut(slot.bundle).entry_mut(slot.row).record;
            record.access_count = record.access_count.saturating_add(count);
            record.last_accessed_at = record.last_accessed_at.max(at);
            if slot.bundle.is_some()
                && let Some((entry, key)) = self.remove(&id)
            {
                self.insert(None, entry, &key);
            }
        }
        slide(&mut self.history.recalls, accesses.recalls, accesses.window);
        self.history.latest = self.history.latest.max(Some(accesses.latest));
        self.history.consolidated.get_or_insert(accesses.latest);
    }

    fn insert(&mut self, bundle: Option<usize>, entry: Entry, key: &Hypervector) {
        let id = entry.record.id.clone();
        let row = self.rows_mut(bundle).push(entry, key);
        self.slots.insert(id, Slot { bundle, row });
    }

    fn remove(&mut self, id: &str) -> Option<(Entry, Hypervector)> {
        let slot = self.slots.remove(id)?;
        let rows = self.rows_mut(slot.bundle);
        let removed = rows.swap_remove(slot.row);
        if slot.row < rows.len() {
            let moved = rows.entries()[slot.row].record.id.clone();
            self.slots.insert(moved, slot);
        }
        Some(removed)
    }

    fn row(&self, slot: Slot) -> Row<'_> {
        let rows = slot.bundle.map_or(&self.hot, |bundle| &self.attic[bundle].members);
        rows.row(slot.row, slot.bundle.is_some())
    }

    fn rows_mut(&mut self, bundle: Option<usize>) -> &mut Rows {
        bundle.map_or(&mut self.hot, |bundle| &mut self.attic[bundle].members)
    }
}
