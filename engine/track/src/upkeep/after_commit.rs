//! The upkeep that a writer does after its own commit.

use futures::future::join_all;
use hashlake_base::Result;
use hashlake_protocol::track::{Entry, Track};
use hashlake_timeline::Committed;

use super::{amend, bitmaps, merge, policy};
use crate::store::{Checkout, WriteContext};
use crate::write::WHOLE_BYTES;

/// The most bytes that a writer merges without being asked to.
const MAX_MERGE_BYTES: u64 = 1 << 30;
/// About one commit in this many also does upkeep that was left to another writer, who may have
/// died.
const THOROUGH_EVERY: u64 = 32;

/// Reads the segment roots that the merge after a commit will probably need. Run beside the commit,
/// it saves that merge a round trip.
pub async fn prefetch_merge_inputs(context: &WriteContext, tracks: &[&str]) {
    let mut roots = Vec::new();
    for &name in tracks.iter().filter(|_| !context.shared.settings.no_upkeep) {
        let Ok(Some(track)) = context.supported_track(name).await else { continue };
        let Some(last) = track.segments.last() else { continue };
        let small = Entry { span: (u64::MAX, u64::MAX), bytes: 0, ..last.clone() };
        let expected: Vec<Entry> = track.segments.iter().cloned().chain([small]).collect();
        let run = policy::due(&expected, 1, merge_limit(context), false).unwrap_or_default();
        let inputs = &expected[run.start..run.end.saturating_sub(1)];
        if inputs.iter().any(|entry| entry.stored.packs > 0) {
            roots.extend(inputs.iter().map(|entry| entry.stored));
        }
    }
    join_all(roots.iter().map(|root| context.reader.bundle(root))).await;
}

/// Merges the segments and resolves the bitmaps that a commit has made due. The checkout must have
/// moved to that commit, which was made from `before` and gave its track `fresh` segments.
pub async fn after_commit(
    checkout: &Checkout,
    before: &WriteContext,
    committed: &Committed,
    fresh: usize,
) -> Result<()> {
    let known = before.supported_track(&checkout.track).await?;
    let known = known.as_deref();
    let context = checkout.write_context_after(before).await?;
    let Some(track) = &context.supported_track(&checkout.track).await? else {
        return Ok(());
    };
    let is_unindexed = |it: &Track| {
        it.shape.keywords != track.shape.keywords
            && it.segments.iter().any(|it| it.stored.packs > 0)
    };
    if known.is_some_and(is_unindexed) {
        tracing::warn!(
            "keyword search reads the earlier rows' text whole until the track is compacted"
        );
    }
    // In a group commit, only the writer that swapped the head goes on to small merges. Any writer
    // merges after a large write of its own, or when merges are overdue.
    let is_large = before.reader.cost().bytes_written > WHOLE_BYTES as u64;
    let thorough = context.timeline.env().random().is_multiple_of(THOROUGH_EVERY);
    let is_newest =
        track.segments.last().is_some_and(|it| it.base.sequence == committed.commit.number());
    let takes_over = (is_newest || thorough) && policy::is_overdue(&track.segments);
    if context.shared.settings.no_upkeep || !(committed.swapped || is_large || takes_over) {
        return Ok(());
    }
    let since = known.filter(|it| it.epoch == track.epoch).map_or(0, |it| it.ordinal);
    let added = track.segments.iter().filter(|entry| entry.span.0 > since).count();
    let fresh = if is_large { fresh } else { added.max(fresh) };
    if let Some(run) = policy::due(&track.segments, fresh, merge_limit(&context), thorough) {
        let change = Box::pin(merge(&context, track, run)).await?;
        amend(checkout, &context, vec![change]).await?;
    }
    Box::pin(bitmaps::resolve(checkout, before)).await
}

fn merge_limit(context: &WriteContext) -> u64 {
    MAX_MERGE_BYTES.min(2 * context.reader.budget().bytes() as u64)
}
