//! Items, as callers give and get them.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Number, Value};

use crate::encode::Key;
use crate::error::{Error, Result};
use crate::hypervector::Hypervector;

const MAX_ID_BYTES: usize = 1024;
const MAX_LABEL_BYTES: usize = 1 << 20;

/// Named scalars: text, numbers, booleans and nulls.
pub type Metadata = serde_json::Map<String, Value>;

pub(crate) type Id = Arc<str>;

/// A stored item. Times are in milliseconds since 1970.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Item {
    /// A UUIDv7, unless the caller chose the id.
    pub id: String,
    /// Where the item lies. Consolidation may have moved it a little.
    pub key: Hypervector,
    /// The payload.
    pub value: Bytes,
    /// Labels to filter by.
    pub tags: Vec<String>,
    /// Scalars to filter by.
    pub metadata: Metadata,
    /// When the id was first stored.
    pub created_at: u64,
    /// How many recorded recalls returned it.
    pub access_count: u32,
    /// When it was last stored, or returned by a recorded recall.
    pub last_accessed_at: u64,
    /// Whether it is in the attic.
    pub archived: bool,
}

/// An item to store.
#[derive(Debug, Clone)]
#[must_use]
pub struct Put {
    pub(crate) id: Option<String>,
    pub(crate) key: Key,
    pub(crate) value: Bytes,
    pub(crate) tags: Vec<String>,
    pub(crate) metadata: Metadata,
}

impl Put {
    /// A new item, with an id made for it.
    pub fn new(key: impl Into<Key>, value: impl Into<Bytes>) -> Self {
        let (key, value) = (key.into(), value.into());
        Self { id: None, key, value, tags: Vec::new(), metadata: Metadata::new() }
    }

    /// Chooses the id. An item that has it already is replaced, and keeps its creation time.
    pub fn id(mut self, id: impl Into<String>) -> Self {
        self.id = Some(id.into());
        self
    }

    /// Adds a tag.
    pub fn tag(mut self, tag: impl Into<String>) -> Self {
        self.tags.push(tag.into());
        self
    }

    /// Sets a field of the metadata to a scalar.
    pub fn meta(mut self, name: impl Into<String>, scalar: impl Into<Value>) -> Self {
        self.metadata.insert(name.into(), scalar.into());
        self
    }
}

/// Puts and deletes that land together, and take effect in order.
#[derive(Debug, Default)]
pub struct Writes {
    pub(crate) puts: Vec<Put>,
    /// Each id, with the number of puts that came before it.
    pub(crate) deletes: Vec<(usize, String)>,
}

impl Writes {
    /// Adds a put, and returns the item's id.
    pub fn put(&mut self, mut put: Put, now: Moment) -> String {
        let id = put.id.get_or_insert_with(|| now.id(0)).clone();
        self.puts.push(put);
        id
    }

    /// Adds a delete, which does nothing if there is no such item by then.
    pub fn delete(&mut self, id: &str) {
        self.deletes.push((self.puts.len(), id.to_owned()));
    }
}

/// The time and the randomness of a write, which the engine never fetches for itself.
#[derive(Debug, Clone, Copy)]
pub struct Moment {
    /// Milliseconds since 1970.
    pub millis: u64,
    /// Fresh random bits.
    pub nonce: u128,
}

impl Moment {
    /// The UUIDv7 of a write's `n`th item. Within a write, ids ascend.
    pub(crate) fn id(self, n: usize) -> String {
        // A spare zero bit above the counter takes its carry.
        let bits = (self.nonce & !(1 << 48)).wrapping_add(n as u128).to_be_bytes();
        let tail = std::array::from_fn(|i| bits[6 + i]);
        uuid::Builder::from_unix_timestamp_millis(self.millis, &tail).into_uuid().to_string()
    }
}

/// All of an item but its key and value: a row of KMF's meta block.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Record {
    pub(crate) id: Id,
    #[serde(default)]
    pub(crate) tags: Vec<String>,
    #[serde(default)]
    pub(crate) metadata: Metadata,
    #[serde(deserialize_with = "millis")]
    pub(crate) created_at: u64,
    pub(crate) access_count: u32,
    #[serde(deserialize_with = "millis")]
    pub(crate) last_accessed_at: u64,
}

/// JavaScript has only floats, and some of its MessagePack writers store large integers as such.
fn millis<'de, D: Deserializer<'de>>(input: D) -> Result<u64, D::Error> {
    let number = Number::deserialize(input)?;
    let whole = || number.as_f64().filter(|x| *x >= 0.0 && x.fract() == 0.0).map(|x| x as u64);
    let refusal = || serde::de::Error::custom(format!("{number} is not a time in milliseconds"));
    number.as_u64().or_else(whole).ok_or_else(refusal)
}

impl Record {
    pub(crate) fn check(&self) -> Result<()> {
        let id = &self.id;
        if !(1..=MAX_ID_BYTES).contains(&id.len()) {
            let length = id.len();
            return Err(Error::invalid(format!(
                "an id is 1 to {MAX_ID_BYTES} bytes, not {length}"
            )));
        }
        if let Some((name, _)) = self.metadata.iter().find(|(_, x)| x.is_array() || x.is_object()) {
            return Err(Error::invalid(format!(
                "the metadata {name:?} of item {id:?} is nested; \
                 use text, a number, a boolean or null, or put it in the value"
            )));
        }
        if self.label_bytes() > MAX_LABEL_BYTES {
            return Err(Error::invalid(format!(
                "the tags and metadata of item {id:?} pass the limit of {MAX_LABEL_BYTES} bytes; \
                 put large data in the value"
            )));
        }
        Ok(())
    }

    /// About what the tags and metadata take when stored.
    pub(crate) fn label_bytes(&self) -> usize {
        let tags = self.tags.iter().map(|tag| tag.len() + 1);
        let field = |(name, x): (&String, &Value)| name.len() + x.as_str().map_or(8, str::len) + 2;
        tags.chain(self.metadata.iter().map(field)).sum()
    }

    pub(crate) fn into_item(self, key: Hypervector, value: Bytes, archived: bool) -> Item {
        let Self { id, tags, metadata, created_at, access_count, last_accessed_at } = self;
        let id = id.to_string();
        Item {
            id,
            key,
            value,
            tags,
            metadata,
            created_at,
            access_count,
            last_accessed_at,
            archived,
        }
    }
}
