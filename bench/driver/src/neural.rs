//! A neural index of a track in a folder, kept in a file beside it.

use std::path::PathBuf;
use std::time::Instant;

use hashlake::OpenOptions;
use hashlake::blocking::{Neural, Store};
use hashlake::neural::{Config, Feedback, Mode, Query, Tier};
use serde_json::{Value, json};

use crate::{Result, vectors};

#[derive(clap::Args)]
pub struct Args {
    store: String,
    file: PathBuf,
    #[arg(long, default_value_t = 0)]
    threads: usize,
    #[command(subcommand)]
    step: Step,
}

#[derive(clap::Subcommand)]
enum Step {
    /// Builds the graph, with settings in TOML.
    Build { config: Option<String> },
    /// Trains the reranker on a JSON Lines file of feedback, or else on the graph's links.
    Train { feedback: Option<PathBuf> },
    /// Assigns each vector a tier by how often it is read, or moves all to one tier.
    Retier { to: Option<Tier> },
    /// Times a cold open with the last query; then prefetches, and times each query.
    Query {
        queries: PathBuf,
        mode: Mode,
        ef: Option<usize>,
        /// Saves the read counts in the index's file, for `retier`.
        #[arg(long)]
        record: bool,
    },
}

impl Args {
    pub fn run(self) -> Result<Value> {
        let store = Store::open_with(&self.store, OpenOptions::new().threads(self.threads))?;
        let index = store.neural("bench").kept_in(&self.file);
        match self.step {
            Step::Build { config } => {
                let config = Config::from_toml(&config.unwrap_or_default())?;
                timed(|| Ok(json!(index.build(&config)?)))
            }
            Step::Train { feedback } => {
                let lines = feedback.map(std::fs::read_to_string).transpose()?.unwrap_or_default();
                let feedback = lines.lines().map(serde_json::from_str::<Feedback>);
                let feedback = feedback.collect::<serde_json::Result<Vec<_>>>()?;
                timed(|| Ok(json!(index.train(feedback)?)))
            }
            Step::Retier { to } => timed(|| {
                let encoded = to.map_or_else(|| index.retier(), |tier| index.retier_to(tier))?;
                Ok(json!({"encoded": encoded, "info": index.info()?}))
            }),
            Step::Query { queries, mode, ef, record } => {
                let query = |vector| Query::vector(vector).mode(mode);
                let queries = vectors::read(&queries)?.into_iter().map(query);
                let queries = queries.map(|query| ef.into_iter().fold(query, Query::ef));
                let report = answer(&index, &Vec::from_iter(queries))?;
                if record {
                    index.flush()?;
                }
                Ok(report)
            }
        }
    }
}

fn timed(work: impl FnOnce() -> Result<Value>) -> Result<Value> {
    let start = Instant::now();
    let mut report = work()?;
    report["seconds"] = start.elapsed().as_secs_f64().into();
    Ok(report)
}

fn answer(index: &Neural, queries: &[Query]) -> Result<Value> {
    let start = Instant::now();
    index.search(queries.last().ok_or("there are no queries")?)?;
    let open = start.elapsed().as_secs_f64();
    index.prefetch()?;
    let (mut seconds, mut ids) = (Vec::new(), Vec::new());
    for query in queries {
        let start = Instant::now();
        let answers = index.search(query)?;
        seconds.push(start.elapsed().as_secs_f64());
        ids.extend(answers.into_iter().map(|answer| answer.ids));
    }
    Ok(json!({"open": open, "seconds": seconds, "ids": ids}))
}
