//! Benchmarks an HDC memory, in a `memory://` store.

use std::path::{Path, PathBuf};
use std::time::Instant;

use hashlake::OpenOptions;
use hashlake::blocking::{Hdc, Store};
use hashlake::hdc::{Config, EmbeddingEncoder, Hypervector, Key, Match, Put, Recall};
use serde_json::{Value, json};

use crate::{Result, vectors};

#[derive(clap::Subcommand)]
pub enum Args {
    /// Stores embeddings, and gives the rows that each query recalls.
    Encode {
        base: PathBuf,
        queries: PathBuf,
        #[arg(long)]
        encoder: EmbeddingEncoder,
    },
    /// Stores packed keys, then recalls half of the cues in a batch and half one by one.
    Scan {
        keys: PathBuf,
        cues: PathBuf,
        #[arg(long)]
        dimension: usize,
    },
}

impl Args {
    pub fn run(self) -> Result<Value> {
        let (mut config, all) = (Config::default(), Recall::new().min_similarity(0.0));
        match self {
            Self::Encode { base, queries, encoder } => {
                config.encoder.embedding = encoder;
                let memory = filled(OpenOptions::new(), &config, vectors::read(&base)?)?;
                let found = memory.recall_many(vectors::read(&queries)?, &all)?;
                Ok(json!({"ids": each(&found, |it| json!(it.item.id.parse::<u64>().ok()))}))
            }
            Self::Scan { keys, cues, dimension } => {
                config.dimension = dimension;
                let one_thread = OpenOptions::new().threads(1);
                let memory = filled(one_thread, &config, read_keys(&keys, dimension)?)?;
                let mut batch = read_keys(&cues, dimension)?;
                let singles = batch.split_off(batch.len() / 2);
                let counts = [batch.len() as f64, singles.len() as f64];

                let start = Instant::now();
                let mut found = memory.recall_many(batch, &all)?;
                let batch_time = start.elapsed();
                for cue in singles {
                    found.push(memory.recall(cue, &all)?);
                }
                let single_time = start.elapsed() - batch_time;

                let distance = |it: &Match| ((1.0 - it.similarity) * dimension as f64).round();
                Ok(json!({
                    "batch_qps": counts[0] / batch_time.as_secs_f64(),
                    "single_qps": counts[1] / single_time.as_secs_f64(),
                    "distances": each(&found, |it| json!(distance(it) as u32)),
                }))
            }
        }
    }
}

/// A memory with its keys loaded, in which an item's id and value are its row number.
fn filled(options: OpenOptions, config: &Config, keys: Vec<impl Into<Key>>) -> Result<Hdc> {
    let memory = Store::open_with("memory://", options.create(true))?.hdc("bench");
    memory.create(config)?;
    let rows = keys.into_iter().zip((0u64..).map(|row| row.to_string()));
    memory.put_many(rows.map(|(key, row)| Put::new(key, row.clone()).id(row)))?;
    memory.info()?;
    Ok(memory)
}

fn read_keys(path: &Path, dimension: usize) -> Result<Vec<Hypervector>> {
    let packed = std::fs::read(path)?;
    let keys = packed.chunks(dimension.div_ceil(8).max(1));
    keys.map(|key| Ok(Hypervector::from_bytes(key, dimension)?)).collect()
}

fn each(found: &[Vec<Match>], field: impl Fn(&Match) -> Value) -> Value {
    found.iter().map(|matches| matches.iter().map(&field).collect::<Value>()).collect()
}
