//! Many writes, one commit.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::RecordBatch;
use hashlake_columns::Param;
use hashlake_protocol::track::Conflict;
use hashlake_timeline::{Change, Committed, Prepared, Timeline, Uploads};

use super::WriteOptions;
use super::track::TrackWrite;
use crate::history::Merging;
use crate::memory::Staged;
use crate::read::Reader;
use crate::store::State;
use crate::{CommitId, Cost, Error, ErrorKind, Id, Result, Store};

/// How often a commit is worked out again because others changed what it had read.
const ATTEMPTS: usize = 64;
const MAX_NAME_BYTES: usize = 255;

/// Writes to any tracks, memories and blobs of one branch, which land in one commit or not at all.
///
/// Rows are uploaded as they come, in bounded memory, but nobody sees them before
/// [`commit`](Self::commit). Dropping a transaction abandons it, and leaves only garbage for `gc`.
#[must_use = "a transaction does nothing until it is committed"]
pub struct Transaction {
    pub(crate) store: Store,
    options: WriteOptions,
    message: String,
    key: Option<String>,
    only_after: Option<CommitId>,
    context: Option<Context>,
    tracks: BTreeMap<Arc<str>, TrackWrite>,
    pub(crate) memories: Staged,
    pub(crate) merging: Option<Merging>,
    /// Set while a write is under way, and left set if it fails or is dropped half done.
    broken: bool,
}

/// The commit that a transaction started from, and its way to the store.
#[derive(Clone)]
pub(crate) struct Context {
    pub state: Arc<State>,
    pub reader: Reader,
    pub timeline: Timeline,
    pub uploads: Uploads,
}

/// What a commit did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Written {
    /// The commit. If there was nothing to write, it is the one that the handle was reading.
    pub commit: CommitId,
    /// The rows added or replaced.
    pub rows: u64,
    /// The rows left out because a later one in the input had the same id.
    pub duplicates: u64,
    /// The rows that a filter deleted, and the ids deleted, whether or not they had rows.
    pub deleted: u64,
    /// The bad rows that were [skipped](WriteOptions::skip_bad_rows).
    pub skipped: u64,
    /// Why, for the first few of them.
    pub skip_reasons: Vec<String>,
    /// The id given to the first row that had none. The others follow in order.
    pub first_id: Option<i64>,
    /// The last event of each memory that it wrote to.
    pub events: BTreeMap<String, u64>,
    /// Whether an earlier commit had the same idempotency key, so that nothing was written now.
    pub repeated: bool,
    /// What it asked of the store, the upkeep that followed included.
    pub cost: Cost,
}

impl Store {
    /// Begins a transaction on this handle's branch. Its writes go to this handle's track until it
    /// is [given another](Transaction::track).
    pub fn transaction(&self) -> Transaction {
        Transaction {
            store: self.clone(),
            options: WriteOptions::default(),
            message: String::new(),
            key: None,
            only_after: None,
            context: None,
            tracks: BTreeMap::new(),
            memories: Staged::default(),
            merging: None,
            broken: false,
        }
    }

    /// Adds rows in one commit, replacing any with the same ids. For options, or batches that
    /// arrive over time, use a [transaction](Self::transaction).
    pub async fn upsert(&self, batches: impl IntoIterator<Item = RecordBatch>) -> Result<Written> {
        let mut transaction = self.transaction();
        for batch in batches {
            transaction.upsert(batch).await?;
        }
        transaction.commit().await
    }

    /// Deletes rows by id, in one commit.
    pub async fn delete(&self, ids: impl IntoIterator<Item: Into<Id>>) -> Result<Written> {
        let mut transaction = self.transaction();
        transaction.delete(ids).await?;
        transaction.commit().await
    }

    /// Deletes the rows that pass a SQL condition, in one commit.
    pub async fn delete_where(
        &self,
        sql: &str,
        params: impl IntoIterator<Item = Param>,
    ) -> Result<Written> {
        let mut transaction = self.transaction();
        transaction.delete_where(sql, params).await?;
        transaction.commit().await
    }

