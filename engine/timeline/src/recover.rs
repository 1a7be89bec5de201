//! Rebuilds a head that is missing, damaged or older than it should be.

use std::collections::{BTreeMap, HashMap, HashSet};

use bytes::Bytes;
use futures::{StreamExt, stream};
use hashlake_connector::{Expect, Swap};
use hashlake_protocol::Address;
use hashlake_protocol::head::{Bounds, Branch, DEFAULT_BRANCH, HEAD, Head, Receipts};
use hashlake_protocol::manifest::{CommitId, FORMAT, Link, MANIFESTS, Manifest};
use hashlake_protocol::pack::{OBJECTS, Stored, parse_object_key};

use crate::counters::{NextIds, next_ids_of, raise};
use crate::retention::parse_manifest_key;
use crate::spares::Spare;
use crate::{Commit, Error, Result, Timeline};

const READS_AT_ONCE: usize = 32;
/// How far recovery advances the sequence: more operations than one lost group commit is likely to
/// have had.
const LOST_SWAP: u64 = 1000;

/// What a recovery restored, or in a dry run would restore.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recovered {
    /// The tip of the default branch.
    pub commit: CommitId,
    /// The names of the other branches.
    pub branches: Vec<String>,
    /// The names of the tags.
    pub tags: Vec<String>,
    /// A sentence for each thing that may have been lost. Empty if nothing was.
    pub losses: Vec<String>,
}

/// A manifest that is newer than the newest readable spare head.
struct Orphan {
    link: Link,
    parents: Vec<Link>,
    released: Vec<Link>,
    next_ids: NextIds,
    /// Its pages of tracks.
    pages: Vec<Stored>,
}

impl Timeline {
    /// Restores the newest spare head. Commits newer than every spare are recovered from their
    /// manifests.
    pub async fn recover(&self, dry_run: bool) -> Result<Recovered> {
        let spares = self.spares().await?;
        let found = self.connector.get_versioned(HEAD).await?;
        let url = self.connector.url();
        let rewound = match self.refresh().await {
            Ok(snapshot) if self.check_newest(&snapshot, spares.last().map(|it| it.0)).is_ok() => {
                let next = match spares
                    .last()
                    .filter(|(spare, _)| spare.after == snapshot.sequence())
                {
                    None => "`hashlake verify` checks its other objects",
                    Some(_) => {
                        "one later head is among the spares, from a write that is under way or died, unless \
                         this head was put back. To take that one, delete the head and recover again"
                    }
                };
                let message = format!(
                    "the head of the store at {url} is sound, so nothing was changed; {next}"
                );
                return Err(Error::Invalid(message));
            }
            Ok(snapshot) => Some(snapshot),
            Err(Error::HeadLost(_) | Error::HeadDamaged { .. }) => None,
            Err(error) => return Err(error),
        };

        let mut losses = Vec::new();
        let last_stored = spares.iter().max_by_key(|(_, entry)| entry.last_modified).map(|it| it.0);
        let spares: Vec<_> = spares.into_iter().map(|(spare, _)| spare).collect();
        let best = self.best_spare(&spares, &mut losses).await?;
        if rewound.zip(best.as_ref()).is_some_and(|(now, (head, _))| now.head().time > head.time) {
            return Err(Error::Invalid(format!(
                "the head of the store at {url} went backwards, and has been written to since, so \
                 nothing was changed. To keep those writes, delete the folder heads; to go back to \
                 what they replaced, delete the object head and recover again"
            )));
        }
        if let Some((spare, (best, _))) = last_stored.zip(best.as_ref()) {
            losses.extend(self.other_history(spare, best).await);
        }
        let (head, bytes) = self.bring_up_to_date(best, &spares, &mut losses).await?;
        let tip = Manifest::decode(&head.manifest).map_err(Error::unreadable(HEAD))?;
        if !dry_run {
            let expect = found.map_or(Expect::Absent, |(_, version)| Expect::Version(version));
            self.install(&head, bytes, expect).await?;
        }
        let (branches, tags) =
            (head.branches.into_keys().collect(), head.tags.into_keys().collect());
        Ok(Recovered { commit: tip.id, branches, tags, losses })
    }

    /// Writes a head directly, bypassing the commit protocol, and then its spare.
    pub(crate) async fn install(&self, head: &Head, bytes: Bytes, expect: Expect) -> Result<()> {
        let swap = self.connector.put_if(HEAD, bytes.clone(), expect).await?;
        let is_there = async || {
            Ok::<_, Error>(
                self.connector.get_versioned(HEAD).await?.is_some_and(|it| it.0 == bytes),
            )
        };
        match swap {
            Swap::Done(_) => {}
            _ if is_there().await? => {}
            Swap::Unknown(error) => return Err(Error::OutcomeUnknown(error.to_string())),
            Swap::Refused | Swap::Throttled => {
                return Err(Error::Invalid(format!(
                    "another process wrote the head at {} meanwhile, so it was left as it is",
                    self.connector.url()
                )));
            }
        }
        let spare = Spare { after: head.sequence.saturating_sub(1), address: Address::of(&bytes) };
        self.store_spare(spare, bytes).await;
        Ok(())
    }

