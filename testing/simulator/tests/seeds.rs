//! The simulator finds nothing wrong, would notice if something were, and replays.

use hashlake_simulator::{Coverage, Feature, Sabotage, Setup, simulate, simulate_all};

#[test]
fn no_seed_breaks_a_rule() {
    let report = simulate_all(0..200, &Setup::default());
    let violations: Vec<_> = report.violations.iter().map(ToString::to_string).collect();
    assert_eq!(violations, [""; 0], "replay one with `--seeds 1 --from SEED --narrate`");
    assert!(report.commits > 4000 && report.merges > 400, "{report:?}");
    assert!(report.unknown > 20 && report.faults > 2000 && report.reads > 1000, "{report:?}");
    let Coverage { freed_packs, collected_packs, dropped_segments, paged_out, paged_in, renames } =
        report.coverage;
    let counts = [freed_packs, collected_packs, dropped_segments, paged_out, paged_in, renames];
    assert!(!counts.contains(&0), "{}", report.coverage);
}

#[test]
fn a_seed_replays_even_if_it_uses_threads() {
    for with in [vec![], vec![Feature::Memories], vec![Feature::Indexes, Feature::BulkLoads]] {
        let setup = Setup { with, narrate: true, ..Setup::default() };
        let traces = [1, 2, 3].map(|seed| {
            let first = simulate(seed, &setup);
            assert_eq!(first, simulate(seed, &setup));
            first.trace
        });
        assert_ne!(traces[0], traces[1]);
    }
}

fn finds(sabotage: Sabotage, with: Feature, kind: &str) -> bool {
    let setup = Setup { with: vec![with], without: Some(sabotage), narrate: false };
    (0..100).flat_map(|seed| simulate(seed, &setup).violations).any(|it| it.kind == kind)
}

#[test]
fn without_the_watermark_a_head_reaches_a_missing_object() {
    assert!(finds(Sabotage::Watermark, Feature::HastyCollectors, "missing-object"));
}

#[test]
fn without_the_read_back_a_write_lands_twice() {
    assert!(finds(Sabotage::ReadBack, Feature::Failures, "landed-twice"));
}
