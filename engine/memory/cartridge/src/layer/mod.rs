//! One layer: an entity, a topic and a relationship cartridge, in compressed pages.

pub(crate) mod index;
mod migrate;
mod pages;
mod root;
mod terms;
pub(crate) mod tree;
mod writer;

use bytes::Bytes;
use hashlake_base::Result;
use hashlake_protocol::wire::{Reader, put_signed};
pub(crate) use migrate::{MIGRATIONS, Migration};
pub(crate) use pages::{Decompressed, Pages};
pub(crate) use root::{OpenLayer, Root, Section, Summary};
pub(crate) use writer::write;

use crate::Time;

/// The two kinds of versioned record. A layer stores each key's newest version apart from the older.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Log {
    Entities,
    Edges,
}

impl Log {
    pub fn newest(self) -> Section {
        match self {
            Self::Entities => Section::Records,
            Self::Edges => Section::Adjacency,
        }
    }

    /// Its keys end in the version's transaction.
    pub fn older(self) -> Section {
        match self {
            Self::Entities => Section::Versions,
            Self::Edges => Section::EdgeVersions,
        }
    }
}

/// The transaction that wrote a version. It is the first field in every format.
pub(crate) fn txn_of(version: &[u8]) -> Result<u64> {
    Ok(Reader::new("version", version).varint()?)
}

/// The key that a version in [`Log::older`] belongs to.
pub(crate) fn without_txn(key: &[u8]) -> &[u8] {
    &key[..key.len().saturating_sub(8)]
}

/// A key and all its versions in one layer.
pub(crate) struct Row {
    pub key: Vec<u8>,
    pub newest: Bytes,
    /// Oldest first.
    pub older: Vec<Bytes>,
}

impl Row {
    pub fn single(key: Vec<u8>, version: Vec<u8>) -> Self {
        Self { key, newest: version.into(), older: Vec::new() }
    }
}

/// The record of a batch: its number, time and message.
pub(crate) struct Transaction {
    pub txn: u64,
    pub time: Time,
    pub message: String,
}

impl Transaction {
    pub fn decode(key: &[u8], value: &[u8]) -> Result<Self> {
        let txn = u64::from_be_bytes(Reader::new("transaction", key).array()?);
        let mut reader = Reader::new("transaction", value);
        let time = Time::from_micros(reader.signed()?);
        Ok(Self { txn, time, message: String::from_utf8_lossy(reader.rest()).into_owned() })
    }

    fn value(&self) -> Vec<u8> {
        let mut out = Vec::new();
        put_signed(&mut out, self.time.micros());
        out.extend_from_slice(self.message.as_bytes());
        out
    }
}
