//! The flags that every command takes, and the stores that are opened by them.

use std::cell::{Cell, RefCell};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use hashlake::OpenOptions;
use hashlake::blocking::Store;
use hashlake::face::Given;

use crate::failure::{Failure, Result};
use crate::output::Format;
use crate::units::parse_size;
use crate::{progress, stats};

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
    /// End standard error with the time of each stage, then round trips, requests, bytes and time
    #[arg(long, global = true)]
    pub stats: bool,
    /// Show no progress and no warnings
    #[arg(long, short, global = true)]
    pub quiet: bool,
    #[arg(skip)]
    opened: RefCell<Vec<Store>>,
    /// The queries answered, which `--stats` puts a price on.
    #[arg(skip)]
    pub queries: Cell<u64>,
}

/// More threads than this only fail, slowly, to start.
const MAX_THREADS: usize = 1024;

impl Context {
    /// Opens a store on the track, branch and revision that the flags name.
    pub fn open(&self, url: &str) -> Result<Store> {
        self.open_with(url, self.options())
    }

    /// Opens a store to add data to, creating it if need be.
    pub fn create(&self, url: &str) -> Result<Store> {
        if self.at.is_some() {
            return Err(Failure::usage("--at is for reading; a write goes to the tip of a branch"));
        }
        self.open_with(url, self.options().create(true))
    }

    /// What the flags say about opening a store.
    pub fn options(&self) -> OpenOptions {
        OpenOptions::new()
            .given(self.track.as_ref(), OpenOptions::track)
            .given(self.branch.as_ref(), OpenOptions::branch)
            .given(self.at.as_ref(), OpenOptions::at)
            .given(self.threads.map(Into::into), OpenOptions::threads)
            .given(self.memory.map(|bytes| bytes as usize), OpenOptions::memory)
            .given(self.cache_dir.as_ref(), OpenOptions::cache_dir)
            .progress(|report| progress::show(report.stage, report.done, Some(report.total)))
    }

    /// Opens a store whose cost counts towards `--stats`.
    pub fn open_with(&self, url: &str, options: OpenOptions) -> Result<Store> {
        let store = Store::open_with(url, options)?;
        self.opened.borrow_mut().push(store.clone());
        Ok(store)
    }

    pub fn print_stats(&self, elapsed: Duration) {
        if self.stats {
            stats::print(&self.opened.borrow(), self.queries.get(), elapsed, !self.is_table());
        }
    }

    pub fn check_threads(&self) -> Result {
        if self.threads.is_some_and(|threads| threads.get() > MAX_THREADS) {
            return Err(Failure::usage(format!("--threads is at most {MAX_THREADS}")));
        }
        Ok(())
    }
}
