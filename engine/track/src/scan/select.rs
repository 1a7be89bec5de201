//! Finds the first rows of a table in some order, reading only the stripes whose bounds allow them
//! to hold one.

use std::sync::Arc;

use futures::future::try_join_all;
use hashlake_base::Result;
use hashlake_columns::{Estimate, Filter};
use roaring::RoaringBitmap;

use super::Order;
use crate::Work;
use crate::read::Reader;
use crate::table::{RowAddress, Slice, Table};

/// The most rows whose columns are read in one round trip.
const ROUND_ROWS: usize = 1 << 19;

/// A row and its sort key, which ends with its place in the track so that no two rows tie.
pub(super) type Keyed = (Box<[u8]>, RowAddress);

/// Some of a table's rows, in an order.
pub(super) struct Selection {
    pub table: Arc<Table>,
    pub filter: Option<Filter>,
    pub order: Order,
    /// For each segment, the only positions to consider.
    pub within: Option<Arc<[RoaringBitmap]>>,
}

/// A slice that may hold some of the rows.
struct Candidate {
    slice: Slice,
    /// About how many.
    rows: f32,
    /// None of their keys is below `first` or above `last`.
    first: Vec<u8>,
    last: Vec<u8>,
}

/// The least keys seen so far above a given one.
struct Least {
    count: usize,
    after: Option<Box<[u8]>>,
    rows: Vec<Keyed>,
    /// The greatest of them, once there are `count`.
    ceiling: Option<Box<[u8]>>,
}

impl Selection {
    /// The first `count` rows whose keys are above `after`, in order.
    pub async fn next(
        &self,
        reader: &Reader,
        after: Option<Box<[u8]>>,
        count: usize,
    ) -> Result<Vec<Keyed>> {
        let mut candidates = self.candidates(reader).await?;
        candidates.retain(|it| after.as_deref().is_none_or(|after| after < &it.last[..]));
        candidates.sort_unstable_by(|a, b| a.first.cmp(&b.first));
        let (mut least, mut rest) =
            (Least { count, after, rows: Vec::new(), ceiling: None }, &candidates[..]);
        let (projection, mut wanted) = (self.order.projection(&self.table.columns)?, count as f32);
        loop {
            rest = &rest[..rest.partition_point(|it| least.admits(&it.first))];
            let round = rest.split_off(..round_of(rest, wanted)).unwrap_or_default();
            if round.is_empty() {
                least.rows.sort_unstable();
                return Ok(least.rows);
            }
            let mut slices: Vec<_> = round.iter().map(|it| it.slice.clone()).collect();
            slices.sort_unstable_by_key(|it| (it.segment, it.positions.start));
            let (matches, batches) = futures::try_join!(
                self.table.matches(reader, &slices, self.filter.as_ref()),
                self.table.read_slices(reader, &slices, &projection),
            )?;
            let work = Work(slices.iter().map(|it| 64 * it.positions.len()).sum());
            let (table, order, within) =
                (self.table.clone(), self.order.clone(), self.within.clone());
            let offer = move || {
                for ((slice, matches), batch) in slices.iter().zip(matches).zip(batches) {
                    let position = |row: usize| slice.positions.start + row as u32;
                    let is_within = |row: &usize| {
                        within.as_ref().is_none_or(|it| it[slice.segment].contains(position(*row)))
                    };
                    order.keys(&batch, matches.set_indices().filter(is_within), |row, key| {
                        end_key(key, table.segments[slice.segment].place, position(row));
                        least.offer(key, (slice.segment, position(row)));
                    })?;
                }
                least.cut();
                Ok(least)
            };
            least = reader.cpu().run(work, offer).await?;
            wanted = 4.0 * wanted.max(round.iter().map(|it| it.rows).sum());
        }
    }

    async fn candidates(&self, reader: &Reader) -> Result<Vec<Candidate>> {
        let (table, slices) = (&self.table, self.table.slices());
        let mut statistics = Vec::new();
        for segment in &table.segments {
            statistics.push(table.statistics(reader, segment, self.order.bounded_by()));
        }
        let (estimates, statistics) = futures::try_join!(
            table.estimates(reader, &slices, self.filter.as_ref()),
            try_join_all(statistics)
        )?;
        let candidate = |(slice, estimate): (Slice, Estimate)| {
            let (segment, positions) = (&table.segments[slice.segment], slice.positions.clone());
            let rows = match &self.within {
                Some(within) => within[slice.segment].range_cardinality(positions.clone()),
                None => {
                    positions.len() as u64 - segment.hidden.range_cardinality(positions.clone())
                }
            };
            if rows == 0 || estimate == Estimate::None {
                return None;
            }
            let [mut first, mut last] =
                self.order.span(statistics[slice.segment].iter().map(|it| it.bounds(&slice)));
            end_key(&mut first, segment.place, positions.start);
            end_key(&mut last, segment.place, positions.end - 1);
            Some(Candidate { slice, rows: rows as f32 * estimate.share(), first, last })
        };
        Ok(slices.into_iter().zip(estimates).filter_map(candidate).collect())
    }
}

/// How many of some sorted candidates to read together: enough for about `wanted` rows, and those
/// whose keys may lie among theirs.
fn round_of(candidates: &[Candidate], wanted: f32) -> usize {
    let (mut expected, mut stored, mut reach) = (0.0, 0, &[][..]);
    let is_needed = candidates.iter().take_while(|it| {
        let is_needed = stored < ROUND_ROWS && (expected < wanted || &it.first[..] < reach);
        if expected < wanted {
            reach = reach.max(&it.last[..]);
        }
        (expected, stored) = (expected + it.rows, stored + it.slice.positions.len());
        is_needed
    });
    is_needed.count()
}

/// Appends a row's place in its track to its sort key.
pub(super) fn end_key(key: &mut Vec<u8>, segment: usize, position: u32) {
    key.extend((segment as u32).to_be_bytes());
    key.extend(position.to_be_bytes());
}

impl Least {
    fn admits(&self, key: &[u8]) -> bool {
        self.ceiling.as_deref().is_none_or(|ceiling| key < ceiling)
    }

    fn offer(&mut self, key: &[u8], row: RowAddress) {
        if self.admits(key) && self.after.as_deref().is_none_or(|after| after < key) {
            self.rows.push((key.into(), row));
            if self.rows.len() >= 2 * self.count + 1024 {
                self.cut();
            }
        }
    }

    fn cut(&mut self) {
        if self.rows.len() >= self.count {
            self.ceiling = Some(self.rows.select_nth_unstable(self.count - 1).1.0.clone());
            self.rows.truncate(self.count);
        }
    }
}
