//! A store's past, and the names, merges and upkeep that shape it.

mod backup;
mod blocking;
mod diff;
mod follow;
mod log;
mod merge;
mod names;

pub use diff::{ChangeKind, Difference};
pub use follow::Update;
use hashlake_timeline::{Change, Collected, Collection, Prepared, Usage, Verified, View};
pub use log::Commit;
pub use merge::{MergeConflict, MergeOptions, Merged, Prefer};
pub use names::Name;

use crate::{CommitId, ErrorKind, Result, Revision, Store};

/// How often an operation starts again because a collector or another writer came first.
const ATTEMPTS: u32 = 12;

impl Store {
    /// A read-only handle on a commit, a tag, a branch's present tip, or this branch at a time.
    pub async fn at(&self, revision: impl Into<Revision>) -> Result<Self> {
        self.reopen(self.branch_name(), Some(revision.into())).await
    }

    /// Makes a commit that puts every track and memory back as it was. History is not rewritten,
    /// so this can be reverted in turn.
    pub async fn revert(&self, revision: impl Into<Revision>) -> Result<CommitId> {
        self.check_writable()?;
        let revision = &revision.into();
        persist(|| async move {
            let old = self.latest(Some(revision)).await?;
            let (timeline, branch) = (&self.shared.timeline, self.branch_name());
            let prepared = Prepared::new(vec![Change::Restore(old.registry.clone())])
                .source(&old)
                .uploads(timeline.uploads(&old.snapshot, branch))
                .message(format!("Revert to {}", old.id))
                .author(&self.shared.options.author);
            let committed = Box::pin(timeline.commit(branch, prepared)).await?;
            self.advance(committed.snapshot);
            Ok(committed.commit)
        })
        .await
    }

    /// Deletes the objects that no kept commit needs, on any branch. It is safe beside writers,
    /// readers and other collectors.
    pub async fn gc(&self, collection: Collection) -> Result<Collected> {
        Ok(Box::pin(self.shared.timeline.collect(collection)).await?)
    }

    /// Checks every object of every kept commit against its hash. Damage is reported in the result,
    /// and is no error.
    pub async fn verify(&self) -> Result<Verified> {
        Ok(Box::pin(self.shared.timeline.verify()).await?)
    }

    /// Says what holds the store's space: each branch, each tag, history and garbage.
    pub async fn du(&self) -> Result<Usage> {
        Ok(Box::pin(self.shared.timeline.usage()).await?)
    }

    /// A handle on a branch or revision, which another process may only just have made.
    async fn reopen(&self, branch: &str, at: Option<Revision>) -> Result<Self> {
        let open = async |snapshot| {
            let store =
                Self::on(self.shared.clone(), snapshot, branch, at.clone(), self.track.clone());
            store.state().await.map(|_| store)
        };
        match open(self.shared.timeline.open().await?).await {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Expired) => {
                open(self.shared.timeline.refresh().await?).await
            }
            opened => opened,
        }
    }

    /// A revision, or else this branch's tip, by the head as it is now.
    async fn latest(&self, revision: Option<&Revision>) -> Result<View> {
        let timeline = &self.shared.timeline;
        let snapshot = timeline.refresh().await?;
        Ok(Box::pin(timeline.resolve(&snapshot, self.branch_name(), revision)).await?)
    }
}

/// Repeats an operation for as long as a collector takes its snapshot, within a limit.
async fn persist<T, F: Future<Output = Result<T>>>(attempt: impl Fn() -> F) -> Result<T> {
    let mut attempts = 1..ATTEMPTS;
    loop {
        match attempt().await {
            Err(error) if error.kind() == ErrorKind::Expired && attempts.next().is_some() => {}
            outcome => return outcome,
        }
    }
}
