//! The `hashlake` command: flags in, one call to the library, rows out.

#![expect(clippy::disallowed_methods, reason = "the command reports real time")]

mod commands;
mod context;
mod failure;
mod lines;
mod log;
mod output;
mod progress;
mod stages;
mod stats;
mod units;

use std::process::ExitCode;
use std::time::Instant;

use clap::Parser;

use commands::Command;
use context::Context;

/// A versioned vector database in a bucket, with no server.
#[derive(Parser)]
#[command(
    name = "hashlake",
    version,
    after_help = "\
STORE is a folder or a URL: s3://, gs://, az://, or read-only https://.
S3 settings come from the usual AWS_* variables and files.
To see it work, run: hashlake demo"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    context: Context,
}

fn main() -> ExitCode {
    let started = Instant::now();
    keep_candle_to_our_threads();
    let Cli { command, context } = Cli::parse();
    log::install(context.quiet, context.stats);
    failure::exit_code(|| {
        context.check_threads()?;
        command.run(&context)?;
        context.print_stats(started.elapsed());
        Ok(())
    })
}

/// Models already run a part of their work on each of our threads. candle's own threads would
/// share one lock among those parts, and spin while they wait. Only this variable stops them.
#[allow(unsafe_code)]
fn keep_candle_to_our_threads() {
    const THREADS: &str = "CANDLE_NUM_THREADS";
    if std::env::var_os(THREADS).is_none() {
        // SAFETY: no other thread has started.
        unsafe { std::env::set_var(THREADS, "1") };
    }
}
