//! Which rows pass a filter, found out a slice at a time and remembered for the next query.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, OnceLock};

use arrow_buffer::{BooleanBuffer, BooleanBufferBuilder};
use futures::future::try_join_all;
use hashlake_columns::Filter;

use crate::Result;
use crate::read::Reader;
use crate::store::lock;
use crate::table::{RowGroupRef, Slice, Table};

/// How many filters a table remembers. Each takes at most a bit a row.
const REMEMBERED: usize = 16;

/// The filters that a table has met, the latest first.
#[derive(Default)]
pub(crate) struct Filters(Mutex<VecDeque<Arc<Allowed>>>);

/// The live rows of a table that pass a filter. None of a slice do until it has been learned.
pub(super) struct Allowed {
    filter: Filter,
    /// The slices of each segment.
    segments: Vec<Vec<Known>>,
    /// The share of each segment that passes, by its summaries.
    shares: OnceLock<Vec<f32>>,
}

struct Known {
    slice: Slice,
    passing: OnceLock<BooleanBuffer>,
}

impl Allowed {
    /// What the table knows of this filter so far.
    pub fn of(table: &Table, filter: Filter) -> Arc<Self> {
        let mut known = lock(&table.filters.0);
        let place = known.iter().position(|it| it.filter == filter);
        let allowed = place.and_then(|place| known.remove(place)).unwrap_or_else(|| {
            let mut segments: Vec<_> = table.segments.iter().map(|_| Vec::new()).collect();
            for slice in table.slices() {
                segments[slice.segment].push(Known { slice, passing: OnceLock::new() });
            }
            Arc::new(Self { filter, segments, shares: OnceLock::new() })
        });
        known.truncate(REMEMBERED - 1);
        known.push_front(allowed.clone());
        allowed
    }

    /// About what share of each segment passes. It reads only summaries.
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

    /// Runs the filter, in one round trip, on the slices that `wanted` accepts and that are new.
    pub async fn learn(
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
        let matches = Box::pin(table.matches(reader, &slices, Some(&self.filter))).await?;
        for (Known { slice, passing }, matches) in new.into_iter().zip(matches) {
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
