//! History without `await`.

use std::time::Duration;

use futures::{Stream, StreamExt};
use hashlake_timeline::{Collected, Collection, Copied, Recovered, Usage, Verified};

use super::{Store, wait, waiting};
use crate::{
    Commit, CommitId, ConnectOptions, Difference, MergeOptions, Merged, Name, Result, Revision,
    Update,
};

impl Store {
    /// See [`Store::at`](crate::Store::at).
    pub fn at(&self, revision: impl Into<Revision>) -> Result<Self> {
        wait(self.0.at(revision)).map(Self)
    }

    /// See [`Store::branch`](crate::Store::branch).
    pub fn branch(&self, name: &str) -> Result<Self> {
        wait(self.0.branch(name)).map(Self)
    }

    /// See [`Store::create_branch`](crate::Store::create_branch).
    pub fn create_branch(&self, name: &str) -> Result<Self> {
        wait(self.0.create_branch(name)).map(Self)
    }

    /// See [`Store::log`](crate::Store::log).
    pub fn log(&self) -> Result<impl Iterator<Item = Result<Commit>> + Send + use<>> {
        wait(self.0.log()).map(iterate)
    }

    /// See [`Store::diff`](crate::Store::diff).
    pub fn diff<F: Into<Revision>, T: Into<Revision>>(
        &self,
        from: F,
        to: T,
    ) -> Result<impl Iterator<Item = Result<Difference>> + Send + use<F, T>> {
        wait(self.0.diff(from, to)).map(iterate)
    }

    /// See [`Store::follow`](crate::Store::follow), and [`Update::changes_blocking`].
    pub fn follow(
        &self,
        poll: Duration,
    ) -> Result<impl Iterator<Item = Result<Update>> + Send + use<>> {
        wait(self.0.follow(poll)).map(iterate)
    }

    /// See [`Store::recover`](crate::Store::recover).
    pub fn recover(url: &str, connect: &ConnectOptions, dry_run: bool) -> Result<Recovered> {
        wait(crate::Store::recover(url, connect, dry_run))
    }

    waiting! { Store:
        fn branches(&self) -> Vec<Name>;
        fn tags(&self) -> Vec<Name>;
        fn create_tag(&self, name: &str) -> CommitId;
        fn delete_branch(&self, name: &str) -> ();
        fn delete_tag(&self, name: &str) -> ();
        fn revert(&self, revision: impl Into<Revision>) -> CommitId;
        fn merge(&self, branch: &str, options: &MergeOptions) -> Merged;
        fn gc(&self, collection: Collection) -> Collected;
        fn verify(&self) -> Verified;
        fn du(&self) -> Usage;
        fn copy(&self, destination: &str, connect: &ConnectOptions) -> Copied;
    }
}

impl Update {
    /// [`changes`](Self::changes) without `await`.
    pub fn changes_blocking(&self) -> impl Iterator<Item = Result<Difference>> + Send + use<> {
        iterate(self.changes())
    }
}

fn iterate<S: Stream + Unpin>(mut stream: S) -> impl Iterator<Item = S::Item> {
    std::iter::from_fn(move || wait(stream.next()))
}
