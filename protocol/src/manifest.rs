//! A manifest is a commit: its place in history, and the registry of its tracks and memories.

use std::fmt;

use ciborium::Value;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::registry::Registry;
use crate::{Address, Error, Result, cbor, format1};

/// The format version of heads, manifests and tickets.
pub const FORMAT: u64 = 2;

/// The folder of a store that holds manifests.
pub const MANIFESTS: &str = "manifests";

/// How many of a commit's changes to tracks are recorded in [`Manifest::assigned`]. That list stays
/// in the head for many commits, so it must not grow with the number of tracks.
pub const ASSIGNED_TRACKS: usize = 16;

/// A random number that identifies an operation, a store or the holder of a turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Nonce(pub u64);

impl fmt::Display for Nonce {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// The id of a commit, written as `42-9f3a1c07be55d2e1`: a number, then a random part. Later
/// commits compare greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(from = "(u64, Nonce)", into = "(u64, Nonce)")]
pub struct CommitId {
    number: u64,
    nonce: Nonce,
}

impl CommitId {
    /// The commit's number. Numbers rise across all of a store's branches, and may have gaps.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// The part that its writer drew at random.
    #[doc(hidden)]
    pub fn nonce(&self) -> Nonce {
        self.nonce
    }
}

#[doc(hidden)]
impl From<(u64, Nonce)> for CommitId {
    fn from((number, nonce): (u64, Nonce)) -> Self {
        Self { number, nonce }
    }
}

impl From<CommitId> for (u64, Nonce) {
    fn from(id: CommitId) -> Self {
        (id.number, id.nonce)
    }
}

impl fmt::Display for CommitId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}-{}", self.number, self.nonce))
    }
}

/// A reference to a manifest, with the fields that a search by number or time needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "(Address, u64, u64, i64)", into = "(Address, u64, u64, i64)")]
pub struct Link {
    /// The manifest's address.
    pub address: Address,
    /// See [`Manifest::sequence`]. It is also the manifest's stamp.
    pub sequence: u64,
    /// The number in its commit id.
    pub number: u64,
    /// Its commit's time.
    pub time: i64,
}

impl Link {
    /// The manifest's key.
    pub fn key(&self) -> String {
        format!("{MANIFESTS}/{}.{}", self.address, self.sequence)
    }
}

impl From<(Address, u64, u64, i64)> for Link {
    fn from((address, sequence, number, time): (Address, u64, u64, i64)) -> Self {
        Self { address, sequence, number, time }
    }
}

impl From<Link> for (Address, u64, u64, i64) {
    fn from(link: Link) -> Self {
        (link.address, link.sequence, link.number, link.time)
    }
}

/// One commit.
///
/// Upkeep changes how rows are stored and not what they are. It *amends* the tip of a branch: the
/// new manifest has the same id and parents, and a later `sequence`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Manifest {
    /// See [`FORMAT`].
    pub format: u64,
    /// The store's sequence when this manifest was made.
    pub sequence: u64,
    /// The commit's id.
    pub id: CommitId,
    /// When the commit was made, in microseconds since 1970. It is later than every earlier one.
    pub time: i64,
    /// The commit's author.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub author: String,
    /// The commit message.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub message: String,
    /// How many first parents lie between it and the store's creation, which has depth 0.
    pub depth: u64,
    /// Skip links: the first parent, then the first-parent ancestors whose depths are the parent's
    /// with its lowest set bits cleared one by one. A search along them takes O(log n) reads.
    pub ancestors: Vec<Link>,
    /// The second parent: the tip of the branch that this commit merged.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub merged: Option<Link>,
    /// An upper bound on the number of the latest merge among this commit and its first-parent
    /// ancestors. A search for a merge base can skip the commits above it.
    pub last_merge: u64,
    /// Manifests that went out of use at `sequence` and are not ancestors: the one that this
    /// amends, and those of deleted branches and tags. They are kept for the grace period.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub released: Vec<Link>,
    /// For each of the first [`ASSIGNED_TRACKS`] changes to a track, its first automatic id; for
    /// each change to a memory, its last event.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub assigned: Vec<i64>,
    /// What the branch holds.
    pub registry: Registry,
}

impl Manifest {
    /// The empty manifest with which a store begins.
    pub fn origin(nonce: Nonce, time: i64) -> Self {
        Self {
            format: FORMAT,
            sequence: 0,
            id: (0, nonce).into(),
            time,
            author: String::new(),
            message: String::new(),
            depth: 0,
            ancestors: Vec::new(),
            merged: None,
            last_merge: 0,
            released: Vec::new(),
            assigned: Vec::new(),
            registry: Registry::default(),
        }
    }

