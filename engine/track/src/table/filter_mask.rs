//! Bitmaps of the rows that pass a filter, evaluated a slice at a time and cached for later
//! queries.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, OnceLock};

use arrow_buffer::{BooleanBuffer, BooleanBufferBuilder};
use futures::future::try_join_all;
use hashlake_base::{Result, lock};
use hashlake_columns::Filter;
use tracing::{Instrument, debug_span};

use super::{RowGroupRef, Slice, Table};
use crate::read::Reader;

/// How many filters a table remembers. Each takes at most a bit a row.
const REMEMBERED: usize = 16;

/// The masks of a table's recent filters, the latest first.
#[derive(Default)]
pub(super) struct FilterMasks(Mutex<VecDeque<Arc<FilterMask>>>);

/// The live rows of a table that pass a filter. A slice has none until it has been
/// [evaluated](Self::evaluate).
pub(crate) struct FilterMask {
    filter: Filter,
    /// The slices of each segment.
    segments: Vec<Vec<SliceMask>>,
    /// The share of each segment that passes, by its zone maps.
    shares: OnceLock<Vec<f32>>,
}

struct SliceMask {
    slice: Slice,
    passing: OnceLock<BooleanBuffer>,
}

impl FilterMask {
    /// The table's cached mask for this filter, or a new one with nothing evaluated.
    pub fn of(table: &Table, filter: Filter) -> Arc<Self> {
        let mut known = lock(&table.filter_masks.0);
        let place = known.iter().position(|it| it.filter == filter);
        let mask = place.and_then(|place| known.remove(place)).unwrap_or_else(|| {
            let mut segments: Vec<_> = table.segments.iter().map(|_| Vec::new()).collect();
            for slice in table.slices() {
                segments[slice.segment].push(SliceMask { slice, passing: OnceLock::new() });
            }
            Arc::new(Self { filter, segments, shares: OnceLock::new() })
        });
        known.truncate(REMEMBERED - 1);
        known.push_front(mask.clone());
        mask
    }

    /// About what share of each segment passes. It reads only zone maps.
    pub async fn shares(&self, table: &Table, reader: &Reader) -> Result<&[f32]> {
        if let Some(shares) = self.shares.get() {
            return Ok(shares);
        }
        let slices = table.slices();
        let estimates: Vec<_> =
            slices.iter().map(|it| table.estimate(reader, it, &self.filter)).collect();
        let mut shares = vec![0.0; self.segments.len()];
        for (slice, estimate) in slices.iter().zip(try_join_all(estimates).await?) {
            let rows = table.segments[slice.segment].root.rows as f32;
            shares[slice.segment] += estimate.share() * slice.positions.len() as f32 / rows;
        }
        Ok(self.shares.get_or_init(|| shares))
    }

    /// Evaluates the filter, in one round trip, on each slice that `wanted` accepts and that has no
    /// bitmap yet.
    pub async fn evaluate(
        &self,
        table: &Table,
        reader: &Reader,
        wanted: impl Fn(&Slice) -> bool,
    ) -> Result<()> {
        let all = self.segments.iter().flatten();
        let new: Vec<_> =
            all.filter(|it| it.passing.get().is_none() && wanted(&it.slice)).collect();
        if new.is_empty() {
            return Ok(());
        }
        let slices: Vec<_> = new.iter().map(|it| it.slice.clone()).collect();
        let span = debug_span!("filter", slices = slices.len());
        let matches =
            Box::pin(table.matches(reader, &slices, Some(&self.filter))).instrument(span).await?;
        for (SliceMask { slice, passing }, matches) in new.into_iter().zip(matches) {
            let mut bits = BooleanBufferBuilder::new(slice.positions.len());
            bits.append_n(slice.positions.len(), false);
            matches.iter().for_each(|at| bits.set_bit((at - slice.positions.start) as usize, true));
            passing.get_or_init(|| bits.finish());
        }
        Ok(())
    }

    /// The bits of the slice that holds a position, and that position's place among them.
    fn find(&self, segment: usize, position: u32) -> Option<(&BooleanBuffer, usize)> {
        let slices = &self.segments[segment];
        let known = slices.get(slices.partition_point(|it| it.slice.positions.end <= position))?;
        Some((known.passing.get()?, (position - known.slice.positions.start) as usize))
    }

    pub fn contains(&self, segment: usize, position: u32) -> bool {
        self.find(segment, position).is_some_and(|(bits, at)| bits.value(at))
    }

    /// Which of a row group's rows pass, 64 to a word.
    pub fn words(&self, it: &RowGroupRef) -> impl Iterator<Item = u64> {
        let found = self.find(it.segment, it.row_group.first).map(|(bits, at)| {
            let rows = (it.row_group.rows as usize).min(bits.len() - at);
            let chunks = bits.inner().bit_chunks(at, rows);
            chunks.iter().chain([chunks.remainder_bits()])
        });
        found.into_iter().flatten()
    }

    /// How many of a row group's rows pass.
    pub fn count(&self, it: &RowGroupRef) -> u32 {
        self.words(it).map(u64::count_ones).sum()
    }
}
