//! Branches and tags.

use futures::{StreamExt, TryStreamExt, stream};
use hashlake_protocol::manifest::Link;
use hashlake_timeline::{RefKind, Snapshot, Start, View};

use super::Store;
use crate::history::retry_expired;
use crate::{Commit, CommitId, Error, ErrorKind, Result};

const READS_AT_ONCE: usize = 64;

/// A branch or a tag.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Name {
    /// What it is called.
    pub name: String,
    /// The branch's tip, or the tagged commit.
    pub commit: Commit,
}

impl Store {
    /// A handle on another branch, which must exist.
    pub async fn branch(&self, name: &str) -> Result<Self> {
        self.reopen(name, None).await
    }

    /// Starts a branch at the commit that this handle reads, and returns a handle on it. No row is
    /// copied.
    pub async fn create_branch(&self, name: &str) -> Result<Self> {
        self.create_name(RefKind::Branch, name).await?;
        self.branch(name).await
    }

    /// Tags the commit that this handle reads, which protects it from garbage collection.
    pub async fn create_tag(&self, name: &str) -> Result<CommitId> {
        self.create_name(RefKind::Tag, name).await
    }

    /// Deletes a branch. A later [`gc`](Self::gc) frees the objects that only it needed.
    pub async fn delete_branch(&self, name: &str) -> Result<()> {
        self.delete_name(RefKind::Branch, name).await
    }

    /// Deletes a tag. A later [`gc`](Self::gc) frees the objects that only it needed.
    pub async fn delete_tag(&self, name: &str) -> Result<()> {
        self.delete_name(RefKind::Tag, name).await
    }

    /// Every branch as it is now: the default one, and then the others sorted by name.
    pub async fn branches(&self) -> Result<Vec<Name>> {
        retry_expired(|| self.names(RefKind::Branch)).await
    }

    /// Every tag as it is now, sorted by name.
    pub async fn tags(&self) -> Result<Vec<Name>> {
        retry_expired(|| self.names(RefKind::Tag)).await
    }

    async fn create_name(&self, kind: RefKind, name: &str) -> Result<CommitId> {
        let create = |view: View| async move {
            // A ref that starts at another branch's tip records that branch as its origin.
            let (own, link) = (self.branch_name(), view.commit.link());
            let tips = view.snapshot.branches().filter(|(_, tip)| *tip == link);
            let origin = tips.map(|(name, _)| name).min_by_key(|name| *name != own);
            let start = Start { branch: origin.unwrap_or(own), commit: Some(&view) };
            self.checkout.advance(
                Box::pin(self.checkout.shared.timeline.create_ref(kind, name, start)).await?,
            );
            Ok::<_, Error>(view.id)
        };
        let view = self.checkout.state().await?.view.clone();
        let same = &view.id.into();
        match create(view).await {
            // Garbage collection has run since the commit was resolved, so check that it still
            // exists.
            Err(error) if error.kind() == ErrorKind::Expired => {
                retry_expired(|| async { create(self.latest(Some(same)).await?).await }).await
            }
            created => self.checkout.refresh_if_refused(created).await,
        }
    }

    async fn delete_name(&self, kind: RefKind, name: &str) -> Result<()> {
        self.checkout
            .advance(Box::pin(self.checkout.shared.timeline.delete_ref(kind, name)).await?);
        Ok(())
    }

    async fn names(&self, kind: RefKind) -> Result<Vec<Name>> {
        let snapshot = self.checkout.shared.timeline.refresh().await?;
        let describe = |(name, link): (&str, Link)| self.describe(&snapshot, name.to_owned(), link);
        let names: Vec<_> = match kind {
            RefKind::Branch => snapshot.branches().map(describe).collect(),
            RefKind::Tag => snapshot.tags().map(describe).collect(),
        };
        stream::iter(names).buffered(READS_AT_ONCE).try_collect().await
    }

    async fn describe(&self, snapshot: &Snapshot, name: String, link: Link) -> Result<Name> {
        let manifest = self.checkout.shared.timeline.load(snapshot, link).await?;
        Ok(Name { name, commit: Commit::of(&manifest) })
    }
}
