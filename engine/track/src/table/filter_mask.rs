//! Bitmaps of the live rows that pass a filter, evaluated a slice at a time and kept for later
//! queries.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock};

use arrow_buffer::{BooleanBuffer, BooleanBufferBuilder};
use futures::future::try_join_all;
use hashlake_base::{Result, lock};
use hashlake_columns::{Estimate, Filter};
use tracing::{Instrument, debug_span};

use super::passing::{Passing, PassingSlice, without};
use super::{ListMatches, Slice, Table};
use crate::read::Reader;

/// How many filters a table or a segment remembers. Each takes at most a bit a row.
const REMEMBERED: usize = 16;

/// What has been worked out for some recent filters, the latest first.
pub(super) struct Remembered<T>(Mutex<VecDeque<(Filter, Arc<T>)>>);

/// The live rows of a table that pass a filter. A slice has none until it has been
/// [evaluated](Self::evaluate).
pub(crate) struct FilterMask {
    pub filter: Filter,
    pub segments: Vec<SegmentMask>,
}

/// One segment's part of a mask.
pub(crate) struct SegmentMask {
    pub(super) passing: Arc<Passing>,
    /// For each of those slices, the rows that are not shadowed either.
    pub(super) live: Vec<OnceLock<BooleanBuffer>>,
    /// The same as a bit for each position.
    flat: OnceLock<BooleanBuffer>,
    /// By the slot of a vector column, how those rows fall among its lists.
    pub(super) lists: Mutex<HashMap<usize, Arc<ListMatches>>>,
    /// About what share of the segment passes, by its zone maps.
    pub share: f32,
}

impl<T> Default for Remembered<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T> Remembered<T> {
    fn get(&self, filter: &Filter) -> Option<Arc<T>> {
        let mut known = lock(&self.0);
        let place = known.iter().position(|it| it.0 == *filter)?;
        let found = known.remove(place)?;
        known.push_front(found);
        Some(known[0].1.clone())
    }

    fn insert(&self, filter: &Filter, value: T) -> Arc<T> {
        let mut known = lock(&self.0);
        known.truncate(REMEMBERED - 1);
        known.push_front((filter.clone(), Arc::new(value)));
        known[0].1.clone()
    }
}

impl FilterMask {
    /// The table's mask for this filter. A new one has what its segments remember, and has
    /// consulted their zone maps.
    pub async fn of(table: &Table, reader: &Reader, filter: Filter) -> Result<Arc<Self>> {
        if let Some(known) = table.filter_masks.get(&filter) {
            return Ok(known);
        }
        let segments =
            (0..table.segments.len()).map(|at| SegmentMask::new(table, reader, &filter, at));
        let segments = Box::pin(try_join_all(segments.collect::<Vec<_>>())).await?;
        Ok(table.filter_masks.insert(&filter.clone(), Self { filter, segments }))
    }

    /// Evaluates the filter, in one round trip, on each slice that `wanted` accepts, by its segment
    /// and its positions, and that has no bitmap yet.
    pub async fn evaluate(
        &self,
        table: &Table,
        reader: &Reader,
        wanted: impl Fn(usize, &Range<u32>) -> bool,
    ) -> Result<()> {
        let mut new = Vec::new();
        for (segment, own) in self.segments.iter().enumerate() {
            let slices = own.passing.slices.iter().zip(&own.live);
            let slices = slices
                .filter(|(it, live)| live.get().is_none() && wanted(segment, &it.slice.positions));
            new.extend(slices.map(|(it, live)| (Slice { segment, ..it.slice.clone() }, it, live)));
        }
        if new.is_empty() {
            return Ok(());
        }
        let span = debug_span!("filter", slices = new.len());
        Box::pin(self.fill(table, reader, new)).instrument(span).await
    }

