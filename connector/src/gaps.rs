//! Decides how far apart two ranges may lie and still share a request. No I/O.

use std::ops::Range;

/// Reading this much for nothing always beats a request: it takes under a millisecond.
const FREE: u64 = 64 << 10;
/// Wider gaps are bridged, the narrowest first, up to this width and this much waste in all.
const WIDEST: u64 = 256 << 10;
const WASTE: u64 = 512 << 10;

/// The gap for [`plan_ranges`](crate::plan_ranges), given one round trip's ranges of each object.
pub fn widest_gap<'a>(objects: impl IntoIterator<Item = &'a [Range<u64>]>) -> u64 {
    let mut gaps = Vec::new();
    for ranges in objects {
        let mut ranges = ranges.to_vec();
        ranges.sort_unstable_by_key(|range| range.start);
        gaps.extend(ranges.windows(2).map(|two| two[1].start.saturating_sub(two[0].end)));
    }
    gaps.retain(|gap| (FREE + 1..=WIDEST).contains(gap));
    gaps.sort_unstable();
    let mut waste = 0;
    let affordable = gaps.chunk_by(|a, b| a == b).take_while(|equal| {
        waste += equal.iter().sum::<u64>();
        waste <= WASTE
    });
    affordable.last().map_or(FREE, |equal| equal[0])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn widest_of(gaps: &[u64]) -> u64 {
        let pairs: Vec<_> = gaps.iter().map(|gap| [10 + gap..20 + gap, 0..10]).collect();
        widest_gap(pairs.iter().map(|pair| &pair[..]))
    }

    #[test]
    fn narrow_gaps_go_first_and_waste_is_bounded() {
        assert_eq!(widest_of(&[0, 10, 5_000_000]), FREE);
        assert_eq!(widest_of(&[250_000, 100_000, 200_000, 300_000]), 200_000);
        assert_eq!(widest_of(&[100_000; 50]), FREE);
    }
}
