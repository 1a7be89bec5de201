//! Transactions, which make many writes in one commit.

mod commit;
mod upkeep;

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::RecordBatch;
pub(crate) use commit::AttemptError;
use hashlake_columns::Param;
use hashlake_protocol::Lineage;
use hashlake_track::distributed::Task;
use hashlake_track::store::{Checkout, WriteContext};
use hashlake_track::write::TrackWriter;
pub(crate) use upkeep::run_upkeep;

use crate::layers::Staged;
use crate::{CommitId, Cost, Error, ErrorKind, Id, Result, WriteOptions};

const MAX_NAME_BYTES: usize = 255;
/// How many small tracks a commit uploads, or does the upkeep of, at once.
const TRACKS_AT_ONCE: usize = 32;

/// Writes to any tracks, memories and blobs of one branch, which are committed atomically.
///
/// Rows are uploaded as they come, in bounded RAM, but no reader sees them before
/// [`commit`](Self::commit). Dropping a transaction abandons it, and leaves only garbage for `gc`.
#[must_use = "a transaction does nothing until it is committed"]
pub struct Transaction {
    pub(crate) checkout: Checkout,
    options: WriteOptions,
    message: String,
    key: Option<String>,
    only_after: Option<CommitId>,
    context: Option<WriteContext>,
    tracks: BTreeMap<Arc<str>, TrackWriter>,
    /// The tracks that it deletes from by condition, as it found them.
    filtered: BTreeMap<Arc<str>, Lineage>,
    pub(crate) memories: Staged,
    /// The count and reasons of the bad rows skipped in files. The commit does not report them.
    pub(crate) skipped_in_files: (u64, Vec<String>),
    /// Set while a write is under way, and left set if it fails or is dropped half done.
    broken: bool,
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
    /// The rows deleted by a filter, plus the ids given to delete, whether or not they existed.
    pub deleted: u64,
    /// The bad rows that were [skipped](WriteOptions::skip_bad_rows).
    pub skipped: u64,
    /// The reasons for the first few skipped rows.
    pub skip_reasons: Vec<String>,
    /// The id given to the first row that had none. The others follow in order.
    pub first_id: Option<i64>,
    /// The last event of each memory that it wrote to.
    pub events: BTreeMap<String, u64>,
    /// Whether an earlier commit had the same idempotency key, so that nothing was written now.
    pub repeated: bool,
    /// Its I/O to the object store, including the upkeep that followed.
    pub cost: Cost,
}

impl Transaction {
    pub(crate) fn new(checkout: Checkout) -> Self {
        Self {
            checkout,
            options: WriteOptions::default(),
            message: String::new(),
            key: None,
            only_after: None,
            context: None,
            tracks: BTreeMap::new(),
            filtered: BTreeMap::new(),
            memories: Staged::default(),
            skipped_in_files: Default::default(),
            broken: false,
        }
    }

