//! Range coalescing: how far apart two ranges may be and still share a request. No I/O.

use std::ops::Range;

/// A gap up to this size is always read through, since that is cheaper than another request.
const ALWAYS_BRIDGED: u64 = 32 << 10;
/// The widest gap that is bridged, which takes about 3 ms to read.
const MAX_GAP: u64 = 256 << 10;

/// How many bytes a round trip gives for fewer requests.
#[derive(Clone, Copy, Debug)]
pub struct Bridging {
    /// While it has more requests than this, wider gaps are bridged too, narrowest first.
    requests: usize,
    /// The most bytes to waste on those.
    waste: u64,
}

impl Default for Bridging {
    fn default() -> Self {
        Self { requests: 12, waste: 320 << 10 }
    }
}

impl Bridging {
    /// For a search of rows that are not stored by cell. Its candidates seldom share a page, so it
    /// saves the requests that it can.
    pub const WIDE: Self = Self { requests: 1, waste: 1 << 20 };
}

/// The gap for [`plan_ranges`](super::plan_ranges), given one round trip's ranges of each object.
pub fn widest_gap<'a>(
    bridging: Bridging,
    objects: impl IntoIterator<Item = &'a [Range<u64>]>,
) -> u64 {
    let (mut gaps, mut requests) = (Vec::new(), 0);
    for ranges in objects {
        let mut ranges = ranges.to_vec();
        ranges.sort_unstable_by_key(|range| range.start);
        gaps.extend(ranges.windows(2).map(|two| two[1].start.saturating_sub(two[0].end)));
        requests += 1;
    }
    gaps.retain(|&gap| gap > ALWAYS_BRIDGED);
    gaps.sort_unstable();
    requests += gaps.len();
    let (mut widest, mut waste) = (ALWAYS_BRIDGED, 0);
    for equal in gaps.chunk_by(|a, b| a == b).take_while(|equal| equal[0] <= MAX_GAP) {
        waste += equal.iter().sum::<u64>();
        if requests <= bridging.requests || waste > bridging.waste {
            break;
        }
        (widest, requests) = (equal[0], requests - equal.len());
    }
    widest
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For `far` ranges that are nowhere near each other, and then pairs with these gaps.
    fn widest_of(far: u64, gaps: &[u64]) -> u64 {
        let lone = (0..far).map(|n| n << 30..(n << 30) + 10);
        let paired = (far..).zip(gaps).flat_map(|(n, gap)| [0, 10 + gap].map(|at| (n << 30) + at));
        widest_gap(
            Bridging::default(),
            [&lone.chain(paired.map(|at| at..at + 10)).collect::<Vec<_>>()[..]],
        )
    }

    #[test]
    fn narrow_gaps_go_first_until_requests_are_few_or_waste_is_much() {
        assert_eq!(widest_of(0, &[10, 50_000, 100_000]), ALWAYS_BRIDGED);
        assert_eq!(widest_of(7, &[100_000, 50_000, 60_000]), 50_000);
        assert_eq!(widest_of(30, &[250_000, 100_000, 200_000, 300_000]), 200_000);
        assert_eq!(widest_of(0, &[100_000; 50]), ALWAYS_BRIDGED);
    }
}
