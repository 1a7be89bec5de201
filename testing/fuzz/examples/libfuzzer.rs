//! Runs the target that `FUZZ_TARGET` names under libFuzzer, after it has put its seeds in the
//! folder `FUZZ_CORPUS`. `testing/fuzz/run` sets both.

#![no_main]

use std::path::Path;
use std::sync::LazyLock;

use hashlake_fuzz::{TARGETS, Target};

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").unwrap_or_default();
    let target = TARGETS.into_iter().find(|it| it.name == name);
    target.unwrap_or_else(|| panic!("the targets are {:?}", TARGETS.map(|it| it.name)))
});

fn sow() {
    let Some(corpus) = std::env::var_os("FUZZ_CORPUS") else { return };
    for (number, seed) in (TARGET.seeds)().iter().enumerate() {
        let path = Path::new(&corpus).join(format!("seed-{number}"));
        std::fs::write(path, seed).expect("the corpus can be written to");
    }
}

libfuzzer_sys::fuzz_target!(init: sow(), |input: &[u8]| {
    _ = (TARGET.run)(input);
});
