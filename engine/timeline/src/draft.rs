//! Builds the next head by applying tickets to a snapshot. No I/O.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;
use hashlake_protocol::cbor;
use hashlake_protocol::head::{Bounds, Branch, DEFAULT_BRANCH, Head, Keyed, Landing, Tag, Turn};
use hashlake_protocol::manifest::{FORMAT, Manifest, Nonce};
use hashlake_protocol::pack::Stored;
use hashlake_protocol::paged::{Inline, NewPage, Unusable};
use hashlake_protocol::registry::{MAX_TRACKS, Registry};

use crate::change::CommitState;
use crate::cut::Cut;
use crate::pages::Pages;
use crate::snapshot::{SourceCommit, named};
use crate::ticket::{Action, Proposal, RefKind, Ticket};
use crate::{Change, Commit, Error, REMEMBERED_KEYS, Snapshot};

/// Past this many, the head's idempotency keys move to an object of their own.
const RECENT_KEYS: usize = 64;
/// They also move after a key with more targets than this, which would make every head large.
const RECENT_TARGETS: usize = 64;
const RECEIPTS: usize = 32;
/// More receipts are kept under contention, because many commits may land between two polls by a
/// queued writer.
const CONTENDED_RECEIPTS: usize = 256;
const CONTENDED_MICROS: i64 = 60_000_000;
/// The most branches and tags. They are all in the head, which every reader loads.
const MAX_NAMES: usize = 10_000;

/// Why a ticket does not apply.
#[derive(Clone, Debug)]
pub(crate) enum Refusal {
    /// A commit with its idempotency key has landed.
    Repeated(Keyed),
    /// These objects are stamped below the watermark, and must be stored again.
    BelowWatermark(Vec<Stored>),
    /// Another writer has the turn on its branch.
    TurnTaken(Turn),
    Failed(Error),
}

