//! `hashlake ingest`

use clap::builder::{PossibleValuesParser, TypedValueParser};
use hashlake::blocking::wait;
use hashlake::face::{
    Choices, DATE_ORDERS, DECIMAL_MARKS, Given, IndexSettings, commit_ingest, name_vectors,
};
use hashlake::files::{DateOrder, DecimalMark, Files, Format, Ingest};
use hashlake::{Metric, Precision, WriteOptions, Written};
use serde_json::json;

use crate::context::Context;
use crate::failure::{Failure, Result};
use crate::progress;
use crate::units::counted;

/// Add the rows of files in one commit, replacing any with the same ids
#[derive(clap::Args)]
pub struct Args {
    /// A folder or a URL; it is created if need be
    store: String,
    /// Parquet, Arrow, JSON, CSV, .npy, .fvecs or .bvecs: files, folders, URLs, or - for standard input
    #[arg(value_name = "FILE", required = true)]
    files: Vec<String>,
    /// The column of ids [default: one called id, or else the rows are numbered]
    #[arg(long, value_name = "COL")]
    id: Option<String>,
    /// A column of vectors, or the prefix of numbered columns [default: the one that fits]
    ///
    /// Repeat it for several. Each may have settings of its own, as in
    /// image:metric=l2,precision=f16 or summary:embed=text,model=NAME
    #[arg(long, value_name = "COL")]
    vector: Vec<String>,
    /// Let rows lack a vector from now on, and let a new track have none
    #[arg(long)]
    optional_vectors: bool,
    /// Store rows in the order of these columns, so that a filter on them reads only its own rows
    ///
    /// The track remembers them. '' stores rows by their vectors' cells [default: by time if there
    /// is a time column, or else by cell]
    #[arg(long, value_name = "COL,COL", value_delimiter = ',', value_parser = super::column_name)]
    cluster_by: Option<Vec<String>>,
    /// The column that gives each row its time [default: the time of the commit]
    #[arg(long, value_name = "COL")]
    time: Option<String>,
    /// Compute the vectors by embedding this column's text
    #[arg(long, value_name = "COL")]
    embed: Option<String>,
    /// The embedding model: a name on Hugging Face, or a folder [default: all-MiniLM-L6-v2]
    #[arg(long, value_name = "NAME", requires = "embed")]
    model: Option<String>,
    /// Index this column's text for keyword search
    #[arg(long, value_name = "COL")]
    keywords: Option<String>,
    /// The similarity metric of a new vector column [default: cosine]
    #[arg(long, ignore_case = true, value_parser = one_of(METRICS))]
    metric: Option<Metric>,
    /// The floats in which a new vector column is stored; f16 halves its size [default: f32]
    #[arg(long, ignore_case = true, value_parser = one_of(PRECISIONS))]
    precision: Option<Precision>,
    #[command(flatten)]
    indexing: Indexing,
    /// The commit's message
    #[arg(long, short, value_name = "TEXT")]
    message: Option<String>,
    /// Commit the good rows, and report the bad ones
    #[arg(long)]
    skip_bad_rows: bool,
    /// Write nothing if a commit already has this key, so that a retried job writes once
    #[arg(long, value_name = "KEY")]
    idempotency_key: Option<String>,
    #[command(flatten)]
    reading: Reading,
}

// The index flags, shared by `ingest` and `reindex`.
#[derive(clap::Args)]
pub struct Indexing {
    /// The kind of index [default: auto]
    #[arg(long, ignore_case = true, value_parser = [IndexSettings::AUTO, "lsh", "ivf", "imi"])]
    index: Option<String>,
    /// The number of cells in the index [default: to suit the rows]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    cells: Option<u64>,
    /// The number of index tables: independent indexes of every row [default: 1]
    #[arg(long, value_name = "L", value_parser = clap::value_parser!(u32).range(1..=64))]
    tables: Option<u32>,
    /// Replicate each row's code and id in this many neighbouring cells [default: 0]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(..=64))]
    replicate_probes: Option<u32>,
}

impl From<Indexing> for IndexSettings {
    fn from(Indexing { index, cells, tables, replicate_probes }: Indexing) -> Self {
        Self { index: index.map(|name| name.to_lowercase()), cells, tables, replicate_probes }
    }
}

const METRICS: Choices<Metric> =
    &[("cosine", Metric::Cosine), ("l2", Metric::L2), ("dot", Metric::Dot)];

const PRECISIONS: Choices<Precision> = &[("f32", Precision::F32), ("f16", Precision::F16)];

/// Parses a flag whose values are named in a table.
pub fn one_of<T: Clone + Send + Sync>(table: Choices<T>) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(table.iter().map(|(name, _)| *name)).try_map(|given| {
        let found = table.iter().find(|(name, _)| name.eq_ignore_ascii_case(&given));
        found.map(|(_, value)| value.clone()).ok_or("there is no such choice")
    })
}

