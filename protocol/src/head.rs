//! The head: a store's only mutable object, which is replaced by compare-and-swap.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::manifest::{FORMAT, Link, Nonce, decode_versioned};
use crate::pack::Stored;
use crate::paged::Paged;
use crate::{Checksum, Error, Result, cbor, format1};

/// The head's key.
pub const HEAD: &str = "head";

/// The branch that every store has, and whose manifest the head holds.
pub const DEFAULT_BRANCH: &str = "main";

/// No store gets this far, so arithmetic on a sequence or a time below it cannot overflow.
const MAX_COUNT: u64 = 1 << 62;

/// The state of a store.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Head {
    /// See [`FORMAT`].
    pub format: u64,
    /// A nonce that distinguishes this store from any other that was or will be at the same URL.
    pub store: Nonce,
    /// Added to a sequence to give an object's stamp. It is the store's creation time, so that no
    /// key is shared with an earlier store at this URL, whose collector may still be deleting.
    #[serde(default)]
    pub first_stamp: u64,
    /// The count of operations so far. Each takes the next number, on whichever branch.
    pub sequence: u64,
    /// The time of the latest operation, in microseconds since 1970.
    pub time: i64,
    /// The encoded manifest at the tip of the default branch, which may be stored nowhere else yet.
    pub manifest: Bytes,
    /// The other branches.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub branches: BTreeMap<String, Branch>,
    /// The tags.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub tags: BTreeMap<String, Tag>,
    /// Each track's next automatic id, shared by all branches, unless it is in `paged_ids`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub next_ids: BTreeMap<String, i64>,
    /// The rest of those counters, if there are many.
    #[serde(default, skip_serializing_if = "Paged::is_empty")]
    pub paged_ids: Paged,
    /// What the collector may have deleted.
    pub bounds: Bounds,
    /// A plain object with the commit graph at and below the floor, for finding merge bases.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ancestry: Option<Stored>,
    /// The merge bases among the branches as of when the floor last rose. The collector keeps them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub bases: Vec<Link>,
    /// By branch, the turn that a writer has taken on it.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub turns: BTreeMap<String, Turn>,
    /// The store that this one is a copy of, until anything is written to it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub copy_of: Option<Nonce>,
    /// The outcomes of the latest operations.
    pub receipts: Receipts,
    /// The idempotency keys of recent commits.
    #[serde(default, skip_serializing_if = "Keys::is_empty")]
    pub keys: Keys,
}

/// A branch other than the default.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Branch {
    /// Its latest commit.
    pub tip: Link,
    /// The sequence at which it was made.
    pub created: u64,
    /// The branch that it was made from.
    pub origin: String,
    /// The merge base with `origin` that format 1 recorded, kept until the true one is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub base: Option<Link>,
}

/// A tag: its commit, and the sequence at which it was made.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tag(pub Link, pub u64);

/// An advisory lock on a branch, taken by a writer that keeps losing races. It affects only who
/// goes first: others ignore it after `until` by their own clocks, or after waiting `millis`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Turn {
    /// The nonce that a commit must name in order to land during the turn.
    pub holder: Nonce,
    /// When it expires, in microseconds since 1970.
    pub until: i64,
    /// The longest that anyone need wait for it, in milliseconds.
    pub millis: u32,
}

/// The limits on what the collector may delete. Neither ever falls, and the floor is never above
/// the watermark.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Bounds {
    /// A sequence. The collector deletes only objects that were stamped before it.
    #[serde(rename = "fence")]
    pub watermark: u64,
    /// A commit number. History is kept back to here: a kept commit above it keeps its parents.
    pub floor: u64,
}

/// The outcomes of the latest operations, from which a writer learns whether its own landed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Receipts {
    /// One for each of the latest sequences, with no gaps, ending at the head's.
    pub latest: VecDeque<Receipt>,
    /// The time of the last group commit from the queue. More receipts are kept for a while after.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub contended: Option<i64>,
    /// The latest sequence that bypassed the queue. A ticket queued before it must not be applied,
    /// because it would land after a later write.
    #[serde(default)]
    pub passed: u64,
}

/// The outcome of one operation.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(Nonce, Option<Landing>)", into = "(Nonce, Option<Landing>)")]
pub struct Receipt {
    /// The operation.
    pub nonce: Nonce,
    /// `None` if it was refused, after which it can never land.
    pub landing: Option<Landing>,
}

impl From<(Nonce, Option<Landing>)> for Receipt {
    fn from((nonce, landing): (Nonce, Option<Landing>)) -> Self {
        Self { nonce, landing }
    }
}

impl From<Receipt> for (Nonce, Option<Landing>) {
    fn from(receipt: Receipt) -> Self {
        (receipt.nonce, receipt.landing)
    }
}

/// What an operation was assigned when it landed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(u64, i64, Vec<i64>)", into = "(u64, i64, Vec<i64>)")]
pub struct Landing {
    /// Its sequence.
    pub sequence: u64,
    /// Its time.
    pub time: i64,
    /// See [`Manifest::assigned`](crate::manifest::Manifest::assigned).
    pub assigned: Vec<i64>,
}

impl From<(u64, i64, Vec<i64>)> for Landing {
    fn from((sequence, time, assigned): (u64, i64, Vec<i64>)) -> Self {
        Self { sequence, time, assigned }
    }
}

impl From<Landing> for (u64, i64, Vec<i64>) {
    fn from(landing: Landing) -> Self {
        (landing.sequence, landing.time, landing.assigned)
    }
}