    /// The newest spare that can be read.
    async fn best_spare(
        &self,
        spares: &[Spare],
        losses: &mut Vec<String>,
    ) -> Result<Option<(Head, Bytes)>> {
        for rivals in spares.chunk_by(|a, b| a.after == b.after).rev() {
            let mut heads = Vec::new();
            for spare in rivals {
                match self.read_object(&spare.key(), spare.address).await {
                    Ok(bytes) => {
                        let head = Head::decode(&bytes).map_err(Error::unreadable(&spare.key()))?;
                        heads.push((spare, head, bytes));
                    }
                    // Its writer lost the compare-and-swap, and has deleted it.
                    Err(Error::Missing(_)) => {}
                    Err(Error::Unreadable { .. }) => losses.push(format!(
                        "The spare head {} is damaged, so operation {} may be lost, with any that \
                         landed in the same group commit.",
                        spare.key(),
                        spare.after + 1
                    )),
                    Err(error) => return Err(error),
                }
            }
            heads.sort_by_key(|(_, head, _)| head.time);
            let Some((taken, head, bytes)) = heads.pop() else { continue };
            for (rival, ..) in heads {
                losses.push(format!(
                    "Two writers raced to replace the head after operation {}, and the loser died, \
                     so it is not known which won. The later spare, {}, was restored. To restore \
                     {} instead, delete the head and the later spare, and recover again.",
                    rival.after,
                    taken.key(),
                    rival.key()
                ));
            }
            return Ok(Some((head, bytes)));
        }
        Ok(None)
    }

    /// Warns if the most recently stored spare belongs to a fork: a head that was rolled back and
    /// then written to.
    async fn other_history(&self, spare: Spare, best: &Head) -> Option<String> {
        let other =
            Head::decode(&self.read_object(&spare.key(), spare.address).await.ok()?).ok()?;
        (other.time > best.time && other.sequence <= best.sequence).then(|| {
            format!(
                "If the head once went backwards, what was written to it after that is lost: {} \
                 was stored later than the spare that was taken, and is not part of its history.",
                spare.key()
            )
        })
    }

    /// The head to restore: the spare byte for byte, unless manifests or stamps show later
    /// operations.
    async fn bring_up_to_date(
        &self,
        best: Option<(Head, Bytes)>,
        spares: &[Spare],
        losses: &mut Vec<String>,
    ) -> Result<(Head, Bytes)> {
        let (manifests, objects) =
            tokio::try_join!(self.connector.list(MANIFESTS), self.connector.list(OBJECTS))?;
        let known = best.as_ref().map(|(head, _)| head.sequence);
        let manifests =
            manifests.iter().filter_map(|it| Some((&it.key, parse_manifest_key(&it.key)?)));
        let later: Vec<_> =
            manifests.filter(|(_, (_, sequence))| Some(*sequence) > known).collect();
        let stamp_of = |key: &str| parse_object_key(key).map(|(_, stamp)| stamp);
        let mut stamps: Vec<_> =
            objects.iter().filter_map(|it| Some((stamp_of(&it.key)?, &it.key))).collect();

        let (mut head, bytes) = best.unzip();
        let mut sequence = later.iter().map(|(_, (_, sequence))| *sequence).max();
        sequence = sequence.max(spares.last().map(|newest| newest.after + 1));
        if let Some((head, bytes)) = head.as_ref().zip(bytes) {
            let own = self.stored_with(head).await?;
            stamps.retain(|(stamp, key)| {
                *stamp >= head.stamp_at(head.sequence) && !own.contains(*key)
            });
            if !stamps.is_empty() {
                losses.push(format!(
                    "{} of the objects came after operation {}. They are of a write that failed or \
                     was never acknowledged, unless its writer warned that it could not store a spare head.",
                    stamps.len(),
                    head.sequence
                ));
            }
            sequence = sequence.max(stamps.iter().map(|(stamp, _)| stamp - head.first_stamp).max());
            if sequence <= known {
                return Ok((head.clone(), bytes));
            }
        }

        let orphans = self
            .read_orphans(later.iter().map(|(key, (address, _))| (*key, *address)), losses)
            .await?;
        let (mut tips, floor) = tips(&orphans, head.as_ref().map(|it| it.sequence));
        let mut head = match head.take() {
            Some(head) => head,
            None => {
                losses.push(
                    "There is no spare head, as in a store that only the first release has written \
                     to. The last commit to the default branch, the tags, the names of the branches \
                     and the idempotency keys are lost. The newest line of commits was taken for \
                     the default branch."
                        .to_owned(),
                );
                let (store, now) = (self.env().nonce(), self.env().now());
                let manifest = match tips.pop() {
                    Some(tip) => self.read_object(&tip.key(), tip.address).await?,
                    None => {
                        return Err(Error::Invalid(format!(
                            "the store at {} has no spare head and no manifest to rebuild a head \
                             from, so nothing was changed; restore the head from a backup",
                            self.connector.url()
                        )));
                    }
                };
                let mut head = Head::new(store, now, manifest);
                head.first_stamp =
                    stamps.iter().map(|(stamp, _)| stamp + 1).fold(head.first_stamp, u64::max);
                head
            }
        };
        // Skip ahead, so that no sequence is reused, even one that a lost operation left no trace
        // of.
        head.sequence = sequence.unwrap_or(0) + LOST_SWAP;
        for tip in tips {
            let name = format!("recovered-{}", tip.sequence);
            losses.push(format!(
                "The branch of commit {} is not known, so it is now {name}.",
                tip.number
            ));
            let origin = DEFAULT_BRANCH.to_owned();
            head.branches.insert(name, Branch { tip, created: head.sequence, origin, base: None });
        }
        let mut pages = pages_of(&head.manifest);
        for orphan in orphans.into_values() {
            raise(&mut head, orphan.next_ids);
            pages.extend(orphan.pages);
        }
        self.rebuild_counters(&mut head, pages, losses).await?;
        head.bounds = Bounds { watermark: head.sequence, floor: head.bounds.floor.max(floor) };
        (head.format, head.time, head.receipts) =
            (FORMAT, head.time.max(self.env().now()), Receipts::default());
        let bytes = head.encode();
        Ok((head, bytes))
    }

