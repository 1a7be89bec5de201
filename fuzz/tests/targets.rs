//! Keeps the targets working, and replays what they have found.

use std::path::Path;

use hashlake_fuzz::{TARGETS, files_in};

#[test]
fn every_seed_is_accepted_and_half_of_some_seed_is_refused() {
    for target in TARGETS {
        let seeds = (target.seeds)();
        for (number, seed) in seeds.iter().enumerate() {
            assert!((target.run)(seed).is_some(), "seed {number} of {}", target.name);
        }
        let spoilt = |seed: &Vec<u8>| [&seed[..seed.len().div_ceil(2)], &[0xff; 64]].concat();
        assert!(seeds.iter().any(|it| (target.run)(&spoilt(it)).is_none()), "{}", target.name);
    }
}

#[test]
fn no_input_that_once_broke_a_parser_does_so_again() {
    let mut replayed = 0;
    for target in TARGETS {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("findings").join(target.name);
        for input in files_in(&folder) {
            (target.run)(&input);
            replayed += 1;
        }
    }
    assert!(replayed > 0);
}
