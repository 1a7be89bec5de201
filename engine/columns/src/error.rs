//! What can go wrong with a column, by what the caller should do about it.

/// The result of everything in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Every kind but [`Error::Malformed`] means that the input must change.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A type that cannot be stored, or a size past a limit.
    #[error("{0}")]
    Unsupported(String),
    /// A batch's column does not fit the track's.
    #[error(
        "column {column:?} is {stored} in the track but {incoming} in the new rows: {why}; \
         convert the column, or give it another name"
    )]
    Clash {
        /// The column's name.
        column: String,
        /// The track's type.
        stored: String,
        /// The batch's type.
        incoming: String,
        /// What would be lost.
        why: String,
    },
    /// A name that no column has.
    #[error("{0}")]
    Unknown(String),
    /// A filter that cannot be parsed or does not fit the columns.
    #[error("bad filter: {0}")]
    Filter(String),
    /// Stored bytes that do not follow the format.
    #[error("malformed {what}: {why}")]
    Malformed {
        /// What was being read.
        what: &'static str,
        /// What is wrong with it.
        why: String,
    },
}

impl From<Error> for hashlake_base::Error {
    fn from(error: Error) -> Self {
        use hashlake_base::ErrorKind::{Corrupt, InvalidInput};
        let is_stored = matches!(error, Error::Malformed { .. });
        Self::wrap(if is_stored { Corrupt } else { InvalidInput }, error)
    }
}
