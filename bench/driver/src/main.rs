//! The long-lived processes that `bench/run` times. Each prints one line of JSON.

#![expect(clippy::disallowed_methods, reason = "benchmarks measure real time")]

mod cartridge;
mod hdc;
mod model;
mod neural;
mod steady;
mod vectors;
mod warm;
mod write;

use clap::Parser;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

#[derive(Parser)]
enum Command {
    /// Models the cost of cold queries on a track that is too large to build.
    Model(model::Args),
    /// Prefetches a track, then answers half of the queries in a batch and half one by one.
    Warm(warm::Args),
    /// Loads a cartridge, and queries it warm and cold.
    Cartridge(cartridge::Args),
    /// Commits one new row at a time.
    Write(write::Args),
    /// Replaces one row at a time, at a steady pace, until standard input ends.
    Steady(steady::Args),
    /// Fills a hyperdimensional memory and recalls from it.
    #[command(subcommand)]
    Hdc(hdc::Args),
    /// Builds, trains, compresses and queries a neural index.
    Neural(neural::Args),
}

fn main() -> Result<()> {
    let report = match Command::parse() {
        Command::Model(args) => args.run()?,
        Command::Warm(args) => args.run()?,
        Command::Cartridge(args) => args.run()?,
        Command::Write(args) => args.run()?,
        Command::Steady(args) => args.run()?,
        Command::Hdc(args) => args.run()?,
        Command::Neural(args) => args.run()?,
    };
    println!("{report}");
    Ok(())
}
