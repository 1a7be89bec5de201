//! What readers are given.

use std::collections::BTreeMap;
use std::fmt;

use hashlake_protocol::Address;

use crate::Value;

/// A key's value, and the write that put it there.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Document {
    /// Its key.
    pub key: String,
    /// Its value.
    pub value: Value,
    /// The event of the write.
    pub event: u64,
    /// For each branch that has written the key, the event of its last such write.
    pub version: BTreeMap<String, u64>,
    /// The hash of the value.
    pub hash: Address,
    /// The branch that the write was made on.
    pub branch: String,
    /// When it was committed, in microseconds since 1970.
    pub time: i64,
}

/// One write in a key's history.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Provenance {
    /// The key.
    pub key: String,
    /// The write's event.
    pub event: u64,
    /// What it did.
    pub operation: Operation,
    /// The hash of the value that it put.
    pub hash: Option<Address>,
    /// The branch that it was made on.
    pub branch: String,
    /// When it was committed, in microseconds since 1970.
    pub time: i64,
}

/// What a write did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Gave the key a value.
    Put,
    /// Took the key's value away.
    Delete,
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Put => "put",
            Self::Delete => "delete",
        })
    }
}
