//! Rewrites a table's pages after a change: takes the changed names out of them, evicts the least
//! recently changed into them, and splits those that have grown.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::mem::take;
use std::sync::Arc;

use bytes::Bytes;

use super::page::{MAX_RAW_BYTES, weight};
use super::{Inline, Loaded, Page, PageRef, Paged};
use crate::pack::Stored;

/// A table of up to this many entries has no pages, and so costs a reader no further request.
const UNPAGED: usize = 64;
/// How many entries stay inline once there are pages.
const KEPT_INLINE: usize = 8;
/// A page that holds more than this is split however well it compresses, since a reader decodes it
/// all.
const SPLIT_RAW_BYTES: usize = 1 << 20;
/// A commit writes the list of pages several times, and about two pages. To balance the two, the
/// limit on a page is the square root of this times the table's size: 128 bytes for each page, when
/// they are three quarters full.
const BALANCE: u64 = 170;

/// A page that must be stored before the table that lists it.
#[derive(Clone, Debug)]
pub struct NewPage {
    /// The reference to it.
    pub stored: Stored,
    /// Its stored form.
    pub bytes: Bytes,
    /// Its entries.
    pub page: Arc<Page>,
}

type Entries = BTreeMap<String, Bytes>;

impl Paged {
    /// The pages to load in order to change these names: theirs, and those of the entries that they
    /// will displace.
    pub fn needed(&self, inline: &impl Inline, names: &BTreeSet<String>) -> Vec<Stored> {
        if self.is_empty() {
            return Vec::new();
        }
        let order = self.by_age(inline, names);
        let evicted = order.iter().take(order.len().saturating_sub(KEPT_INLINE));
        let wanted = names.iter().filter(|name| !inline.has(name)).chain(evicted);
        let places: BTreeSet<_> = wanted.filter_map(|name| self.position(name)).collect();
        places.into_iter().map(|at| self.pages[at].stored).collect()
    }

    /// Puts every name in one place again, after the `changed` ones have been [lifted](Self::lift)
    /// and then set or removed inline. An entry whose page is not loaded stays inline until a later
    /// change.
    pub fn settle<I: Inline>(
        &mut self,
        inline: &mut I,
        changed: &BTreeSet<String>,
        loaded: &Loaded,
        stamp: u64,
    ) -> Vec<NewPage> {
        if self.is_empty() && inline.names().count() <= UNPAGED {
            return Vec::new();
        }
        let mut edited = BTreeMap::new();
        for name in changed {
            let is_paged =
                |at: &usize| self.page(*at, loaded).is_ok_and(|it| it.get(name).is_some());
            if let Some(at) = self.position(name).filter(is_paged)
                && let Some(entries) = self.edit(at, &mut edited, loaded)
            {
                entries.remove(name);
            }
        }
        let mut order = self.by_age(inline, changed);
        order.retain(|name| inline.has(name));
        for name in order.iter().take(order.len().saturating_sub(KEPT_INLINE)) {
            // A page with a huge entry could not be read back.
            if let Some(entry) = inline.encoded(name).filter(|it| it.len() < MAX_RAW_BYTES / 2)
                && let Some(entries) =
                    self.edit(self.position(name).unwrap_or(0), &mut edited, loaded)
            {
                entries.insert(name.clone(), entry.into());
                inline.discard(name);
            }
        }
        let written = self.rewrite(edited, I::PAGE_BYTES, stamp);
        order.retain(|name| !self.is_empty() && inline.has(name));
        self.recent = order;
        written
    }

    /// The inline names and the changed ones, the least recently changed first.
    fn by_age(&self, inline: &impl Inline, changed: &BTreeSet<String>) -> Vec<String> {
        let mut seen: HashSet<_> = changed.iter().map(String::as_str).collect();
        let recent = self.recent.iter().map(String::as_str).filter(|name| inline.has(name));
        let recent: Vec<_> = recent.filter(|name| seen.insert(name)).collect();
        let older = inline.names().filter(|name| !seen.contains(name));
        older.chain(recent).map(str::to_owned).chain(changed.iter().cloned()).collect()
    }

