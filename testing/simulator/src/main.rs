//! Runs the simulator over a range of seeds.

use std::process::ExitCode;

use clap::Parser;
use hashlake_simulator::{Report, Setup, simulate_all};

/// Run hashlake under seeded faults, and check it against a model
#[derive(Parser)]
struct Args {
    /// How many seeds to run
    #[arg(long, default_value_t = 300)]
    seeds: u64,
    /// The first seed
    #[arg(long, default_value_t = 0)]
    from: u64,
    #[command(flatten)]
    setup: Setup,
}

fn main() -> ExitCode {
    let Args { seeds, from, setup } = Args::parse();
    let report = simulate_all(from..from.saturating_add(seeds), &setup);
    report.story.iter().for_each(|line| println!("{line}"));
    let Report { violations, commits, merges, unknown, reads, requests, faults, trace, .. } =
        &report;
    violations.iter().for_each(|violation| eprintln!("{violation}"));
    for (kind, broken) in report.seeds_by_kind() {
        let first: Vec<_> = broken.iter().take(5).collect();
        println!("{kind}: {} seeds, first {first:?}", broken.len());
    }
    println!("{}", report.coverage);
    println!(
        "{seeds} seeds, {commits} commits, {merges} merges, {unknown} unknown outcomes, {reads} \
         checked reads, {requests} requests, {faults} faults, trace {trace:016x}, {} violations",
        violations.len()
    );
    if violations.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
