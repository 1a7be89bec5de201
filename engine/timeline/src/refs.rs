//! Making and deleting branches and tags.

use hashlake_protocol::head::DEFAULT_BRANCH;

use crate::ticket::{Action, RefKind};
use crate::{Error, Result, Snapshot, Timeline, View};

const MAX_NAME_BYTES: usize = 255;

/// Where a new branch or tag begins.
#[derive(Clone, Copy, Debug)]
pub struct Start<'a> {
    /// The branch that it is made from.
    pub branch: &'a str,
    /// The commit to start at, or `None` for that branch's tip when the operation lands.
    pub commit: Option<&'a View>,
}

impl Timeline {
    /// Creates a branch or a tag. The two kinds share one namespace.
    pub async fn create_ref(
        &self,
        kind: RefKind,
        name: &str,
        start: Start<'_>,
    ) -> Result<Snapshot> {
        let unfit = |c: char| c.is_control() || c.is_whitespace();
        if name.is_empty() || name.len() > MAX_NAME_BYTES || name.contains(unfit) {
            return Err(Error::Invalid(format!(
                "a {kind}'s name is 1 to {MAX_NAME_BYTES} bytes, with no space or control character"
            )));
        }
        let seen = start.commit.map(|view| &view.snapshot);
        let (name, origin) = (name.to_owned(), start.branch.to_owned());
        let source = start.commit.map(View::source);
        self.perform(seen, Action::Name { kind, name, origin, source }).await
    }

    /// Deletes a branch or a tag. Commits that only it reached are kept for the grace period.
    pub async fn delete_ref(&self, kind: RefKind, name: &str) -> Result<Snapshot> {
        if (kind, name) == (RefKind::Branch, DEFAULT_BRANCH) {
            return Err(Error::Invalid(format!("the branch {name:?} cannot be deleted")));
        }
        let snapshot = self.refresh().await?;
        let action = Action::Unname { kind, name: name.to_owned(), seen: snapshot.sequence() };
        self.perform(Some(&snapshot), action).await
    }

    /// Lands an action other than a commit, in the store that `seen` was read from.
    pub(crate) async fn perform(
        &self,
        seen: Option<&Snapshot>,
        action: Action,
    ) -> Result<Snapshot> {
        let store = seen.unwrap_or(&self.open().await?).head().store;
        match self.submit(store, action).await {
            Ok(landed) => Ok(landed.snapshot),
            Err(refusal) => Err(refusal.into_error()),
        }
    }
}
