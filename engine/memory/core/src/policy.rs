//! The merge policy: which run of layers to merge next.

use std::cmp::Reverse;
use std::ops::Range;

/// The fewest layers worth a merge, so that at most one write in five pays for one.
const SHORTEST_RUN: usize = 6;
/// A byte moves only into a layer this many times larger, and so moves a logarithmic number of times.
const GROWTH: u64 = 3;
/// A layer counts as at least this large, since each has a fixed cost to read.
const LEAST_BYTES: u64 = 2 << 10;
/// Past this many layers a merge may exceed its budget, since the manifest must stay small.
const SOFT_LAYER_LIMIT: usize = 32;
/// Past this many, a merge may also ignore [`GROWTH`].
const HARD_LAYER_LIMIT: usize = 48;

/// The run to merge among layers of these sizes, if one is due: the longest that fits `budget`
/// bytes. Every writer that sees the same layers picks the same run.
pub fn plan_merge(sizes: &[u64], budget: u64) -> Option<Range<usize>> {
    let weights = |run: &Range<usize>| sizes[run.clone()].iter().map(|&size| size.max(LEAST_BYTES));
    let total = |run: &Range<usize>| weights(run).fold(0, u64::saturating_add);
    let grows = |run: &Range<usize>| weights(run).max() <= Some(total(run) / GROWTH);
    // If writes outpace merges the tail grows long, so a run's length is capped.
    let runs = |shortest: usize| {
        (0..sizes.len()).flat_map(move |start| {
            let ends = start + shortest..=sizes.len().min(start + 2 * HARD_LAYER_LIMIT);
            ends.map(move |end| start..end)
        })
    };

    let affordable = runs(SHORTEST_RUN).filter(|run| total(run) <= budget && grows(run));
    affordable.min_by_key(|run| (Reverse(run.len()), total(run))).or_else(|| match sizes.len() {
        count if count > HARD_LAYER_LIMIT => runs(SHORTEST_RUN).min_by_key(total),
        count if count > SOFT_LAYER_LIMIT => runs(SHORTEST_RUN).filter(grows).min_by_key(total),
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use hashlake_protocol::seeded::Rng;

    /// The most layers ever seen, the bytes that merges wrote, and the number of merges.
    fn simulate(writes: impl Iterator<Item = u64>, budget: u64) -> (usize, u64, usize) {
        let (mut sizes, mut most, mut moved, mut merges) = (Vec::new(), 0, 0, 0);
        for size in writes {
            sizes.push(size);
            most = most.max(sizes.len());
            if let Some(run) = plan_merge(&sizes, budget) {
                let merged = sizes[run.clone()].iter().sum();
                sizes.splice(run, [merged]);
                (moved, merges) = (moved + merged, merges + 1);
            }
        }
        (most, moved, merges)
    }

    #[test]
    fn small_writes_leave_few_layers_at_little_cost() {
        let (most, moved, merges) = simulate(std::iter::repeat_n(200, 5000), 64 << 20);
        assert!(most <= 20, "{most} layers");
        assert!(moved / 5000 < 2000, "{moved} bytes");
        assert!(merges <= 1000, "{merges} merges");
    }

    #[test]
    fn no_mix_of_sizes_outgrows_the_manifest() {
        let mut rng = Rng::derive("plan", 1);
        let sizes: Vec<u64> = (0..1000).map(|_| 1 << rng.below(28)).collect();
        let (most, moved, _) = simulate(sizes.iter().copied(), 1 << 20);
        assert!(most <= HARD_LAYER_LIMIT + 1, "{most} layers");
        assert!(moved < 8 * sizes.iter().sum::<u64>());
    }

    #[test]
    fn a_large_snapshot_is_left_alone() {
        assert_eq!(plan_merge(&[1 << 30, 9, 9, 9, 9, 9, 9], u64::MAX), Some(1..7));
        assert_eq!(plan_merge(&[1 << 30; 8], 64 << 20), None);
    }
}
