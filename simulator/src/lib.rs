//! Runs the real SDK against a simulated bucket, on a simulated clock, and checks it against a
//! plain model.
//!
//! Writers, readers, compactors and collectors run at once. They crash, their clocks disagree, and
//! their requests are delayed for minutes, fail before or after they land, or land late. One seed
//! decides all of it, so a failure replays.
//!
//! This crate is internal to hashlake and may change in any release.

mod actors;
mod bucket;
mod model;
mod network;

use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use hashlake_protocol::head::{Bounds, Head};
use hashlake_protocol::manifest::Nonce;
use hashlake_protocol::seeded::Rng;

use crate::actors::Stage;
use crate::bucket::Bucket;
use crate::network::Network;

/// A safeguard to take away, to show that the simulator would miss it. The bucket does this by
/// blanking part of each head that it stores, so the SDK has no switch for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Sabotage {
    /// Nobody learns of a collector's fence.
    Fence,
    /// Nobody can read back whether a commit landed.
    ReadBack,
}

impl Sabotage {
    fn spoil(self, mut head: Head) -> Head {
        match self {
            Self::Fence => head.bounds = Bounds::default(),
            Self::ReadBack => head.receipts.latest.iter_mut().for_each(|it| it.nonce = Nonce(0)),
        }
        head
    }
}

/// What happened in one run, or in many.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    /// Each broken rule, with its seed.
    pub violations: Vec<String>,
    /// Commits that landed.
    pub commits: u64,
    /// Writes that ended with the outcome unknown, or in a crash.
    pub unknown: u64,
    /// Reads that were checked against the model.
    pub reads: u64,
    /// Requests that reached the bucket.
    pub requests: u64,
    /// Requests that were failed, delayed or made late.
    pub faults: u64,
    /// A digest of every request and its time.
    pub trace: u64,
}

/// Runs one seed.
pub fn simulate(seed: u64, sabotage: Option<Sabotage>) -> Report {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().expect("it needs no thread");
    let mut report = runtime.block_on(async {
        let network = Network::new(Bucket::new(sabotage), Rng::derive("simulator", seed));
        Stage::new(network).play().await
    });
    report.violations.iter_mut().for_each(|it| *it = format!("seed {seed}: {it}"));
    report
}

/// Runs many seeds, on every core.
pub fn simulate_all(seeds: Range<u64>, sabotage: Option<Sabotage>) -> Report {
    let (next, total) = (AtomicU64::new(seeds.start), Mutex::new(Report::default()));
    let work = || {
        while let Some(seed) = Some(next.fetch_add(1, Relaxed)).filter(|seed| *seed < seeds.end) {
            let report = simulate(seed, sabotage);
            let mut total = total.lock().expect("adding up does not panic");
            total.violations.extend(report.violations.into_iter().take(3));
            total.commits += report.commits;
            total.unknown += report.unknown;
            total.reads += report.reads;
            total.requests += report.requests;
            total.faults += report.faults;
            total.trace ^= report.trace;
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    total.into_inner().expect("adding up does not panic")
}
