//! Compaction: a whole track rewritten as one segment.

use hashlake_base::Result;
use hashlake_protocol::Cost;
use hashlake_protocol::track::{Entry, Track, TrackChange};

use super::{commit_rewrite, merge, retry};
use crate::store::{Checkout, WriteContext};

/// What `Store::compact` did.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Compacted {
    /// The track's segments before.
    pub segments_before: usize,
    /// The segments that took their place: one, unless the memory budget is too small for that.
    pub segments_after: usize,
    /// The size of the old segments, which `gc` frees once no kept commit needs them.
    pub bytes_before: u64,
    /// The size of the new ones.
    pub bytes_after: u64,
    /// What it asked of the store.
    pub cost: Cost,
}

/// Rewrites a checkout's track without its hidden rows and in the order of its key, unless it is already like that.
pub async fn compact(checkout: &Checkout) -> Result<Compacted> {
    retry(checkout, |context| async move {
        let Some(track) = &context.track(&checkout.track).await? else {
            return Ok(Compacted::default());
        };
        let sizes =
            |segments: &[Entry]| (segments.len(), segments.iter().map(|it| it.kept_bytes()).sum());
        let (before, mut after) = (sizes(&track.segments), sizes(&track.segments));
        let order = track.shape.order_ids();
        let is_compact = |it: &Entry| {
            it.span == track.segments[0].span
                && it.tombstones == 0
                && it.hidden.is_none()
                && it.order == order
        };
        if !track.segments.iter().all(is_compact)
            || lacks_keywords(checkout, &context, track).await?
        {
            let change = merge(&context, track, 0..before.0).await?;
            if let TrackChange::Merge { segments, .. } = &change {
                after = sizes(segments);
            }
            commit_rewrite(checkout, &context, vec![change]).await?;
        }
        let ((segments_before, bytes_before), (segments_after, bytes_after)) = (before, after);
        let cost = context.reader.cost();
        Ok(Compacted { segments_before, segments_after, bytes_before, bytes_after, cost })
    })
    .await
}

/// Whether some rows were written before the track had its keyword column.
async fn lacks_keywords(
    checkout: &Checkout,
    context: &WriteContext,
    track: &Track,
) -> Result<bool> {
    let Some(column) = &track.shape.keywords else { return Ok(false) };
    let Some(open) = context.state.open(&context.reader, &checkout.track).await? else {
        return Ok(false);
    };
    Ok(open.table(&context.reader).await?.segments.iter().any(|it| it.lacks_keywords(column)))
}
