//! Copies a store, or one commit of it, to another URL. The head goes last, so the destination
//! never shows part of a copy.

use std::collections::HashMap;

use futures::{StreamExt, stream};
use hashlake_connector::{Connector, Expect, Swap};
use hashlake_protocol::head::{Bounds, Head};
use hashlake_protocol::manifest::{CommitId, FORMAT, Manifest, Nonce};

use crate::reach::Reach;
use crate::retention::address_of;
use crate::spares::COPYING;
use crate::verify::InFlight;
use crate::{Commit, Error, Result, Revision, Snapshot, Timeline};

const COPIES_AT_ONCE: usize = 32;
/// The most attempts. A copy restarts from the latest head when a collector deletes what it was
/// reading.
const ATTEMPTS: u32 = 64;

/// The result of copying a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Copied {
    /// The tip of the copy's default branch.
    pub commit: CommitId,
    /// The number of objects copied.
    pub sent_objects: u64,
    /// Their total size in bytes.
    pub sent_bytes: u64,
    /// The number of objects that the destination already had.
    pub present_objects: u64,
}

struct Copier<'a> {
    source: &'a Timeline,
    target: Timeline,
    /// The earlier copy at the destination, if there is a finished one.
    earlier: Option<Snapshot>,
    /// The size of each object at the destination.
    present: HashMap<String, u64>,
    sent: (u64, u64),
    progress: &'a (dyn Fn(usize, usize) + Sync),
}

impl Timeline {
    /// Copies all that the store keeps, or with `only` one commit and no history. `progress` is
    /// called with the number of objects sent and the number to send.
    pub async fn copy(
        &self,
        destination: Connector,
        only: Option<(&str, CommitId)>,
        progress: &(dyn Fn(usize, usize) + Sync),
    ) -> Result<Copied> {
        let mut snapshot = self.newest().await?;
        let (target, store) = (Timeline::new(destination, self.env().clone()), snapshot.store());
        let earlier = target.claim(self, &snapshot, only.is_some()).await?;
        let present =
            target.connector.list("").await?.into_iter().map(|it| (it.key, it.size)).collect();
        let mut copier = Copier { source: self, target, earlier, present, sent: (0, 0), progress };
        let mut attempts = 1..ATTEMPTS;
        loop {
            match copier.attempt(&snapshot, only).await {
                Err(Error::Expired(_)) if attempts.next().is_some() => {
                    snapshot = self.refresh().await?
                }
                outcome => return outcome,
            }
            if snapshot.store() != store {
                return Err(Error::Invalid(
                    "the store was deleted while it was being copied".into(),
                ));
            }
        }
    }

    /// Checks that this URL is empty, or holds a copy of `source` that a new copy would not roll
    /// back. Returns that copy if it is finished.
    async fn claim(
        &self,
        from: &Self,
        source: &Snapshot,
        only_one: bool,
    ) -> Result<Option<Snapshot>> {
        let original = original(source.head());
        let refuse = |what: &str| {
            Err(Error::Invalid(format!(
                "nothing was copied, because {} holds {what}",
                self.connector.url()
            )))
        };
        match self.refresh().await {
            Ok(there) if there.store() == source.store() => refuse("this very store"),
            Ok(there) if there.head().store == original => {
                refuse("the store that this one is a copy of. Restore to an empty place")
            }
            Ok(there) if there.head().copy_of != Some(original) => {
                refuse("a different store, or a copy that has been written to")
            }
            Ok(there) if (only_one || !has_history(source)) && has_history(&there) => {
                refuse("a copy with history, which a copy of one commit would replace")
            }
            Ok(there) if there.sequence() > source.sequence() => {
                refuse("a later copy of the store")
            }
            Ok(there) if has_history(&there) && !from.descends(source, &there).await? => {
                refuse("a copy of commits that the store has since lost")
            }
            Ok(there) => Ok(Some(there)),
            Err(error @ (Error::NoStore(_) | Error::Unfinished(_))) => {
                let mark = original.to_string();
                if matches!(error, Error::NoStore(_)) {
                    self.connector.probe_conditional_writes().await?;
                    let marked =
                        self.connector.put_if(COPYING, mark.clone().into(), Expect::Absent);
                    if let Swap::Done(_) = marked.await? {
                        return Ok(None);
                    }
                }
                let is_ours = self.connector.get(COPYING).await? == mark;
                if is_ours { Ok(None) } else { refuse("an unfinished copy of a different store") }
            }
            Err(error) => Err(error),
        }
    }

    /// Whether `snapshot` descends from the state that `copy` was made of. Where history has been
    /// collected, it is assumed to.
    async fn descends(&self, snapshot: &Snapshot, copy: &Snapshot) -> Result<bool> {
        let (tip, id) = (snapshot.tip().link(), copy.tip().id);
        let then = self.search(snapshot, tip, |link| link.number > id.number()).await;
        let has_tip = match then {
            Ok(Some(commit)) => commit.id == id,
            Ok(None) | Err(Error::Expired(_)) => true,
            Err(error) => return Err(error),
        };
        Ok(has_tip && snapshot.head().follows(copy.head()))
    }
}

