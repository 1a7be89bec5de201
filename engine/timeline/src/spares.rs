//! Spare heads: every swap also stores its head under a key of its own, so that a lost head can be
//! rebuilt. The spare is sent beside the swap, and its writer deletes it if the swap loses.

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

/// The swaps whose spares a collector leaves. On a full disk, deleting them makes room for its own.
const KEPT_SWAPS: usize = 4;

/// What a spare's key says. Spares sort from the oldest to the newest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Spare {
    /// The sequence of the head that it was offered in place of, which is known to have landed.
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

/// Of spares in order, those that a collector deletes.
pub(crate) fn surplus(spares: &[(Spare, Entry)]) -> impl Iterator<Item = &Entry> {
    let by_swap = spares.chunk_by(|a, b| a.0.after == b.0.after);
    by_swap.rev().skip(KEPT_SWAPS).flatten().map(|(_, entry)| entry)
}

/// The spares that a process has stored, and that may not be of a head that landed.
#[derive(Default)]
pub(crate) struct Offers {
    in_doubt: Vec<Spare>,
    lost: Vec<Spare>,
}

impl Offers {
    pub fn offer(&mut self, spare: Spare) {
        self.in_doubt.push(spare);
    }

    pub fn lose(&mut self, spare: Spare) {
        self.lost.extend(self.in_doubt.extract_if(.., |it| *it == spare));
    }

    /// Once the head has moved, a spare is either of that head or of no further use.
    pub fn judge(&mut self, snapshot: &Snapshot) {
        let settled = self.in_doubt.extract_if(.., |it| it.after < snapshot.sequence());
        self.lost.extend(settled.filter(|it| it.address != snapshot.address()));
    }

    /// Deletes those that have lost. Any that remain go at a later collection.
    pub async fn withdraw(&mut self, timeline: &Timeline) {
        let keys: Vec<_> = self.lost.drain(..).map(|spare| spare.key()).collect();
        if !keys.is_empty()
            && let Err(error) = timeline.connector.delete(keys).await
        {
            tracing::debug!(%error, "cannot delete spare heads");
        }
    }
}

impl Timeline {
    /// Stores a spare. The swap goes on without it, so a failure is only logged.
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

    /// A spare that proves this head to have been replaced, unless there is none or no way to list.
    pub(crate) async fn spare_beyond(&self, snapshot: &Snapshot) -> Option<Spare> {
        let after = format!("{HEADS}/{:020}", snapshot.sequence() + 1);
        Spare::parse(&self.connector.first_after(HEADS, &after).await.ok()??.key)
    }

    /// Reads the head, and refuses one that has been put back.
    pub(crate) async fn newest(&self) -> Result<Snapshot> {
        let snapshot = self.refresh().await?;
        let Some(beyond) = self.spare_beyond(&snapshot).await else { return Ok(snapshot) };
        let latest = self.refresh().await?;
        self.check_newest(&latest, Some(beyond)).map(|()| latest)
    }

    /// Refuses a head that this spare, listed before it was read, proves to have been replaced.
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
            // Whoever may not list cannot tell, and cannot collect either.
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
