//! What can go wrong with a graph.

use std::fmt::Display;

/// The result of everything in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A fault in the input or in the file.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// An argument or a setting that cannot be used.
    #[error("{0}")]
    Invalid(String),
    /// One piece of feedback that cannot be used, by its place from 0.
    #[error("{1}")]
    Feedback(usize, String),
    /// The file breaks its format, or fails a checksum.
    #[error("the neural index is damaged: {0}")]
    Damaged(String),
    /// The file was written by a later release.
    #[error("the neural index has format version {0}, which is newer than this release")]
    Newer(u32),
    /// Another handle keeps its graph in the file.
    #[error("the file is in use by another handle or process")]
    Busy,
    /// The [`Watch`](crate::Watch) asked for it.
    #[error("the work was stopped")]
    Stopped,
    /// The disk failed, or memory ran out.
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

impl Error {
    #[cold]
    pub(crate) fn damaged(why: impl Display) -> Self {
        Self::Damaged(why.to_string())
    }

    #[cold]
    pub(crate) fn invalid(why: impl Display) -> Self {
        Self::Invalid(why.to_string())
    }
}

/// Every tensor's shape comes from the file, so only a file that lies can make one fail.
impl From<candle_core::Error> for Error {
    fn from(error: candle_core::Error) -> Self {
        Self::damaged(error)
    }
}

impl From<Error> for hashlake_base::Error {
    fn from(error: Error) -> Self {
        use Error::*;
        use hashlake_base::ErrorKind;
        let kind = match &error {
            Feedback(row, why) => return Self::invalid(why).at_row(*row),
            Invalid(_) => ErrorKind::InvalidInput,
            Damaged(_) => ErrorKind::Corrupt,
            Newer(_) => ErrorKind::Unsupported,
            Busy => ErrorKind::Conflict,
            Io(why) if why.kind() == std::io::ErrorKind::NotFound => ErrorKind::NotFound,
            Stopped | Io(_) => ErrorKind::Unavailable,
        };
        Self::wrap(kind, error)
    }
}
