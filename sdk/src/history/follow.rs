//! Follows a branch as commits land on it.

use std::collections::VecDeque;
use std::time::Duration;

use futures::{Stream, StreamExt, stream};
use hashlake_timeline::View;
use hashlake_track::store::Checkout;

use super::diff::differences;
use super::{Commit, Difference, retry_expired};
use crate::{CommitId, Error, Result};

/// A new commit from [`Store::follow`](crate::Store::follow).
#[derive(Clone, Debug)]
pub struct Update {
    /// The commit.
    pub commit: Commit,
    checkout: Checkout,
    before: View,
    after: View,
}

impl Update {
    /// What the commit changed. Nothing is read until this is polled.
    pub fn changes(&self) -> impl Stream<Item = Result<Difference>> + Send + Unpin + use<> {
        differences(self.checkout.shared.clone(), self.before.clone(), self.after.clone(), true)
    }
}

struct Follower {
    checkout: Checkout,
    poll: Duration,
    /// The store's id and when the branch was created, which tell it from another of the same name.
    identity: (u64, Option<u64>),
    last: CommitId,
    ready: VecDeque<Update>,
}

/// Every commit after the one that a checkout reads.
pub(crate) async fn follow(
    checkout: &Checkout,
    poll: Duration,
) -> Result<impl Stream<Item = Result<Update>> + Send + Unpin + use<>> {
    let View { snapshot, commit, .. } = &checkout.state().await?.view;
    let identity = (snapshot.store(), snapshot.created(checkout.branch()));
    let follower = Follower {
        checkout: checkout.clone(),
        poll,
        identity,
        last: commit.id,
        ready: VecDeque::new(),
    };
    Ok(stream::try_unfold(follower, Follower::next).boxed())
}

impl Follower {
    async fn next(mut self) -> Result<Option<(Update, Self)>> {
        loop {
            if let Some(update) = self.ready.pop_front() {
                self.last = update.commit.id;
                return Ok(Some((update, self)));
            }
            let commits = retry_expired(|| self.successors()).await?;
            self.ready.extend(commits.windows(2).map(|pair| Update {
                commit: Commit::of(&pair[1]),
                checkout: self.checkout.clone(),
                before: pair[0].clone(),
                after: pair[1].clone(),
            }));
            if self.ready.is_empty() {
                tokio::time::sleep(self.poll).await;
            }
        }
    }

    async fn successors(&self) -> Result<Vec<View>> {
        let (timeline, branch) = (&self.checkout.shared.timeline, self.checkout.branch());
        let snapshot = timeline.refresh().await?;
        if (snapshot.store(), snapshot.created(branch)) != self.identity {
            return Err(Error::not_found(format!(
                "the branch {branch:?} that was being followed has been deleted"
            )));
        }
        Ok(Box::pin(timeline.successors(&snapshot, branch, self.last)).await?)
    }
}