    /// Readies a write on top of the commit that this handle reads.
    pub(crate) async fn write_context(&self) -> Result<Context> {
        self.context_counted_by(None).await
    }

    /// The same for work that follows from an earlier write, and adds to its cost.
    pub(crate) async fn write_context_after(&self, earlier: &Context) -> Result<Context> {
        self.context_counted_by(Some(&earlier.reader)).await
    }

    pub(crate) fn check_writable(&self) -> Result<()> {
        let fixed = |revision| Error::invalid(format!("a handle fixed at {revision} cannot write"));
        self.revision().map(fixed).map_or(Ok(()), Err)
    }

    async fn context_counted_by(&self, reader: Option<&Reader>) -> Result<Context> {
        self.check_writable()?;
        let state = self.state().await?;
        let snapshot = &state.view.snapshot;
        let reader =
            reader.map_or_else(|| Reader::new(&self.shared, snapshot), |it| it.on(snapshot));
        let timeline = self.shared.timeline.through(reader.connector().clone());
        // The state may be older, if only other branches have moved since, but it is still the tip.
        let latest = self.snapshot();
        let is_tip = latest.branch(self.branch_name()) == Some(state.view.commit.link());
        let uploads = timeline
            .uploads(if is_tip { &latest } else { &state.view.snapshot }, self.branch_name())
            .retain(self.shared.budget.bytes() / 8);
        Ok(Context { state, reader, timeline, uploads })
    }
}

impl Transaction {
    /// Sends the writes that follow to another track, with the default options.
    pub fn track(&mut self, name: &str) -> &mut Self {
        (self.store, self.options) = (self.store.track(name), WriteOptions::default());
        self
    }

    /// Sets the options of the upserts that follow.
    pub fn options(&mut self, options: WriteOptions) -> &mut Self {
        self.options = options;
        self
    }

    /// Sets the commit's message.
    pub fn message(&mut self, message: impl Into<String>) -> &mut Self {
        self.message = message.into();
        self
    }

    /// Writes nothing if a commit with this key has landed on the branch, so that a function that
    /// is run twice writes once. `docs/history.md` says how long a key is remembered.
    pub fn idempotency_key(&mut self, key: impl Into<String>) -> &mut Self {
        self.key = Some(key.into());
        self
    }

    /// Makes the commit fail with [`ErrorKind::Conflict`] unless this is still the latest one.
    pub fn if_unchanged_since(&mut self, commit: CommitId) -> &mut Self {
        self.only_after = Some(commit);
        self
    }

    /// Adds rows, replacing any with the same ids. A batch may add columns or leave them out.
    /// One that is refused for a bad row or column leaves the transaction as it was.
    pub async fn upsert(&mut self, batch: RecordBatch) -> Result<()> {
        let Context { reader, uploads, .. } = self.enter().await?;
        let track = self.tracks.get_mut(&self.store.track).expect("it has been entered");
        if let Some(checked) = track.check(&reader, batch, &self.options).await? {
            self.broken = true;
            track.upsert(&reader, &uploads, checked).await?;
            self.broken = false;
        }
        Ok(())
    }

    /// Deletes rows by id.
    pub async fn delete(&mut self, ids: impl IntoIterator<Item: Into<Id>>) -> Result<()> {
        let ids: Vec<Id> = ids.into_iter().map(Into::into).collect();
        let Context { reader, uploads, .. } = self.enter_existing().await?;
        let track = self.tracks.get_mut(&self.store.track).expect("it has been entered");
        self.broken = true;
        track.delete(&reader, &uploads, ids).await?;
        self.broken = false;
        Ok(())
    }

    /// Deletes the rows that pass a SQL condition just before this commit lands. The rows that this
    /// transaction writes are not among them.
    pub async fn delete_where(
        &mut self,
        sql: &str,
        params: impl IntoIterator<Item = Param>,
    ) -> Result<()> {
        let params = params.into_iter().collect();
        self.enter_existing().await?;
        let track = self.tracks.get_mut(&self.store.track).expect("it has been entered");
        track.delete_where(sql.to_owned(), params);
        Ok(())
    }

