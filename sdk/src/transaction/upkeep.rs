//! Upkeep after a commit: merging the segments and layers that are now due for it.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::{FutureExt, StreamExt, stream};
use hashlake_timeline::Committed;
use hashlake_track::store::{Checkout, WriteContext};
use hashlake_track::upkeep::{self, is_superseded};
use tracing::{Instrument, debug_span};

use super::{TRACKS_AT_ONCE, is_small};
use crate::{Result, layers};

/// Moves a checkout to a commit, and does its upkeep. `fresh` counts the segments that the commit
/// gave each track. A failure is only logged, since the commit stands.
pub(crate) async fn run_upkeep(
    checkout: &Checkout,
    before: &WriteContext,
    committed: &Committed,
    fresh: BTreeMap<Arc<str>, usize>,
    memories: Vec<&str>,
) {
    checkout.advance(committed.snapshot.clone());
    if committed.repeated {
        return;
    }
    // The amendments of small tracks share group commits. Large ones take turns.
    let (is_alone, large) = (fresh.len() == 1, &futures::lock::Mutex::new(()));
    let of_track = |(name, fresh): (Arc<str>, usize)| async move {
        let checkout = checkout.on_track(&name);
        let merging = async {
            let waits = !is_alone && is_large(&checkout, before).await?;
            let _turn = if waits { Some(large.lock().await) } else { None };
            upkeep::after_commit(&checkout, before, committed, fresh).await
        };
        log_failure("segments", merging.instrument(debug_span!("upkeep", track = &*name)).await);
    };
    stream::iter(fresh).for_each_concurrent(TRACKS_AT_ONCE, of_track).boxed().await;
    for name in memories {
        let merged = Box::pin(layers::after_commit(checkout, before, committed, name))
            .instrument(debug_span!("upkeep", memory = name))
            .await;
        log_failure(&format!("layers of {name:?}"), merged);
    }
}

async fn is_large(checkout: &Checkout, before: &WriteContext) -> Result<bool> {
    let context = checkout.write_context_after(before).await?;
    let track = context.supported_track(&checkout.track).await?;
    Ok(!is_small(&context, track.iter().flat_map(|it| &it.segments).map(|it| it.bytes).sum()))
}

fn log_failure(what: &str, outcome: Result<()>) {
    match outcome {
        Err(error) if is_superseded(&error) => tracing::debug!("upkeep was superseded: {error}"),
        Err(error) => {
            tracing::warn!("the commit landed, but merging {what} after it failed: {error}")
        }
        Ok(()) => {}
    }
}
