//! Keeps the targets working, and replays what they have found.

use std::path::Path;

use hashlake_fuzz::{TARGETS, files_in};

#[test]
fn every_target_takes_its_seeds_refuses_a_spoilt_one_and_survives_its_findings() {
    let findings = Path::new(env!("CARGO_MANIFEST_DIR")).join("findings");
    for target in TARGETS {
        let seeds = (target.seeds)();
        for (number, seed) in seeds.iter().enumerate() {
            assert!((target.run)(seed).is_some(), "seed {number} of {}", target.name);
        }
        let spoilt = |seed: &Vec<u8>| [&seed[..seed.len().div_ceil(2)], &[0xff; 64]].concat();
        assert!(seeds.iter().any(|it| (target.run)(&spoilt(it)).is_none()), "{}", target.name);
        for input in files_in(&findings.join(target.name)) {
            (target.run)(&input);
        }
    }
}
