//! Idempotency keys: what one covers, and how the head remembers it. No I/O.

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
    /// for a track or memory that has not been removed since.
    pub fn repeats(&self, earlier: &Keyed, created: u64, registry: &Registry) -> bool {
        let Keyed(checksum, _, Landing { sequence, .. }, marks) = earlier;
        let is_shared = |target: &Name| {
            let mut births = births(target, registry).iter().copied().map(Some).chain([None]);
            births.any(|birth| marks.contains(&mark(target, birth)))
        };
        *checksum == self.checksum
            && *sequence > created
            && (marks.is_empty() || self.targets.iter().any(is_shared))
    }

    /// What to remember of a commit that left `registry`.
    pub fn landed(&self, nonce: Nonce, landing: Landing, registry: &Registry) -> Keyed {
        let marks = self.targets.iter().map(|it| mark(it, births(it, registry).first().copied()));
        Keyed(self.checksum, nonce, landing, marks.collect())
    }
}

/// The lineage of what `registry` holds under a name.
fn births<'a>(target: &Name, registry: &'a Registry) -> &'a [u64] {
    let lineage = match target {
        Name::Track(name) => registry.tracks.get(name).map(|track| &track.lineage),
        Name::Memory(name) => registry.memories.get(name).map(|memory| &memory.lineage),
    };
    lineage.map_or(&[], Lineage::sequences)
}

/// A delete can be for something that does not exist, and its key then holds for any of that name.
fn mark(target: &Name, birth: Option<u64>) -> u32 {
    let birth = birth.map_or_else(String::new, |sequence| sequence.to_string());
    let spelled = match target {
        Name::Track(name) => format!("t{birth}/{name}"),
        Name::Memory(name) => format!("m{birth}/{name}"),
    };
    let [a, b, c, d, ..] = Checksum::of(spelled.as_bytes()).0;
    u32::from_le_bytes([a, b, c, d])
}
