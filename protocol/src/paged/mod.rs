//! A table by name that may outgrow the head: a registry's tracks, or the counters of automatic
//! ids.
//!
//! The table's owner keeps a few entries *inline*. The rest are in *pages*, which are plain objects
//! that each cover a range of names. **Every name is in exactly one place.** So a page keeps no
//! superseded entry alive, and two tables can differ only outside the pages that they share.

mod page;
mod settle;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;
pub use page::Page;
use serde::{Deserialize, Serialize};
pub use settle::NewPage;

use crate::pack::Stored;
use crate::{Address, Error, Result, cbor};

/// The pages that have been read, by address.
pub type Loaded = HashMap<Address, Arc<Page>>;

/// The part of a table that is in pages. It is empty until the table is large.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "(Vec<PageRef>, Vec<String>)", into = "(Vec<PageRef>, Vec<String>)")]
pub struct Paged {
    /// The pages, in the order of their ranges.
    pub pages: Vec<PageRef>,
    /// The inline names, the least recently changed first. One that is left out is older still.
    recent: Vec<String>,
}

/// What a table's owner records of one page.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(String, u32, Stored)", into = "(String, u32, Stored)")]
pub struct PageRef {
    /// Where its range of names begins, which is `""` for the first. It ends where the next begins.
    pub start: String,
    /// How many entries it has.
    pub count: u32,
    /// The object.
    pub stored: Stored,
}

/// The entries that a table's owner keeps, in the form in which it uses them.
pub trait Inline {
    /// The least size at which a page is split, compressed.
    const PAGE_BYTES: usize;

    /// The names, in any order.
    fn names(&self) -> impl Iterator<Item = &str>;

    /// Whether it has this name.
    fn has(&self, name: &str) -> bool;

    /// An entry's canonical CBOR.
    fn encoded(&self, name: &str) -> Option<Vec<u8>>;

    /// Adds an entry from its CBOR.
    fn insert_encoded(&mut self, name: &str, entry: &[u8]) -> Result<()>;

    /// Removes an entry.
    fn discard(&mut self, name: &str);
}

/// A page that an operation needs, and cannot use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Unusable {
    /// The page.
    pub page: Stored,
    /// What is wrong with it, or `None` if it has not been loaded.
    pub cause: Option<Error>,
}

impl Paged {
    /// Whether there is no page.
    pub fn is_empty(&self) -> bool {
        self.pages.is_empty()
    }

    /// How many entries the pages hold.
    pub fn count(&self) -> u64 {
        self.pages.iter().map(|page| u64::from(page.count)).sum()
    }

    /// Every page.
    pub fn stored(&self) -> impl Iterator<Item = &Stored> {
        self.pages.iter().map(|page| &page.stored)
    }

    /// The page that has this name, unless it is inline or absent.
    pub fn page_of(&self, name: &str) -> Option<&Stored> {
        self.position(name).map(|at| &self.pages[at].stored)
    }

    /// The pages that `other` does not have.
    pub fn unshared<'a>(&'a self, other: &Self) -> impl Iterator<Item = &'a Stored> + use<'a> {
        let shared: HashSet<_> = other.stored().map(|page| page.address).collect();
        self.stored().filter(move |page| !shared.contains(&page.address))
    }

    /// Copies a name's entry inline, if it is in a page. Either [`settle`](Self::settle) that name
    /// afterwards, or discard `inline`.
    pub fn lift(
        &self,
        inline: &mut impl Inline,
        name: &str,
        loaded: &Loaded,
    ) -> Result<(), Unusable> {
        let Some(at) = self.position(name).filter(|_| !inline.has(name)) else { return Ok(()) };
        let Some(entry) = self.page(at, loaded)?.get(name) else { return Ok(()) };
        let page = self.pages[at].stored;
        inline.insert_encoded(name, entry).map_err(|why| Unusable { page, cause: Some(why) })
    }

    fn position(&self, name: &str) -> Option<usize> {
        self.pages.partition_point(|page| page.start.as_str() <= name).checked_sub(1)
    }

    /// A page that is loaded and within its range, so that splitting it keeps the ranges in order.
    fn page<'a>(&self, at: usize, loaded: &'a Loaded) -> Result<&'a Page, Unusable> {
        let unusable = |cause| Unusable { page: self.pages[at].stored, cause };
        let page = loaded.get(&self.pages[at].stored.address).ok_or_else(|| unusable(None))?;
        let ends = [page.entries.first(), page.entries.last()];
        if ends.into_iter().flatten().all(|(name, _)| self.position(name) == Some(at)) {
            return Ok(page);
        }
        Err(unusable(Some(Error::malformed("page", "it has a name outside its range"))))
    }
}

/// The names whose entries differ between two tables. Their [unshared](Paged::unshared) pages must
/// be loaded.
pub fn differing<I: Inline>(
    [a, b]: [(&I, &Paged); 2],
    loaded: &Loaded,
) -> Result<BTreeSet<String>, Unusable> {
    let (ours, theirs) = (unshared_entries(a, b.1, loaded)?, unshared_entries(b, a.1, loaded)?);
    let names = ours.keys().chain(theirs.keys());
    Ok(names.filter(|it| ours.get(*it) != theirs.get(*it)).map(|it| (*it).to_owned()).collect())
}

fn unshared_entries<'a>(
    (inline, paged): (&'a impl Inline, &Paged),
    other: &Paged,
    loaded: &'a Loaded,
) -> Result<BTreeMap<&'a str, Bytes>, Unusable> {
    let mut entries = BTreeMap::new();
    for &page in paged.unshared(other) {
        let page = loaded.get(&page.address).ok_or(Unusable { page, cause: None })?;
        entries.extend(page.entries.iter().map(|(name, entry)| (name.as_str(), entry.clone())));
    }
    entries.extend(inline.names().filter_map(|name| Some((name, inline.encoded(name)?.into()))));
    Ok(entries)
}

/// The counters of automatic ids.
impl Inline for BTreeMap<String, i64> {
    const PAGE_BYTES: usize = 4 << 10;

    fn names(&self) -> impl Iterator<Item = &str> {
        self.keys().map(String::as_str)
    }

    fn has(&self, name: &str) -> bool {
        self.contains_key(name)
    }

    fn encoded(&self, name: &str) -> Option<Vec<u8>> {
        self.get(name).map(cbor::encode)
    }

    fn insert_encoded(&mut self, name: &str, entry: &[u8]) -> Result<()> {
        self.insert(name.to_owned(), cbor::decode("counter", entry)?);
        Ok(())
    }

    fn discard(&mut self, name: &str) {
        self.remove(name);
    }
}

impl TryFrom<(Vec<PageRef>, Vec<String>)> for Paged {
    type Error = &'static str;

    fn try_from((pages, recent): (Vec<PageRef>, Vec<String>)) -> Result<Self, Self::Error> {
        let sound = pages.first().is_none_or(|first| first.start.is_empty())
            && pages.is_sorted_by(|a, b| a.start < b.start)
            && pages.iter().all(|page| page.stored.packs == 0);
        if sound { Ok(Self { pages, recent }) } else { Err("its pages are not in order") }
    }
}

impl From<Paged> for (Vec<PageRef>, Vec<String>) {
    fn from(paged: Paged) -> Self {
        (paged.pages, paged.recent)
    }
}

impl From<(String, u32, Stored)> for PageRef {
    fn from((start, count, stored): (String, u32, Stored)) -> Self {
        Self { start, count, stored }
    }
}

impl From<PageRef> for (String, u32, Stored) {
    fn from(page: PageRef) -> Self {
        (page.start, page.count, page.stored)
    }
}
