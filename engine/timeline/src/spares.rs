//! Spare heads: every compare-and-swap also stores the new head under a key of its own, so that a
//! lost head can be rebuilt. The two requests are concurrent, and a writer that loses the race
//! deletes its spare.

use bytes::Bytes;
use hashlake_connector::{Entry, ErrorKind};
use hashlake_protocol::Address;
use hashlake_protocol::manifest::MANIFESTS;
use hashlake_protocol::pack::OBJECTS;

use crate::retention::stamp_of;
use crate::{Error, Result, Snapshot, Timeline};

pub(crate) const HEADS: &str = "heads";
/// The key that marks a first copy as unfinished. It holds the nonce of the store being copied.
pub(crate) const COPYING: &str = "copying";

/// The collector keeps the spares of this many latest swaps. On a full disk it deletes them to make
/// room for its own write.
const KEPT_SWAPS: usize = 4;

/// The fields of a spare's key. Spares sort from the oldest to the newest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Spare {
    /// The sequence of the head that this one was to replace, which is known to have landed.
    pub after: u64,
    pub address: Address,
}

impl Spare {
    pub fn key(&self) -> String {
        format!("{HEADS}/{:020}.{}", self.after, self.address)
    }

    /// Reads only a key that [`key`](Self::key) could have made.
    pub fn parse(key: &str) -> Option<Self> {
        let (after, address) = key.strip_prefix(HEADS)?.strip_prefix('/')?.split_once('.')?;
        let spare = Self { after: after.parse().ok()?, address: address.parse().ok()? };
        (spare.key() == key).then_some(spare)
    }
}

/// The spares in a listing, oldest first.
pub(crate) fn spares_among(listed: &[Entry]) -> Vec<(Spare, Entry)> {
    let mut spares: Vec<_> =
        listed.iter().filter_map(|it| Some((Spare::parse(&it.key)?, it.clone()))).collect();
    spares.sort_unstable_by_key(|(spare, _)| *spare);
    spares
}

/// The spares that a collector deletes. `spares` must be sorted.
pub(crate) fn surplus(spares: &[(Spare, Entry)]) -> impl Iterator<Item = &Entry> {
    let by_swap = spares.chunk_by(|a, b| a.0.after == b.0.after);
    by_swap.rev().skip(KEPT_SWAPS).flatten().map(|(_, entry)| entry)
}

/// The spares that this process has stored for compare-and-swaps that are undecided or lost.
#[derive(Default)]
pub(crate) struct SentSpares {
    in_doubt: Vec<Spare>,
    lost: Vec<Spare>,
}

impl SentSpares {
    pub fn sent(&mut self, spare: Spare) {
        self.in_doubt.push(spare);
    }

    pub fn mark_lost(&mut self, spare: Spare) {
        self.lost.extend(self.in_doubt.extract_if(.., |it| *it == spare));
    }

    /// Settles the spares that `snapshot` decides: one that is not this head is no longer needed.
    pub fn settle(&mut self, snapshot: &Snapshot) {
        let settled = self.in_doubt.extract_if(.., |it| it.after < snapshot.sequence());
        self.lost.extend(settled.filter(|it| it.address != snapshot.address()));
    }

    /// Deletes the spares that lost, as a best effort. The collector deletes any that remain.
    pub async fn delete_lost(&mut self, timeline: &Timeline) {
        let keys: Vec<_> = self.lost.drain(..).map(|spare| spare.key()).collect();
        if !keys.is_empty()
            && let Err(error) = timeline.connector.delete(keys).await
        {
            tracing::debug!(%error, "cannot delete spare heads");
        }
    }
}

impl Timeline {
    /// Stores a spare. The commit does not depend on it, so a failure is only logged.
    pub(crate) async fn store_spare(&self, spare: Spare, bytes: Bytes) {
        if let Err(error) = self.connector.put(&spare.key(), bytes).await {
            tracing::warn!(
                "if the head were lost now, this commit could not be recovered: {error}"
            );
        }
    }

    /// The spares, oldest first.
    pub(crate) async fn spares(&self) -> Result<Vec<(Spare, Entry)>> {
        Ok(spares_among(&self.connector.list(HEADS).await?))
    }

    /// A spare that proves that this head has been replaced. `None` if there is none, or LIST
    /// fails.
    pub(crate) async fn find_newer_spare(&self, snapshot: &Snapshot) -> Option<Spare> {
        let after = format!("{HEADS}/{:020}", snapshot.sequence() + 1);
        Spare::parse(&self.connector.first_after(HEADS, &after).await.ok()??.key)
    }

    /// Reads the head, and fails if it has been rolled back.
    pub(crate) async fn newest(&self) -> Result<Snapshot> {
        let snapshot = self.refresh().await?;
        let Some(beyond) = self.find_newer_spare(&snapshot).await else { return Ok(snapshot) };
        let latest = self.refresh().await?;
        self.check_newest(&latest, Some(beyond)).map(|()| latest)
    }

    /// Fails if `spare`, listed before `snapshot` was read, proves that the head was rolled back.
    pub(crate) fn check_newest(&self, snapshot: &Snapshot, spare: Option<Spare>) -> Result<()> {
        match spare {
            Some(newest) if newest.after > snapshot.sequence() => Err(Error::Rewound {
                url: self.connector.url().to_owned(),
                from: newest.after + 1,
                to: snapshot.sequence(),
            }),
            _ => Ok(()),
        }
    }

    /// Why there is no head: there is no store, or its head is lost, or it is a copy under way.
    pub(crate) async fn why_no_head(&self) -> Error {
        let url = self.connector.url().to_owned();
        let list = async |folder| match self.connector.list(folder).await {
            // Without permission to list, assume no store. Such a caller cannot run `gc` either.
            Err(error) if matches!(error.kind(), ErrorKind::Denied | ErrorKind::ReadOnly) => {
                Ok(Vec::new())
            }
            listed => listed,
        };
        let copying = async { Ok(self.connector.size(COPYING).await.is_ok()) };
        let is_ours = |it: &Entry| stamp_of(&it.key).is_some() || Spare::parse(&it.key).is_some();
        match tokio::try_join!(copying, list(HEADS), list(MANIFESTS), list(OBJECTS)) {
            Err(error) => error.into(),
            Ok((true, ..)) => Error::Unfinished(url),
            Ok((_, a, b, c)) if a.iter().chain(&b).chain(&c).any(is_ours) => Error::HeadLost(url),
            Ok(_) => Error::NoStore(url),
        }
    }
}
