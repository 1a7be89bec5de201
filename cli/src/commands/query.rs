//! `hashlake query`

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_array::cast::AsArray;
use arrow_array::types::UInt32Type;
use hashlake::Query;
use hashlake::blocking::Store;
use hashlake::face::{self, Given, SearchSettings};
use hashlake_files::parse_vector;
use serde_json::json;

use super::Rows;
use super::ingest::Reading;
use crate::context::Context;
use crate::failure::{Failure, Result};

/// A file of queries is searched in batches of about this many hits, to bound the RAM used.
const HITS_AT_ONCE: usize = 100_000;

/// Find the rows nearest to a vector, a row, a text or some keywords
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("near").args(["vector", "vectors", "like", "text"]))]
#[command(group = clap::ArgGroup::new("target").required(true).multiple(true)
    .args(["vector", "vectors", "like", "text", "keywords"]))]
#[command(override_usage = "hashlake query <STORE> \
    [--vector <LIST> | --vectors <FILE> | --like <ID> | --text <TEXT>] [--keywords <TEXT>] [OPTIONS]")]
pub struct Args {
    /// A folder or a URL
    store: String,
    #[command(flatten)]
    near: Near,
    /// Search for these keywords; with a vector or a text, the two rankings are fused
    #[arg(long, value_name = "TEXT")]
    keywords: Option<String>,
    /// Hits for each query
    #[arg(short, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=hashlake::MAX_K as i64))]
    k: u32,
    /// Print the query's plan instead of running it
    #[arg(long)]
    explain: bool,
    #[command(flatten)]
    rows: Rows,
    #[command(flatten)]
    effort: Effort,
    #[command(flatten)]
    reading: Reading,
}

// The flags that give the query's vector, shared with `neural query`.
#[derive(clap::Args)]
pub struct Near {
    /// One vector, such as '[1,2,3]'
    #[arg(long, value_name = "LIST", allow_hyphen_values = true)]
    pub vector: Option<String>,
    /// A file of vectors in any format that `ingest` reads, or - for standard input
    #[arg(long, value_name = "FILE")]
    pub vectors: Option<String>,
    /// The column of that file, if several hold vectors
    #[arg(long, value_name = "COL", requires = "vectors")]
    pub vector_column: Option<String>,
    /// The vector of the row with this id
    #[arg(long, value_name = "ID", allow_negative_numbers = true)]
    pub like: Option<String>,
    /// A text, embedded by the track's model
    #[arg(long)]
    pub text: Option<String>,
}

// The flags that choose the index and trade cost for recall, shared with `recall`.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("effort").args(["recall", "nprobe", "exact"]))]
pub struct Effort {
    /// The vector column to search [default: the track's first]
    #[arg(long, value_name = "COL")]
    using: Option<String>,
    /// The target recall: the share of the true nearest rows to find [default: 0.95]
    #[arg(long, value_name = "R", value_parser = parse_recall)]
    recall: Option<f32>,
    /// Probe this many cells, in place of aiming for a recall
    #[arg(long, value_name = "N")]
    nprobe: Option<std::num::NonZeroUsize>,
    /// Score every row exactly (brute force)
    #[arg(long)]
    exact: bool,
    /// Let a probe of an lsh index flip at most this many bits
    #[arg(long, value_name = "BITS", requires = "nprobe")]
    max_hamming: Option<u32>,
    /// Widen each probe to every cell that shares this many leading bits of its key
    #[arg(long, value_name = "BITS", requires = "nprobe")]
    prefix_bits: Option<u32>,
    /// Probe only this many of the index tables
    #[arg(long, value_name = "L", requires = "nprobe", value_parser = clap::value_parser!(u32).range(1..))]
    tables: Option<u32>,
}

