//! Deletion bitmaps. A reader checks each row against the ids that were written after its segment's
//! bitmap; *resolving* folds those ids into the bitmap, and frees what then holds only hidden rows.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::try_join_all;
use hashlake_base::Result;
use hashlake_protocol::pack::Stored;
use hashlake_protocol::track::{Entry, Hidden, TrackChange};
use roaring::RoaringBitmap;

use super::{amend, policy};
use crate::read::Reader;
use crate::store::{Checkout, WriteContext};
use crate::table::{OpenTrack, ROW_GROUPS, Segment};

/// Resolves the segments whose readers have too many ids to check, as of the checkout's commit.
pub(super) async fn resolve(checkout: &Checkout, earlier: &WriteContext) -> Result<()> {
    let context = &checkout.write_context_after(earlier).await?;
    let Some(track) = &context.supported_track(&checkout.track).await? else {
        return Ok(());
    };
    let due = track
        .segments
        .iter()
        .enumerate()
        .filter(|(_, entry)| policy::needs_resolving(track, entry));
    let due: Vec<_> = due.map(|(place, _)| place).collect();
    if due.is_empty() {
        return Ok(());
    }
    let open = OpenTrack::new(Arc::clone(track))?;
    let changes: Vec<_> = due.into_iter().map(|place| resolved(context, &open, place)).collect();
    amend(checkout, context, try_join_all(changes).await?).await
}

async fn resolved(context: &WriteContext, open: &OpenTrack, place: usize) -> Result<TrackChange> {
    let (reader, track) = (&context.reader, open.track());
    let (segment, entry) = (open.segment(reader, place).await?, &track.segments[place]);
    let bitmap = segment.all_hidden(reader).await?.into_owned();
    let mut segments = vec![Entry { resolved: track.ordinal, ..entry.clone() }];
    if bitmap.len() == u64::from(entry.rows) && entry.tombstones == 0 {
        // Later writes have all its ids, so they also hide whatever it did.
        segments.clear();
    } else if bitmap.len() > segment.hidden.len() {
        if segment.is_keyed() {
            (segments[0].freed, segments[0].freed_bytes) =
                dead_packs(reader, &segment, &bitmap).await?;
        }
        segments[0].hidden = Some(store_hidden(context, bitmap).await?);
    }
    Ok(TrackChange::Edit {
        epoch: track.epoch,
        from: Box::new(entry.clone()),
        siblings: track.siblings(entry),
        indexes: Vec::new(),
        segments,
    })
}

/// The numbers of a segment's packs of rows that hold only hidden ones, and their size.
async fn dead_packs(
    reader: &Reader,
    segment: &Segment,
    hidden: &RoaringBitmap,
) -> Result<(Vec<u32>, u64)> {
    let directory = &segment.directories[ROW_GROUPS];
    segment.read_directory(reader, ROW_GROUPS, directory.all_pages().collect()).await?;
    let mut packs = BTreeMap::new();
    for row_group in directory.all(0).map(|it| it.row_group).filter(|it| it.pages.pack > 0) {
        let (is_dead, bytes) = packs.entry(row_group.pages.pack).or_insert((true, 0));
        *is_dead &= hidden.contains_range(row_group.positions());
        *bytes += u64::from(row_group.bytes);
    }
    packs.retain(|_, (is_dead, _)| *is_dead);
    Ok((packs.keys().copied().collect(), packs.values().map(|it| it.1).sum()))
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
