//! A layer's root: a summary of its transactions, then each cartridge's header and sections.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashlake_base::{Error, Result};
use hashlake_memory::btree::BTree;
use hashlake_memory::{is_damage, malformed};
use hashlake_protocol::Checksum;
use hashlake_protocol::Error::Malformed;
use hashlake_protocol::pack::{Extent, Stored};
use hashlake_protocol::wire::{Reader, put_bytes, put_signed, put_varint};

use super::migrate::{self, Migration, VERSION};
use crate::Time;
use crate::entity::{put_optional, read_optional};

const WHAT: &str = "cartridge layer";
const HEADER_BYTES: usize = 32;

/// A tree or a page that a root names, in the order in which it names them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Section {
    Names,
    Indexes,
    Touched,
    Live,
    Records,
    Versions,
    Transactions,
    Schema,
    Terms,
    Messages,
    EdgeIndexes,
    Adjacency,
    EdgeVersions,
}

impl Section {
    pub fn name(self) -> &'static str {
        match self {
            Self::Names => "names section of the entity cartridge",
            Self::Indexes => "index section of the entity cartridge",
            Self::Touched => "touched section of the entity cartridge",
            Self::Live => "live section of the entity cartridge",
            Self::Records => "records section of the entity cartridge",
            Self::Versions => "versions section of the entity cartridge",
            Self::Transactions => "transactions section of the entity cartridge",
            Self::Schema => "schema section of the entity cartridge",
            Self::Terms => "entity postings section of the topic cartridge",
            Self::Messages => "transaction postings section of the topic cartridge",
            Self::EdgeIndexes => "index section of the relationship cartridge",
            Self::Adjacency => "adjacency section of the relationship cartridge",
            Self::EdgeVersions => "versions section of the relationship cartridge",
        }
    }

    /// If the error is damage, names this section as its place.
    pub fn locate(self, error: impl Into<Error>) -> Error {
        let error = error.into();
        match error.source_as() {
            // The section replaces a decoder's vaguer subject, but not the store's name of an object.
            Some(cause @ Malformed { why, .. }) if cause.to_string() == error.to_string() => {
                malformed(self.name(), why)
            }
            _ if is_damage(&error) => malformed(self.name(), error),
            _ => error,
        }
    }
}

/// Each cartridge's magic, the name of its header, and how many index and data sections it has.
const CARTRIDGES: [(&[u8; 3], &str, usize, usize); 3] = [
    (b"ENT", "header of the entity cartridge", 4, 4),
    (b"TOP", "header of the topic cartridge", 2, 0),
    (b"REL", "header of the relationship cartridge", 1, 2),
];

/// A layer's transactions, and what the next one starts from.
#[derive(Clone, Debug, Default)]
pub(crate) struct Summary {
    pub first: u64,
    pub last: u64,
    /// The time of the last.
    pub time: Time,
    /// How many ids have been numbered, here and in all layers below.
    pub numbers: u32,
    pub bookmarks: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Root {
    pub summary: Summary,
    /// The earliest that any version of an entity expires.
    pub expires: Option<Time>,
    /// Whether an edge has a validity period or a half-life.
    pub timed: bool,
    /// For the headers: entities; documents and words; nodes and edges.
    pub counts: [[u64; 2]; 3],
    /// One for each [`Section`].
    pub extents: Vec<Extent>,
    /// What brings its records to the current format.
    pub migrations: Vec<Migration>,
}

impl Root {
    pub fn encode(&self) -> Vec<u8> {
        self.encode_as(VERSION)
    }

    pub(super) fn encode_as(&self, version: u8) -> Vec<u8> {
        let Summary { first, last, time, numbers, ref bookmarks } = self.summary;
        let mut out = vec![version];
        [first, last, numbers.into()].into_iter().for_each(|number| put_varint(&mut out, number));
        put_signed(&mut out, time.micros());
        put_optional(&mut out, self.expires.map(Time::micros));
        out.push(self.timed.into());
        put_varint(&mut out, bookmarks.len() as u64);
        for text in bookmarks.iter().flat_map(|(name, value)| [name, value]) {
            put_bytes(&mut out, text.as_bytes());
        }

        let mut extents = self.extents.iter();
        for ((magic, _, index, data), [first, second]) in CARTRIDGES.into_iter().zip(self.counts) {
            let mut body = Vec::new();
            extents.by_ref().take(index).for_each(|extent| extent.write(&mut body));
            let (index_at, data_at) = (HEADER_BYTES as u64, (HEADER_BYTES + body.len()) as u64);
            extents.by_ref().take(data).for_each(|extent| extent.write(&mut body));
            let fields = match magic {
                b"ENT" => [first, index_at, data_at],
                _ => [first, second, index_at],
            };
            let mut header = [&magic[..], &[version]].concat();
            header.extend(fields.into_iter().flat_map(u64::to_le_bytes));
            put_bytes(&mut out, &[&header[..], &checksum(&header, &body), &body].concat());
        }
        out
    }

    pub fn decode(bytes: &[u8], registry: &[Migration]) -> Result<Self> {
        let mut reader = Reader::new(WHAT, bytes);
        let version = reader.u8()?;
        let mut root = Self { migrations: migrate::path(registry, version)?, ..Self::default() };
        let summary = &mut root.summary;
        (summary.first, summary.last) = (reader.varint()?, reader.number::<u32>()?.into());
        (summary.numbers, summary.time) = (reader.number()?, Time::from_micros(reader.signed()?));
        root.expires = read_optional(&mut reader)?.map(Time::from_micros);
        root.timed = reader.u8()? != 0;
        for _ in 0..reader.count(2)? {
            summary.bookmarks.insert(reader.text()?.to_owned(), reader.text()?.to_owned());
        }

        for (magic, name, index, data) in CARTRIDGES {
            let mut cartridge = Reader::new(name, reader.bytes()?);
            let (header, sum) = (cartridge.take(HEADER_BYTES - 4)?, cartridge.array()?);
            if sum != checksum(header, cartridge.rest()) {
                return Err(cartridge.malformed("its checksum differs").into());
            }
            if header[..3] != *magic || header[3] != version {
                return Err(cartridge.malformed("it has another magic number or version").into());
            }
            for _ in 0..index + data {
                root.extents.push(Extent::read(&mut cartridge)?);
            }
            cartridge.finish()?;
        }
        reader.finish()?;
        Ok(root)
    }
}

fn checksum(header: &[u8], body: &[u8]) -> [u8; 4] {
    let [a, b, c, d, ..] = Checksum::of(&[header, body].concat()).0;
    [a, b, c, d]
}

/// An open layer.
#[derive(Clone, Debug)]
pub(crate) struct OpenLayer {
    pub stored: Stored,
    pub root: Arc<Root>,
}

impl OpenLayer {
    pub fn page(&self, section: Section) -> (Stored, Extent) {
        (self.stored, self.root.extents[section as usize])
    }

    pub fn tree(&self, section: Section) -> BTree {
        BTree { stored: self.stored, top: self.page(section).1 }
    }
}
