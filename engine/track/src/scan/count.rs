//! Counts rows, from the manifest alone where that is enough.

use std::sync::Arc;

use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use hashlake_base::Result;
use hashlake_columns::{Estimate, Filter, Param};

use super::stream::groups;
use crate::read::Reader;
use crate::table::OpenTrack;

/// The groups of slices whose filter columns are being read at once.
const GROUPS_AT_ONCE: usize = 8;

/// How many live rows pass a SQL condition, if there is one.
pub async fn count(
    track: Option<Arc<OpenTrack>>,
    reader: Reader,
    condition: Option<(&str, &[Param])>,
) -> Result<u64> {
    let Some(track) = track else { return Ok(0) };
    let filter = condition.map(|(sql, params)| track.columns.filter(sql, params)).transpose()?;
    let (mut whole, mut unsure) = (Vec::new(), Vec::new());
    for (place, entry) in track.track.segments.iter().enumerate() {
        match filter.as_ref().map_or(Some(true), |filter| track.columns.decide(entry, filter)) {
            Some(true) => whole.push(live_rows(&track, &reader, place)),
            Some(false) => {}
            None => unsure.push(place),
        }
    }
    let (whole, matches) =
        futures::try_join!(try_join_all(whole), matches(&track, &reader, unsure, filter.as_ref()))?;
    Ok(whole.into_iter().sum::<u64>() + matches)
}

/// It opens the segment only if later writes may have hidden rows that its bitmap does not.
async fn live_rows(track: &OpenTrack, reader: &Reader, place: usize) -> Result<u64> {
    let entry = &track.track.segments[place];
    if track.track.unresolved(entry).next().is_none() {
        return Ok(entry.unhidden_rows().into());
    }
    let hidden = track.segment(reader, place).await?.all_hidden(reader).await?.len();
    Ok(u64::from(entry.rows).saturating_sub(hidden))
}

async fn matches(
    track: &OpenTrack,
    reader: &Reader,
    places: Vec<usize>,
    filter: Option<&Filter>,
) -> Result<u64> {
    let (table, reader) = (&track.table_of(reader, places, None).await?, &reader.uncached());
    let slices = table.slices();
    let estimates = table.estimates(reader, &slices, filter).await?;
    let possible =
        slices.into_iter().zip(estimates).filter(|it| it.1 != Estimate::None).map(|it| it.0);
    let mut counts = Vec::new();
    for slices in groups(possible.collect()) {
        counts.push(async move {
            let matches = table.matches(reader, &slices, filter).await?;
            Ok(matches.iter().map(|rows| rows.count_set_bits() as u64).sum::<u64>())
        });
    }
    let counts = stream::iter(counts).buffer_unordered(GROUPS_AT_ONCE);
    counts.try_fold(0, |all, count| std::future::ready(Ok(all + count))).await
}