    /// The next commit after this one, which is at `link`.
    pub fn child(&self, link: Link, id: CommitId, time: i64, registry: Registry) -> Self {
        let shared = self.ancestors.len().saturating_sub(self.depth.count_ones() as usize);
        Self {
            sequence: id.number,
            id,
            depth: self.depth + 1,
            ancestors: [&[link], &self.ancestors[shared..]].concat(),
            last_merge: self.last_merge,
            registry,
            ..Self::origin(id.nonce, time)
        }
    }

    /// The same commit as this one, which is at `link`, stored anew at `sequence`.
    pub fn amended(&self, link: Link, sequence: u64) -> Self {
        Self { sequence, released: vec![link], ..self.clone() }
    }

    /// The first parent.
    pub fn parent(&self) -> Option<&Link> {
        self.ancestors.first()
    }

    /// The first parent, and for a merge the second.
    pub fn parents(&self) -> impl Iterator<Item = &Link> {
        self.parent().into_iter().chain(&self.merged)
    }

    /// The link to this manifest, whose encoding is `bytes`.
    pub fn link(&self, bytes: &[u8]) -> Link {
        (Address::of(bytes), self.sequence, self.id.number, self.time).into()
    }

    /// The stored form.
    pub fn encode(&self) -> Vec<u8> {
        cbor::encode(self)
    }

    /// Reads a manifest.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let manifest: Self = decode_versioned("manifest", bytes, format1::manifest)?;
        // Links must point to older manifests, which guarantees that every walk of history ends.
        let mut parents = manifest.ancestors.iter().chain(&manifest.merged);
        let ordered = manifest.id.number <= manifest.sequence
            && manifest.depth <= manifest.id.number
            && parents.all(|link| link.number < manifest.id.number)
            && manifest.released.iter().all(|link| link.sequence < manifest.sequence);
        if ordered {
            Ok(manifest)
        } else {
            Err(Error::malformed(
                "manifest",
                "its commit number is out of order with its sequence, depth or ancestors",
            ))
        }
    }
}

/// Decodes an object with a `format` field, through `upgrade` if that is 1. A newer format gives
/// [`Error::Newer`], whatever the other fields are.
pub(crate) fn decode_versioned<T: DeserializeOwned>(
    what: &'static str,
    bytes: &[u8],
    upgrade: fn(&mut Value),
) -> Result<T> {
    #[derive(Deserialize)]
    struct Versioned {
        format: u64,
    }
    let Versioned { format } = cbor::decode(what, bytes)?;
    Error::check_version(what, format, FORMAT)?;
    if format == FORMAT {
        return cbor::decode(what, bytes);
    }
    let mut object = cbor::decode(what, bytes)?;
    upgrade(&mut object);
    cbor::from_value(what, &object)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    fn chain(commits: u64) -> Manifest {
        (1..=commits).fold(Manifest::origin(Nonce(7), 0), |tip, number| {
            let link = tip.link(&cbor::encode(&tip));
            tip.child(link, (number, Nonce(number)).into(), number as i64, Registry::default())
        })
    }

    #[test]
    fn ancestors_clear_the_parents_bits_one_by_one() {
        let numbers = |depth| chain(depth).ancestors.iter().map(|it| it.number).collect::<Vec<_>>();
        assert_eq!(numbers(1), [0]);
        assert_eq!(numbers(17), [16, 0]);
        assert_eq!(numbers(24), [23, 22, 20, 16, 0]);
    }

    #[test]
    fn a_newer_manifest_is_refused_by_name() {
        let newer = BTreeMap::from([("format", 3), ("novelty", 1)]);
        let error = Manifest::decode(&cbor::encode(&newer)).unwrap_err();
        assert_eq!(error, Error::Newer { what: "manifest", found: 3, supported: 2 });
    }

    #[test]
    fn an_unknown_field_is_refused_and_so_never_dropped() {
        let mut fields: BTreeMap<String, ciborium::Value> =
            cbor::decode("manifest", &cbor::encode(&chain(2))).unwrap();
        assert_eq!(Manifest::decode(&cbor::encode(&fields)), Ok(chain(2)));
        fields.insert("novelty".to_owned(), 1.into());
        let error = Manifest::decode(&cbor::encode(&fields)).unwrap_err();
        assert!(error.to_string().contains("novelty"), "{error}");
    }

    #[test]
    fn a_link_that_leads_forward_is_refused() {
        let mut manifest = chain(3);
        manifest.ancestors[0].number = 3;
        assert!(Manifest::decode(&cbor::encode(&manifest)).is_err());
    }

    #[test]
    fn the_encoding_is_pinned() {
        assert_eq!(
            Address::of(&cbor::encode(&chain(3))).to_string(),
            "dyxe6kj4htzioe3nvqw6gxm7c7cbbbqugugdsso4hltljmatvqqai"
        );
    }
}
