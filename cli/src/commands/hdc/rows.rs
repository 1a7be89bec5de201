//! Reads the rows of a file as HDC items.

use arrow_array::cast::AsArray;
use arrow_array::types::Float32Type;
use arrow_array::{ArrayRef, RecordBatch};
use hashlake::face::Given;
use hashlake::hdc::{Key, Put};
use hashlake_files::{Reader, column_to_json};
use serde_json::Value;

use crate::commands::ingest::Reading;
use crate::failure::{Failure, Result};
use crate::units::counted;

const VALUE: &str = "value";
const TAGS: &str = "tags";

// How rows become items.
#[derive(clap::Args)]
#[command(next_help_heading = "With --from")]
pub struct Layout {
    /// The text column to use as the key, in place of a vector
    #[arg(long, value_name = "COL", requires = "from")]
    key_column: Option<String>,
    /// The column of values [default: value]
    #[arg(long, value_name = "COL", requires = "from")]
    value_column: Option<String>,
    /// Leave out rows that cannot be read, and report them
    #[arg(long, requires = "from")]
    skip_bad_rows: bool,
    #[command(flatten)]
    reading: Reading,
}

impl Layout {
    /// An item for each row of a file.
    pub fn read(&self, file: &str) -> Result<Vec<Put>> {
        let (key, value) = (self.key_column.as_deref(), self.value_column.as_deref());
        let (inputs, mut options) = self.reading.files([file])?.into_parts();
        (options.embed, options.skip_bad_rows) = (self.key_column.clone(), self.skip_bad_rows);
        options.text_columns.push(value.unwrap_or(VALUE).to_owned());
        let mut reader = Reader::open(inputs, options).map_err(|error| {
            let lacks_vectors = error.hint().is_some_and(|hint| hint.contains("--vector"));
            let hint = "rows need one vector, or a column of text named by --key-column";
            Failure::from(error).given(lacks_vectors.then_some(hint), Failure::hint)
        })?;
        let mut puts = Vec::new();
        while let Some(batch) = reader.next().transpose()? {
            let find = |name: &str| position(&batch, name);
            let absent = |name: &str| Failure::new(format!("{file}: there is no column {name:?}"));
            let require = |name: &str| find(name).ok_or_else(|| absent(name));
            let roles = Roles {
                key: require(key.or(reader.vector()).unwrap_or_default())?,
                by_text: key.is_some(),
                value: value.map(require).transpose()?.or(find(VALUE)),
                id: reader.id().and_then(find),
                tags: find(TAGS),
            };
            puts.append(&mut roles.items(&batch)?);
        }
        let report = reader.report();
        report.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        if let Some(first) = report.skips.first() {
            tracing::warn!("left out {}; the first: {first}", counted(report.skipped, "bad row"));
        }
        Ok(puts)
    }
}

/// The positions of the columns that are not metadata.
struct Roles {
    key: usize,
    by_text: bool,
    value: Option<usize>,
    id: Option<usize>,
    tags: Option<usize>,
}

impl Roles {
    fn items(&self, batch: &RecordBatch) -> Result<Vec<Put>> {
        let keys: Vec<Key> = match batch.column(self.key) {
            texts if self.by_text => {
                column_to_json(texts)?.into_iter().map(|it| text(it).into()).collect()
            }
            vectors => embeddings(vectors).collect(),
        };
        let values = match self.value {
            Some(column) => values(batch.column(column))?,
            None => vec![Vec::new(); keys.len()],
        };
        let mut puts: Vec<Put> =
            keys.into_iter().zip(values).map(|(k, v)| Put::new(k, v)).collect();
        for (column, field) in batch.schema_ref().fields().iter().enumerate() {
            let is = |role: Option<usize>| role == Some(column);
            if !is(self.id) && (column == self.key || is(self.value)) {
                continue;
            }
            let label = |(put, cell): (Put, Value)| match cell {
                Value::Null => put,
                id if is(self.id) => put.id(text(id)),
                Value::Array(tags) if is(self.tags) => {
                    tags.into_iter().map(text).fold(put, Put::tag)
                }
                tag if is(self.tags) => put.tag(text(tag)),
                nested @ (Value::Array(_) | Value::Object(_)) => {
                    put.meta(field.name(), text(nested))
                }
                scalar => put.meta(field.name(), scalar),
            };
            puts = puts.into_iter().zip(column_to_json(batch.column(column))?).map(label).collect();
        }
        Ok(puts)
    }
}

/// The column with this name, or else with this name in another case.
fn position(batch: &RecordBatch, name: &str) -> Option<usize> {
    let (schema, lower) = (batch.schema_ref(), name.to_lowercase());
    let in_any_case = || schema.fields().iter().position(|it| it.name().to_lowercase() == lower);
    schema.index_of(name).ok().or_else(in_any_case)
}

fn embeddings(vectors: &ArrayRef) -> impl Iterator<Item = Key> {
    let vectors = vectors.as_fixed_size_list().iter().flatten();
    vectors.map(|vector| vector.as_primitive::<Float32Type>().values()[..].into())
}

fn values(column: &ArrayRef) -> Result<Vec<Vec<u8>>> {
    if column.data_type().is_binary() {
        let bytes =
            arrow_cast::cast(column, &arrow_schema::DataType::LargeBinary).map_err(Failure::new)?;
        return Ok(bytes
            .as_binary::<i64>()
            .iter()
            .map(|it| it.unwrap_or_default().to_vec())
            .collect());
    }
    Ok(column_to_json(column)?.into_iter().map(|cell| text(cell).into_bytes()).collect())
}

/// Text as it is, null as nothing, and anything else as JSON.
fn text(cell: Value) -> String {
    match cell {
        Value::String(text) => text,
        Value::Null => String::new(),
        other => other.to_string(),
    }
}
