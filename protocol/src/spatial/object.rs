//! The SpatialIndex object as it is stored.

use std::{collections::BTreeMap, fmt::Display, ops::RangeInclusive};

use ciborium::Value;
use serde::{Deserialize, Serialize};

use crate::{Address, Error, Metric, Result, cbor};

const WHAT: &str = "SpatialIndex object";
const VERSION: u64 = 1;

/// The longest vector that an index takes.
pub const MAX_DIM: usize = 1 << 16;

/// The widest key.
pub const MAX_BITS: u32 = 63;

pub fn malformed(why: impl Display) -> Error {
    Error::malformed(WHAT, why)
}

/// The stored description of a spatial index, from which every process computes the same keys.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Object {
    /// The name of the algorithm that reads `params`.
    pub algorithm: String,
    /// The length of a vector.
    pub dim: usize,
    /// The width of a key, in bits.
    pub bits: u32,
    /// The similarity metric.
    pub metric: Metric,
    /// Everything else that the algorithm needs.
    pub params: Params,
    /// The indexes that this one was made from.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub parents: Vec<Address>,
}

impl Object {
    pub(super) fn decode(bytes: &[u8]) -> Result<Self> {
        cbor::decode(WHAT, bytes)
    }

    /// Checks what holds for every algorithm.
    pub(super) fn check(&self) -> Result<()> {
        if !(1..=MAX_DIM).contains(&self.dim) {
            return Err(malformed(format!("`dim` is {}, not from 1 to {MAX_DIM}", self.dim)));
        }
        if self.bits > MAX_BITS {
            return Err(malformed(format!("`bits` is {}, above {MAX_BITS}", self.bits)));
        }
        Ok(())
    }
}

/// An algorithm's own fields, by name.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Params(BTreeMap<String, Value>);

impl Params {
    /// No field but `version`, which is 1.
    pub fn new() -> Self {
        Self(BTreeMap::new()).with_integer("version", VERSION)
    }

    /// Sets a field to an integer.
    pub fn with_integer(self, name: &str, value: u64) -> Self {
        self.with(name, value.into())
    }

    /// Sets a field to a byte string.
    pub fn with_bytes(self, name: &str, value: &[u8]) -> Self {
        self.with(name, value.into())
    }

    /// Sets a field to a byte string of little-endian floats.
    pub fn with_floats(self, name: &str, values: &[f32]) -> Self {
        self.with_bytes(name, bytemuck::cast_slice(values))
    }

    fn with(mut self, name: &str, value: Value) -> Self {
        self.0.insert(name.to_owned(), value);
        self
    }

    /// Checks that `version` is 1 and that every other field is one of `names`.
    pub fn expect(&self, names: &[&str]) -> Result<()> {
        Error::check_version(WHAT, self.integer("version", 1..=u64::MAX)?, VERSION)?;
        match self.0.keys().find(|name| *name != "version" && !names.contains(&name.as_str())) {
            Some(name) => Err(malformed(format!("its algorithm has no parameter {name:?}"))),
            None => Ok(()),
        }
    }

    /// An integer field, which must be within `range`.
    pub fn integer(&self, name: &str, range: RangeInclusive<u64>) -> Result<u64> {
        let value = self.get(name)?.as_integer().and_then(|value| value.try_into().ok());
        value.filter(|value| range.contains(value)).ok_or_else(|| {
            malformed(format!(
                "`{name}` is not an integer from {} to {}",
                range.start(),
                range.end()
            ))
        })
    }

    /// A byte string field.
    pub fn bytes(&self, name: &str) -> Result<&[u8]> {
        let bytes = self.get(name)?.as_bytes().map(Vec::as_slice);
        bytes.ok_or_else(|| malformed(format!("`{name}` is not a byte string")))
    }

    /// A field of exactly `count` finite floats.
    pub fn floats(&self, name: &str, count: usize) -> Result<Vec<f32>> {
        let bytes = self.bytes(name)?;
        if Some(bytes.len()) != count.checked_mul(4) {
            let found = bytes.len();
            return Err(malformed(format!("`{name}` has {found} bytes for {count} floats")));
        }
        let floats: Vec<f32> = bytemuck::pod_collect_to_vec(bytes);
        if all_finite(&floats) {
            Ok(floats)
        } else {
            Err(malformed(format!("`{name}` is not finite")))
        }
    }

    fn get(&self, name: &str) -> Result<&Value> {
        self.0.get(name).ok_or_else(|| malformed(format!("`params` lacks `{name}`")))
    }
}

impl Default for Params {
    fn default() -> Self {
        Self::new()
    }
}

impl std::fmt::Debug for Params {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_set().entries(self.0.keys()).finish()
    }
}

/// Whether all are finite. It has no early exit, so that it vectorises.
pub fn all_finite(floats: &[f32]) -> bool {
    floats.iter().fold(true, |finite, x| finite & x.is_finite())
}
