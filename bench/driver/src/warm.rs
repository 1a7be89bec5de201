//! Times warm queries. Each runs once, so none gains from what its own earlier run cached.

use std::path::PathBuf;
use std::time::Instant;

use hashlake::blocking::Store;
use hashlake::{Hits, OpenOptions, Query};
use serde_json::{Value, json};

use crate::{Result, vectors};

#[derive(clap::Args)]
pub struct Args {
    store: String,
    queries: PathBuf,
    #[arg(long, default_value_t = 1)]
    threads: usize,
    #[arg(long)]
    nprobe: Option<usize>,
    /// Repeats the queries this many times, for a profiler. Only the first round is reported.
    #[arg(long, default_value_t = 1)]
    rounds: usize,
}

impl Args {
    pub fn run(self) -> Result<Value> {
        let queries = vectors::read(&self.queries)?;
        let store = Store::open_with(&self.store, OpenOptions::new().threads(self.threads))?;
        if !store.prefetch()?.complete {
            return Err("the track does not fit the cache".into());
        }
        let report = self.round(&store, &queries)?;
        for _ in 1..self.rounds {
            self.round(&store, &queries)?;
        }
        Ok(report)
    }

    fn round(&self, store: &Store, queries: &[Vec<f32>]) -> Result<Value> {
        let search = |query: Query| match self.nprobe {
            Some(probes) => store.search(&query.nprobe(probes)),
            None => store.search(&query),
        };
        let (batch, singles) = queries.split_at(queries.len() / 2);
        let (before, start) = (store.cost().requests, Instant::now());
        let mut hits = vec![search(Query::vectors(batch))?];
        let batch_time = start.elapsed();
        for query in singles {
            hits.push(search(Query::vector(query.clone()))?);
        }
        let single_time = start.elapsed() - batch_time;

        let ids =
            |hits: &Hits| hits.queries().map(|own| json!(hits.ids()[own])).collect::<Vec<_>>();
        Ok(json!({
            "batch_qps": batch.len() as f64 / batch_time.as_secs_f64(),
            "single_qps": singles.len() as f64 / single_time.as_secs_f64(),
            "requests": store.cost().requests - before,
            "ids": hits.iter().flat_map(ids).collect::<Vec<_>>(),
        }))
    }
}
