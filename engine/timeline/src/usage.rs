//! Accounts for a store's size: live data, history and garbage.

use std::collections::HashMap;
use std::mem::take;

use hashlake_protocol::head::{Bounds, HEAD, Head};

use crate::queue::{LEASES, Note, WAITING};
use crate::reach::Reach;
use crate::retention::stamp_of;
use crate::spares::{spares_among, surplus};
use crate::{Error, Result, Timeline};

/// The most attempts. A count restarts when a collector deletes what it was reading.
const ATTEMPTS: u32 = 8;

/// A store's size in bytes, by what uses it. Each object counts once, under the first field that
/// needs it, so the fields add up to the total.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// The bytes that each branch's tip needs, the default branch first. These are the live bytes.
    pub branches: Vec<(String, u64)>,
    /// The further bytes that each tag needs, from the newest commit to the oldest.
    pub tags: Vec<(String, u64)>,
    /// The further bytes that earlier commits need, and the spare copies of the head.
    pub history: u64,
    /// The bytes that no commit needs, including uploads not yet committed. `gc` frees them once
    /// they are older than the grace period.
    pub garbage: u64,
}

impl Usage {
    /// The bytes that the tips of all branches need.
    pub fn live(&self) -> u64 {
        self.branches.iter().map(|(_, bytes)| bytes).sum()
    }

    /// The size of the store in bytes.
    pub fn total(&self) -> u64 {
        self.live()
            + self.tags.iter().map(|(_, bytes)| bytes).sum::<u64>()
            + self.history
            + self.garbage
    }
}

impl Timeline {
    /// Lists the store, and reads every kept manifest. It changes nothing.
    pub async fn usage(&self) -> Result<Usage> {
        let mut attempts = 1..ATTEMPTS;
        loop {
            match self.count().await {
                Err(Error::Expired(_)) if attempts.next().is_some() => {}
                outcome => return outcome,
            }
        }
    }

    async fn count(&self) -> Result<Usage> {
        let snapshot = self.newest().await?;
        let mut listed = self.connector.list("").await?;
        let is_note = |key: &str| [WAITING, LEASES].iter().any(|it| Note::parse(it, key).is_some());
        let spares = spares_among(&listed);
        listed.retain(|it| it.key == HEAD || stamp_of(&it.key).is_some() || is_note(&it.key));
        let mut unclaimed: HashMap<_, _> = listed.into_iter().map(|it| (it.key, it.size)).collect();
        let mut claim = |reach: &mut Reach| -> u64 {
            take(&mut reach.keys).keys().filter_map(|key| unclaimed.remove(key)).sum()
        };

        let (mut usage, mut named) = (Usage::default(), Reach::default());
        named.keys.insert(HEAD.to_owned(), None);
        let mut tags: Vec<_> = snapshot.tags().collect();
        tags.sort_by_key(|(_, link)| std::cmp::Reverse(link.number));
        let branches = snapshot.branches().collect();
        for (names, sizes) in [(branches, &mut usage.branches), (tags, &mut usage.tags)] {
            for (name, link) in names {
                named.walk_one(self, &snapshot, link).await?;
                sizes.push((name.to_owned(), claim(&mut named)));
            }
        }
        let (mut all, bounds) =
            (Reach::default(), Bounds { watermark: u64::MAX, ..snapshot.bounds() });
        self.mark(&mut all, &snapshot, &Head { bounds, ..snapshot.head().clone() }).await?;

        let old_spares: u64 = surplus(&spares).map(|entry| entry.size).sum();
        usage.history =
            claim(&mut all) + spares.iter().map(|(_, it)| it.size).sum::<u64>() - old_spares;
        usage.garbage = unclaimed.values().sum::<u64>() + old_spares;
        Ok(usage)
    }
}