impl Refusal {
    /// The error, for an action that can only fail: one with no key, no objects and no turn to
    /// await.
    pub fn into_error(self) -> Error {
        match self {
            Self::Failed(error) => error,
            other => unreachable!("only a commit can be refused as {other:?}"),
        }
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

type Applied<T> = Result<T, Refusal>;

/// What applying the tickets needs besides the head, loaded beforehand so that a draft does no I/O.
#[derive(Clone, Default)]
pub(crate) struct DraftInputs {
    /// The tip of each branch that a ticket commits to.
    pub tips: BTreeMap<String, Commit>,
    /// The older idempotency keys, if a ticket has a key.
    pub older_keys: Arc<Vec<Keyed>>,
    /// The pages of the tracks and counters that the tickets change or displace.
    pub pages: Pages,
}

pub(crate) struct Draft {
    head: Head,
    tip: Commit,
    inputs: DraftInputs,
    now: i64,
    queue_start: u64,
    manifests: Vec<Commit>,
    objects: Vec<(String, Bytes)>,
    pages: Vec<NewPage>,
}

/// The new head, and what must be stored before its compare-and-swap.
pub(crate) struct Finished {
    pub head: Head,
    pub tip: Commit,
    pub manifests: Vec<Commit>,
    pub objects: Vec<(String, Bytes)>,
    /// The pages among the objects.
    pub pages: Vec<NewPage>,
}

impl Draft {
    pub fn new(snapshot: &Snapshot, inputs: DraftInputs, now: i64) -> Self {
        let (head, tip) = (snapshot.head().clone(), snapshot.tip().clone());
        let queue_start = head.queue_start();
        let (manifests, objects, pages) = Default::default();
        Self { head, tip, inputs, now, queue_start, manifests, objects, pages }
    }

    /// Whether a ticket may be applied. The head must prove that it has not landed, by having a
    /// receipt for every sequence after its `since` and none for its nonce. And no later write may
    /// have bypassed the queue.
    pub fn admits(&self, ticket: &Ticket) -> bool {
        ticket.store == self.head.store
            && ticket.since >= self.queue_start
            && self.head.receipt(ticket.nonce).is_none()
    }

    /// Applies a ticket that the draft [admits](Self::admits). On failure nothing changes.
    pub fn apply(&mut self, ticket: &Ticket) -> Applied<()> {
        let mut landing = self.next_landing();
        match &ticket.action {
            Action::Commit(proposal) => self.commit(ticket.nonce, proposal, &mut landing)?,
            Action::Name { kind, name, origin, source } => {
                self.name(*kind, name, origin, *source)?
            }
            Action::Unname { kind, name, seen } => self.delete_ref(*kind, name, *seen)?,
            Action::Turn { branch, turn, after } => self.turn(branch, *turn, *after)?,
            Action::Collect(wanted, cut) => {
                self.collect(*wanted, cut.as_ref(), landing.sequence)?
            }
        }
        self.record(ticket.nonce, Some(landing));
        Ok(())
    }

    /// Records that a ticket will never land, so that its owner can safely report a failure.
    pub fn refuse(&mut self, ticket: &Ticket) {
        self.record(ticket.nonce, None);
    }

    pub fn note_contention(&mut self) {
        self.head.receipts.contended = Some(self.now);
    }

    /// Records that this head bypasses the queue: it may omit tickets queued ahead of its own.
    pub fn pass_queue(&mut self) {
        self.head.receipts.passed = self.head.sequence;
    }

    pub fn finish(self, base: &Snapshot) -> Finished {
        let Self { mut head, tip, manifests, objects, pages, now, .. } = self;
        let receipts = &mut head.receipts;
        receipts.contended.take_if(|time| time.abs_diff(now) > CONTENDED_MICROS as u64);
        let kept = if receipts.contended.is_some() { CONTENDED_RECEIPTS } else { RECEIPTS };
        let kept = kept.max((head.sequence - base.sequence()) as usize);
        receipts.latest.drain(..receipts.latest.len().saturating_sub(kept));
        head.turns.retain(|_, turn| now < turn.until);
        (head.format, head.manifest, head.copy_of) = (FORMAT, tip.bytes(), None);
        Finished { head, tip, manifests, objects, pages }
    }

    fn next_landing(&self) -> Landing {
        let (sequence, time) = (self.head.sequence + 1, self.now.max(self.head.time + 1));
        Landing { sequence, time, assigned: Vec::new() }
    }

    fn record(&mut self, nonce: Nonce, landing: Option<Landing>) {
        let Landing { sequence, time, .. } = self.next_landing();
        (self.head.sequence, self.head.time) = (sequence, time);
        self.head.receipts.latest.push_back((nonce, landing).into());
    }

    fn commit(&mut self, nonce: Nonce, proposal: &Proposal, landing: &mut Landing) -> Applied<()> {
        let branch = &proposal.branch;
        let tip = self.tip_of(branch)?;
        // A track's version is meaningful only within one branch, so a branch that was created
        // again under the same name must not accept the change.
        let created = self.head.branches.get(branch).map(|branch| branch.created);
        if proposal.branch_created.is_some() && proposal.branch_created != created {
            let message =
                format!("the branch {branch:?} was deleted and made again since this write began");
            return Err(Error::NotFound(message).into());
        }
        let (mut touched, mut before) = (proposal.named_tracks(), tip.registry.clone());
        let pages = &self.inputs.pages;
        let unusable = |page: Unusable| pages.error(page);
        before.lift(&touched, &pages.loaded).map_err(unusable)?;
        if let Some(key) = &proposal.key {
            let mut known = self.head.keys.recent.iter().chain(&*self.inputs.older_keys);
            if let Some(earlier) = known.find(|it| key.repeats(it, created.unwrap_or(0), &before)) {
                return Err(Refusal::Repeated(earlier.clone()));
            }
        }
        if let Some(expected) = proposal.only_after.filter(|expected| *expected != tip.id) {
            return Err(Error::Changed { branch: branch.clone(), expected, found: tip.id }.into());
        }
        if proposal.merges.is_some_and(|seen| seen != tip.last_merge) {
            return Err(Error::Merged(branch.clone()).into());
        }
        match proposal.source {
            Some(source) => self.check_kept(source)?,
            None if proposal.changes.iter().any(Change::needs_source) => {
                return Err(Error::Invalid("adopting objects needs a source commit".into()).into());
            }
            None => {}
        }

        // This follows the check of the source, whose pages may have been collected with it.
        for old in proposal.restored() {
            touched.extend(tip.registry.differing_tracks(old, &pages.loaded).map_err(unusable)?);
            before.lift(&touched, &pages.loaded).map_err(unusable)?;
        }

        let Landing { sequence, time, .. } = *landing;
        let counters = self.counters(proposal).map_err(unusable)?;
        let mut state = CommitState {
            branch,
            sequence,
            time,
            touched: &touched,
            pages,
            next_ids: counters.clone(),
            assigned: Vec::new(),
            track_changes: 0,
        };
        let mut registry = before.clone();
        for change in &proposal.changes {
            change.apply(&mut registry, &mut state)?;
        }
        let CommitState { mut next_ids, assigned, .. } = state;
        next_ids.retain(|name, next| *next != counters.get(name).copied().unwrap_or(0));
        self.check_watermark(&proposal.changes, &before, &registry)?;
        if !proposal.upkeep {
            landing.assigned.clone_from(&assigned);
        }
        let keyed = proposal.key.as_ref().map(|key| key.landed(nonce, landing.clone(), &registry));
        let written = registry.settle(&touched, &pages.loaded, self.head.stamp_at(sequence));
        check_track_count(&tip.registry, &registry)?;

        let merged = proposal.merges.and(proposal.source).map(|source| source.link);
        let manifest = if proposal.upkeep {
            Manifest { registry, ..tip.amended(tip.link(), sequence) }
        } else {
            self.end_turn(branch, proposal.turn)?;
            Manifest {
                message: proposal.message.clone(),
                author: proposal.author.clone(),
                merged,
                last_merge: if merged.is_some() { sequence } else { tip.last_merge },
                assigned,
                ..tip.child(tip.link(), (sequence, nonce).into(), time, registry)
            }
        };
        if let Some(keyed) = keyed {
            self.remember(keyed);
        }
        self.advance(branch, manifest);
        self.add_pages(written);
        self.set_counters(next_ids, sequence);
        Ok(())
    }

    /// The id counters that a commit may use. One that is absent is 0.
    fn counters(&self, proposal: &Proposal) -> Result<BTreeMap<String, i64>, Unusable> {
        let mut counters = BTreeMap::new();
        for name in proposal.counters() {
            match self.head.next_ids.get(name) {
                Some(next) => _ = counters.insert(name.to_owned(), *next),
                None => self.head.paged_ids.lift(&mut counters, name, &self.inputs.pages.loaded)?,
            }
        }
        Ok(counters)
    }

    fn set_counters(&mut self, moved: BTreeMap<String, i64>, sequence: u64) {
        let names: BTreeSet<_> = moved.names().map(str::to_owned).collect();
        let stamp = self.head.stamp_at(sequence);
        let Head { next_ids, paged_ids, .. } = &mut self.head;
        next_ids.extend(moved);
        let written = paged_ids.settle(next_ids, &names, &self.inputs.pages.loaded, stamp);
        self.add_pages(written);
    }

    /// Adds pages to what must be stored, and lets the draft's later tickets use them.
    fn add_pages(&mut self, written: Vec<NewPage>) {
        for new in written {
            self.inputs.pages.loaded.insert(new.stored.address, new.page.clone());
            self.objects.push((new.stored.key(), new.bytes.clone()));
            self.pages.push(new);
        }
    }

    /// Ends the turn on a branch if it has expired or belongs to `holder`, and otherwise refuses.
    fn end_turn(&mut self, branch: &str, holder: Option<Nonce>) -> Applied<()> {
        match self.head.turns.get(branch) {
            Some(turn) if Some(turn.holder) != holder && self.now < turn.until => {
                return Err(Refusal::TurnTaken(*turn));
            }
            _ => self.head.turns.remove(branch),
        };
        Ok(())
    }

    fn turn(&mut self, branch: &str, turn: Option<Turn>, after: Option<Nonce>) -> Applied<()> {
        match (self.end_turn(branch, after), turn) {
            (Ok(()), Some(turn)) => _ = self.head.turns.insert(branch.to_owned(), turn),
            (Err(taken), Some(_)) => return Err(taken),
            (_, None) => {}
        }
        Ok(())
    }

    fn collect(&mut self, wanted: Bounds, cut: Option<&Cut>, sequence: u64) -> Applied<()> {
        let Bounds { watermark, mut floor } = self.head.bounds;
        let watermark = wanted.watermark.min(sequence).max(watermark);
        if let Some(cut) = cut.filter(|_| wanted.floor > floor) {
            floor = wanted.floor.min(watermark);
            if !cut.apply(&mut self.head, self.tip.last_merge, floor) {
                return Err(Error::Expired("another `gc` ran at the same time".into()).into());
            }
        }
        self.head.bounds = Bounds { watermark, floor };
        Ok(())
    }

    /// Refuses new references to objects below the watermark, which a collector may be deleting.
    fn check_watermark(
        &self,
        changes: &[Change],
        before: &Registry,
        after: &Registry,
    ) -> Applied<()> {
        let brought = changes.iter().flat_map(Change::stored);
        let watermark = self.head.stamp_at(self.head.bounds.watermark);
        let mut old: Vec<_> = brought.filter(|it| it.stamp < watermark).collect();
        if !old.is_empty() {
            let mut held = HashMap::<_, Vec<_>>::new();
            before
                .bundles()
                .for_each(|(stored, freed)| held.entry(stored).or_default().push(freed));
            // A bundle that is named already may still have lost the packs that it has freed.
            let is_held = |(stored, freed): &(&Stored, &[u32])| {
                let covers =
                    |gone: &&[u32]| gone.iter().all(|pack| freed.binary_search(pack).is_ok());
                held.get(stored).is_some_and(|all| all.iter().any(covers))
            };
            let new: HashSet<_> =
                after.bundles().filter(|it| !is_held(it)).map(|it| it.0).collect();
            old.retain(|stored| new.contains(stored));
        }
        if old.is_empty() {
            Ok(())
        } else {
            Err(Refusal::BelowWatermark(old.into_iter().copied().collect()))
        }
    }

    /// Refuses a source commit that a collector may be deleting.
    fn check_kept(&self, SourceCommit { link, kept_through }: SourceCommit) -> Applied<()> {
        let Bounds { watermark, floor } = self.head.bounds;
        let kept = watermark <= kept_through.watermark && floor <= kept_through.floor
            || link == self.tip.link()
            || named(&self.head).any(|root| root == link);
        if kept {
            return Ok(());
        }
        let number = link.number;
        Err(Error::Expired(format!("commit {number} may have been collected meanwhile")).into())
    }

    fn tip_of(&self, branch: &str) -> Applied<Commit> {
        let tip =
            if branch == DEFAULT_BRANCH { Some(&self.tip) } else { self.inputs.tips.get(branch) };
        Ok(tip.cloned().ok_or_else(|| Error::no_branch(branch))?)
    }

    fn advance(&mut self, branch: &str, manifest: Manifest) {
        let commit = Commit::encode(manifest);
        match self.head.branches.get_mut(branch) {
            None => self.manifests.push(std::mem::replace(&mut self.tip, commit)),
            Some(entry) => {
                entry.tip = commit.link();
                self.inputs.tips.insert(branch.to_owned(), commit.clone());
                self.manifests.push(commit);
            }
        }
    }

    fn name(
        &mut self,
        kind: RefKind,
        name: &str,
        origin: &str,
        at: Option<SourceCommit>,
    ) -> Applied<()> {
        let head = &self.head;
        let is_branch = name == DEFAULT_BRANCH || head.branches.contains_key(name);
        if is_branch || head.tags.contains_key(name) {
            let taken = if is_branch { RefKind::Branch } else { RefKind::Tag };
            return Err(Error::Invalid(format!("there is already a {taken} {name:?}")).into());
        }
        if head.branches.len() + head.tags.len() >= MAX_NAMES {
            let message = format!("a store holds at most {MAX_NAMES} branches and tags");
            return Err(Error::Invalid(message).into());
        }
        let link = match at {
            Some(source) => self.check_kept(source).map(|()| source.link)?,
            None if origin == DEFAULT_BRANCH => self.tip.link(),
            None => head.branches.get(origin).ok_or_else(|| Error::no_branch(origin))?.tip,
        };
        let created = head.sequence + 1;
        match kind {
            RefKind::Tag => _ = self.head.tags.insert(name.to_owned(), Tag(link, created)),
            RefKind::Branch => {
                let branch = Branch { tip: link, created, origin: origin.to_owned(), base: None };
                self.head.branches.insert(name.to_owned(), branch);
            }
        }
        Ok(())
    }

    /// Deletes a branch or tag. The default branch's tip lists its commits as `released`, which
    /// keeps them for the grace period.
    fn delete_ref(&mut self, kind: RefKind, name: &str, seen: u64) -> Applied<()> {
        let Head { branches, tags, turns, .. } = &mut self.head;
        let found = match kind {
            RefKind::Tag => tags.get(name).map(|&Tag(link, created)| (created, vec![link])),
            RefKind::Branch => branches
                .get(name)
                .map(|it| (it.created, Vec::from_iter([it.tip].into_iter().chain(it.base)))),
        };
        let released = found.filter(|(created, _)| *created <= seen).map(|(_, links)| links);
        let released = released.ok_or(Error::NotFound(format!("there is no {kind} {name:?}")))?;
        branches.remove(name);
        tags.remove(name);
        turns.remove(name);
        self.inputs.tips.remove(name);
        let mut manifest = self.tip.amended(self.tip.link(), self.head.sequence + 1);
        manifest.released.extend(released);
        self.advance(DEFAULT_BRANCH, manifest);
        Ok(())
    }

    fn remember(&mut self, keyed: Keyed) {
        let stamp = self.head.stamp_at(self.head.sequence + 1);
        let keys = &mut self.head.keys;
        let is_large = keyed.3.len() > RECENT_TARGETS;
        keys.recent.push(keyed);
        if keys.recent.len() > RECENT_KEYS || is_large {
            let older = Arc::make_mut(&mut self.inputs.older_keys);
            older.append(&mut keys.recent);
            older.drain(..older.len().saturating_sub(REMEMBERED_KEYS));
            let bytes = cbor::encode(older);
            let stored = *keys.older.insert(Stored::plain(&bytes, stamp));
            self.objects.push((stored.key(), bytes.into()));
        }
    }
}

/// Refuses a commit that adds tracks past the limit.
fn check_track_count(before: &Registry, after: &Registry) -> Applied<()> {
    let count = after.track_count();
    if count <= MAX_TRACKS || count <= before.track_count() {
        return Ok(());
    }
    let message = format!(
        "a branch holds at most {MAX_TRACKS} tracks, and this commit would give it {count}; \
         nothing was committed"
    );
    Err(Error::Invalid(message).into())
}
