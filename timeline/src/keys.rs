//! Idempotency keys: what one covers, and how the head remembers it. No I/O.

use hashlake_protocol::Checksum;
use hashlake_protocol::head::{Keyed, Landing};
use hashlake_protocol::manifest::Nonce;
use hashlake_protocol::registry::{Name, Registry};
use serde::{Deserialize, Serialize};

/// An idempotency key is remembered until this many later commits have carried one.
pub const REMEMBERED_KEYS: usize = 10_000;

/// A commit's idempotency key.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Key {
    /// Of the branch's name and the user's key.
    checksum: Checksum,
    /// The tracks and memories that the commit was asked to write to.
    targets: Vec<Name>,
}

impl Key {
    pub fn new(branch: &str, key: &str, targets: Vec<Name>) -> Self {
        Self { checksum: Checksum::of(format!("{branch}\0{key}").as_bytes()), targets }
    }

    /// Whether `earlier` was a commit under this key to the branch that was made at `created`, and
    /// to a track or memory that is still the same one in `registry`.
    pub fn repeats(&self, earlier: &Keyed, created: u64, registry: &Registry) -> bool {
        let Keyed(checksum, _, Landing { sequence, .. }, targets) = earlier;
        let shares = || self.existing(registry, *sequence).any(|target| targets.contains(&target));
        *checksum == self.checksum && *sequence > created && (targets.is_empty() || shares())
    }

    /// What to remember of a commit that left `registry`.
    pub fn landed(&self, nonce: Nonce, landing: Landing, registry: &Registry) -> Keyed {
        let targets = self.existing(registry, landing.sequence).collect();
        Keyed(self.checksum, nonce, landing, targets)
    }

    /// A hash of each target that `registry` holds, and that had been created by `sequence`.
    fn existing(&self, registry: &Registry, sequence: u64) -> impl Iterator<Item = u32> {
        self.targets.iter().filter_map(move |target| {
            let (kind, name, lineage) = match target {
                Name::Track(name) => ('t', name, &registry.tracks.get(name)?.lineage),
                Name::Memory(name) => ('m', name, &registry.memories.get(name)?.lineage),
            };
            let [a, b, c, d, ..] = Checksum::of(format!("{kind}{name}").as_bytes()).0;
            lineage.existed_at(sequence).then_some(u32::from_le_bytes([a, b, c, d]))
        })
    }
}
