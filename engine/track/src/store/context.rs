//! The state that a write starts from, and how it moves on when other writers commit first.

use std::sync::Arc;

use hashlake_base::{Error, ErrorKind, Result};
use hashlake_protocol::pack::Stored;
use hashlake_protocol::track::Track;
use hashlake_timeline::{Change, Prepared, Snapshot, Timeline, Uploads};
use tracing::{Instrument, debug_span};

use super::{Checkout, OpenCommit, Shared};
use crate::read::Reader;

/// The commit that a write is worked out from, and its connection to the store. Clones are cheap.
#[derive(Clone)]
pub struct WriteContext {
    /// The open store.
    pub shared: Arc<Shared>,
    /// The commit.
    pub state: Arc<OpenCommit>,
    /// Reads that commit. Its cost is that of the whole write.
    pub reader: Reader,
    /// Commits, and adds to the same cost.
    pub timeline: Timeline,
    /// The write's uploads. They stay tied to the store and the branch that it began on.
    pub uploads: Uploads,
}

impl WriteContext {
    /// The same context with an [uncached](Reader::uncached) reader.
    pub fn uncached(&self) -> Self {
        Self { reader: self.reader.uncached(), ..self.clone() }
    }

    /// A track of its commit, if there is one. It is an error if this release cannot read it.
    pub async fn supported_track(&self, name: &str) -> Result<Option<Arc<Track>>> {
        self.state.supported_track(&self.reader, name).await
    }

    /// A track of its commit, or `None` in a store that has none yet.
    pub async fn track(&self, name: &str) -> Result<Option<Arc<Track>>> {
        self.state.track(&self.reader, name).await
    }

    /// Whether garbage collection is sure to have kept these objects, which the commit refers to or
    /// which were uploaded since.
    pub(crate) async fn is_kept(&self, objects: &[Stored]) -> Result<bool> {
        let snapshot = &self.state.view.snapshot;
        let is_new = objects.iter().all(|it| it.stamp >= snapshot.stamp());
        Ok(is_new || !Box::pin(self.timeline.expired(snapshot)).await?)
    }
}

impl Checkout {
    /// Starts a write on top of the commit that this checkout reads.
    pub async fn write_context(&self) -> Result<WriteContext> {
        self.context_through(self.shared.metered()).await
    }

    /// Starts work that follows from an earlier write, and adds to its cost.
    pub async fn write_context_after(&self, earlier: &WriteContext) -> Result<WriteContext> {
        self.context_through(earlier.timeline.clone()).await
    }

    /// Refuses a checkout that is fixed on a revision.
    pub fn check_writable(&self) -> Result<()> {
        let fixed = |revision| Error::invalid(format!("a handle fixed at {revision} cannot write"));
        self.revision().map(fixed).map_or(Ok(()), Err)
    }

    /// Moves this checkout, and a write that is under way on it, to `snapshot`.
    pub async fn catch_up(&self, context: &mut WriteContext, snapshot: Snapshot) -> Result<()> {
        self.advance(snapshot);
        context.state = self.state().await?;
        context.reader =
            self.shared.reader_through(context.timeline.clone(), &context.state.view.snapshot);
        Ok(())
    }

    /// Refreshes after an error that a stale snapshot could cause, so that the caller's next
    /// attempt starts from the latest commit.
    pub async fn refresh_if_refused<T>(&self, outcome: Result<T>) -> Result<T> {
        use ErrorKind::{Conflict, Expired, InvalidInput, NotFound, Unsupported};
        if let Err(InvalidInput | NotFound | Conflict | Expired | Unsupported) =
            outcome.as_ref().map_err(Error::kind)
            && let Err(error) = self.refresh().await
        {
            tracing::debug!("cannot refresh after a refusal: {error}");
        }
        outcome
    }

    /// Commits changes that alter no data, as an amendment of the branch's tip, and moves to it.
    pub async fn amend(&self, context: &WriteContext, changes: Vec<Change>) -> Result<()> {
        let prepared = Prepared::new(changes).uploads(context.uploads.clone()).upkeep();
        let commit = context.timeline.commit(self.branch(), prepared);
        self.advance(commit.instrument(debug_span!("commit")).await?.snapshot);
        Ok(())
    }

    async fn context_through(&self, timeline: Timeline) -> Result<WriteContext> {
        self.check_writable()?;
        let state = match self.state().await {
            // The branch was gone in this snapshot, and may have been created again since.
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Expired) => {
                Box::pin(self.refresh()).await?;
                self.state().await?
            }
            state => state?,
        };
        let reader = self.shared.reader_through(timeline.clone(), &state.view.snapshot);
        // If only other branches have moved, the commit came from an older snapshot but is still
        // the tip. Uploads then take the latest snapshot's stamp, which gc will pass later.
        let latest = self.snapshot();
        let is_tip = latest.branch(self.branch()) == Some(state.view.commit.link());
        let uploads = timeline
            .uploads(if is_tip { &latest } else { &state.view.snapshot }, self.branch())
            .retain(reader.budget().bytes() / 8);
        Ok(WriteContext { shared: self.shared.clone(), state, reader, timeline, uploads })
    }
}
