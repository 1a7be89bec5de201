//! What can go wrong in a hyperdimensional memory.

/// The result of everything in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The first five kinds are those of the HDC draft, and each message opens with its kind.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Two things that must be equally long are not.
    #[error("DimensionMismatch: {what} has dimension {found}, but {expected} is needed")]
    DimensionMismatch {
        /// What has the wrong length.
        what: String,
        /// The length that was needed.
        expected: usize,
        /// The length that was given.
        found: usize,
    },
    /// A value is larger than the memory's cap.
    #[error(
        "ValueTooLarge: the value of item {id:?} passes the memory's cap of {cap} bytes; \
         store it as a blob, or create the memory with a higher cap"
    )]
    ValueTooLarge {
        /// The id of the item.
        id: String,
        /// The memory's cap, in bytes.
        cap: u32,
    },
    /// No such item or memory.
    #[error("NotFound: there is no {what} {name:?}")]
    NotFound {
        /// `item` or `HDC memory`.
        what: &'static str,
        /// Its id or name.
        name: String,
    },
    /// A KMF file or a stored batch does not follow its format.
    #[error("CorruptSnapshot: {0}")]
    CorruptSnapshot(String),
    /// A KMF file or a stored memory was written in a later format.
    #[error(
        "UnsupportedSpecVersion: the format is version {found}, and this build reads up to \
         {supported}; upgrade hashlake"
    )]
    UnsupportedSpecVersion {
        /// The version that was found.
        found: String,
        /// The latest version that can be read.
        supported: String,
    },
    /// An argument or a setting must change.
    #[error("{0}")]
    Invalid(String),
    /// The adapter or a file failed.
    #[error("{0}")]
    Storage(Box<dyn std::error::Error + Send + Sync>),
}

impl Error {
    pub(crate) fn corrupt(why: impl ToString) -> Self {
        Self::CorruptSnapshot(why.to_string())
    }

    pub(crate) fn invalid(why: impl ToString) -> Self {
        Self::Invalid(why.to_string())
    }

    /// Names the file that was being read or written.
    #[must_use]
    #[doc(hidden)]
    pub fn in_file(self, path: &std::path::Path) -> Self {
        match self {
            Self::CorruptSnapshot(why) => Self::corrupt(format!("{}: {why}", path.display())),
            Self::Storage(cause) => match cause.downcast::<std::io::Error>() {
                Ok(io) => {
                    std::io::Error::new(io.kind(), format!("{}: {io}", path.display())).into()
                }
                Err(cause) => Self::Storage(cause),
            },
            other => other,
        }
    }

    /// Undoes the conversion to the store's error, as which an operation's error passes through
    /// the store. One of the store's own becomes [`Storage`](Self::Storage).
    #[doc(hidden)]
    pub fn from_store(error: hashlake_base::Error) -> Self {
        match error.source_as() {
            Some(&Self::DimensionMismatch { ref what, expected, found }) => {
                Self::DimensionMismatch { what: what.clone(), expected, found }
            }
            Some(&Self::ValueTooLarge { ref id, cap }) => {
                Self::ValueTooLarge { id: id.clone(), cap }
            }
            Some(&Self::NotFound { what, ref name }) => Self::NotFound { what, name: name.clone() },
            Some(Self::CorruptSnapshot(why)) => Self::corrupt(why),
            Some(Self::UnsupportedSpecVersion { found, supported }) => {
                Self::UnsupportedSpecVersion { found: found.clone(), supported: supported.clone() }
            }
            Some(Self::Invalid(why)) => Self::invalid(why),
            Some(Self::Storage(_)) | None => Self::storage(error),
        }
    }

    /// Wraps the failure of an adapter.
    pub fn storage(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self::Storage(cause.into())
    }
}

impl From<std::io::Error> for Error {
    fn from(cause: std::io::Error) -> Self {
        Self::storage(cause)
    }
}

pub(crate) fn same_dimension(what: &str, expected: usize, found: usize) -> Result<()> {
    if expected == found {
        return Ok(());
    }
    Err(Error::DimensionMismatch { what: what.to_owned(), expected, found })
}

impl From<Error> for hashlake_base::Error {
    fn from(error: Error) -> Self {
        use hashlake_base::ErrorKind;
        let kind = match &error {
            Error::NotFound { .. } => ErrorKind::NotFound,
            Error::CorruptSnapshot(_) => ErrorKind::Corrupt,
            Error::UnsupportedSpecVersion { .. } => ErrorKind::Unsupported,
            Error::Storage(cause) => {
                if let Some(error) = cause.downcast_ref::<Self>() {
                    return error.clone();
                }
                if let Some(error) = cause.downcast_ref::<hashlake_protocol::Error>() {
                    return error.clone().into();
                }
                match cause.downcast_ref().map(std::io::Error::kind) {
                    Some(std::io::ErrorKind::NotFound) => ErrorKind::NotFound,
                    Some(std::io::ErrorKind::PermissionDenied) => ErrorKind::Denied,
                    _ => ErrorKind::Unavailable,
                }
            }
            _ => ErrorKind::InvalidInput,
        };
        Self::wrap(kind, error)
    }
}

impl From<hashlake_protocol::Error> for Error {
    fn from(error: hashlake_protocol::Error) -> Self {
        Self::storage(error)
    }
}

impl From<Error> for hashlake_protocol::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Storage(cause) => match cause.downcast() {
                Ok(error) => *error,
                Err(cause) => Self::Invalid(cause.to_string()),
            },
            Error::CorruptSnapshot(why) => Self::malformed("HDC layer", why),
            other => Self::Invalid(other.to_string()),
        }
    }
}
