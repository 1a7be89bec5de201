//! What a track's rows look like, and how two writers' views of that combine.

use serde::{Deserialize, Serialize};

use super::Conflict;
use crate::{IdKind, Metric};

/// The spelling of the type that holds only nulls, which any other type may replace.
const NULL_TYPE: &str = "null";

/// The kind of index by which a write takes back all that was asked of the index.
pub const AUTO: &str = "auto";

/// A track's schema and settings.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Shape {
    /// The name of the id column.
    pub id: String,
    /// The kind of its ids.
    pub ids: IdKind,
    /// The name of the vector column.
    pub vector: String,
    /// The length of every vector.
    pub dim: u32,
    /// How vectors are scored.
    pub metric: Metric,
    /// Every column in order, the id and the vector among them.
    pub columns: Vec<Column>,
    /// The column that gives rows their time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time: Option<String>,
    /// The column that keyword search covers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keywords: Option<String>,
    /// How text becomes its vectors.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub embedding: Option<Embedding>,
    /// The kind of index, or the algorithm, that the user asked for. With none, writers choose.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub index: Option<String>,
    /// The number of cells that the user asked for. With none, writers choose.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cells: Option<u64>,
    /// The number of tables that the user asked for. With none, there is one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tables: Option<u32>,
    /// The further cells of each table that the user asked to list a row in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replicate_probes: Option<u32>,
}

/// A column's name, and its type as `spec/columns.md` spells it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(String, String)", into = "(String, String)")]
pub struct Column {
    /// Its name.
    pub name: String,
    /// Its type.
    pub data_type: String,
}

impl From<(String, String)> for Column {
    fn from((name, data_type): (String, String)) -> Self {
        Self { name, data_type }
    }
}

impl From<Column> for (String, String) {
    fn from(column: Column) -> Self {
        (column.name, column.data_type)
    }
}

/// The model that made a track's vectors, which queries by text must use too.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Embedding {
    /// The model's name.
    pub model: String,
    /// The column whose text it embeds.
    pub column: String,
}

impl Shape {
    /// The column with this name.
    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }

    /// Takes in the shape of a write that began when the track's columns were `seen`.
    pub fn absorb(&mut self, write: &Self, seen: &[Column]) -> Result<(), Conflict> {
        let fixed = |shape: &Self| {
            [
                ("dimension", shape.dim.to_string()),
                ("metric", shape.metric.to_string()),
                ("id column", format!("{:?}", shape.id)),
                ("kind of id", format!("{:?}", shape.ids).to_lowercase()),
                ("vector column", format!("{:?}", shape.vector)),
            ]
        };
        for ((what, stored), (_, given)) in fixed(self).into_iter().zip(fixed(write)) {
            if stored != given {
                return Err(Conflict::Shape { what: what.to_owned(), stored, given });
            }
        }
        for column in &write.columns {
            self.absorb_column(column, seen)?;
        }
        settle("time column", &mut self.time, &write.time)?;
        settle("keyword column", &mut self.keywords, &write.keywords)?;
        settle("embedding", &mut self.embedding, &write.embedding)?;
        if write.index.as_deref() == Some(AUTO) {
            (self.index, self.cells, self.tables, self.replicate_probes) = Default::default();
            return Ok(());
        }
        self.index = write.index.clone().or(self.index.take());
        self.cells = write.cells.or(self.cells);
        self.tables = write.tables.or(self.tables);
        self.replicate_probes = write.replicate_probes.or(self.replicate_probes);
        Ok(())
    }

    fn absorb_column(&mut self, given: &Column, seen: &[Column]) -> Result<(), Conflict> {
        match self.columns.iter_mut().find(|column| column.name == given.name) {
            None => self.columns.push(given.clone()),
            // The writer widened the very type that the track still has.
            Some(stored) if stored.data_type == NULL_TYPE || seen.contains(stored) => {
                *stored = given.clone();
            }
            // Or someone else widened the type that the writer saw and kept.
            Some(stored) if stored == given || given.data_type == NULL_TYPE => {}
            Some(_) if seen.contains(given) => {}
            Some(stored) => {
                return Err(Conflict::Shape {
                    what: format!("type of the column {:?}", given.name),
                    stored: stored.data_type.clone(),
                    given: given.data_type.clone(),
                });
            }
        }
        Ok(())
    }
}

/// Sets a setting that can be chosen once.
fn settle<T: Clone + PartialEq + std::fmt::Debug>(
    what: &str,
    stored: &mut Option<T>,
    given: &Option<T>,
) -> Result<(), Conflict> {
    let Some(given) = given else { return Ok(()) };
    let stored = stored.get_or_insert_with(|| given.clone());
    if stored == given {
        return Ok(());
    }
    let (stored, given) = (format!("{stored:?}"), format!("{given:?}"));
    Err(Conflict::Shape { what: what.to_owned(), stored, given })
}
