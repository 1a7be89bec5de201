//! The flags that every command takes.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use crate::failure::{Failure, Result};
use crate::output::Format;
use crate::units::parse_size;

#[derive(clap::Args)]
#[command(next_help_heading = "Options of every command")]
pub struct Context {
    /// How to print results [default: table]
    #[arg(long, global = true, value_enum, ignore_case = true)]
    pub format: Option<Format>,
    /// The track to use, in a store that has several
    #[arg(long, global = true, value_name = "NAME")]
    pub track: Option<String>,
    /// The branch to read or write
    #[arg(long, global = true, value_name = "NAME")]
    pub branch: Option<String>,
    /// Read as of a commit, a tag or a time
    #[arg(long, global = true, value_name = "REV")]
    pub at: Option<String>,
    /// Threads for computing [default: one for each core]
    #[arg(long, global = true, value_name = "N")]
    pub threads: Option<NonZeroUsize>,
    /// Memory budget, such as 512MB [default: a quarter of what the process may use]
    #[arg(long, global = true, value_name = "SIZE", value_parser = parse_size)]
    pub memory: Option<u64>,
    /// Keep what is read in this folder, for later commands
    #[arg(
        long,
        global = true,
        value_name = "DIR",
        env = "HASHLAKE_CACHE_DIR",
        hide_env_values = true
    )]
    pub cache_dir: Option<PathBuf>,
    /// End standard error with round trips, requests, bytes and time
    #[arg(long, global = true)]
    pub stats: bool,
    /// Show no progress and no warnings
    #[arg(long, short, global = true)]
    pub quiet: bool,
}

/// More threads than this only fail, slowly, to start.
const MAX_THREADS: usize = 1024;

impl Context {
    pub fn start_threads(&self) -> Result {
        let Some(threads) = self.threads else { return Ok(()) };
        if threads.get() > MAX_THREADS {
            return Err(Failure::usage(format!("--threads is at most {MAX_THREADS}")));
        }
        rayon::ThreadPoolBuilder::new()
            .num_threads(threads.get())
            .build_global()
            .map_err(Failure::new)
    }
}