    /// The keys of the objects that may have been stored for a head's own swap, and so have its
    /// stamp without coming after it.
    async fn stored_with(&self, head: &Head) -> Result<HashSet<String>> {
        let mut objects = pages_of(&head.manifest);
        for Branch { tip, .. } in
            head.branches.values().filter(|it| it.tip.sequence == head.sequence)
        {
            match self.read_object(&tip.key(), tip.address).await {
                Ok(manifest) => objects.extend(pages_of(&manifest)),
                Err(Error::Missing(_) | Error::Unreadable { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(head.own_objects().chain(&objects).map(Stored::key).collect())
    }

    async fn read_orphans(
        &self,
        manifests: impl Iterator<Item = (&String, Address)>,
        losses: &mut Vec<String>,
    ) -> Result<HashMap<Link, Orphan>> {
        let reads: Vec<_> = manifests.map(|(key, address)| self.read_one(key, address)).collect();
        let (mut reads, mut orphans) =
            (stream::iter(reads).buffered(READS_AT_ONCE), HashMap::new());
        while let Some(read) = reads.next().await {
            match read {
                Ok(read) => _ = orphans.insert(read.link, read),
                Err(Error::Missing(key) | Error::Unreadable { key, .. }) => {
                    losses.push(format!("The commit in {key} cannot be read."));
                }
                Err(error) => return Err(error),
            }
        }
        Ok(orphans)
    }

    async fn read_one(&self, key: &str, address: Address) -> Result<Orphan> {
        let commit = Commit::decode(self.read_object(key, address).await?)
            .map_err(Error::unreadable(key))?;
        let next_ids = next_ids_of(&commit.registry);
        let pages = commit.registry.paged.stored().copied().collect();
        let (parents, released) = (commit.parents().copied().collect(), commit.released.clone());
        Ok(Orphan { link: commit.link(), parents, released, next_ids, pages })
    }
}

/// The pages of tracks that a manifest lists, if it can be read.
fn pages_of(manifest: &[u8]) -> Vec<Stored> {
    Manifest::decode(manifest).iter().flat_map(|it| it.registry.paged.stored()).copied().collect()
}

/// The tips among the orphans, oldest first, and a floor above which their history is complete. A
/// tip whose history conflicts with a newer tip's at some sequence lost its compare-and-swap, and
/// is dropped.
fn tips(orphans: &HashMap<Link, Orphan>, known: Option<u64>) -> (Vec<Link>, u64) {
    let referred: HashSet<_> =
        orphans.values().flat_map(|it| it.parents.iter().chain(&it.released)).collect();
    let mut leaves: Vec<_> =
        orphans.keys().filter(|link| !referred.contains(link)).copied().collect();
    leaves.sort_unstable_by_key(|link| std::cmp::Reverse((link.sequence, link.time, link.address)));

    let (mut landed, mut tips, mut floor) = (BTreeMap::<u64, Link>::new(), Vec::new(), 0);
    'leaves: for leaf in leaves {
        let (mut own, mut next, mut own_floor) = (BTreeMap::new(), vec![leaf], floor);
        while let Some(link) = next.pop() {
            match landed.get(&link.sequence) {
                Some(other) if *other != link => continue 'leaves,
                None if own.insert(link.sequence, link).is_none() => {}
                _ => continue,
            }
            let Some(Orphan { parents, released, .. }) = orphans.get(&link) else { continue };
            if parents.iter().any(|it| Some(it.sequence) > known && !orphans.contains_key(it)) {
                own_floor = own_floor.max(link.number);
            }
            next.extend(parents.iter().chain(released));
        }
        landed.append(&mut own);
        floor = own_floor;
        tips.insert(0, leaf);
    }
    (tips, floor)
}