    /// Lands all the writes, exactly once, whatever others commit meanwhile. It then merges small
    /// segments if that is due; a failure there is only logged.
    pub async fn commit(mut self) -> Result<Written> {
        let mut context = self.context().await?;
        for track in self.tracks.values_mut() {
            track.flush(&context.reader, &context.uploads).await?;
        }
        let mut attempts = 1..ATTEMPTS;
        let (committed, order) = loop {
            match Box::pin(self.attempt(&context)).await {
                Err(Failure::Stale(_)) if attempts.next().is_some() => {
                    self.store.advance(context.timeline.refresh().await?);
                    context.state = self.store.state().await?;
                    context.reader = context.reader.on(&context.state.view.snapshot);
                }
                Err(Failure::Stale(error) | Failure::Final(error)) => return Err(error),
                Ok(landed) => break landed,
            }
        };
        let mut written = self.summarize(&context, committed.as_ref(), &order);
        if let Some(committed) = committed {
            self.store.advance(committed.snapshot.clone());
            let fresh = self.tracks.iter().map(|(name, track)| (name.clone(), track.segments()));
            Box::pin(self.store.keep_up(&context, &committed, fresh.collect())).await;
            let memories = self.memories.changed().collect();
            Box::pin(self.store.keep_memories_up(&context, &committed, memories)).await;
        }
        written.cost = context.reader.cost();
        Ok(written)
    }

    /// Tries to land on top of the context's state. Returns the tracks changed, in order.
    async fn attempt(
        &mut self,
        context: &Context,
    ) -> Result<(Option<Committed>, Vec<Arc<str>>), Failure> {
        let Context { state, reader, timeline, uploads } = context;
        let (mut changes, mut order) = (Vec::new(), Vec::new());
        for (name, track) in &mut self.tracks {
            if let Some(change) = track.change(reader, uploads, state).await? {
                changes.push(Change::Track { name: name.to_string(), change });
                order.push(name.clone());
            }
        }
        changes.extend(self.memories.changes(context).await?.into_iter().map(Change::Memory));
        changes.extend(self.merging.iter().flat_map(|merging| merging.changes.clone()));
        // That a filter matches nothing, or that a memory needs no change, holds only if nobody has
        // written since.
        let has_read =
            self.tracks.values().any(TrackWrite::has_filters) || self.only_after.is_some();
        if (changes.is_empty() && has_read || self.memories.has_idle_part())
            && self.context.take().is_some()
        {
            let latest = timeline.refresh().await?;
            if latest.branch(self.store.branch_name()) != Some(state.view.commit.link()) {
                return Err(Failure::Stale(Error::new(ErrorKind::Conflict, Conflict::Stale)));
            }
        }
        if changes.is_empty() && self.merging.is_none() {
            return match self.only_after.filter(|commit| *commit != state.view.id) {
                Some(commit) => Err(Failure::Final(Error::new(
                    ErrorKind::Conflict,
                    format!("the branch has moved on from commit {commit}"),
                ))),
                None => Ok((None, order)),
            };
        }
        for (name, track) in self.tracks.iter().filter(|(name, _)| !order.contains(name)) {
            changes.extend(
                track.guard(state).map(|change| Change::Track { name: name.to_string(), change }),
            );
        }
        let author = &self.store.shared.options.author;
        let mut prepared =
            Prepared::new(changes).uploads(uploads.clone()).message(&self.message).author(author);
        if let Some(key) = &self.key {
            prepared = prepared.key(key);
        }
        if let Some(commit) = self.only_after {
            prepared = prepared.if_unchanged_since(commit);
        }
        if let Some(Merging { branch, tip, .. }) = &self.merging {
            prepared = prepared.merges(branch, tip);
        }
        let landing = timeline.commit(self.store.branch_name(), prepared);
        let (committed, ()) = futures::join!(landing, self.store.ready_upkeep(context, &order));
        Ok((Some(committed?), order))
    }

