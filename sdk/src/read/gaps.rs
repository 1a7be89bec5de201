//! Decides how far apart two ranges may lie and still share a request.

/// Reading this much for nothing always beats a request: it takes under a millisecond.
const FREE: u64 = 64 << 10;
/// Wider gaps are bridged, the narrowest first, up to this width and this much waste in all.
const WIDEST: u64 = 256 << 10;
const WASTE: u64 = 512 << 10;

/// The widest of these gaps to read across. There is one request fewer for each that is bridged.
pub(super) fn widest_to_bridge(mut gaps: Vec<u64>) -> u64 {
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

    #[test]
    fn narrow_gaps_go_first_and_waste_is_bounded() {
        assert_eq!(widest_to_bridge(vec![0, 10, 5_000_000]), FREE);
        assert_eq!(widest_to_bridge(vec![250_000, 100_000, 200_000, 300_000]), 200_000);
        assert_eq!(widest_to_bridge(vec![100_000; 50]), FREE);
    }
}
