//! Upkeep after a commit: merging the segments and layers that are now due for it.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashlake_timeline::Committed;
use hashlake_track::store::{Checkout, WriteContext};
use hashlake_track::upkeep::{self, is_superseded};
use tracing::{Instrument, debug_span};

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
    for (name, fresh) in fresh {
        let checkout = checkout.on_track(&name);
        let merging = upkeep::after_commit(&checkout, before, committed, fresh);
        let merged = merging.instrument(debug_span!("upkeep", track = &*name)).await;
        log_failure("segments", merged);
    }
    for name in memories {
        let merged = Box::pin(layers::after_commit(checkout, before, committed, name))
            .instrument(debug_span!("upkeep", memory = name))
            .await;
        log_failure(&format!("layers of {name:?}"), merged);
    }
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
