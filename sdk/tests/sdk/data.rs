//! Rows to test with, and the answers that brute force gives.

use std::sync::Arc;

use hashlake::arrow_array::cast::AsArray;
use hashlake::arrow_array::types::Int64Type;
use hashlake::arrow_array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use hashlake::blocking::Store;
use hashlake::{Hits, Id, Metric, OpenOptions, Scan, WriteOptions, Written, vector_column};
use hashlake_protocol::seeded::Rng;
use minio_testbed::Site;

/// Vectors around 40 centres, which every seed shares.
pub fn clustered(count: usize, dim: usize, seed: u64) -> Vec<Vec<f32>> {
    let mut rng = Rng::derive("centres", 0);
    let centres: Vec<Vec<f32>> =
        (0..40).map(|_| (0..dim).map(|_| rng.signed()).collect()).collect();
    let mut rng = Rng::derive("rows", seed);
    let near = |_| centres[rng.below(40) as usize].iter().map(|x| x + 0.6 * rng.signed()).collect();
    (0..count).map(near).collect()
}

pub fn vectors(vectors: &[Vec<f32>]) -> ArrayRef {
    vector_column(vectors.concat(), vectors[0].len()).unwrap()
}

pub fn integers(values: impl IntoIterator<Item = i64>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(values))
}

pub fn texts<S: AsRef<str>>(values: impl IntoIterator<Item = S>) -> ArrayRef {
    Arc::new(StringArray::from_iter_values(values))
}

pub fn batch<const N: usize>(columns: [(&str, ArrayRef); N]) -> RecordBatch {
    RecordBatch::try_from_iter_with_nullable(columns.map(|(name, array)| (name, array, true)))
        .unwrap()
}

/// Rows with ids from `first`, and a `label` that names the id.
pub fn rows(first: i64, rows: &[Vec<f32>]) -> RecordBatch {
    let ids = first..first + rows.len() as i64;
    let labels = texts(ids.clone().map(|id| format!("row {id}")));
    batch([("id", integers(ids)), ("vector", vectors(rows)), ("label", labels)])
}

pub fn memory() -> Store {
    Store::create("memory://").unwrap()
}

/// A new handle on a site of the test bed, with nothing in its cache.
pub fn on(site: &Site) -> Store {
    Store::open_with(&site.url(), OpenOptions::new().create(true).connect(site.options())).unwrap()
}

pub fn write(
    store: &Store,
    batch: RecordBatch,
    options: WriteOptions,
) -> hashlake::Result<Written> {
    let mut transaction = store.transaction();
    transaction.options(options).upsert(batch)?;
    transaction.commit()
}

pub fn scanned(store: &Store, scan: Scan) -> RecordBatch {
    let batches = store.scan(&scan).unwrap();
    let schema = batches.schema();
    arrow_select::concat::concat_batches(&schema, &batches.map(Result::unwrap).collect::<Vec<_>>())
        .unwrap()
}

pub fn integers_of(batch: &RecordBatch, column: &str) -> Vec<i64> {
    batch[column].as_primitive::<Int64Type>().values().to_vec()
}

pub fn texts_of(batch: &RecordBatch, column: &str) -> Vec<Option<String>> {
    batch[column].as_string::<i32>().iter().map(|text| text.map(str::to_owned)).collect()
}

pub fn score(metric: Metric, query: &[f32], row: &[f32]) -> f64 {
    let sum = |a: &[f32], b: &[f32], term: fn(f64, f64) -> f64| -> f64 {
        a.iter().zip(b).map(|(&a, &b)| term(a.into(), b.into())).sum()
    };
    let dot = |a, b| sum(a, b, |a, b| a * b);
    match metric {
        Metric::Cosine => dot(query, row) / (dot(query, query) * dot(row, row)).sqrt(),
        Metric::L2 => -sum(query, row, |a, b| (a - b) * (a - b)),
        Metric::Dot => dot(query, row),
    }
}

/// The ids of the nearest rows, where a row's id is its place.
pub fn nearest(metric: Metric, rows: &[Vec<f32>], query: &[f32], k: usize) -> Vec<Id> {
    let mut scored: Vec<_> = rows.iter().map(|row| score(metric, query, row)).zip(0i64..).collect();
    scored.sort_by(|a, b| b.0.total_cmp(&a.0));
    scored.into_iter().take(k).map(|(_, id)| id.into()).collect()
}

pub fn recall(metric: Metric, rows: &[Vec<f32>], queries: &[Vec<f32>], hits: &Hits) -> f64 {
    let found = queries.iter().zip(hits.queries()).map(|(query, own)| {
        let truth = nearest(metric, rows, query, 10);
        hits.ids()[own].iter().filter(|id| truth.contains(id)).count()
    });
    found.sum::<usize>() as f64 / (10 * queries.len()) as f64
}
