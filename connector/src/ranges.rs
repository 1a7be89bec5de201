//! Decides which requests to make for the wanted ranges of one object. No I/O.

use std::ops::Range;

/// The requests that cover some wanted ranges.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RangePlan {
    /// The ranges to fetch: ascending and disjoint.
    pub requests: Vec<Range<u64>>,
    /// Where each wanted range will be, in the order they were given.
    pub slots: Vec<Slot>,
}

/// Where a wanted range is among the replies.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Slot {
    /// An index into [`RangePlan::requests`].
    pub request: usize,
    /// The wanted bytes within that request's reply.
    pub within: Range<usize>,
}

/// Merges ranges that overlap or lie at most `gap` bytes apart. They may come in any order; one
/// that ends before it starts counts as empty.
///
/// ```
/// let plan = hashlake_connector::plan_ranges(&[900..950, 0..10, 15..20], 8);
/// assert_eq!(plan.requests, [0..20, 900..950]);
/// assert_eq!((plan.slots[2].request, plan.slots[2].within.clone()), (0, 15..20));
/// ```
pub fn plan_ranges(wanted: &[Range<u64>], gap: u64) -> RangePlan {
    let mut order: Vec<usize> = (0..wanted.len()).collect();
    order.sort_unstable_by_key(|&index| wanted[index].start);

    let mut requests: Vec<Range<u64>> = Vec::new();
    let mut slots = vec![Slot::default(); wanted.len()];
    for index in order {
        let Range { start, end } = wanted[index];
        let end = end.max(start);
        match requests.last_mut() {
            Some(last) if start <= last.end.saturating_add(gap) => last.end = last.end.max(end),
            _ => requests.push(start..end),
        }
        let request = requests.len() - 1;
        let base = requests[request].start;
        slots[index] = Slot { request, within: (start - base) as usize..(end - base) as usize };
    }
    RangePlan { requests, slots }
}

/// The size of a piece of a large read: about what an open connection delivers in the time that
/// opening another takes.
const PIECE: u64 = 4 << 20;
const MAX_PIECES: u64 = 32;

/// Splits a large range into pieces of about equal size, to be fetched in parallel.
pub(crate) fn split(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let len = range.end.saturating_sub(range.start);
    let pieces = len.div_ceil(PIECE).min(MAX_PIECES);
    let cut = move |piece: u64| {
        range.start + (u128::from(len) * u128::from(piece) / u128::from(pieces)) as u64
    };
    (0..pieces).map(move |piece| cut(piece)..cut(piece + 1))
}
