//! Idempotency keys: what one covers, and how the head remembers it. No I/O.

use std::collections::HashSet;

use hashlake_protocol::head::{Keyed, Landing};
use hashlake_protocol::manifest::Nonce;
use hashlake_protocol::registry::{Name, Registry};
use hashlake_protocol::{Checksum, Lineage};
use serde::{Deserialize, Serialize};

/// An idempotency key is remembered until this many later commits have carried one.
pub const REMEMBERED_KEYS: usize = 10_000;

/// A commit's idempotency key.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Key {
    /// The checksum of the branch's name and the user's key.
    checksum: Checksum,
    /// The tracks and memories that the commit was asked to write to.
    targets: Vec<Name>,
}

impl Key {
    pub fn new(branch: &str, key: &str, targets: Vec<Name>) -> Self {
        Self { checksum: Checksum::of(format!("{branch}\0{key}").as_bytes()), targets }
    }

    /// The tracks among its targets. A registry that it is given must have them inline.
    pub fn tracks(&self) -> impl Iterator<Item = &str> {
        self.targets.iter().filter_map(|target| match target {
            Name::Track(name) => Some(name.as_str()),
            Name::Memory(_) => None,
        })
    }

    /// Whether this commit repeats `earlier`: same key, same branch (created at `created`), and a
    /// common track or memory that has not been removed since.
    pub fn repeats(&self, earlier: &Keyed, created: u64, registry: &Registry) -> bool {
        let Keyed(checksum, _, Landing { sequence, .. }, hashes) = earlier;
        if *checksum != self.checksum || *sequence <= created {
            return false;
        }
        let hashes: HashSet<_> = hashes.iter().collect();
        let is_shared = |target: &Name| {
            let mut births = lineage_of(target, registry).iter().copied().map(Some).chain([None]);
            births.any(|birth| hashes.contains(&target_hash(target, birth)))
        };
        hashes.is_empty() || self.targets.iter().any(is_shared)
    }

    /// The record to keep in the head for a commit with this key, which produced `registry`.
    pub fn landed(&self, nonce: Nonce, landing: Landing, registry: &Registry) -> Keyed {
        let hashes = self
            .targets
            .iter()
            .map(|it| target_hash(it, lineage_of(it, registry).first().copied()));
        Keyed(self.checksum, nonce, landing, hashes.collect())
    }
}

/// The lineage of a track or memory: the sequences of the commits that created it.
fn lineage_of<'a>(target: &Name, registry: &'a Registry) -> &'a [u64] {
    let lineage = match target {
        Name::Track(name) => registry.tracks.get(name).map(|track| &track.lineage),
        Name::Memory(name) => registry.memories.get(name).map(|memory| &memory.lineage),
    };
    lineage.map_or(&[], Lineage::sequences)
}

/// A short hash of a target and the sequence that created it. A delete may target something that
/// does not exist; with no sequence, the hash matches any track or memory of that name.
///
/// With 32 bits, two commits to 100,000 different tracks each would seem to share one.
fn target_hash(target: &Name, birth: Option<u64>) -> u64 {
    let birth = birth.map_or_else(String::new, |sequence| sequence.to_string());
    let spelled = match target {
        Name::Track(name) => format!("t{birth}/{name}"),
        Name::Memory(name) => format!("m{birth}/{name}"),
    };
    u128::from_le_bytes(Checksum::of(spelled.as_bytes()).0) as u64
}
