//! The registry: a branch's tracks and memories at one commit, even those that this release cannot
//! read.

use std::collections::BTreeMap;

use ciborium::Value;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize, Serializer};

use crate::memory::{Memories, Memory};
use crate::pack::{Extent, Stored};
use crate::track::Track;
use crate::{Error, Result};

/// Everything that a branch holds at one commit.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(try_from = "Wire<String, Value, Value>")]
pub struct Registry {
    /// The tracks, by name.
    pub tracks: BTreeMap<String, Track>,
    /// The memories and the blobs.
    pub memories: Memories,
    /// The tracks and memories that require a feature which this release lacks.
    pub opaque: BTreeMap<Name, Opaque>,
}

/// The name of a track or of a memory. The two kinds have separate namespaces.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Name {
    /// A track's.
    Track(String),
    /// A memory's.
    Memory(String),
}

/// A track or memory from a later release. Commits copy it unchanged, and its objects are kept.
#[derive(Clone, Debug, PartialEq)]
pub struct Opaque {
    entry: Value,
    features: Vec<String>,
    stored: Vec<Stored>,
    references: Vec<(Stored, Extent)>,
}

impl Registry {
    /// Every bundle and object that it names.
    pub fn stored(&self) -> impl Iterator<Item = &Stored> {
        let opaque = self.opaque.values().flat_map(|it| &it.stored);
        self.tracks.values().flat_map(Track::stored).chain(self.memories.stored()).chain(opaque)
    }

    /// The lists of other bundles that those bundles refer to: see
    /// [`decode_references`](crate::memory::decode_references).
    pub fn references(&self) -> impl Iterator<Item = (&Stored, Extent)> {
        let opaque = self.opaque.values().flat_map(|it| &it.references);
        self.memories.references().chain(opaque.map(|(stored, extent)| (stored, *extent)))
    }

    /// Refuses a track or memory that requires a feature which this release lacks.
    pub fn check_supported(&self, name: &Name) -> Result<()> {
        self.opaque.get(name).map_or(Ok(()), |opaque| {
            Err(Error::UnknownFeature { what: name.to_string(), features: opaque.features.clone() })
        })
    }

    /// Fails if an opaque entry differs between the two, since comparing or replacing it would mean
    /// interpreting it.
    pub fn check_comparable(&self, other: &Self) -> Result<()> {
        let names = self.opaque.keys().chain(other.opaque.keys());
        names.filter(|name| self.opaque.get(name) != other.opaque.get(name)).try_for_each(|name| {
            self.check_supported(name).and_then(|()| other.check_supported(name))
        })
    }
}

impl std::fmt::Display for Name {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Track(name) => write!(f, "the track {name:?}"),
            Self::Memory(name) => write!(f, "the memory {name:?}"),
        }
    }
}

impl Opaque {
    /// Records the objects that `value` refers to. A reference has the same form at any depth.
    fn find_references(&mut self, value: &Value) {
        match value {
            Value::Array(items) => match value.deserialized() {
                Ok(stored) if items.len() == 4 => self.stored.push(stored),
                _ => items.iter().for_each(|item| self.find_references(item)),
            },
            Value::Map(fields) => {
                self.references.extend(field(value, "stored").zip(field(value, "holds")));
                fields.iter().for_each(|(_, inner)| self.find_references(inner));
            }
            Value::Tag(_, inner) => self.find_references(inner),
            _ => {}
        }
    }
}

fn field<T: DeserializeOwned>(map: &Value, name: &str) -> Option<T> {
    let (_, value) = map.as_map()?.iter().find(|(key, _)| key.as_text() == Some(name))?;
    value.deserialized().ok()
}

/// The stored form.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Wire<K: Ord, T, M> {
    #[serde(default = "BTreeMap::new", skip_serializing_if = "BTreeMap::is_empty")]
    tracks: BTreeMap<K, T>,
    #[serde(default = "BTreeMap::new", skip_serializing_if = "BTreeMap::is_empty")]
    memories: BTreeMap<K, M>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    spent: BTreeMap<String, u64>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Entry<'a, T> {
    Known(&'a T),
    Opaque(&'a Value),
}

impl Serialize for Registry {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut wire: Wire<&String, Entry<'_, Track>, Entry<'_, Memory>> = Wire {
            tracks: self.tracks.iter().map(|(name, it)| (name, Entry::Known(it))).collect(),
            memories: self
                .memories
                .live
                .iter()
                .map(|(name, it)| (name, Entry::Known(it)))
                .collect(),
            spent: self.memories.spent.clone(),
        };
        for (name, Opaque { entry, .. }) in &self.opaque {
            match name {
                Name::Track(name) => _ = wire.tracks.insert(name, Entry::Opaque(entry)),
                Name::Memory(name) => _ = wire.memories.insert(name, Entry::Opaque(entry)),
            }
        }
        wire.serialize(serializer)
    }
}

impl TryFrom<Wire<String, Value, Value>> for Registry {
    type Error = String;

    fn try_from(wire: Wire<String, Value, Value>) -> Result<Self, String> {
        let mut opaque = BTreeMap::new();
        let tracks = decode_entries(wire.tracks, Name::Track, &mut opaque)?;
        let live = decode_entries(wire.memories, Name::Memory, &mut opaque)?;
        Ok(Self { tracks, memories: Memories { live, spent: wire.spent }, opaque })
    }
}

/// Decodes the entries that require no feature. The others are opaque, since this release knows no
/// features.
fn decode_entries<T: DeserializeOwned>(
    entries: BTreeMap<String, Value>,
    kind: fn(String) -> Name,
    opaque: &mut BTreeMap<Name, Opaque>,
) -> Result<BTreeMap<String, T>, String> {
    let mut known = BTreeMap::new();
    for (name, entry) in entries {
        if let Some(features) = field(&entry, "requires") {
            let mut unknown =
                Opaque { entry: Value::Null, features, stored: Vec::new(), references: Vec::new() };
            unknown.find_references(&entry);
            opaque.insert(kind(name), Opaque { entry, ..unknown });
        } else {
            let entry = crate::cbor::from_value("entry", &entry);
            known.insert(name.clone(), entry.map_err(|why| format!("{}: {why}", kind(name)))?);
        }
    }
    Ok(known)
}

#[cfg(test)]
mod tests {
    use ciborium::cbor;

    use super::*;
    use crate::Checksum;

    #[test]
    fn an_entry_with_an_unknown_feature_is_carried_and_its_objects_are_known() {
        let [near, deep] = [b"near", b"deep"].map(|bytes| Stored::plain(bytes, 3));
        let list = Extent { pack: 0, offset: 0, len: 9, checksum: Checksum::of(b"") };
        let future = cbor!({ "tracks" => { "t" => {
            "requires" => ["warp"],
            "layers" => [{ "stored" => near, "holds" => list }],
            "novelty" => { "nested" => [[1, deep]] },
        }}});
        let bytes = crate::cbor::encode(&future.unwrap());
        let registry: Registry = crate::cbor::decode("registry", &bytes).unwrap();

        assert_eq!(crate::cbor::encode(&registry), bytes);
        assert_eq!(registry.stored().collect::<Vec<_>>(), [&near, &deep]);
        assert_eq!(registry.references().collect::<Vec<_>>(), [(&near, list)]);
        let refusal = registry.check_supported(&Name::Track("t".into())).unwrap_err().to_string();
        assert!(refusal.contains("track \"t\"") && refusal.contains("warp"), "{refusal}");
        assert_eq!(registry.check_supported(&Name::Memory("t".into())), Ok(()));
    }
}
