//! Committing: what a writer submits, and what it gets back.

use bytes::Bytes;
use hashlake_protocol::head::{DEFAULT_BRANCH, Keyed, Landing};
use hashlake_protocol::manifest::{CommitId, Nonce};
use hashlake_protocol::pack::Stored;
use hashlake_protocol::registry::Name;

use crate::combiner::Landed;
use crate::draft::Refusal;
use crate::keys::Key;
use crate::queue::{LEASES, Note};
use crate::ticket::{Action, Proposal, Ticket};
use crate::turn::length_of;
use crate::uploads::Uploaded;
use crate::{Change, Error, Result, Snapshot, Timeline, Uploads, View};

/// How often a commit uploads its objects again, after a collector has raised the watermark past
/// them, before it fails.
const RESTAMPS: u32 = 10;
/// The limit on message and author together. They are stored in the head, which every query reads.
const MAX_TEXT_BYTES: usize = 64 << 10;

/// A commit that is ready to submit: its objects have been uploaded.
#[derive(Debug)]
#[must_use]
pub struct Prepared {
    proposal: Proposal,
    key: Option<(String, Vec<Name>)>,
    store: Option<Nonce>,
    uploaded: Uploaded,
}

impl Prepared {
    /// A commit that makes all of these changes in order, or none.
    pub fn new(changes: Vec<Change>) -> Self {
        let proposal = Proposal { changes, ..Proposal::default() };
        Self { proposal, key: None, store: None, uploaded: Uploaded::default() }
    }

    /// Adds uploads that the changes refer to, once they have all finished.
    pub fn uploads(mut self, uploads: Uploads) -> Self {
        self.store.get_or_insert(uploads.snapshot().head().store);
        self.proposal.branch_created = self.proposal.branch_created.or(uploads.branch_created());
        self.uploaded.merge(uploads.uploaded());
        self
    }

    /// Sets the commit message.
    pub fn message(mut self, message: impl Into<String>) -> Self {
        self.proposal.message = message.into();
        self
    }

    /// Sets the commit's author.
    pub fn author(mut self, author: impl Into<String>) -> Self {
        self.proposal.author = author.into();
        self
    }

    /// Sets an idempotency key. The commit does nothing if one with this key has landed on the
    /// branch for any of the same tracks and memories. See
    /// [`REMEMBERED_KEYS`](crate::REMEMBERED_KEYS).
    pub fn key(mut self, key: impl Into<String>, targets: Vec<Name>) -> Self {
        self.key = Some((key.into(), targets));
        self
    }

    /// Fails with [`Error::Changed`] unless `commit` is still the tip. Upkeep does not count.
    pub fn if_unchanged_since(mut self, commit: CommitId) -> Self {
        self.proposal.only_after = Some(commit);
        self
    }

    /// Marks the commit as upkeep, which changes no row. It amends the tip, which keeps its id,
    /// time and message.
    pub fn upkeep(mut self) -> Self {
        self.proposal.upkeep = true;
        self
    }

    /// Sets the source: the commit whose objects the changes adopt. If that is collected first, the
    /// commit fails with [`Error::Expired`].
    pub fn source(mut self, view: &View) -> Self {
        self.store.get_or_insert(view.snapshot.head().store);
        self.proposal.source = Some(view.source());
        self
    }

    /// Makes this a merge commit, with `theirs` as source and second parent. The merge base was
    /// found for `ours`, and stays valid until the branch merges another commit.
    pub fn merges(mut self, ours: &View, theirs: &View) -> Self {
        self.proposal.merges = Some(ours.last_merge);
        self.source(theirs)
    }

    pub(crate) fn in_turn(mut self, holder: Option<Nonce>) -> Self {
        self.proposal.turn = holder;
        self
    }
}

/// A commit that has landed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Committed {
    /// Its id. For upkeep, that of the branch's tip in `snapshot`.
    pub commit: CommitId,
    /// Its time, in microseconds since 1970.
    pub time: i64,
    /// In order, the first automatic id of each [`Change::Track`], up to
    /// [`ASSIGNED_TRACKS`](hashlake_protocol::manifest::ASSIGNED_TRACKS) of them, and the last
    /// event of each [`Change::Memory`].
    pub assigned: Vec<i64>,
    /// Whether this is an earlier commit with the same idempotency key, and nothing was written.
    pub repeated: bool,
    /// Whether this caller made the compare-and-swap. In a group commit, at most one did.
    pub swapped: bool,
    /// A snapshot that includes it.
    pub snapshot: Snapshot,
}

impl Committed {
    fn new(Landed { nonce, landing, snapshot, swapped }: Landed) -> Self {
        let Landing { sequence, time, assigned } = landing;
        Self {
            commit: (sequence, nonce).into(),
            time,
            assigned,
            repeated: false,
            swapped,
            snapshot,
        }
    }
}

