//! The one way in which every kind of memory is read and written.

use std::sync::Arc;

use hashlake_memory::{Edit, try_read};
use hashlake_timeline::Env;
use hashlake_track::read::Reader;
use hashlake_track::store::{OpenCommit, Shared};

use crate::layers::{LayerWriter, MemoryView, StoreCache, bridge, find};
use crate::{ErrorKind, Result, Store, Transaction};

/// A memory of some kind on a store's branch. It need not exist yet.
#[derive(Clone, Debug)]
pub(super) struct Handle {
    pub store: Store,
    pub name: Arc<str>,
    kind: &'static str,
}

impl Handle {
    pub fn new(store: &Store, name: &str, kind: &'static str) -> Self {
        Self { store: store.clone(), name: name.into(), kind }
    }

    pub fn shared(&self) -> &Shared {
        &self.store.checkout.shared
    }

    pub fn env(&self) -> &Env {
        self.shared().timeline.env()
    }

    /// Runs a read on a thread where it may block. It is run again if its snapshot expires.
    pub async fn read<T: Send + 'static>(
        &self,
        read: impl Fn(MemoryView<'_>) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let read = Arc::new(read);
        let attempt = |state, reader| {
            let read = read.clone();
            self.read_at(state, reader, move |view| read(view))
        };
        self.store.checkout.read(attempt).await
    }

    /// Runs a read once, on this commit.
    pub async fn read_at<T: Send + 'static>(
        &self,
        state: Arc<OpenCommit>,
        reader: Reader,
        read: impl FnOnce(MemoryView<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (name, kind) = (self.name.clone(), self.kind);
        bridge::read(self.shared(), reader, move |source, cache| {
            read(MemoryView { source, cache, memory: find(&state, &name, kind)? })
        })
        .await
    }

    /// Runs a read on this thread, from the cache alone. `None` means that it would block, and is
    /// for [`read`](Self::read) to run.
    pub async fn try_read<T>(
        &self,
        read: impl FnOnce(MemoryView<'_>) -> Result<T>,
    ) -> Option<Result<T>> {
        // If the commit cannot be opened, `read` refreshes an expired snapshot or reports the error.
        let state = self.store.checkout.state().await.ok()?;
        try_read(&StoreCache(&self.shared().resources), |source, cache| {
            read(MemoryView { source, cache, memory: find(&state, &self.name, self.kind)? })
        })
    }

    /// Commits the edit that `write` prepares, or nothing if it gives none. It is run again
    /// whenever the edit no longer applies, and the output is that of its last run.
    pub async fn write<T: Send + Sync + 'static>(
        &self,
        write: impl Fn(&mut LayerWriter<'_>) -> Result<(Option<Edit>, T)> + Send + Sync + 'static,
    ) -> Result<T> {
        self.commit(self.store.transaction(), write).await
    }

    /// As [`write`](Self::write), for one that may refuse its input for what the memory contains or
    /// lacks. This handle's snapshot may be old, so a refusal is checked against the latest commit.
    pub async fn write_validated<T: Send + Sync + 'static>(
        &self,
        message: &str,
        write: impl Fn(&mut LayerWriter<'_>) -> Result<(Option<Edit>, T)> + Send + Sync + 'static,
    ) -> Result<T> {
        let (write, mut is_retry) = (Arc::new(write), false);
        loop {
            let (mut transaction, write) = (self.store.transaction(), write.clone());
            let seen = transaction.message(message).context().await?.state.view.id;
            let outcome = self.commit(transaction, move |writer| write(writer)).await;
            let Err(error) = outcome else { return outcome };
            let is_refusal = matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::NotFound);
            if !is_refusal || is_retry {
                return Err(error);
            }
            // If the head cannot be read, the refusal may be wrong, so that failure is the answer.
            self.store.refresh().await?;
            if self.store.commit_id().await? == seen {
                return Err(error);
            }
            is_retry = true;
        }
    }

    async fn commit<T: Send + Sync + 'static>(
        &self,
        mut transaction: Transaction,
        write: impl Fn(&mut LayerWriter<'_>) -> Result<(Option<Edit>, T)> + Send + Sync + 'static,
    ) -> Result<T> {
        transaction.memories.entry(&self.name, self.kind, || write)?;
        transaction.commit_in_place().await?;
        Ok(transaction.memories.take_output(&self.name).expect("a commit prepares every write"))
    }
}