    /// The entries of the page `at`, to change. In a table with no page, page 0 is a new one.
    fn edit<'a>(
        &self,
        at: usize,
        edited: &'a mut BTreeMap<usize, Entries>,
        loaded: &Loaded,
    ) -> Option<&'a mut Entries> {
        if !self.is_empty() && !edited.contains_key(&at) {
            edited.insert(at, self.page(at, loaded).ok()?.entries.iter().cloned().collect());
        }
        Some(edited.entry(at).or_default())
    }

    fn rewrite(
        &mut self,
        edited: BTreeMap<usize, Entries>,
        least: usize,
        stamp: u64,
    ) -> Vec<NewPage> {
        let encode =
            |(at, entries): (usize, Entries)| (at, NewPage::of(Vec::from_iter(entries), stamp));
        let mut edited: BTreeMap<_, _> = edited.into_iter().map(encode).collect();
        let untouched = self.stored().enumerate().filter(|(at, _)| !edited.contains_key(at));
        let all = untouched.map(|(_, it)| it).chain(edited.values().map(|it| &it.stored));
        let total = all.map(|it| it.size).fold(0, u64::saturating_add);
        let limit = least.max(total.saturating_mul(BALANCE).isqrt() as usize);

        let (before, mut written) = (take(&mut self.pages), Vec::new());
        for at in 0..before.len().max(1) {
            let old = before.get(at);
            let is_new =
                |it: &NewPage| old.is_none_or(|old| old.stored.address != it.stored.address);
            let Some(whole) = edited.remove(&at).filter(is_new) else {
                self.pages.extend(old.cloned());
                continue;
            };
            let parts = whole.split(limit);
            for (number, part) in parts.iter().enumerate() {
                let start = match number.checked_sub(1) {
                    Some(previous) => separator(&parts[previous].page, &part.page),
                    None => old.map(|old| old.start.clone()).unwrap_or_default(),
                };
                let count = part.page.entries.len() as u32;
                self.pages.push(PageRef { start, count, stored: part.stored });
            }
            written.extend(parts);
        }
        if let Some(first) = self.pages.first_mut() {
            first.start.clear();
        }
        written
    }
}

impl NewPage {
    fn of(entries: Vec<(String, Bytes)>, stamp: u64) -> Self {
        let page = Arc::new(Page { entries });
        let bytes = page.encode();
        Self { stored: Stored::plain(&bytes, stamp), bytes, page }
    }

    /// Itself if it is within `limit`, or else parts that have room to grow. None is empty.
    fn split(self, limit: usize) -> Vec<Self> {
        let (entries, raw) = (&self.page.entries, self.page.size());
        if entries.is_empty() {
            return Vec::new();
        }
        if entries.len() == 1 || (self.bytes.len() <= limit && raw <= SPLIT_RAW_BYTES) {
            return vec![self];
        }
        let parts_of = |size: usize, limit: usize| size.div_ceil(limit / 4 * 3);
        let share = raw / parts_of(self.bytes.len(), limit).max(parts_of(raw, SPLIT_RAW_BYTES));
        let (mut parts, mut start, mut filled) = (Vec::new(), 0, 0);
        for (at, entry) in entries.iter().enumerate() {
            filled += weight(entry);
            // The last entry is cut off if nothing else was, so that every part is smaller.
            let is_last_chance = start == 0 && at + 2 == entries.len();
            if filled >= share || is_last_chance || at + 1 == entries.len() {
                parts
                    .extend(Self::of(entries[start..=at].to_vec(), self.stored.stamp).split(limit));
                (start, filled) = (at + 1, 0);
            }
        }
        parts
    }
}

/// The shortest prefix of the first name of `next` that is above every name of `previous`.
fn separator(previous: &Page, next: &Page) -> String {
    let (below, name) = (&previous.entries[previous.entries.len() - 1].0, &next.entries[0].0);
    let mut prefixes = name.char_indices().map(|(end, _)| &name[..end]);
    prefixes.find(|prefix| *prefix > below.as_str()).unwrap_or(name).to_owned()
}
