//! The secondary indexes: sorted keys, each with a set of entities' numbers.

use std::collections::HashMap;

use foldhash::fast::RandomState;
use hashlake_base::Result;
use hashlake_memory::btree::KeyRange;
use hashlake_protocol::Checksum;
use hashlake_protocol::wire::{Reader, put_varint};
use serde_json::{Number, Value};

use crate::Time;

/// A longer string is indexed by this much of it, and its checksum.
const STRING_BYTES: usize = 128;

/// Indexes the sources of decaying edges, whose weight may be anything below the stored one.
pub(crate) const DECAYING: &[u8] = b"d";

/// A key, as the family within which keys compare and its value there.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Key {
    bytes: Vec<u8>,
    family: usize,
}

/// How a filter compares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Comparison {
    Below,
    AtMost,
    Equal,
    AtLeast,
    Above,
}

impl Key {
    fn new(family: &[&[u8]], value: &[u8]) -> Self {
        let mut bytes = family.concat();
        let family = bytes.len();
        bytes.extend_from_slice(value);
        Self { bytes, family }
    }

    /// The type of an entity, or of an edge.
    pub fn kind(kind: &str) -> Self {
        Self::new(&[b"y"], kind.as_bytes())
    }

    pub fn time(time: Time) -> Self {
        Self::new(&[b"t"], &sortable(time))
    }

    pub fn expires(time: Time) -> Self {
        Self::new(&[b"x"], &sortable(time))
    }

    pub fn txn(txn: u64) -> Self {
        Self::new(&[b"m"], &txn.to_be_bytes())
    }

    /// Weights share a key with their neighbours: there are 16 keys to each doubling.
    pub fn weight(weight: f64) -> Self {
        Self::new(&[b"w"], &(weight.max(0.0) + 0.0).to_be_bytes()[..2])
    }

    /// Only strings, numbers and booleans have a key.
    pub fn attribute(name: &str, value: &Value) -> Option<Self> {
        let key = |tag: &[u8], value: &[u8]| Some(Self::new(&[b"a", name.as_bytes(), tag], value));
        match value {
            Value::Bool(flag) => key(b"\0b", &[u8::from(*flag)]),
            Value::Number(number) => key(b"\0n", &sortable_number(number)?),
            Value::String(text) if text.len() <= STRING_BYTES => key(b"\0s", text.as_bytes()),
            Value::String(text) => {
                let text = text.as_bytes();
                key(b"\0s", &[&text[..STRING_BYTES], &Checksum::of(text).0].concat())
            }
            _ => None,
        }
    }

    /// The keys of its family that satisfy `comparison` with it.
    pub fn range(&self, comparison: Comparison) -> KeyRange {
        let family = KeyRange::prefix(&self.bytes[..self.family]);
        let (this, next) = (self.bytes.clone(), [&self.bytes[..], &[0]].concat());
        match comparison {
            Comparison::Below => KeyRange { end: Some(this), ..family },
            Comparison::AtMost => KeyRange { end: Some(next), ..family },
            Comparison::Equal => KeyRange { start: this, end: Some(next) },
            Comparison::AtLeast => KeyRange { start: this, ..family },
            Comparison::Above => KeyRange { start: next, ..family },
        }
    }
}

impl From<Key> for Vec<u8> {
    fn from(key: Key) -> Self {
        key.bytes
    }
}

fn sortable(time: Time) -> [u8; 8] {
    (time.micros() ^ i64::MIN).to_be_bytes()
}

/// The nearest float, then what an integer differs from it by: one exact order for both kinds.
fn sortable_number(number: &Number) -> Option<Vec<u8>> {
    let float = number.as_f64()? + 0.0;
    let rest = number.as_i128().map_or(0, |whole| whole - float as i128) as i16;
    let bits = if float < 0.0 { !float.to_bits() } else { float.to_bits() | 1 << 63 };
    Some([&bits.to_be_bytes()[..], &(rest ^ i16::MIN).to_be_bytes()].concat())
}

/// An index being built.
#[derive(Default)]
pub(crate) struct Builder(HashMap<Vec<u8>, Vec<u32>, RandomState>);

impl Builder {
    pub fn add(&mut self, key: impl Into<Vec<u8>>, number: u32) {
        self.0.entry(key.into()).or_default().push(number);
    }

    /// Its keys in order, each with the differences between its rising numbers.
    pub fn entries(self) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
        let mut entries: Vec<_> = self.0.into_iter().collect();
        entries.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        entries.into_iter().map(|(key, mut numbers)| {
            numbers.sort_unstable();
            numbers.dedup();
            let (mut set, mut last) = (Vec::new(), 0);
            for number in numbers {
                put_varint(&mut set, (number - std::mem::replace(&mut last, number)).into());
            }
            (key, set)
        })
    }
}

/// Appends the numbers of one entry.
pub(crate) fn read_set(bytes: &[u8], numbers: &mut Vec<u32>) -> Result<()> {
    let (mut reader, mut number) = (Reader::new("index entry", bytes), 0u32);
    while !reader.is_empty() {
        number = number.saturating_add(reader.number()?);
        numbers.push(number);
    }
    Ok(())
}
