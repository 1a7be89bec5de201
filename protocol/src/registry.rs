//! The registry: a branch's tracks and memories at one commit, even those that this release cannot
//! read.

use std::collections::{BTreeMap, BTreeSet};

use ciborium::Value;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize, Serializer};

use crate::memory::{Memories, Memory};
use crate::pack::{Extent, Stored};
use crate::paged::{self, Inline, Loaded, NewPage, Paged, Unusable};
use crate::track::Track;
use crate::{Error, Result};

/// The most tracks that a branch may have.
pub const MAX_TRACKS: u64 = 200_000;

/// Everything that a branch holds at one commit.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(try_from = "Wire<String, Value, Value>")]
pub struct Registry {
    /// The inline tracks, by name. A track that is not here may be in `paged`.
    pub tracks: BTreeMap<String, Track>,
    /// The rest of the tracks, if there are many.
    pub paged: Paged,
    /// The memories and the blobs.
    pub memories: Memories,
    /// The inline tracks and the memories that require a feature which this release lacks.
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
    /// Each with the numbers of its freed packs.
    bundles: Vec<(Stored, Vec<u32>)>,
    references: Vec<(Stored, Extent)>,
}

impl Registry {
    /// A registry of one entry of a page.
    pub fn of_entry(name: &str, entry: &[u8]) -> Result<Self> {
        let mut registry = Self::default();
        registry.insert_encoded(name, entry).map(|()| registry)
    }

    /// How many tracks it has, including any that this release cannot read.
    pub fn track_count(&self) -> u64 {
        self.names().count() as u64 + self.paged.count()
    }

    /// A track that is inline. It is an error if this release cannot read it.
    pub fn inline_track(&self, name: &str) -> Result<Option<&Track>> {
        match self.tracks.get(name) {
            None => self.check_supported(&Name::Track(name.to_owned())).map(|()| None),
            track => Ok(track),
        }
    }

    /// The page to look for a track in, unless it is inline or there is no page.
    pub fn page_of(&self, name: &str) -> Option<&Stored> {
        self.paged.page_of(name).filter(|_| !self.has(name))
    }

    /// The pages that only one of the two has.
    pub fn unshared_pages<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a Stored> {
        self.paged.unshared(&other.paged).chain(other.paged.unshared(&self.paged))
    }

    /// The tracks that differ between the two, given their [unshared](Self::unshared_pages) pages.
    pub fn differing_tracks(
        &self,
        other: &Self,
        loaded: &Loaded,
    ) -> Result<BTreeSet<String>, Unusable> {
        paged::differing([(self, &self.paged), (other, &other.paged)], loaded)
    }

    /// Copies tracks inline: see [`Paged::lift`].
    pub fn lift(&mut self, names: &BTreeSet<String>, loaded: &Loaded) -> Result<(), Unusable> {
        let paged = std::mem::take(&mut self.paged);
        let lifted = names.iter().try_for_each(|name| paged.lift(self, name, loaded));
        self.paged = paged;
        lifted
    }

    /// Rewrites the pages after a change to lifted tracks: see [`Paged::settle`].
    pub fn settle(
        &mut self,
        changed: &BTreeSet<String>,
        loaded: &Loaded,
        stamp: u64,
    ) -> Vec<NewPage> {
        let mut paged = std::mem::take(&mut self.paged);
        let written = paged.settle(self, changed, loaded, stamp);
        self.paged = paged;
        written
    }

    /// Every bundle and object that it names, other than its pages and what they name.
    pub fn stored(&self) -> impl Iterator<Item = &Stored> {
        self.bundles().map(|(stored, _)| stored)
    }

    /// The same, each with the numbers of the packs that it has [freed](crate::track::Entry::freed).
    pub fn bundles(&self) -> impl Iterator<Item = (&Stored, &[u32])> {
        let opaque = self
            .opaque
            .values()
            .flat_map(|it| &it.bundles)
            .map(|(stored, freed)| (stored, &freed[..]));
        let memories = self.memories.stored().map(|stored| (stored, &[][..]));
        self.tracks.values().flat_map(Track::bundles).chain(memories).chain(opaque)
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

    /// Fails if an opaque memory differs between the two, since comparing or replacing it would
    /// mean interpreting it. An opaque track that differs fails when it is looked up.
    pub fn check_memories_comparable(&self, other: &Self) -> Result<()> {
        let names = self.opaque.keys().chain(other.opaque.keys());
        let names = names.filter(|name| matches!(name, Name::Memory(_)));
        names.filter(|name| self.opaque.get(name) != other.opaque.get(name)).try_for_each(|name| {
            self.check_supported(name).and_then(|()| other.check_supported(name))
        })
    }
}

/// The tracks, whether or not this release can read them.
impl Inline for Registry {
    const PAGE_BYTES: usize = 16 << 10;

    fn names(&self) -> impl Iterator<Item = &str> {
        let opaque = self.opaque.keys().filter_map(|name| match name {
            Name::Track(name) => Some(name),
            Name::Memory(_) => None,
        });
        self.tracks.keys().chain(opaque).map(String::as_str)
    }

    fn has(&self, name: &str) -> bool {
        self.tracks.contains_key(name) || self.opaque.contains_key(&Name::Track(name.to_owned()))
    }

    fn encoded(&self, name: &str) -> Option<Vec<u8>> {
        let opaque = || self.opaque.get(&Name::Track(name.to_owned()));
        let known = self.tracks.get(name).map(crate::cbor::encode);
        known.or_else(|| opaque().map(|it| crate::cbor::encode(&it.entry)))
    }

    fn insert_encoded(&mut self, name: &str, entry: &[u8]) -> Result<()> {
        let entry = BTreeMap::from([(name.to_owned(), crate::cbor::decode("page", entry)?)]);
        let known = decode_entries::<Track>(entry, Name::Track, &mut self.opaque);
        self.tracks.extend(known.map_err(|why| Error::malformed("page", why))?);
        Ok(())
    }

    fn discard(&mut self, name: &str) {
        self.tracks.remove(name);
        self.opaque.remove(&Name::Track(name.to_owned()));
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
                Ok(stored) if items.len() == 4 => self.bundles.push((stored, Vec::new())),
                _ => items.iter().for_each(|item| self.find_references(item)),
            },
            Value::Map(fields) => {
                self.references.extend(field(value, "stored").zip(field(value, "holds")));
                let partial = field(value, "stored").zip(field(value, "freed"));
                let is_other = |key: &Value| partial.is_none() || key.as_text() != Some("stored");
                fields
                    .iter()
                    .filter(|it| is_other(&it.0))
                    .for_each(|it| self.find_references(&it.1));
                self.bundles.extend(partial);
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
    #[serde(default, skip_serializing_if = "Paged::is_empty")]
    paged: Paged,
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
            paged: self.paged.clone(),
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
        Ok(Self {
            tracks,
            paged: wire.paged,
            memories: Memories { live, spent: wire.spent },
            opaque,
        })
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
            let mut unknown = Opaque {
                entry: Value::Null,
                features,
                bundles: Vec::new(),
                references: Vec::new(),
            };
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

        let (entry, mut many) = (registry.encoded("t").unwrap(), registry.clone());
        (0..99).for_each(|n| many.insert_encoded(&format!("u{n}"), &entry).unwrap());
        let written = many.settle(&BTreeSet::new(), &Loaded::new(), 4);
        assert_eq!((many.track_count(), many.page_of("t")), (100, Some(&written[0].stored)));
        assert_eq!(Registry::of_entry("t", written[0].page.get("t").unwrap()), Ok(registry));
    }
}
