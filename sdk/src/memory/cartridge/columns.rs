//! An extractor that needs no model: each row is an entity, and columns are its text, its
//! attributes and its edges.

use std::collections::HashMap;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_cast::display::{ArrayFormatter, FormatOptions};
use arrow_schema::DataType;
use serde_json::Value;

use super::{Batch, Extractor, Operation, RowChange, Time};
use crate::{ChangeKind, Error, Id, Result};

/// Maps a track's columns to entities, terms and edges. The row `7` becomes the entity `TYPE:7`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Columns {
    kind: String,
    text: Vec<String>,
    attributes: Vec<String>,
    time: Option<String>,
    /// A column, the type of its edges, and the type of their targets.
    links: Vec<[String; 3]>,
}

impl Columns {
    /// Makes each row an entity of this type.
    pub fn new(kind: impl Into<String>) -> Self {
        Self { kind: kind.into(), text: vec![], attributes: vec![], time: None, links: vec![] }
    }

    /// Makes these columns its text.
    pub fn text(self, columns: impl IntoIterator<Item: Into<String>>) -> Self {
        Self { text: columns.into_iter().map(Into::into).collect(), ..self }
    }

    /// Makes these columns its attributes.
    pub fn attributes(self, columns: impl IntoIterator<Item: Into<String>>) -> Self {
        Self { attributes: columns.into_iter().map(Into::into).collect(), ..self }
    }

    /// Takes its time, and that of its edges, from a column.
    pub fn time(self, column: impl Into<String>) -> Self {
        Self { time: Some(column.into()), ..self }
    }

    /// Gives it an edge of the type `relationship` to `TARGET:VALUE`, for the value in a column or
    /// for each in a list. A target that is missing is created, with the value as its text.
    pub fn link(mut self, column: &str, relationship: &str, target: &str) -> Self {
        self.links.push([column, relationship, target].map(str::to_owned));
        self
    }

    fn row(&self, id: &str, cell: impl Fn(&str) -> Value, batch: &mut Batch) -> Result<()> {
        let time = self.time.iter().map(|column| cell(column)).find(|time| !time.is_null());
        let time = time.map(serde_json::from_value::<Time>).transpose().map_err(Error::invalid)?;
        let timed = |operation: Operation| time.into_iter().fold(operation, Operation::time);

        let text: Vec<_> = self.text.iter().flat_map(|column| texts(cell(column))).collect();
        let entity = Operation::create_entity(id, &self.kind).text(text.join("\n"));
        let entity = self.attributes.iter().fold(entity, |it, name| it.attribute(name, cell(name)));
        batch.push(timed(entity))?;
        for [_, relationship, _] in &self.links {
            batch.push(Operation::remove_relationships(id, relationship))?;
        }
        for [column, relationship, kind] in &self.links {
            for value in texts(cell(column)) {
                let target = format!("{kind}:{value}");
                batch.push(Operation::create_entity(&target, kind).text(value).if_absent())?;
                batch.push(timed(Operation::add_relationship(id, relationship, target)))?;
            }
        }
        Ok(())
    }
}

impl Extractor for Columns {
    fn extract(&self, change: &RowChange, batch: &mut Batch) -> Result<()> {
        let linked = self.links.iter().map(|[column, ..]| column);
        let names = self.text.iter().chain(&self.attributes).chain(&self.time).chain(linked);
        let columns = names.map(|name| Ok((name.as_str(), column(&change.rows, name)?)));
        let columns = columns.collect::<Result<HashMap<_, _>>>()?;
        for (row, id) in change.ids.iter().enumerate() {
            let id = match id {
                Id::Integer(number) => format!("{}:{number}", self.kind),
                Id::Text(text) => format!("{}:{text}", self.kind),
            };
            let pushed = match change.kind {
                ChangeKind::Removed => Ok(batch.push(Operation::delete_entity(&id).if_present())?),
                _ => self.row(&id, |name| columns[name][row].clone(), batch),
            };
            pushed.map_err(|error| error.context(format_args!("the row of {id:?}")))?;
        }
        Ok(())
    }
}

fn column(rows: &RecordBatch, name: &str) -> Result<Vec<Value>> {
    let missing = || {
        let names: Vec<_> = rows.schema_ref().fields().iter().map(|it| &it.name()[..]).collect();
        Error::invalid(format!("there is no column {name:?}: the track has {}", names.join(", ")))
    };
    values(rows.column_by_name(name).ok_or_else(missing)?)
}

/// Numbers, booleans and lists stay what they are, and all else becomes text.
fn values(array: &dyn Array) -> Result<Vec<Value>> {
    if let DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) =
        array.data_type()
    {
        let lists = arrow_cast::cast(array, &DataType::LargeList(item.clone()))?;
        let list = |items: Option<ArrayRef>| {
            items.map_or(Ok(Value::Null), |it| values(&it).map(Value::Array))
        };
        return lists.as_list::<i64>().iter().map(list).collect();
    }
    let (options, nulls) = (FormatOptions::new(), array.logical_nulls());
    let formatter = ArrayFormatter::try_new(array, &options)?;
    let is_literal = array.data_type().is_numeric() || array.data_type() == &DataType::Boolean;
    let value = |row: usize| {
        if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
            return Ok(Value::Null);
        }
        let text = formatter.value(row).try_to_string()?;
        Ok(is_literal
            .then(|| serde_json::from_str(&text).ok())
            .flatten()
            .unwrap_or(Value::String(text)))
    };
    (0..array.len()).map(value).collect()
}

fn texts(value: Value) -> Vec<String> {
    match value {
        Value::Null => Vec::new(),
        Value::String(text) => Vec::from_iter(Some(text).filter(|text| !text.is_empty())),
        Value::Array(items) => items.into_iter().flat_map(texts).collect(),
        other => vec![other.to_string()],
    }
}