    fn summarize(
        &self,
        context: &Context,
        committed: Option<&Committed>,
        order: &[Arc<str>],
    ) -> Written {
        let repeated = committed.is_some_and(|committed| committed.repeated);
        let tracks = || self.tracks.values().filter(|_| !repeated);
        let numbered = order.iter().position(|name| self.tracks[name].has_numbered());
        let events = committed.into_iter().flat_map(|it| it.assigned.iter().skip(order.len()));
        let events = self.memories.changed().zip(events).filter(|(_, event)| **event > 0);
        Written {
            commit: committed.map_or(context.state.view.id, |committed| committed.commit),
            rows: tracks().map(|track| track.tally.rows).sum(),
            duplicates: tracks().map(|track| track.tally.duplicates).sum(),
            deleted: tracks().map(|track| track.tally.deleted + track.matched_rows()).sum(),
            skipped: tracks().map(|track| track.tally.skipped).sum(),
            skip_reasons: tracks().flat_map(|track| track.tally.reasons.clone()).collect(),
            first_id: numbered.and_then(|at| committed?.assigned.get(at).copied()),
            events: events.map(|(name, event)| (name.to_owned(), event.cast_unsigned())).collect(),
            repeated,
            cost: Cost::default(),
        }
    }

    /// The commit that this transaction started from. The first call starts it.
    pub(crate) async fn context(&mut self) -> Result<Context> {
        if self.broken {
            return Err(Error::invalid(
                "an earlier write of this transaction failed half done, so it cannot go on",
            ));
        }
        Ok(match &self.context {
            Some(context) => context.clone(),
            None => self.context.insert(self.store.write_context().await?).clone(),
        })
    }

    /// The current track's part, for work that is split among processes.
    pub(crate) async fn sole_track(&mut self) -> Result<(Context, &mut TrackWrite)> {
        let context = self.enter().await?;
        if self.tracks.len() > 1 || self.tracks.values().any(TrackWrite::has_filters) {
            return Err(Error::invalid(
                "a distributed write has one track, and deletes by no filter",
            ));
        }
        Ok((context, self.tracks.get_mut(&self.store.track).expect("it has been entered")))
    }

    /// Makes sure that the current track has its part.
    async fn enter(&mut self) -> Result<Context> {
        let (context, name) = (self.context().await?, &self.store.track);
        if name.is_empty() || name.len() > MAX_NAME_BYTES || name.contains(char::is_control) {
            return Err(Error::invalid(format!(
                "a track's name must have from 1 to {MAX_NAME_BYTES} bytes, and no control character"
            )));
        }
        let track = context.state.view.registry.tracks.get(&**name);
        self.tracks.entry(name.clone()).or_insert_with(|| TrackWrite::new(name.clone(), track));
        Ok(context)
    }

    /// The same for a delete. Another writer may have created the track since this handle looked.
    async fn enter_existing(&mut self) -> Result<Context> {
        let (mut context, name) = (self.context().await?, self.store.track.clone());
        if !self.tracks.contains_key(&name)
            && !context.state.view.registry.tracks.contains_key(&*name)
        {
            self.store.advance(context.timeline.refresh().await?);
            context.state = self.store.state().await?;
            context.state.track(&name)?;
            self.context = Some(context);
        }
        self.enter().await
    }
}

/// Why an attempt did not land.
enum Failure {
    /// It read something that has changed since, and can be worked out again.
    Stale(Error),
    Final(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        if error.kind() == ErrorKind::Expired { Self::Stale(error) } else { Self::Final(error) }
    }
}

impl From<hashlake_timeline::Error> for Failure {
    fn from(error: hashlake_timeline::Error) -> Self {
        match error {
            hashlake_timeline::Error::Track { conflict: Conflict::Stale, .. }
            | hashlake_timeline::Error::Memory(_) => Self::Stale(error.into()),
            error => Self::Final(error.into()),
        }
    }
}

impl std::fmt::Debug for Transaction {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Transaction").field("store", &self.store).finish_non_exhaustive()
    }
}