impl Timeline {
    /// Lands a commit exactly once, whatever else lands meanwhile.
    ///
    /// After [`Error::OutcomeUnknown`], or if the future is dropped, it may have landed or may land
    /// yet. After any other error it has not and never will.
    pub async fn commit(&self, branch: &str, prepared: Prepared) -> Result<Committed> {
        let Prepared { mut proposal, key, store, mut uploaded } = prepared;
        if proposal.message.len() + proposal.author.len() > MAX_TEXT_BYTES {
            let limit = MAX_TEXT_BYTES >> 10;
            return Err(Error::Invalid(format!("a commit's message is limited to {limit} KiB")));
        }
        proposal.branch = branch.to_owned();
        proposal.key = key.map(|(key, targets)| Key::new(branch, &key, targets));
        let store = store.unwrap_or(self.open().await?.head().store);

        let mut leases = Vec::new();
        let outcome = self.land(store, &mut proposal, &mut uploaded, &mut leases).await;
        self.discard(LEASES, &leases).await;
        let mut committed = outcome?;
        if proposal.upkeep {
            let snapshot = &committed.snapshot;
            let link = snapshot.branch(branch).unwrap_or(snapshot.tip().link());
            // The upkeep has landed, so failing to read the tip must not be reported as an error.
            if let Ok(tip) = self.load(snapshot, link).await {
                (committed.commit, committed.time) = (tip.id, tip.time);
            }
        }
        Ok(committed)
    }

    async fn land(
        &self,
        store: Nonce,
        proposal: &mut Proposal,
        uploaded: &mut Uploaded,
        leases: &mut Vec<Note>,
    ) -> Result<Committed> {
        let (mut restamps, mut patience) = (0, None);
        while restamps <= RESTAMPS {
            match self.submit(store, Action::Commit(Box::new(proposal.clone()))).await {
                Ok(landed) => return Ok(Committed::new(landed)),
                Err(Refusal::Repeated(Keyed(_, nonce, landing, _))) => {
                    let earlier =
                        Landed { nonce, landing, snapshot: self.open().await?, swapped: false };
                    return Ok(Committed { repeated: true, ..Committed::new(earlier) });
                }
                Err(Refusal::BelowWatermark(stored)) => {
                    self.restamp(proposal, uploaded, &stored, leases).await?;
                    restamps += 1;
                }
                // Wait for at most one turn's length in total, however many turns follow.
                Err(Refusal::TurnTaken(turn)) => {
                    let left = patience.unwrap_or(length_of(turn));
                    patience = Some(self.wait_for_turn(&proposal.branch, turn, left).await?);
                    proposal.turn = Some(turn.holder);
                }
                Err(Refusal::Failed(error)) => return Err(error),
            }
        }
        Err(Error::Expired(format!(
            "this write outlasted the grace period of `gc` {RESTAMPS} times, so its uploads kept \
             expiring; nothing was committed"
        )))
    }

    /// Uploads a commit's objects again with a stamp above the watermark, and takes a lease so that
    /// collectors wait for them.
    async fn restamp(
        &self,
        proposal: &mut Proposal,
        uploaded: &mut Uploaded,
        expired: &[Stored],
        leases: &mut Vec<Note>,
    ) -> Result<()> {
        uploaded.adopt(self, expired).await?;
        let snapshot = self.open().await?;
        let (sequence, stamp) = (snapshot.sequence(), snapshot.stamp());
        for stored in proposal.changes.iter_mut().flat_map(Change::stored_mut) {
            if uploaded.contains(stored) {
                stored.stamp = stamp;
            }
        }
        let lease = Note { time: self.env().now(), sequence, nonce: self.env().nonce() };
        leases.push(lease);
        let taken = self.connector.put(&lease.key(LEASES), Bytes::from_static(b"hold"));
        tokio::try_join!(async { Ok(taken.await?) }, uploaded.restamp(self, stamp)).map(drop)
    }

    /// Searches the branch's log for a ticket whose receipt has dropped out of the head. `None`
    /// means that it is safe to submit again.
    pub(crate) async fn landing_in_history(
        &self,
        snapshot: &Snapshot,
        ticket: &Ticket,
    ) -> Result<Option<Landing>> {
        let unknown = || Error::OutcomeUnknown("the store no longer records its outcome".into());
        let branch = match &ticket.action {
            Action::Commit(proposal) if !proposal.upkeep => &proposal.branch,
            // These are harmless to apply twice.
            Action::Collect(..) | Action::Turn { .. } => return Ok(None),
            _ => return Err(unknown()),
        };
        let older = |it: &hashlake_protocol::head::Branch| it.created <= ticket.since;
        if branch != DEFAULT_BRANCH && !snapshot.head().branches.get(branch).is_some_and(older) {
            return Err(unknown());
        }
        let tip = self.resolve(snapshot, branch, None).await?;
        let (mut log, mut complete) =
            (self.log(&tip).after(ticket.since), tip.id.number() <= ticket.since);
        while let Some(view) = log.next().await? {
            if view.id.nonce() == ticket.nonce {
                let (sequence, assigned) = (view.id.number(), view.assigned.clone());
                return Ok(Some(Landing { sequence, time: view.time, assigned }));
            }
            complete = view.parent().is_none_or(|parent| parent.number <= ticket.since);
        }
        if complete { Ok(None) } else { Err(unknown()) }
    }
}
