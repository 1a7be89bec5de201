//! Entities and their attributes, and the bytes of one version.

use hashlake_base::Result;
use hashlake_memory::malformed;
use hashlake_protocol::wire::{Reader, put_bytes, put_signed, put_varint};
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};
use serde_json::{Map, Value, json};

use crate::Time;

const WHAT: &str = "entity record";

/// A thing with an id, a type, attributes and text.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Entity {
    /// Its id, by custom `namespace:name`.
    pub id: String,
    /// Its type, such as `file` or `person`.
    #[serde(rename = "type")]
    pub kind: String,
    /// Its attributes, by ascending name. In JSON their values are `attributes`, and all else
    /// about them is `provenance`.
    #[serde(flatten, serialize_with = "values_and_provenance")]
    pub attributes: Vec<Attribute>,
    /// What the topic index knows it by.
    pub text: String,
    /// Who or what created it.
    pub by: String,
    /// When it last changed: the time that its operation gave, or else its transaction's.
    pub time: Time,
    /// When its time to live runs out.
    pub expires: Option<Time>,
    /// How many transactions have written to this id.
    pub version: u64,
    /// The transaction that created it.
    pub created: u64,
    /// The transaction that wrote this version.
    pub modified: u64,
}

/// A named value, and where it came from.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Attribute {
    /// Its name.
    pub name: String,
    /// Any JSON but null.
    pub value: Value,
    /// How sure its source was, from 0 to 1.
    pub confidence: f64,
    /// Who or what said so.
    pub source: String,
    /// When.
    pub time: Time,
}

/// What one transaction left of an entity.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Version {
    /// The transaction.
    pub txn: u64,
    /// The entity, unless the transaction deleted it.
    pub entity: Option<Entity>,
}

impl Entity {
    /// The value of an attribute.
    pub fn attribute(&self, name: &str) -> Option<&Value> {
        self.attributes.iter().find(|it| it.name == name).map(|it| &it.value)
    }

    /// The part of a [`Record`] that does not depend on where it is stored.
    pub(crate) fn body(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(32 + self.text.len() + 24 * self.attributes.len());
        put_signed(&mut out, self.time.micros());
        put_optional(&mut out, self.expires.map(Time::micros));
        [&self.kind, &self.by, &self.text].iter().for_each(|it| put_bytes(&mut out, it.as_bytes()));
        put_attributes(&mut out, &self.attributes, &self.by, self.time);
        out
    }
}

/// One stored version of an entity.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Record<'a> {
    pub txn: u64,
    /// The number that stands for the id in the indexes of every layer. It never changes.
    pub number: u32,
    pub version: u64,
    pub created: u64,
    /// Empty for a deletion.
    pub body: &'a [u8],
}

impl<'a> Record<'a> {
    pub fn decode(bytes: &'a [u8]) -> Result<Self> {
        let mut reader = Reader::new(WHAT, bytes);
        let (txn, number) = (reader.varint()?, reader.number()?);
        let (version, created) = (reader.varint()?, reader.varint()?);
        Ok(Self { txn, number, version, created, body: reader.rest() })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(12 + self.body.len());
        let head = [self.txn, self.number.into(), self.version, self.created];
        head.into_iter().for_each(|number| put_varint(&mut out, number));
        out.extend_from_slice(self.body);
        out
    }

    pub fn entity(&self, id: &str) -> Result<Option<Entity>> {
        let Some((header, mut reader)) = EntityHeader::read(self.body)? else { return Ok(None) };
        let EntityHeader { time, expires, kind } = header;
        let (by, text) = (reader.text()?, reader.text()?);
        Ok(Some(Entity {
            id: id.to_owned(),
            kind: kind.to_owned(),
            attributes: read_attributes(reader.rest(), by, time)?,
            text: text.to_owned(),
            by: by.to_owned(),
            time,
            expires,
            version: self.version,
            created: self.created,
            modified: self.txn,
        }))
    }
}

