//! The pages of tracks and of id counters that a draft needs: which they are, and reading them.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;

use futures::{StreamExt, stream};
use hashlake_protocol::Address;
use hashlake_protocol::head::DEFAULT_BRANCH;
use hashlake_protocol::pack::Stored;
use hashlake_protocol::paged::{Loaded, Page, Unusable};
use hashlake_protocol::registry::Registry;

use crate::ticket::Proposal;
use crate::timeline::lock;
use crate::{Change, Commit, Error, Result, Snapshot, Timeline};

const READS_AT_ONCE: usize = 32;
const CACHED_BYTES: usize = 8 << 20;

/// The pages that were read for a draft.
#[derive(Clone, Default)]
pub(crate) struct Pages {
    pub loaded: Loaded,
    /// Those that are missing or damaged. Only a ticket that needs one is refused.
    faults: HashMap<Address, Error>,
}

/// The pages that this process last read or wrote.
#[derive(Default)]
pub(crate) struct PageCache {
    pages: Loaded,
    /// Their addresses and sizes, oldest first.
    order: VecDeque<(Address, usize)>,
    bytes: usize,
}

impl Pages {
    /// Why a ticket that needs this page is refused.
    pub fn error(&self, Unusable { page, cause }: Unusable) -> Error {
        match (cause, self.faults.get(&page.address)) {
            (Some(cause), _) => Error::Unreadable { key: page.key(), cause },
            (None, Some(fault)) => fault.clone(),
            // Only an earlier ticket of the same group can cause this. The owner of a ticket that
            // is refused in a group tries it again, so no caller is told.
            (None, None) => Error::Expired("another commit moved the track's page".into()),
        }
    }
}

impl PageCache {
    pub fn insert(&mut self, address: Address, page: Arc<Page>) {
        let size = page.size();
        if self.pages.insert(address, page).is_none() {
            self.order.push_back((address, size));
            self.bytes += size;
        }
        while self.bytes > CACHED_BYTES
            && let Some((oldest, size)) = self.order.pop_front()
        {
            self.pages.remove(&oldest);
            self.bytes -= size;
        }
    }
}

impl Proposal {
    /// The tracks that it names, in its changes or in its idempotency key.
    pub fn named_tracks(&self) -> BTreeSet<String> {
        let keyed = self.key.iter().flat_map(|key| key.tracks());
        self.changes.iter().flat_map(Change::tracks).chain(keyed).map(str::to_owned).collect()
    }

    /// The tracks whose id counters it may use.
    pub fn counters(&self) -> impl Iterator<Item = &str> {
        let uses =
            |change: &&Change| matches!(change, Change::Track { .. } | Change::Rename { .. });
        self.changes.iter().filter(uses).flat_map(Change::tracks)
    }

    /// The registries that it puts back.
    pub fn restored(&self) -> impl Iterator<Item = &Registry> {
        self.changes.iter().filter_map(|change| match change {
            Change::Restore(old) => Some(old),
            _ => None,
        })
    }
}

impl Timeline {
    /// Reads the pages that applying these commits takes, in one round trip. A revert may take a
    /// second, since only its first pages show which tracks it changes.
    pub(crate) async fn pages_for(
        &self,
        snapshot: &Snapshot,
        tips: &BTreeMap<String, Commit>,
        proposals: &[&Proposal],
    ) -> Result<Pages> {
        let (head, mut pages) = (snapshot.head(), Pages::default());
        let counters = proposals.iter().flat_map(|it| it.counters()).map(str::to_owned).collect();
        let mut wanted = head.paged_ids.needed(&head.next_ids, &counters);
        let rounds = if proposals.iter().any(|it| it.restored().next().is_some()) { 2 } else { 1 };
        for _ in 0..rounds {
            let others = tips.iter().map(|(branch, tip)| (branch.as_str(), tip));
            for (branch, tip) in others.chain([(DEFAULT_BRANCH, snapshot.tip())]) {
                let own: Vec<_> =
                    proposals.iter().filter(|it| it.branch == branch).copied().collect();
                wanted.extend(track_pages(&tip.registry, &own, &pages.loaded));
            }
            self.load_pages(snapshot, std::mem::take(&mut wanted), &mut pages).await?;
        }
        Ok(pages)
    }

    async fn load_pages(
        &self,
        snapshot: &Snapshot,
        mut wanted: Vec<Stored>,
        Pages { loaded, faults }: &mut Pages,
    ) -> Result<()> {
        let cache = &self.shared.combiner.pages;
        wanted.sort_unstable_by_key(|it| it.address);
        wanted.dedup_by_key(|it| it.address);
        for Stored { address, .. } in &wanted {
            loaded.extend(lock(cache).pages.get(address).map(|page| (*address, page.clone())));
        }
        wanted.retain(|it| !loaded.contains_key(&it.address) && !faults.contains_key(&it.address));
        let read = |page: Stored| async move {
            (page.address, self.unless_expired(snapshot, self.read_page(page).await).await)
        };
        let reads: Vec<_> = wanted.into_iter().map(read).collect();
        let mut reads = stream::iter(reads).buffer_unordered(READS_AT_ONCE);
        while let Some((address, read)) = reads.next().await {
            match read.map(Arc::new) {
                Ok(page) => {
                    lock(cache).insert(address, page.clone());
                    loaded.insert(address, page);
                }
                Err(fault @ (Error::Missing(_) | Error::Unreadable { .. })) => {
                    faults.insert(address, fault);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Reads a page from the store, bypassing the cache.
    pub(crate) async fn read_page(&self, stored: Stored) -> Result<Page> {
        let key = stored.key();
        Page::decode(&self.read_object(&key, stored.address).await?)
            .map_err(Error::unreadable(&key))
    }
}

/// The pages that one branch's commits need, as far as the `loaded` ones show.
fn track_pages(tip: &Registry, proposals: &[&Proposal], loaded: &Loaded) -> Vec<Stored> {
    if proposals.is_empty() {
        return Vec::new();
    }
    let mut names: BTreeSet<_> = proposals.iter().flat_map(|it| it.named_tracks()).collect();
    let mut wanted = Vec::new();
    for old in proposals.iter().flat_map(|it| it.restored()) {
        wanted.extend(tip.unshared_pages(old));
        names.extend(tip.differing_tracks(old, loaded).unwrap_or_default());
        wanted.extend(names.iter().filter_map(|name| old.page_of(name)));
    }
    wanted.extend(tip.paged.needed(tip, &names));
    wanted
}
