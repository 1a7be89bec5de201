//! The simulator finds nothing wrong, would notice if something were, and replays.

use hashlake_simulator::{Sabotage, simulate, simulate_all};

#[test]
fn no_seed_breaks_a_rule() {
    let report = simulate_all(0..200, None);
    assert_eq!(
        report.violations, [""; 0],
        "replay one with `hashlake-simulator --seeds 1 --from SEED`"
    );
    assert!(report.commits > 2000 && report.unknown > 20 && report.faults > 2000, "{report:?}");
}

#[test]
fn a_seed_replays() {
    let traces = [1, 2, 3, 4].map(|seed| {
        let first = simulate(seed, None);
        assert_eq!(first, simulate(seed, None));
        first.trace
    });
    assert_ne!(traces[0], traces[1]);
}

fn finds(sabotage: Sabotage, symptom: &str) -> bool {
    (0..100)
        .flat_map(|seed| simulate(seed, Some(sabotage)).violations)
        .any(|it| it.contains(symptom))
}

#[test]
fn without_the_fence_a_head_reaches_a_missing_object() {
    assert!(finds(Sabotage::Fence, "reaches the missing objects/"));
}

#[test]
fn without_the_read_back_a_write_lands_twice() {
    assert!(finds(Sabotage::ReadBack, "landed 2 times"));
}