/// The first fields of an entity's body, which decode without allocating.
pub(crate) struct EntityHeader<'a> {
    pub time: Time,
    pub expires: Option<Time>,
    pub kind: &'a str,
}

impl<'a> EntityHeader<'a> {
    pub fn of(body: &'a [u8]) -> Result<Option<Self>> {
        Ok(Self::read(body)?.map(|(header, _)| header))
    }

    pub fn is_live_at(&self, now: Time) -> bool {
        self.expires.is_none_or(|end| now < end)
    }

    fn read(body: &'a [u8]) -> Result<Option<(Self, Reader<'a>)>> {
        if body.is_empty() {
            return Ok(None);
        }
        let mut reader = Reader::new(WHAT, body);
        let time = Time::from_micros(reader.signed()?);
        let expires = read_optional(&mut reader)?.map(Time::from_micros);
        Ok(Some((Self { time, expires, kind: reader.text()? }, reader)))
    }
}

/// An entity's key. No id contains a NUL, so no key is the start of another.
pub(crate) fn key(id: &str) -> Vec<u8> {
    [id.as_bytes(), &[0]].concat()
}

/// The id in a [`key`].
pub(crate) fn id_of(key: &[u8]) -> Result<&str> {
    let id = key.strip_suffix(&[0]).and_then(|id| str::from_utf8(id).ok());
    id.ok_or_else(|| malformed(WHAT, "its key is not an id"))
}

pub(crate) fn put_optional(out: &mut Vec<u8>, number: Option<i64>) {
    out.push(number.is_some().into());
    number.into_iter().for_each(|number| put_signed(out, number));
}

pub(crate) fn read_optional(reader: &mut Reader<'_>) -> Result<Option<i64>> {
    (reader.u8()? != 0).then(|| Ok(reader.signed()?)).transpose()
}

/// Provenance is left out where it is that of the attribute's owner, as it mostly is.
pub(crate) fn put_attributes(out: &mut Vec<u8>, attributes: &[Attribute], by: &str, time: Time) {
    for attribute in attributes {
        put_bytes(out, attribute.name.as_bytes());
        put_bytes(out, attribute.value.to_string().as_bytes());
        let usual = attribute.confidence == 1.0 && attribute.source == by && attribute.time == time;
        out.push((!usual).into());
        if !usual {
            out.extend_from_slice(&attribute.confidence.to_le_bytes());
            put_bytes(out, attribute.source.as_bytes());
            put_signed(out, attribute.time.micros());
        }
    }
}

pub(crate) fn read_attributes(bytes: &[u8], by: &str, time: Time) -> Result<Vec<Attribute>> {
    let (mut reader, mut attributes) = (Reader::new("attribute", bytes), Vec::new());
    while !reader.is_empty() {
        let name = reader.text()?.to_owned();
        let value = serde_json::from_slice(reader.bytes()?).map_err(|why| reader.malformed(why))?;
        let (confidence, source, time) = match reader.u8()? {
            0 => (1.0, by, time),
            _ => (
                f64::from_le_bytes(reader.array()?),
                reader.text()?,
                Time::from_micros(reader.signed()?),
            ),
        };
        attributes.push(Attribute { name, value, confidence, source: source.to_owned(), time });
    }
    Ok(attributes)
}

pub(crate) fn values_and_provenance<S: Serializer>(
    attributes: &[Attribute],
    serializer: S,
) -> Result<S::Ok, S::Error> {
    let by_name = |part: fn(&Attribute) -> Value| -> Map<String, Value> {
        attributes.iter().map(|it| (it.name.clone(), part(it))).collect()
    };
    let provenance =
        |it: &Attribute| json!({"confidence": it.confidence, "source": it.source, "time": it.time});
    let mut map = serializer.serialize_map(Some(2))?;
    map.serialize_entry("attributes", &by_name(|it| it.value.clone()))?;
    map.serialize_entry("provenance", &by_name(provenance))?;
    map.end()
}
