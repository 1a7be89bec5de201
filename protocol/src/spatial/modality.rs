//! The modality tag: DreamDB's text form of a track's dimension and index settings.

use std::{fmt, str::FromStr};

use super::{MAX_BITS, MAX_DIM, SpatialIndex};
use crate::{Error, Result};

/// A tag such as `embedding.f32.dim=768.bucketed.spatial-bits=18.tables=4.replicate-probes=2`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Modality {
    /// The length of a vector.
    pub dim: usize,
    /// The width of a key.
    pub bits: u32,
    /// The number of index tables: independent indexes, each of which covers every row.
    pub tables: u32,
    /// How many cells besides its own have a replica of a row, in each index table.
    pub replicate_probes: u32,
}

impl Modality {
    /// The most index tables.
    pub const MAX_TABLES: u32 = 64;

    /// The most replicas of a row in one index table.
    pub const MAX_REPLICATE_PROBES: u32 = 64;

    /// The tag of one index table with no replicas.
    pub fn of(index: &SpatialIndex) -> Self {
        Self { dim: index.dim(), bits: index.bits(), tables: 1, replicate_probes: 0 }
    }

    fn parse(tag: &str) -> Result<Self, String> {
        let rest = tag.strip_prefix("embedding.f32.").ok_or("it does not begin embedding.f32")?;
        let [mut dim, mut bits, mut tables, mut replicate_probes, mut bucketed] = [None; 5];
        for part in rest.split('.') {
            let (name, text) = part.split_once('=').unwrap_or((part, ""));
            let (slot, value) = match name {
                "dim" => (&mut dim, number(name, text, 1, MAX_DIM as u32)?),
                "spatial-bits" => (&mut bits, number(name, text, 0, MAX_BITS)?),
                "tables" => (&mut tables, number(name, text, 1, Self::MAX_TABLES)?),
                "replicate-probes" => {
                    (&mut replicate_probes, number(name, text, 0, Self::MAX_REPLICATE_PROBES)?)
                }
                _ if part == "bucketed" => (&mut bucketed, 1),
                _ => return Err(format!("{part:?} is not a known part")),
            };
            if slot.replace(value).is_some() {
                return Err(format!("it gives {name} twice"));
            }
        }
        bucketed.ok_or("it is not bucketed")?;
        Ok(Self {
            dim: dim.ok_or("it lacks dim")? as usize,
            bits: bits.ok_or("it lacks spatial-bits")?,
            tables: tables.unwrap_or(1),
            replicate_probes: replicate_probes.unwrap_or(0),
        })
    }
}

fn number(name: &str, text: &str, least: u32, most: u32) -> Result<u32, String> {
    let value = text.parse().ok().filter(|value: &u32| value.to_string() == text);
    let value = value.filter(|value| (least..=most).contains(value));
    value.ok_or_else(|| format!("{name} must be a number from {least} to {most}"))
}

impl FromStr for Modality {
    type Err = Error;

    fn from_str(tag: &str) -> Result<Self> {
        Self::parse(tag).map_err(|why| Error::malformed("modality tag", format!("{tag:?}: {why}")))
    }
}

impl fmt::Display for Modality {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "embedding.f32.dim={}.bucketed.spatial-bits={}", self.dim, self.bits)?;
        if self.tables != 1 {
            write!(f, ".tables={}", self.tables)?;
        }
        if self.replicate_probes != 0 {
            write!(f, ".replicate-probes={}", self.replicate_probes)?;
        }
        Ok(())
    }
}
