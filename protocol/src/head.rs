//! The head: the one object of a store that changes, and only by conditional write.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::manifest::{FORMAT, Link, Nonce, decode_versioned};
use crate::pack::Stored;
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
    /// Tells this store from any other that was or will be at the same URL.
    pub store: Nonce,
    /// What is added to a sequence to give the stamp of an object. It is the time of the store's
    /// creation, so that no key is shared with an earlier store that a collector may be deleting.
    #[serde(default)]
    pub first_stamp: u64,
    /// How many operations the store has seen. Each commit takes the next, on whichever branch.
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
    /// Each track's next automatic id, shared by all branches.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub next_ids: BTreeMap<String, i64>,
    /// What the collector may have deleted.
    pub bounds: Bounds,
    /// A plain object with the parents of the commits at and below the floor.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ancestry: Option<Stored>,
    /// The commits that merges among the branches could need, when the floor last rose.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub bases: Vec<Link>,
    /// The branches on which a writer has asked the others to wait.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub turns: BTreeMap<String, Turn>,
    /// The store that this one is a copy of, until anything is written to it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub copy_of: Option<Nonce>,
    /// What became of the latest operations, oldest first.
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
    /// What format 1 took for its base with `origin`. It is kept until the true one is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub base: Option<Link>,
}

/// A tag: its commit, and the sequence at which it was made.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tag(pub Link, pub u64);

/// A request that other writers of a branch wait, from one that keeps losing to them. It affects
/// only who goes first: they ignore it once it has lapsed by their clock or by their patience.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Turn {
    /// Who may commit.
    pub holder: Nonce,
    /// When it lapses, in microseconds since 1970.
    pub until: i64,
    /// The longest that anyone need wait for it, in milliseconds.
    pub millis: u32,
}

/// The collector's two promises. Neither ever falls, and the floor is never above the watermark.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Bounds {
    /// No object with this stamp or a greater one has been condemned.
    #[serde(rename = "fence")]
    pub watermark: u64,
    /// The parents of every kept commit with a number above this are kept.
    pub floor: u64,
}

/// What became of the latest operations.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Receipts {
    /// One for each of the latest sequences, with no gaps, ending at the head's.
    pub latest: VecDeque<Receipt>,
    /// When a swap last carried a ticket from the queue. More receipts are kept for a while after.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub contended: Option<i64>,
    /// The latest sequence that landed without regard for the queue. What was queued before it may
    /// not be carried, because it would land after a write that was made later.
    #[serde(default)]
    pub passed: u64,
}

/// What became of one operation.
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

/// A commit that carried an idempotency key: the checksum of the key, its nonce, its landing, and a
/// hash of the name of each track and memory that the key is for. With none, it is for all.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keyed(pub Checksum, pub Nonce, pub Landing, #[serde(default)] pub Vec<u32>);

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
            bounds: Bounds::default(),
            ancestry: None,
            bases: Vec::new(),
            turns: BTreeMap::new(),
            copy_of: None,
            receipts: Receipts::default(),
            keys: Keys::default(),
        }
    }

    /// The head holds a receipt for every sequence after this one.
    pub fn horizon(&self) -> u64 {
        self.sequence - self.receipts.latest.len() as u64
    }

    /// A queued ticket may be carried only if it was made at this sequence or later.
    pub fn queue_start(&self) -> u64 {
        self.horizon().max(self.receipts.passed)
    }

    /// The stamp of an object that is uploaded at this sequence.
    pub fn stamp_at(&self, sequence: u64) -> u64 {
        self.first_stamp + sequence
    }

    /// Whether this head can have come after `earlier`, of the same store, or be that one.
    pub fn follows(&self, earlier: &Self) -> bool {
        let Some(since) = self.sequence.checked_sub(earlier.sequence) else { return false };
        let ours = self.receipts.latest.iter().rev().nth(since as usize);
        ours.zip(earlier.receipts.latest.back()).is_none_or(|(a, b)| a.landing == b.landing)
    }

    /// The receipt of an operation, if the head still holds it.
    pub fn receipt(&self, nonce: Nonce) -> Option<&Receipt> {
        self.receipts.latest.iter().find(|receipt| receipt.nonce == nonce)
    }

    /// The stored form. A head that was read in format 1 is written in the present one.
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
        if sound { Ok(head) } else { Err(Error::malformed("head", "its counters disagree")) }
    }
}

/// The CBOR of `value`, then its checksum: for objects whose key holds no hash.
pub fn seal(value: &impl Serialize) -> Bytes {
    let mut bytes = cbor::encode(value);
    bytes.extend(Checksum::of(&bytes).0);
    bytes.into()
}

/// The CBOR within what [`seal`] made.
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
