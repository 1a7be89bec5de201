//! Runs the simulator over a range of seeds.

use std::process::ExitCode;

use clap::Parser;
use hashlake_simulator::{Report, Sabotage, simulate_all};

/// Run hashlake under seeded faults, and check it against a model
#[derive(Parser)]
struct Args {
    /// How many seeds to run
    #[arg(long, default_value_t = 300)]
    seeds: u64,
    /// The first seed
    #[arg(long, default_value_t = 0)]
    from: u64,
    /// Take a safeguard away
    #[arg(long, value_enum)]
    without: Option<Sabotage>,
}

fn main() -> ExitCode {
    let Args { seeds, from, without } = Args::parse();
    let Report { violations, commits, unknown, reads, requests, faults, .. } =
        simulate_all(from..from.saturating_add(seeds), without);
    violations.iter().for_each(|violation| eprintln!("{violation}"));
    println!(
        "{seeds} seeds, {commits} commits, {unknown} unknown outcomes, {reads} checked reads, \
         {requests} requests, {faults} faults, {} violations",
        violations.len()
    );
    if violations.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
