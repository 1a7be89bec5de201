//! The simulator finds nothing wrong, would notice if something were, and replays.

use hashlake_simulator::{Sabotage, simulate, simulate_all};

#[test]
fn no_seed_breaks_a_rule() {
    let report = simulate_all(0..200, None);
    let violations: Vec<_> = report.violations.iter().map(ToString::to_string).collect();
    assert_eq!(violations, [""; 0], "replay one with `hashlake-simulator --narrate SEED`");
    assert!(report.commits > 4000 && report.merges > 400, "{report:?}");
    assert!(report.unknown > 20 && report.faults > 2000 && report.reads > 1000, "{report:?}");
}

/// These seeds include some with memories and some with indexes, which use threads.
#[test]
fn seeds_replay() {
    let first = simulate_all(0..40, None);
    assert_eq!(first, simulate_all(0..40, None));
    assert_ne!(simulate(1, None).trace, simulate(2, None).trace);
}

fn finds(sabotage: Sabotage, kind: &str) -> bool {
    (0..200).flat_map(|seed| simulate(seed, Some(sabotage)).violations).any(|it| it.kind == kind)
}

#[test]
fn without_the_fence_a_head_reaches_a_missing_object() {
    assert!(finds(Sabotage::Fence, "missing-object"));
}

#[test]
fn without_the_read_back_a_write_lands_twice() {
    assert!(finds(Sabotage::ReadBack, "landed-twice"));
}
