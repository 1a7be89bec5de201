//! One writer process of the concurrent-commit benchmark.

use std::time::Instant;

use hashlake::arrow_array::RecordBatch;
use hashlake::blocking::Store;
use hashlake::vector_column;
use serde_json::{Value, json};

use crate::Result;

const DIM: usize = 128;

#[derive(clap::Args)]
pub struct Args {
    store: String,
    #[arg(long)]
    commits: u32,
}

impl Args {
    pub fn run(self) -> Result<Value> {
        let store = Store::create(&self.store)?;
        let (mut latencies, mut refused) = (Vec::new(), 0);
        for commit in 0..self.commits {
            // Every row differs, so that no two commits store the same object.
            let mut vector = vec![1.0; DIM];
            vector[..2].copy_from_slice(&[std::process::id() as f32, commit as f32]);
            let row = RecordBatch::try_from_iter([("vector", vector_column(vector, DIM)?)])?;
            let start = Instant::now();
            match store.upsert([row]) {
                Ok(_) => latencies.push(start.elapsed().as_secs_f64() * 1e3),
                Err(error) => {
                    eprintln!("{error}");
                    refused += 1;
                }
            }
        }
        Ok(json!({ "commits": latencies.len(), "refused": refused, "latencies_ms": latencies }))
    }
}
