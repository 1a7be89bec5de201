//! Feeds arbitrary bytes to each parser in hashlake. `testing/fuzz/README.md` says how to run them.
//!
//! A checksum would stop almost any input, so each target makes the checksums good again. What a
//! parser accepts is then used, since that is where a bad length or index would show.

mod cartridge;
mod kmf;
mod manifests;
mod neural;
mod packs;
mod text;

use std::path::{Path, PathBuf};

/// Gives `None` if it refuses the input. A panic, a hang or a huge allocation is a fault.
pub type Run = fn(&[u8]) -> Option<()>;

/// One parser, or a family of them.
#[derive(Clone, Copy, Debug)]
pub struct Target {
    /// What `testing/fuzz/run` calls it.
    pub name: &'static str,
    /// Sound inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
    /// Uses an input.
    pub run: Run,
}

/// Every target.
pub const TARGETS: [Target; 10] = [
    packs::TARGET,
    manifests::TARGET,
    kmf::TARGET,
    cartridge::PAGES,
    cartridge::TOPICS,
    cartridge::OPERATIONS,
    neural::TARGET,
    text::VECTORS,
    text::FILES,
    text::FILTERS,
];

/// The contents of each file in a folder, by name.
fn files_in(folder: &Path) -> Vec<Vec<u8>> {
    let entries = std::fs::read_dir(folder).expect("it is a folder");
    let mut paths: Vec<_> = entries.map(|entry| entry.expect("it lists").path()).collect();
    paths.sort();
    paths.iter().map(|path| std::fs::read(path).expect("it is a file")).collect()
}

/// A path in the frozen store's folder.
fn frozen(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../spec/frozen/1").join(path)
}

/// An input whose first byte says what the rest is.
fn tagged(tag: usize, bytes: &[u8]) -> Vec<u8> {
    [&[tag as u8], bytes].concat()
}

fn texts(seeds: &[&str]) -> Vec<Vec<u8>> {
    seeds.iter().map(|seed| seed.as_bytes().to_vec()).collect()
}
