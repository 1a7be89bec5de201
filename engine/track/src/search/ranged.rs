//! Chooses between a segment's two copies of its codes, by cell and by row. No I/O.
//!
//! Where rows are in key order, a filter on the key leaves a few runs of them. Their codes in row
//! order are then adjacent, and have no other key's rows among them.

use crate::table::{BlockRef, Directory, ListMatches, SegmentMask};

/// About the bytes that cost as much as a request, in time and in money.
const REQUEST_BYTES: u64 = 256 << 10;

/// The blocks in row order that a filter's zone maps do not rule out.
pub(super) fn possible(
    by_row: &Directory,
    at: usize,
    mask: &SegmentMask,
) -> impl Iterator<Item = BlockRef> {
    mask.ranges().flat_map(move |positions| by_row.of_positions(at, positions))
}

/// Either some lists by cell, or the blocks in row order that hold all their matches, whichever is
/// cheaper to read.
pub(super) fn cheaper(
    lists: Vec<BlockRef>,
    (by_cell, by_row): (&Directory, &Directory),
    matches: &ListMatches,
) -> Vec<BlockRef> {
    let mut sorted = lists.clone();
    sorted.sort_unstable_by_key(|it| it.row_group.first);
    let places: Vec<usize> = sorted.iter().map(|it| by_cell.place_of(it)).collect();
    let (mut left, mut runs) = (cost(&sorted), Vec::<BlockRef>::new());
    for (first, within) in matches.row_groups.iter() {
        let next = places.get(places.partition_point(|place| place < within.start()));
        if next.is_some_and(|place| within.contains(place)) {
            let run = by_row.of_positions(lists[0].segment, *first..first + 1).next();
            let rest = run.and_then(|run| left.checked_sub(further_cost(runs.last(), &run)));
            let Some(rest) = rest else { return lists };
            left = rest;
            runs.extend(run);
        }
    }
    runs
}

/// The cost in bytes of reading some blocks, which are in their stored order.
fn cost(blocks: &[BlockRef]) -> u64 {
    let before = [None].into_iter().chain(blocks.iter().map(Some));
    before.zip(blocks).map(|(before, block)| further_cost(before, block)).sum()
}

/// What a block adds to that: its bytes, and either the gap before it or a request.
fn further_cost(before: Option<&BlockRef>, block: &BlockRef) -> u64 {
    let own = block.row_group.block;
    let before = before.map(|it| it.row_group.block).filter(|it| it.pack == own.pack);
    let gap = before.map_or(u64::MAX, |it| own.range().start.saturating_sub(it.range().end));
    u64::from(own.len) + gap.min(REQUEST_BYTES)
}
