//! One error type, sorted by what the caller should do about it.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

/// The result of everything in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What failed, and where. Unless its kind is [`ErrorKind::OutcomeUnknown`], nothing was committed.
///
/// The message is complete by itself. Show the [`hint`](Self::hint) beside it, and follow
/// [`source`](std::error::Error::source) to inspect the cause, such as an [`std::io::Error`].
#[derive(Clone)]
pub struct Error(Box<Details>);

struct Cause(AssertUnwindSafe<Box<dyn std::error::Error + Send + Sync>>);

#[derive(Clone)]
struct Details {
    kind: ErrorKind,
    message: String,
    row: Option<usize>,
    hint: Option<String>,
    source: Option<Arc<Cause>>,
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
    /// An error of this kind, as an `Embedder` or another extension returns.
    pub fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        let message = message.to_string();
        Self(Box::new(Details { kind, message, row: None, hint: None, source: None }))
    }

    /// What to do about it.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// If one row is at fault, its place in the batch that was being written, from 0.
    pub fn row(&self) -> Option<usize> {
        self.0.row
    }

    /// The next thing to try, for a person to read, if there is one. Its wording may change.
    pub fn hint(&self) -> Option<&str> {
        self.0.hint.as_deref().or(match self.kind() {
            ErrorKind::Corrupt => {
                Some("`hashlake verify STORE` lists every object that is damaged or missing")
            }
            ErrorKind::Expired => {
                Some("try again; if this recurs, give `gc` a longer grace period")
            }
            ErrorKind::OutcomeUnknown => {
                Some("`hashlake log STORE` shows whether the commit landed")
            }
            _ => None,
        })
    }
}

/// For hashlake's own crates. These are not part of the public API.
#[doc(hidden)]
impl Error {
    pub fn invalid(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::InvalidInput, message)
    }

    pub fn not_found(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::NotFound, message)
    }

    pub fn corrupt(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Corrupt, message)
    }

    /// An error with the message of `source`, and that as its source.
    pub fn wrap(kind: ErrorKind, source: impl std::error::Error + Send + Sync + 'static) -> Self {
        Self::new(kind, &source).caused_by(source)
    }

    pub fn caused_by(mut self, source: impl std::error::Error + Send + Sync + 'static) -> Self {
        self.0.source = Some(Arc::new(Cause(AssertUnwindSafe(Box::new(source)))));
        self
    }

    /// Replaces the default hint of its kind. `None` changes nothing.
    pub fn with_hint<'a>(mut self, hint: impl Into<Option<&'a str>>) -> Self {
        self.0.hint = hint.into().map(str::to_owned).or(self.0.hint);
        self
    }

    pub fn at_row(mut self, row: usize) -> Self {
        self.0.row = Some(row);
        self
    }

    /// Prefixes the message with the place where it happened.
    pub fn context(mut self, place: impl fmt::Display) -> Self {
        self.0.message = format!("{place}: {}", self.0.message);
        self
    }

    /// The source, if it is of type `E`.
    pub fn source_as<E: std::error::Error + 'static>(&self) -> Option<&E> {
        std::error::Error::source(self)?.downcast_ref()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Error").field("kind", &self.0.kind))
            .field("message", &self.0.message)
            .field("row", &self.0.row)
            .field("hint", &self.hint())
            .finish_non_exhaustive()
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&*self.0.source.as_ref()?.0.0)
    }
}

impl From<hashlake_protocol::Error> for Error {
    fn from(error: hashlake_protocol::Error) -> Self {
        use hashlake_protocol::Error::*;
        let kind = match error {
            Invalid(_) => ErrorKind::InvalidInput,
            Newer { .. } | UnknownFeature { .. } | UnknownAlgorithm(_) => ErrorKind::Unsupported,
            _ => ErrorKind::Corrupt,
        };
        Self::wrap(kind, error)
    }
}

#[cfg(feature = "connector")]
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
        Self::wrap(kind, error)
    }
}

impl From<arrow_schema::ArrowError> for Error {
    fn from(error: arrow_schema::ArrowError) -> Self {
        Self::wrap(ErrorKind::InvalidInput, error)
    }
}
