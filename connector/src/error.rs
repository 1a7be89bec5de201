//! What can go wrong with a store, grouped by what the caller should do.

use std::fmt::Display;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

/// The result of an operation on a store.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The kind of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The object does not exist.
    NotFound,
    /// The bucket does not exist: create it, or fix the URL.
    NoSuchBucket,
    /// Credentials are missing, wrong, or not allowed to do this.
    Denied,
    /// No connection could be made: fix the endpoint or the network.
    Unreachable,
    /// The store failed or the connection broke: try again later.
    Unavailable,
    /// The store asks for fewer requests: try again later.
    Throttled,
    /// The object ends before the range does: it is truncated, or the range is wrong.
    OutOfRange,
    /// The store cannot be written through this URL.
    ReadOnly,
    /// The store or this build lacks something that hashlake needs.
    Unsupported,
    /// The URL does not name a store.
    InvalidUrl,
    /// A key or a setting is malformed.
    InvalidInput,
    /// The disk is full, or a quota is used up.
    Full,
    /// Anything else. Trying again will not help.
    Other,
}

/// A failed operation. Its message names the object and the cause, and never holds a secret.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: Arc<str>,
    pub(crate) evidence: Evidence,
    source: Option<Arc<Cause>>,
}

/// The error of the system or of a library that led to an [`Error`].
#[derive(Debug)]
struct Cause(AssertUnwindSafe<Box<dyn std::error::Error + Send + Sync>>);

impl Display for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&*self.source.as_ref()?.0.0)
    }
}

/// What a failure proves about the store, beyond its kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Evidence {
    /// Nothing: a write may have landed, or may yet land.
    None,
    /// The request had no effect.
    NoEffect,
    /// A write had no effect because its condition did not hold.
    ConditionFailed,
    /// S3 denied the request, as it also does for a missing key if the caller may not list.
    DeniedOrMissing,
}

impl Error {
    /// An error after which the store is known to be unchanged.
    pub(crate) fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self {
            kind,
            message: message.to_string().into(),
            evidence: Evidence::NoEffect,
            source: None,
        }
    }

    /// An error after which a write may or may not have landed.
    pub(crate) fn in_doubt(kind: ErrorKind, message: impl Display) -> Self {
        Self::new(kind, message).with(Evidence::None)
    }

    pub(crate) fn condition_failed() -> Self {
        Self::new(ErrorKind::Other, "the object has changed").with(Evidence::ConditionFailed)
    }

    pub(crate) fn out_of_range() -> Self {
        Self::new(ErrorKind::OutOfRange, "the object ends before the range does")
    }

    pub(crate) fn not_found() -> Self {
        Self::new(ErrorKind::NotFound, "no such object")
    }

    /// Finds our own error, if any, among the sources of another library's.
    pub(crate) fn among(error: &(dyn std::error::Error + 'static)) -> Option<Self> {
        causes(error).find_map(|cause| cause.downcast_ref()).cloned()
    }

    pub(crate) fn with(self, evidence: Evidence) -> Self {
        Self { evidence, ..self }
    }

    pub(crate) fn caused_by(self, source: impl std::error::Error + Send + Sync + 'static) -> Self {
        Self { source: Some(Arc::new(Cause(AssertUnwindSafe(Box::new(source))))), ..self }
    }

    pub(crate) fn context(self, context: impl Display) -> Self {
        Self { message: format!("{context}: {}", self.message).into(), ..self }
    }

    pub(crate) fn hint(self, hint: impl Display) -> Self {
        Self { message: format!("{}; {hint}", self.message).into(), ..self }
    }

    /// What the caller should do about it.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Whether the same call may succeed later with nothing changed.
    pub fn is_transient(&self) -> bool {
        matches!(self.kind, ErrorKind::Unreachable | ErrorKind::Unavailable | ErrorKind::Throttled)
    }

    /// Whether the object may simply not exist. S3 answers "access denied" for a missing key when
    /// the caller lacks `s3:ListBucket`, so this holds for that denial as well as for `NotFound`.
    pub fn may_be_missing(&self) -> bool {
        self.kind == ErrorKind::NotFound || self.evidence == Evidence::DeniedOrMissing
    }
}

/// An error and then each of its sources.
pub(crate) fn causes<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> impl Iterator<Item = &'a (dyn std::error::Error + 'static)> {
    // An I/O error's `source` skips the error that it wraps.
    std::iter::successors(Some(error), |error| match error.downcast_ref::<std::io::Error>() {
        Some(io) => io.get_ref().map(|inner| inner as _),
        None => error.source(),
    })
}
