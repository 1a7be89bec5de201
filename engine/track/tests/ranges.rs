//! Range planning, against its definition.

use hashlake_track::read::plan_ranges;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_plan_covers_each_range_and_bridges_only_small_gaps(
        wanted in prop::collection::vec((0..500u64, 0..40u64).prop_map(|(at, len)| at..at + len), 0..20),
        gap in 0..30u64,
    ) {
        let plan = plan_ranges(&wanted, gap);
        for (range, slot) in wanted.iter().zip(&plan.slots) {
            let request = &plan.requests[slot.request];
            let found = request.start + slot.within.start as u64..request.start + slot.within.end as u64;
            prop_assert!(found == *range && found.end <= request.end);
        }
        prop_assert!(plan.requests.windows(2).all(|pair| pair[0].end + gap < pair[1].start));
        for byte in plan.requests.iter().cloned().flatten() {
            prop_assert!(wanted.iter().any(|range| (range.start..range.end + gap).contains(&byte)));
        }
    }
}
