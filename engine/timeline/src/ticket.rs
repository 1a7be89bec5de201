//! A ticket is one operation on the head, serialised so that any writer can apply it with no I/O.

use bytes::Bytes;
use hashlake_protocol::head::{Bounds, Turn, seal, unseal};
use hashlake_protocol::manifest::{CommitId, FORMAT, Nonce};
use serde::{Deserialize, Serialize};

use crate::Change;
use crate::cut::Cut;
use crate::keys::Key;
use crate::snapshot::SourceCommit;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Ticket {
    format: u64,
    pub store: Nonce,
    pub nonce: Nonce,
    /// It is known not to have landed at or before this sequence.
    pub since: u64,
    pub action: Action,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase", deny_unknown_fields)]
pub(crate) enum Action {
    Commit(Box<Proposal>),
    /// Makes a branch or tag at `source`, or else at the tip of `origin`.
    Name {
        kind: RefKind,
        name: String,
        origin: String,
        source: Option<SourceCommit>,
    },
    /// Deletes a branch or tag, unless it was created after the sequence `seen`.
    Unname {
        kind: RefKind,
        name: String,
        seen: u64,
    },
    /// Replaces the turn of the holder `after` on a branch by `turn`, or with `None` just ends it.
    Turn {
        branch: String,
        turn: Option<Turn>,
        after: Option<Nonce>,
    },
    /// Raises the watermark, and the floor too if there is a cut.
    Collect(Bounds, Option<Cut>),
}

/// A commit that has not yet been given a parent, a sequence or a time.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Proposal {
    pub branch: String,
    /// The `created` of the branch that the changes were computed on. `None` for the default
    /// branch.
    pub branch_created: Option<u64>,
    pub changes: Vec<Change>,
    pub message: String,
    pub author: String,
    pub key: Option<Key>,
    /// Land only on this tip.
    pub only_after: Option<CommitId>,
    /// The commit that changes take objects from.
    pub source: Option<SourceCommit>,
    /// For a merge with `source`: the branch's `last_merge` when the merge base was found.
    pub merges: Option<u64>,
    /// The holder of a turn that this commit may end: its own, or one that it has waited out.
    pub turn: Option<Nonce>,
    /// Whether to amend the tip instead of adding a commit, because no row changes.
    pub upkeep: bool,
}

/// The two kinds of name for a commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RefKind {
    /// A name that moves with each commit.
    Branch,
    /// A name that always points to the same commit.
    Tag,
}

impl std::fmt::Display for RefKind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Branch => "branch",
            Self::Tag => "tag",
        })
    }
}

impl Ticket {
    pub fn new(store: Nonce, nonce: Nonce, since: u64, action: Action) -> Self {
        Self { format: FORMAT, store, nonce, since, action }
    }

    pub fn proposal(&self) -> Option<&Proposal> {
        match &self.action {
            Action::Commit(proposal) => Some(proposal),
            _ => None,
        }
    }

    pub fn encode(&self) -> Bytes {
        seal(self)
    }

    /// `None` for a ticket that is damaged or of another format, which is left to its owner.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let ticket = hashlake_protocol::cbor::decode("ticket", unseal("ticket", bytes).ok()?);
        ticket.ok().filter(|ticket: &Self| ticket.format == FORMAT)
    }
}
