//! A writer that commits at a steady pace, beside the work that is being measured.

use std::io::{Read, stdin};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use hashlake::arrow_array::{Int64Array, RecordBatch};
use hashlake::blocking::Store;
use hashlake::vector_column;
use serde_json::{Value, json};

use crate::Result;

#[derive(clap::Args)]
pub struct Args {
    store: String,
    #[arg(long)]
    branch: String,
    #[arg(long)]
    commits_a_second: u32,
    /// Replace only rows whose ids end in this digit, which are spread over the whole track.
    #[arg(long)]
    digit: i64,
}

impl Args {
    pub fn run(self) -> Result<Value> {
        let store = Store::open(&self.store)?.branch(&self.branch)?;
        let info = store.info()?;
        let input = thread::spawn(|| stdin().read_to_end(&mut Vec::new()));
        let commit = |number: u32| -> hashlake::Result<Duration> {
            let id = i64::from(number) * 7919 % (info.rows as i64 / 10) * 10 + self.digit;
            let row = RecordBatch::try_from_iter([
                ("id", Arc::new(Int64Array::from(vec![id])) as _),
                ("vector", vector_column(vec![1.0; info.dim], info.dim)?),
            ])?;
            let began = Instant::now();
            store.upsert([row])?;
            Ok(began.elapsed())
        };
        // An open loop: each commit starts on schedule, even if the previous one has not finished.
        thread::scope(|scope| {
            let (start, mut commits) = (Instant::now(), Vec::new());
            while !input.is_finished() {
                let number = commits.len() as u32;
                commits.push(scope.spawn(move || commit(number)));
                let due = Duration::from_secs(commits.len() as u64) / self.commits_a_second;
                thread::sleep(due.saturating_sub(start.elapsed()));
            }
            let (count, mut slowest) = (commits.len(), Duration::ZERO);
            for commit in commits {
                slowest = slowest.max(commit.join().expect("a commit does not panic")?);
            }
            let rate = count as f64 / start.elapsed().as_secs_f64();
            Ok(json!({ "commits_a_second": rate, "slowest_ms": slowest.as_secs_f64() * 1e3 }))
        })
    }
}
