//! Which rows of a slice pass a filter, and which of those are live.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock};

use arrow_buffer::{BooleanBuffer, BooleanBufferBuilder};
use futures::future::try_join_all;
use hashlake_base::Result;
use hashlake_columns::{Estimate, Filter};
use roaring::RoaringBitmap;

use super::{IdColumn, ListMatches, Slice, Table};
use crate::read::Reader;

/// The rows of one segment that pass a filter and are not in its bitmap. They stay the same from
/// commit to commit.
pub(super) struct Passing {
    /// The slices that the zone maps do not rule out.
    pub slices: Vec<PassingSlice>,
    /// By the slot of a vector column, how the rows fall among its lists.
    pub lists: Mutex<HashMap<usize, Arc<ListMatches>>>,
}

pub(super) struct PassingSlice {
    /// Its `segment` is that of whichever table first asked, so it must not be used.
    pub slice: Slice,
    pub estimate: Estimate,
    pub rows: OnceLock<BooleanBuffer>,
}

impl Table {
    /// For each slice, its live rows that pass the filter.
    pub(crate) async fn matches(
        &self,
        reader: &Reader,
        slices: &[Slice],
        filter: Option<&Filter>,
    ) -> Result<Vec<BooleanBuffer>> {
        let estimates = self.estimates(reader, slices, filter).await?;
        let possible = slices.iter().zip(&estimates).filter(|(_, it)| **it != Estimate::None);
        let possible: Vec<_> = possible.map(|(slice, _)| slice.clone()).collect();
        let (passing, shadowed) = futures::try_join!(
            self.passing(reader, slices, &estimates, filter),
            self.shadowed(reader, &possible)
        )?;
        let live = |(slice, rows): (&Slice, _)| without(rows, slice, &shadowed[slice.segment]);
        Ok(slices.iter().zip(passing).map(live).collect())
    }

    /// For each slice, its rows that pass the filter and are not in their segment's bitmap.
    pub(super) async fn passing(
        &self,
        reader: &Reader,
        slices: &[Slice],
        estimates: &[Estimate],
        filter: Option<&Filter>,
    ) -> Result<Vec<BooleanBuffer>> {
        let unsure = slices.iter().zip(estimates).filter(|(_, it)| matches!(it, Estimate::Some(_)));
        let unsure: Vec<_> = unsure.map(|(slice, _)| slice.clone()).collect();
        let mut batches = Vec::new().into_iter();
        if let Some(filter) = filter.filter(|_| !unsure.is_empty()) {
            let columns = self.columns.select(filter.columns(), false)?;
            batches = Box::pin(self.read_slices(reader, &unsure, &columns)).await?.into_iter();
        }
        let rows = |(slice, estimate): (&Slice, &Estimate)| {
            let rows = match (estimate, filter) {
                (Estimate::None, _) => return Ok(BooleanBuffer::new_unset(slice.positions.len())),
                (Estimate::Some(_), Some(filter)) => {
                    filter.evaluate(&batches.next().expect("it was read"))?
                }
                _ => BooleanBuffer::new_set(slice.positions.len()),
            };
            Ok(without(rows, slice, &self.segments[slice.segment].hidden))
        };
        slices.iter().zip(estimates).map(rows).collect()
    }

    /// For each segment, the positions of rows that unresolved ids hide: at least all of those in
    /// these slices.
    pub(super) async fn shadowed(
        &self,
        reader: &Reader,
        slices: &[Slice],
    ) -> Result<Vec<RoaringBitmap>> {
        let (mut by_index, mut by_stripe) = (Vec::new(), Vec::new());
        for slices in slices.chunk_by(|a, b| a.segment == b.segment) {
            let (at, segment) = (slices[0].segment, &self.segments[slices[0].segment]);
            if segment.unresolved.is_empty() {
            } else if segment.prefers_id_index(reader) {
                by_index.push(async move { segment.shadowed(reader).await.map(|it| (at, it)) });
            } else {
                by_stripe.extend_from_slice(slices);
            }
        }
        let ids = async {
            if by_stripe.is_empty() {
                return Ok(Vec::new());
            }
            let only_id = self.columns.select(&[] as &[&str], true)?;
            Box::pin(self.read_slices(reader, &by_stripe, &only_id)).await
        };
        let (found, ids) = futures::try_join!(try_join_all(by_index), ids)?;
        let mut shadowed = vec![RoaringBitmap::new(); self.segments.len()];
        found.into_iter().for_each(|(at, positions)| shadowed[at] = positions);
        for (slice, batch) in by_stripe.iter().zip(ids) {
            let (ids, unresolved) =
                (IdColumn::new(batch.column(0))?, &self.segments[slice.segment].unresolved);
            let rows = slice.positions.clone().zip(ids.iter());
            let hidden = rows.filter(|(_, id)| unresolved.iter().any(|later| later.contains(*id)));
            shadowed[slice.segment].extend(hidden.map(|(position, _)| position));
        }
        Ok(shadowed)
    }
}

/// Some rows of a slice, less those at these positions. If none is there, they are not copied.
pub(super) fn without(
    rows: BooleanBuffer,
    slice: &Slice,
    positions: &RoaringBitmap,
) -> BooleanBuffer {
    if positions.range_cardinality(slice.positions.clone()) == 0 {
        return rows;
    }
    let mut kept = BooleanBufferBuilder::new(rows.len());
    kept.append_buffer(&rows);
    for position in positions.range(slice.positions.clone()) {
        kept.set_bit((position - slice.positions.start) as usize, false);
    }
    kept.finish()
}
