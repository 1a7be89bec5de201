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

/// The place of a wanted range among the replies.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Slot {
    /// An index into [`RangePlan::requests`].
    pub request: usize,
    /// The wanted bytes within that request's reply.
    pub within: Range<usize>,
}

/// Merges ranges that overlap or lie at most `gap` bytes apart. They may come in any order; one
/// that ends before it starts counts as empty.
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
