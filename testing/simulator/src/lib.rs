//! Runs the real SDK against a simulated bucket, on a simulated clock, and checks it against a
//! plain model.
//!
//! Clients write, read, branch, merge, revert, compact and collect at once. They crash, their
//! clocks disagree, and their requests are delayed for minutes, fail before or after they land, or
//! land late. One seed decides all of it, so a failure replays. `README.md` gives the rules.
//!
//! This crate is internal to hashlake and may change in any release.

mod audit;
mod bucket;
mod bucket_log;
mod client;
mod client_log;
mod contents;
mod convert;
mod dice;
mod endpoint;
mod model;
mod network;
mod operations;
mod report;
mod stage;
mod story;
mod swarm;

use std::collections::BTreeSet;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, resume_unwind};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use futures::FutureExt;
use tokio::sync::oneshot;

pub use crate::bucket::Sabotage;
pub use crate::report::{Coverage, Report, Violation};
use crate::stage::Stage;
pub use crate::swarm::Feature;

/// The real time after which a run counts as hung. The simulated clock cannot tell, since it stops
/// while a thread is blocked or the SDK spins.
const HANG_TIMEOUT: Duration = Duration::from_secs(300);

/// Overrides for what the seed would otherwise decide.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Setup {
    /// Turn these features on in every seed
    #[arg(long, value_enum, value_delimiter = ',')]
    pub with: Vec<Feature>,
    /// Disable a safeguard, to check that the simulator notices
    #[arg(long, value_enum)]
    pub without: Option<Sabotage>,
    /// Print each seed's features, calls and commits
    #[arg(long)]
    pub narrate: bool,
}

/// Runs one seed.
pub fn simulate(seed: u64, setup: &Setup) -> Report {
    let ((running, watched), (alarm, hung)) = (mpsc::channel::<()>(), oneshot::channel());
    thread::spawn(move || watched.recv_timeout(HANG_TIMEOUT).or_else(|_| alarm.send(())));

    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().expect("it needs no thread");
    let ended = runtime.block_on(async {
        let stage = Stage::new(seed, setup);
        let whole = stage.play().then(|()| stage.judge(setup.narrate));
        tokio::select! {
            biased;
            _ = hung => Err(Violation::new("hang", "the simulated clock has stopped")),
            played = AssertUnwindSafe(Box::pin(whole)).catch_unwind() => {
                played.map_err(|_| Violation::new("panic", "its message is on standard error"))
            }
        }
    });
    drop(running);

    let failed = |violation| Report { violations: vec![violation], ..Report::default() };
    let (mut report, mut kinds) = (ended.unwrap_or_else(failed), BTreeSet::new());
    report.violations.retain(|violation| kinds.insert(violation.kind));
    report.violations.iter_mut().for_each(|violation| violation.seed = seed);
    report
}

/// Runs many seeds, on every core.
pub fn simulate_all(seeds: Range<u64>, setup: &Setup) -> Report {
    let next = AtomicU64::new(seeds.start);
    let work = || {
        let mine = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        let reports = mine.take_while(|seed| *seed < seeds.end).map(|it| simulate(it, setup));
        reports.fold(Report::default(), Report::add)
    };
    let mut total = thread::scope(|scope| {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let workers: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
        let reports =
            workers.into_iter().map(|it| it.join().unwrap_or_else(|it| resume_unwind(it)));
        reports.fold(Report::default(), Report::add)
    });
    total.violations.sort_by_key(|violation| violation.seed);
    total
}
