//! Deletion bitmaps. A reader checks each row against the ids that were written after its segment's
//! bitmap; *resolving* folds those ids into the bitmap.

use futures::future::try_join_all;
use hashlake_base::Result;
use hashlake_protocol::pack::Stored;
use hashlake_protocol::track::{Entry, Hidden, Track, TrackChange};
use roaring::RoaringBitmap;

use super::{amend, policy};
use crate::store::{Checkout, WriteContext};
use crate::table::Segment;

/// Resolves the segments whose readers have too many ids to check, as of the checkout's commit.
pub(super) async fn resolve(checkout: &Checkout, earlier: &WriteContext) -> Result<()> {
    let context = &checkout.write_context_after(earlier).await?;
    let Some(track) = &context.supported_track(&checkout.track).await? else {
        return Ok(());
    };
    let due = track.segments.iter().filter(|entry| policy::needs_resolving(track, entry));
    let changes: Vec<_> = due.map(|entry| resolved(context, track, entry)).collect();
    let changes = try_join_all(changes).await?;
    if changes.is_empty() { Ok(()) } else { amend(checkout, context, changes).await }
}

async fn resolved(context: &WriteContext, track: &Track, entry: &Entry) -> Result<TrackChange> {
    let reader = &context.reader;
    let segment = Segment::open(reader, track, entry).await?;
    let bitmap = segment.all_hidden(reader).await?.into_owned();
    let mut hidden = entry.hidden;
    if bitmap.len() > segment.hidden.len() {
        hidden = Some(store_hidden(context, bitmap).await?);
    }
    let segments = vec![Entry { hidden, resolved: track.ordinal, ..entry.clone() }];
    Ok(TrackChange::Edit {
        epoch: track.epoch,
        from: Box::new(entry.clone()),
        siblings: track.siblings(entry),
        indexes: Vec::new(),
        segments,
    })
}

/// Stores a deletion bitmap.
pub(super) async fn store_hidden(
    context: &WriteContext,
    mut bitmap: RoaringBitmap,
) -> Result<Hidden> {
    let mut bytes = Vec::new();
    bitmap.optimize();
    bitmap.serialize_into(&mut bytes).expect("a vector takes any write");
    let stored = Stored::plain(&bytes, context.uploads.stamp());
    context.uploads.put(&stored.key(), bytes.into()).await?;
    Ok(Hidden { stored, rows: bitmap.len() as u32 })
}
