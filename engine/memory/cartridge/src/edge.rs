//! Relationships, and the bytes of one version. Each is stored twice, once under either end.

use hashlake_base::Result;
use hashlake_memory::malformed;
use hashlake_protocol::wire::{Reader, put_bytes, put_signed, put_varint};
use serde::Serialize;

use crate::entity::{put_attributes, put_optional, read_attributes, read_optional};
use crate::time::Span;
use crate::{Attribute, Time};

const WHAT: &str = "edge record";

/// A typed, weighted relationship. Its source, target and type identify it.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Edge {
    /// The entity that it leaves.
    pub source: String,
    /// Its type, such as `part_of`.
    #[serde(rename = "type")]
    pub kind: String,
    /// The entity that it reaches.
    pub target: String,
    /// Its weight at [`time`](Self::time).
    pub weight: f64,
    /// When it came about: the time that its operation gave, or else its transaction's.
    pub time: Time,
    /// When it becomes valid.
    pub valid_from: Option<Time>,
    /// When it stops being valid.
    pub valid_to: Option<Time>,
    /// The seconds in which its weight halves.
    pub half_life: Option<f64>,
    /// Its attributes, by ascending name.
    #[serde(flatten, serialize_with = "crate::entity::values_and_provenance")]
    pub attributes: Vec<Attribute>,
    /// Who or what added it.
    pub by: String,
    /// The transaction that wrote this version.
    pub modified: u64,
}

/// What one transaction did to a relationship.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct EdgeChange {
    /// The transaction.
    pub txn: u64,
    /// The entity that it leaves.
    pub source: String,
    /// Its type.
    #[serde(rename = "type")]
    pub kind: String,
    /// The entity that it reaches.
    pub target: String,
    /// The relationship, unless the transaction ended it.
    pub edge: Option<Edge>,
}

/// The first fields of an edge's body, which decide whether a walk takes it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct EdgeHeader {
    pub weight: f64,
    pub time: Time,
    pub valid_from: Option<Time>,
    pub valid_to: Option<Time>,
    pub half_life: Option<Span>,
}

impl EdgeHeader {
    /// The part of a [`Link`] that is the same at both ends.
    pub fn body(&self, by: &str, attributes: &[Attribute]) -> Vec<u8> {
        let mut out = Vec::with_capacity(24);
        out.extend_from_slice(&self.weight.to_le_bytes());
        put_signed(&mut out, self.time.micros());
        put_optional(&mut out, self.valid_from.map(Time::micros));
        put_optional(&mut out, self.valid_to.map(Time::micros));
        put_optional(&mut out, self.half_life.map(|span| span.0));
        put_bytes(&mut out, by.as_bytes());
        put_attributes(&mut out, attributes, by, self.time);
        out
    }

    pub fn depends_on_the_clock(&self) -> bool {
        self.valid_from.is_some() || self.valid_to.is_some() || self.half_life.is_some()
    }

    pub fn is_valid_at(&self, time: Time) -> bool {
        self.valid_from.is_none_or(|from| from <= time) && self.valid_to.is_none_or(|to| time < to)
    }

    pub fn weight_at(&self, time: Time) -> f64 {
        self.weight * self.half_life.map_or(1.0, |span| self.time.decay(time, span).into())
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        Ok(Self {
            weight: f64::from_le_bytes(reader.array()?),
            time: Time::from_micros(reader.signed()?),
            valid_from: read_optional(reader)?.map(Time::from_micros),
            valid_to: read_optional(reader)?.map(Time::from_micros),
            half_life: read_optional(reader)?.map(Span),
        })
    }
}

/// One stored version of an edge, as seen from its near end.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Link<'a> {
    pub near: &'a str,
    pub outgoing: bool,
    pub kind: &'a str,
    pub far: &'a str,
    pub txn: u64,
    pub far_number: u32,
    /// Empty once the edge has ended.
    pub body: &'a [u8],
}

impl<'a> Link<'a> {
    pub fn decode(key: &'a [u8], value: &'a [u8]) -> Result<Self> {
        let parts = str::from_utf8(key).ok().and_then(|key| {
            let (near, rest) = key.strip_suffix('\0')?.split_once('\0')?;
            let (way, rest) = rest.split_at_checked(1)?;
            Some((near, way == ">", rest.split_once('\0')?))
        });
        let (near, outgoing, (kind, far)) =
            parts.ok_or_else(|| malformed(WHAT, "its key does not name an edge"))?;
        let mut reader = Reader::new(WHAT, value);
        let (txn, far_number) = (reader.varint()?, reader.number()?);
        Ok(Self { near, outgoing, kind, far, txn, far_number, body: reader.rest() })
    }

    pub fn key(&self) -> Vec<u8> {
        prefix(self.near, self.outgoing, &[self.kind, self.far])
    }

    pub fn value(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(8 + self.body.len());
        put_varint(&mut out, self.txn);
        put_varint(&mut out, self.far_number.into());
        out.extend_from_slice(self.body);
        out
    }

    /// Its source and its target.
    pub fn ends(&self) -> (&'a str, &'a str) {
        if self.outgoing { (self.near, self.far) } else { (self.far, self.near) }
    }

    pub fn header(&self) -> Result<Option<EdgeHeader>> {
        (!self.body.is_empty())
            .then(|| EdgeHeader::read(&mut Reader::new(WHAT, self.body)))
            .transpose()
    }

    pub fn edge(&self) -> Result<Option<Edge>> {
        if self.body.is_empty() {
            return Ok(None);
        }
        let mut reader = Reader::new(WHAT, self.body);
        let EdgeHeader { weight, time, valid_from, valid_to, half_life } =
            EdgeHeader::read(&mut reader)?;
        let (by, (source, target)) = (reader.text()?, self.ends());
        Ok(Some(Edge {
            source: source.to_owned(),
            kind: self.kind.to_owned(),
            target: target.to_owned(),
            weight,
            time,
            valid_from,
            valid_to,
            half_life: half_life.map(Span::seconds),
            attributes: read_attributes(reader.rest(), by, time)?,
            by: by.to_owned(),
            modified: self.txn,
        }))
    }
}

/// The start of the keys of an entity's edges one way, narrowed by a type and then a far end.
pub(crate) fn prefix(near: &str, outgoing: bool, narrower: &[&str]) -> Vec<u8> {
    let rest: usize = narrower.iter().map(|part| part.len() + 1).sum();
    let mut key = Vec::with_capacity(near.len() + 2 + rest);
    key.extend_from_slice(near.as_bytes());
    key.extend_from_slice(if outgoing { b"\0>" } else { b"\0<" });
    for part in narrower {
        key.extend_from_slice(part.as_bytes());
        key.push(0);
    }
    key
}