impl Near {
    /// Parses every flag but `--vectors`, whose file the caller reads in batches.
    pub fn parsed(&self) -> Result<face::Near> {
        Ok(face::Near {
            vectors: self.vector.as_deref().map(list).transpose()?.map(|vector| vec![vector]),
            like: self.like.as_deref().map(Into::into),
            texts: self.text.clone().map(|text| vec![text]),
        })
    }
}

impl Effort {
    pub fn settings(&self, k: u32, condition: Option<String>) -> SearchSettings {
        let Self { recall, nprobe, exact, max_hamming, prefix_bits, tables, .. } = *self;
        let (k, nprobe) = (k as usize, nprobe.map(Into::into));
        let (filter, select) = (condition.map(|sql| (sql, Vec::new())), None);
        SearchSettings {
            k,
            using: self.using.clone(),
            filter,
            select,
            recall,
            nprobe,
            exact,
            max_hamming,
            prefix_bits,
            tables,
        }
    }
}

fn parse_recall(text: &str) -> std::result::Result<f32, &'static str> {
    let recall = text.parse().ok().filter(|&recall| recall > 0.0 && recall <= 1.0);
    recall.ok_or("a recall is above 0 and at most 1")
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        if let Some(file) = &self.near.vectors {
            return self.run_file(file, context);
        }
        let query = self.settings().apply(self.near.parsed()?.query(self.keywords.clone())?);
        let store = context.open(&self.store)?;
        if self.explain {
            return explain(&store, &query, context);
        }
        let hits = store.search(&query)?;
        context.queries.set(1);
        let mut batch = hits.record_batch().clone();
        if context.is_table() {
            // Drop the `_query` column, which is always 0 for a single query.
            batch.remove_column(0);
        }
        context.print_batch(&batch)
    }

    fn run_file(&self, file: &str, context: &Context) -> Result {
        let files = self.reading.files([file])?;
        let store = context.open(&self.store)?;
        let mut writer = None;
        let mut asked = 0;
        for vectors in files.vectors(self.near.vector_column.as_deref())? {
            let vectors = vectors?;
            let vectors: Vec<&[f32]> = vectors.iter().collect();
            for part in vectors.chunks((HITS_AT_ONCE / self.k as usize).max(1)) {
                let query = Query::vectors(part).given(self.keywords.as_ref(), Query::hybrid);
                let query = self.settings().apply(query);
                if self.explain {
                    return explain(&store, &query, context);
                }
                let hits = store.search(&query)?;
                let batch = renumbered(hits.record_batch(), asked)?;
                let writer = match &mut writer {
                    Some(writer) => writer,
                    none => none.insert(context.writer(batch.schema())?),
                };
                writer.write(&batch)?;
                asked += part.len() as u32;
                context.queries.set(asked.into());
            }
        }
        Ok(writer
            .ok_or_else(|| Failure::new(format!("{file}: the file holds no vectors")))?
            .finish()?)
    }

    fn settings(&self) -> SearchSettings {
        let settings = self.effort.settings(self.k, self.rows.condition.clone());
        SearchSettings { select: self.rows.select.clone(), ..settings }
    }
}

fn explain(store: &Store, query: &Query, context: &Context) -> Result {
    context.print_records(store.explain(query)?.iter().map(|step| json!(step)))
}

/// The value of `--vector`.
pub fn list(text: &str) -> Result<Vec<f32>> {
    parse_vector(text).map_err(|error| {
        Failure::usage(format!("--vector: {error}"))
            .hint("write it as '[1,2,3]', or give a file to --vectors")
    })
}

/// Adds `first` to the hits' `_query`, so that it counts from the start of the file.
fn renumbered(hits: &RecordBatch, first: u32) -> Result<RecordBatch> {
    let mut columns = hits.columns().to_vec();
    let positions = columns[0].as_primitive::<UInt32Type>();
    columns[0] = Arc::new(positions.unary::<_, UInt32Type>(|position| first + position));
    RecordBatch::try_new(hits.schema(), columns).map_err(Failure::new)
}