impl Copier<'_> {
    async fn attempt(
        &mut self,
        snapshot: &Snapshot,
        only: Option<(&str, CommitId)>,
    ) -> Result<Copied> {
        let (source, mut reach) = (self.source, Reach::default());
        let (mut head, tip) = match only {
            None => {
                reach.walk(source, snapshot, snapshot.head()).await?;
                reach.keys.remove(&snapshot.tip().link().key());
                (snapshot.head().clone(), snapshot.tip().id)
            }
            Some((branch, commit)) => {
                let view = source.resolve(snapshot, branch, Some(&Revision::from(commit))).await?;
                reach.walk_one(source, snapshot, view.commit.link()).await?;
                reach.keys.remove(&view.commit.link().key());
                (alone(snapshot.head(), &view), commit)
            }
        };
        let fault = reach.faults.into_values().next();
        source.unless_expired(snapshot, fault.map_or(Ok(()), Err)).await?;

        let is_there = |key: &String, size: &Option<u64>| {
            self.present.get(key).is_some_and(|found| size.is_none_or(|size| size == *found))
        };
        let total = reach.keys.len() as u64;
        let lacking: Vec<_> =
            reach.keys.into_iter().filter(|(key, size)| !is_there(key, size)).collect();
        source.unless_expired(snapshot, self.send(lacking).await).await?;

        // Keep the earlier copy's store nonce, so that its readers can refresh to the new state.
        let kept = self.earlier.as_ref().filter(|it| only.is_none() && has_history(it));
        head.copy_of = Some(original(snapshot.head()));
        head.store = kept.map_or_else(|| source.env().nonce(), |earlier| earlier.head().store);
        (head.format, head.turns) = (FORMAT, Default::default());
        if self
            .earlier
            .as_ref()
            .is_none_or(|it| *it.head() != Head { store: it.head().store, ..head.clone() })
        {
            let expect = self.earlier.as_ref().map(|it| Expect::Version(it.version().clone()));
            let older = self.target.spares().await?;
            self.target.install(&head, head.encode(), expect.unwrap_or(Expect::Absent)).await?;
            self.target
                .connector
                .delete(Vec::from_iter(older.iter().map(|(_, it)| &it.key)))
                .await?;
        }
        self.target.connector.delete([COPYING]).await?;
        let (sent_objects, sent_bytes) = self.sent;
        Ok(Copied {
            commit: tip,
            sent_objects,
            sent_bytes,
            present_objects: total.saturating_sub(sent_objects),
        })
    }

    /// Copies objects, checking each against its hash.
    async fn send(&mut self, objects: Vec<(String, Option<u64>)>) -> Result<()> {
        let (source, target, in_flight, total) =
            (self.source, &self.target, &InFlight::new(), objects.len());
        let send = |(key, size): (String, Option<u64>)| async move {
            let _permit = in_flight.admit(size.unwrap_or(0)).await;
            let address = address_of(&key).expect("a walk reaches only keys that hold an address");
            let bytes = source.read_object(&key, address).await?;
            target.put_object(&key, bytes.clone()).await.map(|()| (key, bytes.len() as u64))
        };
        let sends: Vec<_> = objects.into_iter().map(send).collect();
        let mut sends = stream::iter(sends).buffer_unordered(COPIES_AT_ONCE).enumerate();
        while let Some((done, sent)) = sends.next().await {
            let (key, size) = sent?;
            self.present.insert(key, size);
            self.sent = (self.sent.0 + 1, self.sent.1 + size);
            (self.progress)(done + 1, total);
        }
        Ok(())
    }
}

/// The nonce of the store that this head is an unchanged copy of, or else its own.
fn original(head: &Head) -> Nonce {
    head.copy_of.unwrap_or(head.store)
}

fn has_history(snapshot: &Snapshot) -> bool {
    snapshot.tip().depth > 0 || snapshot.roots().count() > 1
}

/// The head of a store whose only commit is this one.
fn alone(head: &Head, commit: &Manifest) -> Head {
    let Manifest { sequence, id, time, author, message, registry, .. } = commit.clone();
    let manifest =
        Manifest { sequence, id, author, message, registry, ..Manifest::origin(id.nonce(), time) };
    Head {
        first_stamp: head.first_stamp,
        sequence: head.sequence,
        next_ids: head.next_ids.clone(),
        paged_ids: head.paged_ids.clone(),
        bounds: Bounds { watermark: head.sequence, floor: 0 },
        ..Head::new(head.store, head.time, Commit::encode(manifest).bytes())
    }
}
