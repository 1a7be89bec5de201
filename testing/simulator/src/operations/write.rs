//! Commits transactions, as applications would.

use std::time::Duration;

use futures::future::join_all;
use hashlake::{
    DEFAULT_BRANCH, Param, Precision, Result, Store, Transaction, VectorOptions, WriteOptions,
    Written,
};
use tokio::time::sleep;

use super::edits::idle_write;
use crate::client::{Handle, Process, cut_short, refreshes};
use crate::client_log::{CallId, Edit, Intent, Outcome, Write};
use crate::contents::{DOCUMENTS, DatasetId, TRACKS, idle_tracks};
use crate::convert;
use crate::swarm::Feature;

/// Few keys, so that different writes share them.
const SHARED_KEYS: u64 = 5;
/// A few short of the number at which the head replaces its object of older keys.
const MANY_KEYS: u64 = 124;

impl Process<'_> {
    /// Gives a new store its first rows. Some datasets are left for the clients to make.
    pub async fn fill(&self) -> Result<()> {
        let (handle, swarm) = (self.handle(DEFAULT_BRANCH).await?, &self.client.stage.swarm);
        if swarm.has(Feature::ManyTracks) {
            // With the fewest, it is the clients' tracks that start the pages.
            let count = self.dice().pick(&[63, 66, 70]);
            self.commit(&handle, idle_write(idle_tracks().take(count))).await;
        }
        for _ in 0..self.dice().below(4) {
            self.commit(&handle, Write::of([self.any_put(self.any_dataset())])).await;
        }
        if swarm.has(Feature::Indexes) {
            self.commit(&handle, self.any_load()).await;
        }
        if swarm.has(Feature::BulkLoads) {
            self.commit(&handle, self.any_bulk_load()).await;
        }
        for number in (0..MANY_KEYS).filter(|_| swarm.has(Feature::ManyKeys)) {
            let write = Write::of([self.plain_put(TRACKS[0])]);
            self.commit(&handle, Write { key: Some(format!("old {number}")), ..write }).await;
        }
        Ok(())
    }

    /// Commits a write as an application would: perhaps with a key or a precondition, and with one
    /// retry if a stale handle was refused.
    pub(super) async fn submit(&self, handle: &Handle, mut write: Write) {
        let (client, dice) = (self.client, self.dice());
        write.key = if client.may(Feature::ManyKeys, 0.2) {
            Some(format!("old {}", dice.below(MANY_KEYS)))
        } else if client.may(Feature::Keys, 0.25) {
            Some(format!("shared {}", dice.below(SHARED_KEYS)))
        } else {
            let is_keyed = client.may(Feature::Keys, 0.3) || client.may(Feature::ManyKeys, 0.8);
            is_keyed.then(|| format!("own {}", client.unique()))
        };
        if dice.chance(0.06) {
            write.only_after = handle.store.commit_id().await.ok();
        }
        if write.key.is_some() {
            client.in_doubt.replace(Some((handle.branch, write.clone())));
        }
        let attempts = async {
            match self.commit(handle, write.clone()).await {
                refused if refreshes(&refused) => self.commit(handle, write).await,
                outcome => outcome,
            }
        };
        let outcome = match client.may(Feature::Cancels, 0.2) {
            true => cut_short(dice.span(8), attempts).await,
            false => Some(attempts.await),
        };
        if outcome.is_some_and(|outcome| !outcome.is_unknown()) {
            client.in_doubt.take();
        }
    }

    pub async fn repeat_write_in_doubt(&self) -> Result<()> {
        if let Some((branch, write)) = self.client.in_doubt.take() {
            let handle = self.handle(branch).await?;
            self.client.in_doubt.replace(Some((branch, write.clone())));
            if !self.commit(&handle, write).await.is_unknown() {
                self.client.in_doubt.take();
            }
        }
        Ok(())
    }

    pub(super) async fn write_at_once(&self, handle: &Handle) {
        let siblings = (0..2 + self.dice().below(3)).map(|_| async {
            sleep(self.dice().span(5)).await;
            self.submit(handle, self.any_write()).await;
        });
        join_all(siblings).await;
    }

    /// Writes the same columns twice, with time between for the handle to fall far behind.
    pub(super) async fn write_after_idling(&self, handle: &Handle) {
        let template = self.any_columns();
        self.submit(handle, self.any_batch(&template)).await;
        sleep(Duration::from_millis(500 + self.dice().below(4000))).await;
        self.submit(handle, self.any_batch(&template)).await;
    }

    /// One commit with a row for each track.
    pub async fn write_each_track(&self, handle: &Handle) {
        self.commit(handle, Write::of(self.tracks().iter().map(|it| self.plain_put(it)))).await;
    }

    /// A commit for each track, all at once.
    pub async fn write_each_track_at_once(&self, handle: &Handle) {
        join_all(TRACKS.map(|track| self.commit(handle, Write::of([self.plain_put(track)])))).await;
    }

    async fn commit(&self, handle: &Handle, write: Write) -> Outcome {
        let call = async |id| Ok(Outcome::Wrote(transact(&handle.store, id, &write).await?));
        let outcome = self.call(handle, Intent::Write(write.clone()), call).await;
        if let Outcome::Wrote(Written { commit, first_id, repeated: false, .. }) = outcome {
            first_id.inspect(|first| self.client.next_id.set(first.cast_unsigned() + 1));
            // Any other branch may since have been made again from an older commit.
            if handle.branch == DEFAULT_BRANCH
                && let Ok(read) = handle.store.commit_id().await
                && read < commit
            {
                let detail = format!("a handle that wrote {commit} still reads {read}");
                self.client.stage.violate("wrong-read", detail);
            }
        }
        outcome
    }
}

