//! Time travel, and the calls that read or combine history.

use std::time::Duration;

use futures::Stream;
use hashlake_timeline::{Change, Prepared, View};

use super::Store;
use crate::history::{self, retry_expired};
use crate::{
    Commit, CommitId, Difference, ErrorKind, MergeOptions, Merged, Result, Revision, Update,
};

impl Store {
    /// A read-only handle on a commit, a tag, a branch's present tip, or this branch at a time.
    pub async fn at(&self, revision: impl Into<Revision>) -> Result<Self> {
        self.reopen(self.branch_name(), Some(revision.into())).await
    }

    /// The commit that this handle reads and those before it, newest first, as far back as history
    /// is kept. A merge is one commit, without those of the other branch.
    pub async fn log(&self) -> Result<impl Stream<Item = Result<Commit>> + Send + Unpin + use<>> {
        history::log(&self.checkout).await
    }

    /// The changes from `from` to `to`, in every track and memory. It reads only the rows that may
    /// differ, within the memory budget. A large difference comes in parts, in no particular order.
    pub async fn diff<F: Into<Revision>, T: Into<Revision>>(
        &self,
        from: F,
        to: T,
    ) -> Result<impl Stream<Item = Result<Difference>> + Send + Unpin + use<F, T>> {
        let (from, to) = futures::try_join!(self.at(from), self.at(to))?;
        let (from, to) = (from.checkout.state().await?, to.checkout.state().await?);
        Ok(history::differences(
            self.checkout.shared.clone(),
            from.view.clone(),
            to.view.clone(),
            false,
        ))
    }

    /// An endless stream of the later commits on this handle's branch, each once and in order. When
    /// it has caught up, it reads the head every `poll`.
    ///
    /// To resume where an earlier follower stopped, follow a handle [`at`](Self::at) its last
    /// commit. If `gc` has deleted the commits since, the stream fails as expired.
    pub async fn follow(
        &self,
        poll: Duration,
    ) -> Result<impl Stream<Item = Result<Update>> + Send + Unpin + use<>> {
        history::follow(&self.checkout, poll).await
    }

    /// Merges another branch's changes since the merge base into this branch, in one commit.
    ///
    /// It runs concurrently with this branch's writers. If they keep changing the rows that it
    /// depends on, it takes a turn: an advisory lock that makes them wait until it commits.
    pub async fn merge(&self, branch: &str, options: &MergeOptions) -> Result<Merged> {
        history::merge(&self.checkout, branch, options).await
    }

    /// Restores every track and memory to `revision`, in a new commit. History is not rewritten, so
    /// the revert can itself be reverted.
    pub async fn revert(&self, revision: impl Into<Revision>) -> Result<CommitId> {
        self.checkout.check_writable()?;
        let revision = &revision.into();
        retry_expired(|| async move {
            let old = self.latest(Some(revision)).await?;
            let (timeline, branch) = (&self.checkout.shared.timeline, self.branch_name());
            let prepared = Prepared::new(vec![Change::Restore(old.registry.clone())])
                .source(&old)
                .uploads(timeline.uploads(&old.snapshot, branch))
                .message(format!("Revert to {}", old.id))
                .author(&self.checkout.shared.settings.author);
            let committed = Box::pin(timeline.commit(branch, prepared)).await?;
            self.checkout.advance(committed.snapshot);
            Ok(committed.commit)
        })
        .await
    }

    /// A handle on a branch or revision, which another process may only just have made.
    pub(super) async fn reopen(&self, branch: &str, at: Option<Revision>) -> Result<Self> {
        let open = async |snapshot| {
            let checkout = self.checkout.fork(snapshot, branch, at.clone());
            checkout.state().await.map(|_| Self { checkout })
        };
        match open(self.checkout.shared.timeline.open().await?).await {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Expired) => {
                open(self.checkout.shared.timeline.refresh().await?).await
            }
            opened => opened,
        }
    }

    /// Rereads the head, and resolves a revision, or else this branch's tip.
    pub(super) async fn latest(&self, revision: Option<&Revision>) -> Result<View> {
        let timeline = &self.checkout.shared.timeline;
        let snapshot = timeline.refresh().await?;
        Ok(Box::pin(timeline.resolve(&snapshot, self.branch_name(), revision)).await?)
    }
}
