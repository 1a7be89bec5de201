//! The state that a write starts from, and how it moves on from there.

use std::sync::Arc;

use hashlake_timeline::{Snapshot, Timeline, Uploads};

use crate::read::Reader;
use crate::store::State;
use crate::{Error, ErrorKind, Result, Store};

/// The commit that a write is worked out from, and its way to the store.
#[derive(Clone)]
pub(crate) struct Context {
    pub state: Arc<State>,
    pub reader: Reader,
    pub timeline: Timeline,
    /// They stay tied to the store and the branch that the write began on.
    pub uploads: Uploads,
}

impl Store {
    /// Readies a write on top of the commit that this handle reads.
    pub(crate) async fn write_context(&self) -> Result<Context> {
        self.context_counted_by(None).await
    }

    /// The same for work that follows from an earlier write, and adds to its cost.
    pub(crate) async fn write_context_after(&self, earlier: &Context) -> Result<Context> {
        self.context_counted_by(Some(&earlier.reader)).await
    }

    pub(crate) fn check_writable(&self) -> Result<()> {
        let fixed = |revision| Error::invalid(format!("a handle fixed at {revision} cannot write"));
        self.revision().map(fixed).map_or(Ok(()), Err)
    }

    /// Moves this handle, and a write that is under way on it, on to `snapshot`.
    pub(crate) async fn catch_up(&self, context: &mut Context, snapshot: Snapshot) -> Result<()> {
        self.advance(snapshot);
        context.state = self.state().await?;
        context.reader = context.reader.on(&context.state.view.snapshot);
        Ok(())
    }

    /// A refusal may come of an old snapshot, so the next call starts from the latest.
    pub(crate) async fn refresh_if_refused<T>(&self, outcome: Result<T>) -> Result<T> {
        use ErrorKind::{Conflict, Expired, InvalidInput, NotFound, Unsupported};
        if let Err(InvalidInput | NotFound | Conflict | Expired | Unsupported) =
            outcome.as_ref().map_err(Error::kind)
            && let Err(error) = self.refresh().await
        {
            tracing::debug!("cannot refresh after a refusal: {error}");
        }
        outcome
    }

    async fn context_counted_by(&self, reader: Option<&Reader>) -> Result<Context> {
        self.check_writable()?;
        let state = match self.state().await {
            // The branch was gone when this handle last looked, and may have been made again.
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Expired) => {
                Box::pin(self.refresh()).await?;
                self.state().await?
            }
            state => state?,
        };
        let snapshot = &state.view.snapshot;
        let reader =
            reader.map_or_else(|| Reader::new(&self.shared, snapshot), |it| it.on(snapshot));
        let timeline = self.shared.timeline.through(reader.connector().clone());
        // The state may be older, if only other branches have moved since, but it is still the tip.
        let latest = self.snapshot();
        let is_tip = latest.branch(self.branch_name()) == Some(state.view.commit.link());
        let uploads = timeline
            .uploads(if is_tip { &latest } else { &state.view.snapshot }, self.branch_name())
            .retain(self.shared.budget.bytes() / 8);
        Ok(Context { state, reader, timeline, uploads })
    }
}