/// The record of a commit that had an idempotency key: the key's checksum, the commit's nonce and
/// landing, and a hash of each track and memory that the key covers. With no hashes it covers all.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keyed(pub Checksum, pub Nonce, pub Landing, #[serde(default)] pub Vec<u64>);

/// The idempotency keys that a store remembers, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    /// A plain object that holds the earlier ones as an array, so that readers need not load them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub older: Option<Stored>,
    /// The latest.
    pub recent: Vec<Keyed>,
}

impl Keys {
    fn is_empty(&self) -> bool {
        self.older.is_none() && self.recent.is_empty()
    }
}

impl Head {
    /// The head of a new store, whose first manifest is `manifest`.
    pub fn new(store: Nonce, time: i64, manifest: Bytes) -> Self {
        Self {
            format: FORMAT,
            store,
            first_stamp: time.try_into().unwrap_or(0),
            sequence: 0,
            time,
            manifest,
            branches: BTreeMap::new(),
            tags: BTreeMap::new(),
            next_ids: BTreeMap::new(),
            paged_ids: Paged::default(),
            bounds: Bounds::default(),
            ancestry: None,
            bases: Vec::new(),
            turns: BTreeMap::new(),
            copy_of: None,
            receipts: Receipts::default(),
            keys: Keys::default(),
        }
    }

    /// The sequence after which the head has a receipt for every operation.
    pub fn horizon(&self) -> u64 {
        self.sequence - self.receipts.latest.len() as u64
    }

    /// The least `since` with which a queued ticket may still be applied.
    pub fn queue_start(&self) -> u64 {
        self.horizon().max(self.receipts.passed)
    }

    /// The stamp of an object that is uploaded at this sequence.
    pub fn stamp_at(&self, sequence: u64) -> u64 {
        self.first_stamp + sequence
    }

    /// Whether this head can be `earlier` or a successor of it, and so is no rollback or fork.
    pub fn follows(&self, earlier: &Self) -> bool {
        let Some(since) = self.sequence.checked_sub(earlier.sequence) else { return false };
        let ours = self.receipts.latest.iter().rev().nth(since as usize);
        ours.zip(earlier.receipts.latest.back()).is_none_or(|(a, b)| a.landing == b.landing)
    }

    /// The objects that only the head names. Once a later head has replaced one, it can be
    /// collected with no change to the bounds.
    pub fn own_objects(&self) -> impl Iterator<Item = &Stored> {
        self.keys.older.iter().chain(self.paged_ids.stored())
    }

    /// The receipt of an operation, if the head still holds it.
    pub fn receipt(&self, nonce: Nonce) -> Option<&Receipt> {
        self.receipts.latest.iter().find(|receipt| receipt.nonce == nonce)
    }

    /// The stored form. A head that was read in format 1 is written in the current format.
    pub fn encode(&self) -> Bytes {
        if self.format < FORMAT {
            seal(&Self { format: FORMAT, ..self.clone() })
        } else {
            seal(self)
        }
    }

    /// Reads a head.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let head: Self = decode_versioned("head", unseal("head", bytes)?, format1::head)?;
        let Bounds { watermark, floor } = head.bounds;
        let sound = head.sequence < MAX_COUNT
            && head.first_stamp < MAX_COUNT
            && head.time.unsigned_abs() < MAX_COUNT
            && floor <= watermark
            && watermark <= head.sequence
            && head.receipts.latest.len() as u64 <= head.sequence;
        if sound {
            Ok(head)
        } else {
            Err(Error::malformed(
                "head",
                "its sequence, time, receipts or gc bounds are out of range",
            ))
        }
    }
}

/// The CBOR of `value`, then its checksum: for objects whose key holds no hash.
pub fn seal(value: &impl Serialize) -> Bytes {
    let mut bytes = cbor::encode(value);
    bytes.extend(Checksum::of(&bytes).0);
    bytes.into()
}

/// Checks the checksum that [`seal`] appended, and returns the CBOR.
pub fn unseal<'a>(what: &'static str, bytes: &'a [u8]) -> Result<&'a [u8]> {
    match bytes.split_last_chunk() {
        Some((body, checksum)) if Checksum::of(body).0 == *checksum => Ok(body),
        _ => Err(Error::malformed(what, "its checksum does not match")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Address;
    use crate::manifest::Manifest;

    fn sample() -> Head {
        let manifest = cbor::encode(&Manifest::origin(Nonce(1), 5));
        let mut head = Head { sequence: 2, ..Head::new(Nonce(1), 7, manifest.into()) };
        let landing = Landing { sequence: 2, time: 7, assigned: vec![0] };
        head.receipts.latest.extend([(Nonce(2), None).into(), (Nonce(3), Some(landing)).into()]);
        head
    }

    #[test]
    fn the_encoding_is_pinned() {
        assert_eq!(Head::decode(&sample().encode()), Ok(sample()));
        assert_eq!(
            Address::of(&sample().encode()).to_string(),
            "dy6getahab4w7z7cjpmreleofkveje4opimt2q7ntg72j6hryjoau"
        );
    }

    #[test]
    fn any_damage_or_cut_is_noticed() {
        let bytes = sample().encode();
        for at in 0..bytes.len() {
            let mut damaged = bytes.to_vec();
            damaged[at] ^= 1;
            assert!(Head::decode(&damaged).is_err());
            assert!(Head::decode(&bytes[..at]).is_err());
        }
    }

    #[test]
    fn a_newer_head_is_refused_by_name() {
        let error = Head::decode(&Head { format: 9, ..sample() }.encode()).unwrap_err();
        assert_eq!(error, Error::Newer { what: "head", found: 9, supported: 2 });
    }
}
