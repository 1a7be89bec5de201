//! Errors from decoding stored bytes and from checking arguments.

use std::fmt::Display;

/// The result of everything in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A fault in stored bytes, or in what the caller asked for.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Bytes that do not follow their format.
    #[error("malformed {what}: {why}")]
    Malformed {
        /// The kind of thing being read.
        what: &'static str,
        /// The rule that it breaks.
        why: String,
    },
    /// An object written by a later release.
    #[error("the {what} has format version {found}, and this release reads up to {supported}")]
    Newer {
        /// The kind of object.
        what: &'static str,
        /// Its version.
        found: u64,
        /// The newest version that this release reads.
        supported: u64,
    },
    /// A track or memory, written by a later release, that requires a feature which this one lacks.
    #[error(
        "{what} requires the features {features:?}, which this release lacks: upgrade hashlake"
    )]
    UnknownFeature {
        /// Which one.
        what: String,
        /// What it requires.
        features: Vec<String>,
    },
    /// A registry entry that disagrees with the SpatialIndex objects that it names.
    #[error("the manifest is corrupted: {0}")]
    ManifestCorrupted(String),
    /// A SpatialIndex object whose key width is not the one that its cells call for.
    #[error("the SpatialIndex object has keys of {bits} bits, but its cells need exactly {needed}")]
    BitsTooNarrow {
        /// The width that it declares.
        bits: u32,
        /// The width that it must declare.
        needed: u32,
    },
    /// A spatial algorithm that is neither built in nor registered.
    #[error("the index algorithm {0:?} is neither built in nor registered in this process")]
    UnknownAlgorithm(String),
    /// An argument that cannot be used.
    #[error("{0}")]
    Invalid(String),
}

impl Error {
    /// The error for bytes that break their format. `what` names the kind of object.
    #[cold]
    #[doc(hidden)]
    pub fn malformed(what: &'static str, why: impl Display) -> Self {
        Self::Malformed { what, why: why.to_string() }
    }

    /// Refuses a format version above `supported`.
    #[doc(hidden)]
    pub fn check_version(what: &'static str, found: u64, supported: u64) -> Result<()> {
        if found > supported { Err(Self::Newer { what, found, supported }) } else { Ok(()) }
    }
}
