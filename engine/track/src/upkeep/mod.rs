//! Keeps reads cheap, as compaction does in any LSM tree: writers merge segments and update
//! deletion bitmaps after their commits, and `compact` and `reindex` rewrite a whole track on
//! request.
//!
//! Upkeep changes no row. It commits as an amendment of the branch's tip, whatever has been written
//! meanwhile, and is dropped only if another writer has done the same work first.

mod after_commit;
mod bitmaps;
mod compact;
mod merge;
mod policy;
mod reindex;
mod step;

pub use after_commit::{after_commit, prefetch_merge_inputs};
pub use compact::{Compacted, compact};
use hashlake_base::{Error, ErrorKind, Result};
use hashlake_protocol::track::TrackChange;
use hashlake_timeline::Change;
pub(crate) use merge::Merger;
use merge::merge;
pub use reindex::{Reindex, Reindexed, reindex};

use crate::store::{Checkout, WriteContext};

/// Whether upkeep failed only because another writer or garbage collection made it obsolete.
pub fn is_superseded(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Conflict | ErrorKind::Expired)
}

/// Runs upkeep on the latest commit, and again from the start whenever it is superseded. That
/// recurs only on a track so small that its writers rewrite it whole; this then takes a turn, which
/// makes them wait.
pub async fn retry<T, F: Future<Output = Result<T>>>(
    checkout: &Checkout,
    upkeep: impl Fn(WriteContext) -> F,
) -> Result<T> {
    checkout.refresh().await?;
    let mut attempts = checkout.shared.timeline.attempts(checkout.branch());
    let outcome = async {
        loop {
            match Box::pin(upkeep(checkout.write_context().await?)).await {
                Err(error) if is_superseded(&error) => {
                    checkout.advance(attempts.again().await?.ok_or(error)?)
                }
                outcome => return outcome,
            }
        }
    };
    let outcome = Box::pin(outcome).await;
    Box::pin(attempts.end()).await;
    outcome
}

/// Commits a rewrite of the whole track, and then updates its bitmaps for what was written
/// meanwhile.
pub(crate) async fn commit_rewrite(
    checkout: &Checkout,
    context: &WriteContext,
    changes: Vec<TrackChange>,
) -> Result<()> {
    amend(checkout, context, changes).await?;
    if let Err(error) = Box::pin(bitmaps::resolve(checkout, context)).await {
        tracing::debug!("the rewrite is committed; a later write will update its bitmaps: {error}");
    }
    Ok(())
}

/// Commits changes that leave the rows of the checkout's track as they are.
async fn amend(
    checkout: &Checkout,
    context: &WriteContext,
    changes: Vec<TrackChange>,
) -> Result<()> {
    let of_track = |change| Change::Track { name: checkout.track.to_string(), change };
    checkout.amend(context, changes.into_iter().map(of_track).collect()).await
}