async fn transact(store: &Store, id: CallId, write: &Write) -> Result<Written> {
    let mut transaction = store.transaction();
    transaction.message(id.to_string());
    if let Some(key) = &write.key {
        transaction.idempotency_key(key);
    }
    if let Some(tip) = write.only_after {
        transaction.if_unchanged_since(tip);
    }
    for (dataset, edit) in &write.edits {
        match dataset {
            DatasetId::Track(name) => edit_track(transaction.track(name), edit).await?,
            memory => edit_memory(&mut transaction, *memory, edit)?,
        }
    }
    transaction.commit().await
}

async fn edit_track(transaction: &mut Transaction, edit: &Edit) -> Result<()> {
    match edit {
        Edit::Put { ids, rows, settings } => {
            let options =
                settings.keywords.iter().fold(WriteOptions::new(), WriteOptions::keywords);
            let options = settings.cells.into_iter().fold(options, WriteOptions::cells);
            let mut options = settings.cluster_by.iter().fold(options, WriteOptions::cluster_by);
            if rows[0].has_image {
                let image = VectorOptions::new("image").precision(Precision::F16);
                options = options.vectors(["vector".into(), image]).optional_vectors(true);
            }
            transaction.options(options).upsert(convert::batch(ids, rows)?).await
        }
        Edit::Delete(ids) => transaction.delete(ids.clone()).await,
        Edit::DeleteWhere { shade } => {
            transaction.delete_where("shade = ?", [Param::from(*shade)]).await
        }
    }
}

fn edit_memory(transaction: &mut Transaction, dataset: DatasetId, edit: &Edit) -> Result<()> {
    for (at, id) in edit.ids().iter().enumerate() {
        let row = if let Edit::Put { rows, .. } = edit { Some(&rows[at]) } else { None };
        let name = &id.to_string();
        match (dataset, row) {
            (DatasetId::Blobs, Some(row)) => transaction.put_blob(name, convert::content(row))?,
            (DatasetId::Blobs, None) => transaction.delete_blob(name)?,
            (_, Some(row)) => transaction.put_document(DOCUMENTS, name, row.value)?,
            (_, None) => transaction.delete_document(DOCUMENTS, name)?,
        }
    }
    Ok(())
}