    /// Sends the writes that follow to another track, with the default options.
    pub fn track(&mut self, name: &str) -> &mut Self {
        (self.checkout, self.options) = (self.checkout.on_track(name), WriteOptions::default());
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

    /// Makes the commit write nothing if an earlier one on the branch had this key and wrote to any
    /// of the same tracks and memories, so that a retried job writes once. `docs/history.md` says
    /// how long a key is remembered.
    pub fn idempotency_key(&mut self, key: impl Into<String>) -> &mut Self {
        self.key = Some(key.into());
        self
    }

    /// Makes the commit fail with [`ErrorKind::Conflict`] unless `commit` is still the branch's
    /// tip.
    pub fn if_unchanged_since(&mut self, commit: CommitId) -> &mut Self {
        self.only_after = Some(commit);
        self
    }

    /// Adds rows, replacing any with the same ids. A batch may add columns or leave them out. A
    /// batch that is refused for a bad row or column leaves the transaction as it was.
    pub async fn upsert(&mut self, batch: RecordBatch) -> Result<()> {
        let mut context = self.enter().await?;
        let options = self.options.clone();
        let checked = match self.track_mut().check(&context.reader, batch.clone(), &options).await {
            // The track may no longer be as this handle last saw it.
            Err(error) if error.kind() == ErrorKind::InvalidInput => {
                let seen = self.track_mut().shape().cloned();
                let looked = Box::pin(self.look_again()).await;
                if looked.is_err() || self.track_mut().shape() == seen.as_ref() {
                    return Err(error);
                }
                context = looked?;
                self.track_mut().check(&context.reader, batch, &options).await?
            }
            checked => checked?,
        };
        if let Some(checked) = checked {
            self.broken = true;
            self.track_mut().upsert(&context, checked).await?;
            self.broken = false;
        }
        Ok(())
    }

    /// Deletes rows by id.
    pub async fn delete(&mut self, ids: impl IntoIterator<Item: Into<Id>>) -> Result<()> {
        let ids: Vec<Id> = ids.into_iter().map(Into::into).collect();
        let context = self.enter_existing().await?;
        self.broken = true;
        self.track_mut().delete(&context, ids).await?;
        self.broken = false;
        Ok(())
    }

    /// Deletes the rows that match a SQL condition when [`commit`](Self::commit) is called. A row
    /// that another writer then changes is deleted only if it still matches. Rows that others then
    /// add, and rows that this transaction writes, are not deleted.
    pub async fn delete_where(
        &mut self,
        sql: &str,
        params: impl IntoIterator<Item = Param>,
    ) -> Result<()> {
        let params = params.into_iter().collect();
        let (context, name) = (self.enter_existing().await?, &self.checkout.track);
        if let Some(track) = context.supported_track(name).await? {
            self.filtered.entry(name.clone()).or_insert_with(|| track.lineage.clone());
        }
        self.track_mut().delete_where(sql.to_owned(), params);
        Ok(())
    }

    /// The commit that this transaction started from. The first call starts it.
    pub(crate) async fn context(&mut self) -> Result<WriteContext> {
        if self.broken {
            return Err(Error::invalid(
                "an earlier write of this transaction failed half done, so it cannot go on",
            ));
        }
        Ok(match &self.context {
            Some(context) => context.clone(),
            None => self.context.insert(self.checkout.write_context().await?).clone(),
        })
    }

    /// The current track's writer, as one side of a distributed write.
    pub(crate) async fn task(&mut self) -> Result<Task<'_>> {
        let context = self.enter().await?;
        if self.tracks.len() > 1 || self.tracks.values().any(TrackWriter::has_conditions) {
            return Err(Error::invalid(
                "a distributed write has one track, and deletes by no filter",
            ));
        }
        let writer = self.tracks.get_mut(&self.checkout.track).expect("it has been entered");
        Ok(Task { checkout: &self.checkout, context, writer })
    }

    /// Starts the transaction if need be, and gives the current track a writer.
    async fn enter(&mut self) -> Result<WriteContext> {
        let (context, name) = (self.context().await?, &self.checkout.track);
        if !self.tracks.contains_key(name) {
            check_track_name(name)?;
            let track = context.supported_track(name).await?;
            self.tracks.insert(name.clone(), TrackWriter::new(name.clone(), track.as_deref()));
        }
        Ok(context)
    }

    /// The same for a delete. Another writer may have created the track since this handle looked.
    async fn enter_existing(&mut self) -> Result<WriteContext> {
        let (context, name) = (self.context().await?, self.checkout.track.clone());
        if !self.tracks.contains_key(&name) && context.supported_track(&name).await?.is_none() {
            self.look_again().await?.track(&name).await?;
        }
        self.enter().await
    }

    /// Moves on to the latest commit. If nothing has been written, it is as if the transaction had
    /// begun there.
    pub(crate) async fn look_again(&mut self) -> Result<WriteContext> {
        let mut context = self.context().await?;
        let snapshot = context.timeline.refresh().await?;
        self.checkout.catch_up(&mut context, snapshot).await?;
        if self.tracks.values().all(|it| it.is_empty()) && self.memories.names().count() == 0 {
            context = self.checkout.write_context_after(&context).await?;
        }
        let untouched = self.tracks.iter_mut().filter(|(_, track)| track.is_empty());
        for (name, track) in untouched {
            track.rebase(context.supported_track(name).await?.as_deref())?;
        }
        Ok(self.context.insert(context).clone())
    }

    fn track_mut(&mut self) -> &mut TrackWriter {
        self.tracks.get_mut(&self.checkout.track).expect("it has been entered")
    }
}

/// Whether work on this many bytes may run beside that of other tracks. Each track's work assumes
/// that it has the whole memory budget.
fn is_small(context: &WriteContext, bytes: u64) -> bool {
    bytes <= context.reader.budget().step() as u64 / 4
}

/// Refuses a name that no track may have.
pub(crate) fn check_track_name(name: &str) -> Result<()> {
    if name.is_empty() || name.len() > MAX_NAME_BYTES || name.contains(char::is_control) {
        return Err(Error::invalid(format!(
            "a track's name must have from 1 to {MAX_NAME_BYTES} bytes, and no control character, \
             so it cannot be {:?}",
            format!("{name:.80}")
        )));
    }
    Ok(())
}

impl std::fmt::Debug for Transaction {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Transaction").field("store", &self.checkout).finish_non_exhaustive()
    }
}