// The flags shared by every command that reads rows or vectors from files.
#[derive(clap::Args)]
#[command(next_help_heading = "Reading files")]
pub struct Reading {
    /// parquet, arrow, jsonl, json, csv, tsv, npy, fvecs or bvecs [default: detected]
    #[arg(long, value_name = "FORMAT")]
    input_format: Option<Format>,
    /// The encoding of text, such as windows-1251 [default: detected]
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// How to read a date such as 01/02/2024
    #[arg(long, value_name = "ORDER", value_parser = one_of(DATE_ORDERS))]
    date_order: Option<DateOrder>,
    /// The decimal mark of a number such as 1.234
    #[arg(long, value_name = "MARK", value_parser = one_of(DECIMAL_MARKS))]
    decimal: Option<DecimalMark>,
    /// Keep these columns as text, whatever they look like
    #[arg(long, value_name = "COL,COL", value_delimiter = ',')]
    as_text: Vec<String>,
}

impl Reading {
    pub fn files(&self, names: impl IntoIterator<Item: AsRef<str>>) -> Result<Files> {
        let files = Files::find(names, &Default::default())?.text_columns(&self.as_text);
        Ok(files
            .given(self.input_format, Files::format)
            .given(self.encoding.as_ref(), Files::encoding)
            .given(self.date_order, Files::date_order)
            .given(self.decimal, Files::decimal_mark))
    }
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        // Find the files first, so that a mistyped path does not create a store.
        let files = self.reading.files(&self.files)?;
        let options = WriteOptions::new()
            .given(self.id, WriteOptions::id)
            .given(self.cluster_by, |it, key| {
                it.cluster_by(key.into_iter().filter(|it| !it.is_empty()))
            })
            .given(self.precision, WriteOptions::precision)
            .optional_vectors(self.optional_vectors)
            .given(self.time, WriteOptions::time)
            .given(self.embed, WriteOptions::embed)
            .given(self.model, WriteOptions::model)
            .given(self.keywords, WriteOptions::keywords)
            .given(self.metric, WriteOptions::metric)
            .skip_bad_rows(self.skip_bad_rows);
        let options = IndexSettings::from(self.indexing).apply(options)?;
        let options = name_vectors(options, &self.vector).map_err(Failure::usage)?;

        let shown = context.progress("reading");
        let mut transaction = context.create(&self.store)?.transaction();
        transaction.message(self.message.unwrap_or_default());
        if let Some(key) = self.idempotency_key {
            transaction.idempotency_key(key);
        }
        let ingest = Ingest::new(files).options(options);
        let found = transaction
            .ingest(ingest.progress(|done, all| progress::show("reading", done, all)))?;
        let written = wait(commit_ingest(transaction.into()))?;
        drop(shown);

        let (skipped, reasons) = (written.skipped, &written.skip_reasons);
        reasons.iter().for_each(|reason| tracing::warn!("skipped {reason}"));
        let unlisted = skipped.saturating_sub(reasons.len() as u64);
        if unlisted > 0 {
            tracing::warn!("skipped {}", counted(unlisted, "more bad row"));
        }
        let record = json!({
            "commit": written.commit.to_string(),
            "rows": written.rows,
            "duplicates": written.duplicates,
            "skipped": skipped,
            "first_id": written.first_id,
            "repeated": written.repeated,
            "id": found.id,
            "vector": found.vector,
            "vectors": found.vectors,
        });
        context.print_outcome(&summary(&written, found.id, &found.vectors), record)
    }
}

fn summary(written: &Written, id: Option<String>, vectors: &[String]) -> String {
    let Written { commit, rows, duplicates, first_id, skipped, .. } = written;
    if written.repeated {
        return format!("Wrote nothing: commit {commit} had the same idempotency key.");
    }
    let ids = first_id
        .map(|first| format!("ids from {first}"))
        .or(id.map(|id| format!("ids from {id:?}")));
    let names: Vec<_> = vectors.iter().map(|name| format!("{name:?}")).collect();
    let sources: Vec<_> = ids
        .into_iter()
        .chain((!names.is_empty()).then(|| format!("vectors from {}", names.join(", "))))
        .collect();
    let mut text = match rows {
        0 => "Wrote no rows: there were none.".to_owned(),
        _ => format!(
            "Wrote {} in commit {commit}, with {}.",
            counted(*rows, "row"),
            sources.join(" and ")
        ),
    };
    if *duplicates > 0 {
        text += &format!(
            " Dropped {}: the last row with an id wins.",
            counted(*duplicates, "duplicate")
        );
    }
    if *skipped > 0 {
        text += &format!(" Skipped {}.", counted(*skipped, "bad row"));
    }
    text
}
