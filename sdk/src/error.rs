//! One error type, sorted by what the caller should do about it.

use std::fmt;

use hashlake_protocol::track::Conflict;

/// The result of everything in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What failed, and where. Unless its kind is [`ErrorKind::OutcomeUnknown`], nothing was committed.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    row: Option<usize>,
}

/// What to do about an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Fix the input or the arguments.
    InvalidInput,
    /// Check the name: there is no such bucket, store, track, revision or row.
    NotFound,
    /// Check the credentials: the store refused them, or cannot be written through this URL.
    Denied,
    /// Another commit came first. Read again, and decide again.
    Conflict,
    /// Try again: the store or the local disk failed.
    Unavailable,
    /// The commit may have landed. Retry under an idempotency key, or look in the log.
    OutcomeUnknown,
    /// Refresh and start over: the snapshot outlived the collector's grace period.
    Expired,
    /// An object is damaged or missing. `verify` finds all such, and `recover` rebuilds the head.
    Corrupt,
    /// Upgrade hashlake or turn on a feature, or use a provider that can do this.
    Unsupported,
}

impl Error {
    /// An error of this kind, as an [`Embedder`](crate::Embedder) or another extension returns.
    pub fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self { kind, message: message.to_string(), row: None }
    }

    /// What to do about it.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// If one row is at fault, its place in the batch that was being written, from 0.
    pub fn row(&self) -> Option<usize> {
        self.row
    }

    pub(crate) fn invalid(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::InvalidInput, message)
    }

    pub(crate) fn not_found(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::NotFound, message)
    }

    pub(crate) fn corrupt(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Corrupt, message)
    }

    pub(crate) fn at_row(self, row: usize) -> Self {
        Self { row: Some(row), ..self }
    }

    /// Says where it happened.
    pub(crate) fn context(self, place: impl fmt::Display) -> Self {
        Self { message: format!("{place}: {}", self.message), ..self }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl From<hashlake_protocol::Error> for Error {
    fn from(error: hashlake_protocol::Error) -> Self {
        use hashlake_protocol::Error::*;
        let kind = match error {
            Invalid(_) => ErrorKind::InvalidInput,
            Newer { .. } | UnknownFeature { .. } | UnknownAlgorithm(_) => ErrorKind::Unsupported,
            _ => ErrorKind::Corrupt,
        };
        Self::new(kind, error)
    }
}

impl From<hashlake_connector::Error> for Error {
    fn from(error: hashlake_connector::Error) -> Self {
        use hashlake_connector::ErrorKind::*;
        let kind = match error.kind() {
            NotFound | NoSuchBucket => ErrorKind::NotFound,
            Denied | ReadOnly => ErrorKind::Denied,
            InvalidUrl | InvalidInput => ErrorKind::InvalidInput,
            OutOfRange => ErrorKind::Corrupt,
            Unsupported => ErrorKind::Unsupported,
            _ => ErrorKind::Unavailable,
        };
        Self::new(kind, error)
    }
}

impl From<hashlake_timeline::Error> for Error {
    fn from(error: hashlake_timeline::Error) -> Self {
        use hashlake_timeline::Error::*;
        let kind = match &error {
            Store(error) => return error.clone().into(),
            Unreadable { cause, .. } | Unsupported(cause) => Self::from(cause.clone()).kind,
            NoStore(_) | Unfinished(_) | NotFound(_) => ErrorKind::NotFound,
            Track { conflict: Conflict::Shape { .. } | Conflict::IdsExhausted, .. }
            | Invalid(_) => ErrorKind::InvalidInput,
            Expired(_) => ErrorKind::Expired,
            Busy(_) => ErrorKind::Unavailable,
            OutcomeUnknown(_) => ErrorKind::OutcomeUnknown,
            Missing(_) | HeadLost(_) | HeadDamaged { .. } | Rewound { .. } => ErrorKind::Corrupt,
            _ => ErrorKind::Conflict,
        };
        Self::new(kind, error)
    }
}

impl From<hashlake_columns::Error> for Error {
    fn from(error: hashlake_columns::Error) -> Self {
        match error {
            hashlake_columns::Error::Malformed { .. } => Self::corrupt(error),
            _ => Self::invalid(error),
        }
    }
}

impl From<arrow_schema::ArrowError> for Error {
    fn from(error: arrow_schema::ArrowError) -> Self {
        Self::invalid(error)
    }
}
