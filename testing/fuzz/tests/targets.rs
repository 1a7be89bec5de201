//! Keeps the targets working.

use hashlake_fuzz::TARGETS;

#[test]
fn every_target_takes_its_seeds_and_refuses_a_spoilt_one() {
    for target in TARGETS {
        let seeds = (target.seeds)();
        for (number, seed) in seeds.iter().enumerate() {
            assert!((target.run)(seed).is_some(), "seed {number} of {}", target.name);
        }
        let spoilt = |seed: &Vec<u8>| [&seed[..seed.len().div_ceil(2)], &[0xff; 64]].concat();
        assert!(seeds.iter().any(|it| (target.run)(&spoilt(it)).is_none()), "{}", target.name);
    }
}