    async fn fill(
        &self,
        table: &Table,
        reader: &Reader,
        new: Vec<(Slice, &PassingSlice, &OnceLock<BooleanBuffer>)>,
    ) -> Result<()> {
        let unknown: Vec<_> = new.iter().filter(|it| it.1.rows.get().is_none()).collect();
        let (slices, estimates): (Vec<_>, Vec<_>) =
            unknown.iter().map(|it| (it.0.clone(), it.1.estimate)).unzip();
        let all: Vec<_> = new.iter().map(|it| it.0.clone()).collect();
        let (passing, shadowed) = futures::try_join!(
            table.passing(reader, &slices, &estimates, Some(&self.filter)),
            table.shadowed(reader, &all)
        )?;
        unknown.iter().zip(passing).for_each(|(it, rows)| _ = it.1.rows.set(rows));
        for (slice, passing, live) in &new {
            let rows = passing.rows.get().expect("it has been evaluated").clone();
            live.get_or_init(|| without(rows, slice, &shadowed[slice.segment]));
        }
        Ok(())
    }
}

impl SegmentMask {
    async fn new(table: &Table, reader: &Reader, filter: &Filter, at: usize) -> Result<Self> {
        let segment = &table.segments[at];
        let passing = match segment.filters.get(filter) {
            Some(known) => known,
            None => {
                let slices = table.slices_of(at);
                let estimates = table.estimates(reader, &slices, Some(filter)).await?;
                let possible =
                    slices.into_iter().zip(estimates).filter(|it| it.1 != Estimate::None);
                let slices = possible.map(|(slice, estimate)| PassingSlice {
                    slice,
                    estimate,
                    rows: OnceLock::new(),
                });
                segment
                    .filters
                    .insert(filter, Passing { slices: slices.collect(), lists: Mutex::default() })
            }
        };
        let rows =
            passing.slices.iter().map(|it| it.estimate.share() * it.slice.positions.len() as f32);
        Ok(Self {
            share: rows.sum::<f32>() / segment.root.rows.max(1) as f32,
            live: passing.slices.iter().map(|_| OnceLock::new()).collect(),
            flat: OnceLock::new(),
            lists: Mutex::default(),
            passing,
        })
    }

    /// The positions of each slice in which a row may pass.
    pub fn ranges(&self) -> impl ExactSizeIterator<Item = Range<u32>> {
        self.passing.slices.iter().map(|it| it.slice.positions.clone())
    }

    /// The bits of the slice that holds a position, and that position's place among them.
    fn find(&self, position: u32) -> Option<(&BooleanBuffer, usize)> {
        let slices = &self.passing.slices;
        let at = slices.partition_point(|it| it.slice.positions.end <= position);
        let within = position.checked_sub(slices.get(at)?.slice.positions.start)?;
        Some((self.live[at].get()?, within as usize))
    }

    pub fn contains(&self, position: u32) -> bool {
        self.find(position).is_some_and(|(bits, at)| bits.value(at))
    }

    /// Which of a row group's rows pass, 64 to a word.
    pub fn words(&self, positions: Range<u32>) -> impl Iterator<Item = u64> {
        let found = self.find(positions.start).map(|(bits, at)| {
            let chunks =
                bits.inner().bit_chunks(bits.offset() + at, positions.len().min(bits.len() - at));
            chunks.iter().chain([chunks.remainder_bits()])
        });
        found.into_iter().flatten()
    }

    /// How many of a row group's rows pass.
    pub fn count(&self, positions: Range<u32>) -> u32 {
        self.words(positions).map(u64::count_ones).sum()
    }

    /// A bit for each position up to the last that may pass. Every slice must have been evaluated.
    pub fn flat(&self) -> &BooleanBuffer {
        self.flat.get_or_init(|| {
            let mut bits =
                BooleanBufferBuilder::new(self.ranges().last().map_or(0, |it| it.end as usize));
            for (positions, live) in self.ranges().zip(&self.live) {
                bits.append_n(positions.start as usize - bits.len(), false);
                bits.append_buffer(live.get().expect("every slice has been evaluated"));
            }
            bits.finish()
        })
    }
}
