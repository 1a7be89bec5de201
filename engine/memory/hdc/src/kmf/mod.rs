//! KMF, the file in which hyperdimensional memories travel. `spec/hdc.md` gives its layout.

mod read;
mod write;

use std::fmt;
use std::str::FromStr;

use bytes::Bytes;
pub use read::Kmf;
use serde::{Deserialize, Serialize};
pub(crate) use write::write;

use crate::change::History;
use crate::config::Config;
use crate::encode::EmbeddingEncoder;
use crate::error::{Error, Result};
use crate::item::Id;

const MAGIC: &[u8; 4] = b"KMF\0";
const TRAILER: &[u8; 4] = b"FMK\0";
const VERSION: &str = "0.1.0";
/// The magic, six bytes of version and the header's offset.
const PREAMBLE: usize = 18;

/// The two ways in which KMF is written. Both are read.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dialect {
    /// `reference`: the only one that Smritidb reads. Plain JSON, and archived items restored.
    #[default]
    Reference,
    /// `draft`: a zstd header, MessagePack, chunks, the attic and the co-activation window.
    Draft,
}

#[derive(Debug, Serialize, Deserialize)]
struct Header {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    spec_version: Option<String>,
    dimension: usize,
    item_count: usize,
    created_at: u64,
    index: Vec<Block>,
    /// Absent when it would equal [`unnamed_config`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    config: Option<Config>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    history: Option<History>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Block {
    kind: Kind,
    offset: u64,
    length: u64,
    blake3: String,
    /// How many values a value block has, so that a reader can find one without the others.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    count: Option<usize>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
enum Kind {
    #[serde(rename = "hv_block")]
    Keys,
    #[serde(rename = "meta_block")]
    Records,
    #[serde(rename = "value_block")]
    Values,
    #[serde(rename = "attic_block")]
    Attic,
}

/// A row of an attic block. The members are items of the file like any other.
#[derive(Debug, Serialize, Deserialize)]
struct Summary {
    key: Bytes,
    members: Vec<Id>,
}

/// The settings of a file that names none: those of the reference implementation.
fn unnamed_config(dimension: usize) -> Config {
    let mut config = Config { dimension, ..Config::default() };
    config.encoder.embedding = EmbeddingEncoder::Level;
    config
}

impl fmt::Display for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self.kind {
            Kind::Keys => "hv",
            Kind::Records => "meta",
            Kind::Values => "value",
            Kind::Attic => "attic",
        };
        write!(f, "the {kind}_block at byte {}", self.offset)
    }
}

impl FromStr for Dialect {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name {
            "reference" => Ok(Self::Reference),
            "draft" => Ok(Self::Draft),
            _ => Err(Error::invalid(format!("{name:?} is not a dialect; use reference or draft"))),
        }
    }
}
