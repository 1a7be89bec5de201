//! Follows a branch as commits land on it.

use std::collections::VecDeque;
use std::time::Duration;

use futures::{Stream, StreamExt, stream};
use hashlake_timeline::View;

use super::diff::differences;
use super::{Commit, Difference, persist};
use crate::{CommitId, Error, Result, Store};

/// A commit that a follower has come to.
#[derive(Clone, Debug)]
pub struct Update {
    /// The commit.
    pub commit: Commit,
    store: Store,
    before: View,
    after: View,
}

impl Update {
    /// What the commit changed. Nothing is read until this is polled.
    pub fn changes(&self) -> impl Stream<Item = Result<Difference>> + Send + Unpin + use<> {
        differences(&self.store, self.before.clone(), self.after.clone(), true)
    }
}

struct Follower {
    store: Store,
    poll: Duration,
    /// The store, and when the branch was made.
    line: (u64, Option<u64>),
    last: CommitId,
    ready: VecDeque<Update>,
}

impl Store {
    /// Every later commit on this handle's branch, once each and in order, without end. While there
    /// is none, the head is read every `poll`.
    ///
    /// To go on from where an earlier follower stopped, follow a handle [`at`](Self::at) its last
    /// commit. If the commits since have been collected, the stream fails as expired.
    pub async fn follow(
        &self,
        poll: Duration,
    ) -> Result<impl Stream<Item = Result<Update>> + Send + Unpin + use<>> {
        let View { snapshot, commit, .. } = &self.state().await?.view;
        let line = (snapshot.store(), snapshot.created(self.branch_name()));
        let follower =
            Follower { store: self.clone(), poll, line, last: commit.id, ready: VecDeque::new() };
        Ok(stream::try_unfold(follower, Follower::next).boxed())
    }
}

impl Follower {
    async fn next(mut self) -> Result<Option<(Update, Self)>> {
        loop {
            if let Some(update) = self.ready.pop_front() {
                self.last = update.commit.id;
                return Ok(Some((update, self)));
            }
            let commits = persist(|| self.successors()).await?;
            self.ready.extend(commits.windows(2).map(|pair| Update {
                commit: Commit::of(&pair[1]),
                store: self.store.clone(),
                before: pair[0].clone(),
                after: pair[1].clone(),
            }));
            if self.ready.is_empty() {
                tokio::time::sleep(self.poll).await;
            }
        }
    }

    async fn successors(&self) -> Result<Vec<View>> {
        let (timeline, branch) = (&self.store.shared.timeline, self.store.branch_name());
        let snapshot = timeline.refresh().await?;
        if (snapshot.store(), snapshot.created(branch)) != self.line {
            return Err(Error::not_found(format!(
                "the branch {branch:?} that was being followed has been deleted"
            )));
        }
        Ok(Box::pin(timeline.successors(&snapshot, branch, self.last)).await?)
    }
}
