//! The errors of a timeline. After any but [`Error::OutcomeUnknown`], nothing was or will be
//! committed.

use hashlake_protocol::manifest::CommitId;
use hashlake_protocol::track::Conflict;

/// The result of an operation on a timeline.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failed operation.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The store failed.
    #[error(transparent)]
    Store(#[from] hashlake_connector::Error),
    /// There is no head at the URL.
    #[error("there is no hashlake store at {0}")]
    NoStore(String),
    /// There is no head at the URL, but there are a store's other objects.
    #[error("the store at {0} has lost its head, though its other objects are there")]
    HeadLost(String),
    /// The head does not decode.
    #[error("the head of the store at {url} is damaged ({cause})")]
    HeadDamaged {
        /// The store.
        url: String,
        /// What is wrong with it.
        cause: hashlake_protocol::Error,
    },
    /// The head has been replaced by an older one.
    #[error(
        "the head of the store at {url} has gone backwards: it is at operation {to}, but the store \
         had reached operation {from}"
    )]
    Rewound {
        /// The store.
        url: String,
        /// A sequence that it had reached.
        from: u64,
        /// Its sequence now.
        to: u64,
    },
    /// The URL holds a first copy that has not finished.
    #[error("{0} holds an unfinished copy of a store")]
    Unfinished(String),
    /// A branch, tag or commit does not exist.
    #[error("{0}")]
    NotFound(String),
    /// A merge has no base, because `gc` has deleted the commits that would show it.
    #[error("the history that shows where they parted has been collected")]
    UnknownHistory,
    /// The request cannot be met as it stands.
    #[error("{0}")]
    Invalid(String),
    /// A change to a track does not apply to the branch as it now is.
    #[error("cannot change the track {track:?}: {conflict}")]
    Track {
        /// The track's name.
        track: String,
        /// Why not.
        conflict: Conflict,
    },
    /// Another commit changed this memory, so the change must be prepared again.
    #[error("another commit changed the memory {0:?} first")]
    Memory(String),
    /// A merge must be computed again, because another merge into its branch changed the merge
    /// base.
    #[error("another merge into the branch {0:?} came first")]
    Merged(String),
    /// A track or memory is one that this release cannot change.
    #[error(transparent)]
    Unsupported(hashlake_protocol::Error),
    /// The caller's precondition does not hold.
    #[error("the branch {branch:?} has moved from commit {expected} to {found}")]
    Changed {
        /// The branch.
        branch: String,
        /// The commit that the caller required.
        expected: CommitId,
        /// The branch's tip.
        found: CommitId,
    },
    /// The collector may have deleted what the operation needed.
    #[error("{0}")]
    Expired(String),
    /// The commits that a follower needs next have been collected.
    #[error("{0}")]
    FellBehind(String),
    /// The commit timed out, and can no longer land.
    #[error("timed out after {0} seconds of trying to update the head; nothing was committed")]
    Busy(u64),
    /// The one error after which the commit may have landed, or may land yet.
    #[error("the commit may or may not have landed: {0}")]
    OutcomeUnknown(String),
    /// An object that a kept commit needs is gone.
    #[error("the object {0} is missing")]
    Missing(String),
    /// An object is damaged, or comes from a later release.
    #[error("cannot use the object {key}: {cause}")]
    Unreadable {
        /// The object's key.
        key: String,
        /// What is wrong with it.
        cause: hashlake_protocol::Error,
    },
}

impl Error {
    /// Whether the commit read something that has since changed, so that it can be recomputed and
    /// retried.
    pub fn is_stale(&self) -> bool {
        matches!(
            self,
            Self::Track { conflict: Conflict::Stale, .. } | Self::Memory(_) | Self::Merged(_)
        )
    }

    fn hint(&self) -> Option<&'static str> {
        Some(match self {
            Self::HeadLost(_) => {
                "`hashlake recover` rebuilds it, or delete them all to start again"
            }
            Self::HeadDamaged { .. } => "`hashlake recover` rebuilds it",
            Self::Rewound { .. } => {
                "if the whole store was restored, open it again; if only its head was, \
                 `hashlake recover` brings back what followed"
            }
            Self::Unfinished(_) => "run `hashlake copy` again to finish it",
            Self::Busy(_) => "the store is overloaded or throttling writes; try again",
            Self::FellBehind(_) => "scan the latest commit, and follow from there",
            _ => return None,
        })
    }

    pub(crate) fn no_branch(name: &str) -> Self {
        Self::NotFound(format!("there is no branch {name:?}"))
    }

    pub(crate) fn unreadable(key: &str) -> impl FnOnce(hashlake_protocol::Error) -> Self {
        move |cause| Self::Unreadable { key: key.to_owned(), cause }
    }
}

impl From<Error> for hashlake_base::Error {
    fn from(error: Error) -> Self {
        use Error::*;
        use hashlake_base::ErrorKind;
        let kind = match &error {
            Store(error) => return error.clone().into(),
            Unreadable { cause, .. } | Unsupported(cause) => Self::from(cause.clone()).kind(),
            NoStore(_) | Unfinished(_) | NotFound(_) | UnknownHistory => ErrorKind::NotFound,
            Track { conflict: Conflict::Shape { .. } | Conflict::IdsExhausted, .. }
            | Invalid(_) => ErrorKind::InvalidInput,
            Track { .. } | Memory(_) | Merged(_) | Changed { .. } => ErrorKind::Conflict,
            Expired(_) | FellBehind(_) => ErrorKind::Expired,
            Busy(_) => ErrorKind::Unavailable,
            OutcomeUnknown(_) => ErrorKind::OutcomeUnknown,
            Missing(_) | HeadLost(_) | HeadDamaged { .. } | Rewound { .. } => ErrorKind::Corrupt,
        };
        let hint = error.hint();
        Self::wrap(kind, error).with_hint(hint)
    }
}
