//! A memory's settings, which are chosen when it is created.

use std::ops::RangeInclusive;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::encode::{Encoder, Key};
use crate::error::{Error, Result, same_dimension};
use crate::hypervector::{Hypervector, MAX_DIMENSION};

/// The highest cap that a memory may set on a value's size.
pub const MAX_VALUE_CAP: u32 = 256 << 20;

const MIN_DIMENSION: usize = 1024;
const LARGE_DIMENSION: usize = 65_536;
const MAX_WINDOW: u32 = 100_000;

/// The settings of a memory. Start from the default and change fields.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct Config {
    /// Bits in a key: 10,000 by default, and at least 1,024.
    pub dimension: usize,
    /// How text and embeddings become keys.
    pub encoder: Encoder,
    /// The largest value, in bytes: 16 MiB by default, and at most 256 MiB.
    pub value_cap_bytes: u32,
    /// When and how the memory reshapes itself.
    pub consolidation: Consolidation,
    /// The most matches of a recall that does not say: 10 by default.
    pub default_top_k: usize,
    /// The lowest similarity of a recall that does not say: 0.5 by default.
    pub default_min_similarity: f64,
    /// The zstd level of stored labels and values, 3 by default; `None` stores them as they are.
    pub compression_level: Option<u8>,
}

/// The settings of consolidation.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct Consolidation {
    /// Whether recording accesses also consolidates, once `interval_ms` has passed. On by default.
    pub enabled: bool,
    /// The least time between two such passes: a minute by default.
    pub interval_ms: u32,
    /// How many of the latest recalls count towards a pull: 1,000 by default.
    pub window: u32,
    /// Two items are pulled together when more recalls than this returned both: 32 by default.
    pub pull_threshold: u32,
    /// An item is cold when it has been left alone for longer than this: 30 by default.
    pub cold_days: u32,
    /// An item that has been recalled this often is never cold: 3 by default.
    pub cold_min_access: u32,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            dimension: 10_000,
            encoder: Encoder::default(),
            value_cap_bytes: 16 << 20,
            consolidation: Consolidation::default(),
            default_top_k: 10,
            default_min_similarity: 0.5,
            compression_level: Some(3),
        }
    }
}

impl Default for Consolidation {
    fn default() -> Self {
        Self {
            enabled: true,
            interval_ms: 60_000,
            window: 1000,
            pull_threshold: 32,
            cold_days: 30,
            cold_min_access: 3,
        }
    }
}

impl Config {
    /// The hypervector that a memory with these settings makes of `key`.
    pub fn encode(&self, key: &Key) -> Result<Hypervector> {
        self.encoder.encode(key, self.dimension)
    }

    /// Whether a memory can have these settings.
    pub fn check(&self) -> Result<()> {
        within("the dimension", self.dimension, MIN_DIMENSION..=MAX_DIMENSION)?;
        within("the value cap", self.value_cap_bytes, 0..=MAX_VALUE_CAP)?;
        within("the window", self.consolidation.window, 1..=MAX_WINDOW)?;
        within("the minimum similarity", self.default_min_similarity, 0.0..=1.0)?;
        within("the compression level", self.compression_level.unwrap_or(1), 1..=22)?;
        self.encoder.text.check().map(drop)
    }

    pub(crate) fn warn_if_large(&self) {
        if self.dimension > LARGE_DIMENSION {
            tracing::warn!(
                "at dimension {}, each key takes {} bytes; more than {LARGE_DIMENSION} rarely helps",
                self.dimension,
                self.dimension.div_ceil(8),
            );
        }
    }

    /// Makes these settings fit keys that were encoded under `other`, or says why they cannot.
    pub(crate) fn admit(&mut self, other: &Self, what: &str) -> Result<()> {
        same_dimension(what, self.dimension, other.dimension)?;
        let (ours, theirs) = (&mut self.encoder, other.encoder);
        let clash = |theirs: &dyn std::fmt::Display, ours: &dyn std::fmt::Display| {
            Err(Error::invalid(format!(
                "{what} uses the encoder {theirs} and the memory {ours}, so their keys would not \
                 match; keep them in separate memories"
            )))
        };
        if ours.text != theirs.text {
            return clash(&theirs.text, &ours.text);
        }
        match (ours.embedding_length, theirs.embedding_length) {
            (_, None) => {}
            (None, Some(_)) => *ours = theirs,
            (Some(_), Some(_)) if ours.embedding != theirs.embedding => {
                return clash(&theirs.embedding, &ours.embedding);
            }
            (Some(ours), Some(theirs)) => same_dimension("an embedding", ours, theirs)?,
        }
        Ok(())
    }
}

pub(crate) fn within<T>(what: &str, value: T, range: RangeInclusive<T>) -> Result<()>
where
    T: PartialOrd + std::fmt::Display,
{
    if range.contains(&value) {
        return Ok(());
    }
    Err(Error::invalid(format!("{what} must be {} to {}, not {value}", range.start(), range.end())))
}

/// The version of everything that an adapter stores.
const FORMAT: u32 = 1;

/// The settings that an adapter stores beside the log.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Descriptor {
    format: u32,
    pub(crate) created_at: u64,
    pub(crate) config: Config,
}

impl Descriptor {
    pub(crate) fn new(config: Config, created_at: u64) -> Self {
        Self { format: FORMAT, created_at, config }
    }

    pub(crate) fn encode(&self) -> Result<Bytes> {
        rmp_serde::to_vec_named(self).map(Bytes::from).map_err(Error::storage)
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            format: u32,
        }
        let Versioned { format } = crate::block::unpack(bytes, "the memory's settings")?;
        if format > FORMAT {
            let (found, supported) = (format.to_string(), FORMAT.to_string());
            return Err(Error::UnsupportedSpecVersion { found, supported });
        }
        let descriptor: Self = crate::block::unpack(bytes, "the memory's settings")?;
        descriptor.config.check().map_err(Error::corrupt)?;
        Ok(descriptor)
    }
}
