//! The readers and writers, driven as a caller drives them.

mod binary;
mod delimited;
mod json;
mod roles;
mod sources;
mod vector_columns;
mod writing;

use std::io::Cursor;

use arrow_array::RecordBatch;
use hashlake_files::{Error, Format, Input, ReadOptions, Reader, Report, Writer};
use serde_json::Value;

fn options(set: impl FnOnce(&mut ReadOptions)) -> ReadOptions {
    let mut options = ReadOptions::default();
    set(&mut options);
    options
}

fn input(name: &str, bytes: impl AsRef<[u8]>) -> Input {
    Input::pipe(name, Cursor::new(bytes.as_ref().to_vec()))
}

/// Everything that a reader gave.
#[derive(Debug)]
struct Read {
    batches: Vec<RecordBatch>,
    id: Option<String>,
    vector: Option<String>,
    /// The vector columns found by the end.
    vectors: Vec<String>,
    report: Report,
}

impl Read {
    fn of(inputs: Vec<Input>, options: ReadOptions) -> Result<Self, Error> {
        let mut reader = Reader::open(inputs, options)?;
        let (id, vector) = (reader.id().map(Into::into), reader.vector().map(Into::into));
        let batches = reader.by_ref().collect::<Result<_, _>>()?;
        let vectors = reader.vectors().into_iter().map(Into::into).collect();
        Ok(Self { batches, id, vector, vectors, report: reader.report().clone() })
    }

    fn rows(&self) -> Value {
        let lines = self.batches.iter().map(|batch| written(Format::JsonLines, batch, None));
        lines
            .collect::<String>()
            .lines()
            .map(|l| serde_json::from_str::<Value>(l).unwrap())
            .collect()
    }

    fn column(&self, name: &str) -> Value {
        self.rows().as_array().unwrap().iter().map(|row| row[name].clone()).collect()
    }

    fn type_of(&self, name: &str) -> String {
        self.batches[0].column_by_name(name).unwrap().data_type().to_string()
    }
}

#[track_caller]
fn read(name: &str, bytes: impl AsRef<[u8]>) -> Read {
    read_with(name, bytes, |_| {})
}

#[track_caller]
fn read_with(name: &str, bytes: impl AsRef<[u8]>, set: impl FnOnce(&mut ReadOptions)) -> Read {
    Read::of(vec![input(name, bytes)], options(set)).unwrap()
}

/// The message and the hint.
#[track_caller]
fn failure(name: &str, bytes: impl AsRef<[u8]>) -> String {
    failure_with(name, bytes, |_| {})
}

#[track_caller]
fn failure_with(name: &str, bytes: impl AsRef<[u8]>, set: impl FnOnce(&mut ReadOptions)) -> String {
    let error = Read::of(vec![input(name, bytes)], options(set)).unwrap_err();
    format!("{error}; {}", error.hint().unwrap_or_default())
}

#[track_caller]
fn assert_mentions(text: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| text.contains(part)), "{text:?} lacks one of {parts:?}");
}

fn written(format: Format, batch: &RecordBatch, terminal_width: Option<usize>) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    let stream = file.reopen().unwrap();
    let mut writer = Writer::to_stream(stream, format, batch.schema(), terminal_width).unwrap();
    writer.write(batch).unwrap();
    writer.finish().unwrap();
    std::fs::read_to_string(file).unwrap()
}

/// The bytes of a file called `name` that holds `batches`.
fn saved(name: &str, batches: &[RecordBatch]) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(name);
    let mut writer = Writer::create(&path, None, batches[0].schema(), Some("vector")).unwrap();
    batches.iter().for_each(|batch| writer.write(batch).unwrap());
    writer.finish().unwrap();
    std::fs::read(path).unwrap()
}

fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(7);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
