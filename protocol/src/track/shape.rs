//! A track's schema and settings, and how a write changes them.

use serde::{Deserialize, Serialize};

use super::Conflict;
use crate::{IdKind, Metric};

/// The index kind with which a write clears all index settings, so that writers choose.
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
    /// The number of index tables that the user asked for. With none, there is one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tables: Option<u32>,
    /// The number of replicas of a row in each index table that the user asked for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replicate_probes: Option<u32>,
}

/// A column of a track.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "StoredColumn", into = "StoredColumn")]
pub struct Column {
    /// What users call it.
    pub name: String,
    /// Its type, as `spec/columns.md` spells it.
    pub data_type: String,
    /// The id by which segments refer to it, which never changes. It is the column's first name, so
    /// writers that add the same column at once agree on its id before either has committed.
    pub id: String,
}

/// The name, the type, and the id unless that is the name.
#[derive(Serialize, Deserialize)]
struct StoredColumn(
    String,
    String,
    #[serde(default, skip_serializing_if = "Option::is_none")] Option<String>,
);

impl Column {
    /// A new column.
    pub fn new(name: &str, data_type: String) -> Self {
        Self { name: name.to_owned(), data_type, id: name.to_owned() }
    }
}

impl From<StoredColumn> for Column {
    fn from(StoredColumn(name, data_type, id): StoredColumn) -> Self {
        Self { id: id.unwrap_or_else(|| name.clone()), name, data_type }
    }
}

impl From<Column> for StoredColumn {
    fn from(Column { name, data_type, id }: Column) -> Self {
        let id = (id != name).then_some(id);
        Self(name, data_type, id)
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

    /// The parts that a track is created with and keeps: no column, and no setting.
    pub fn fixed(&self) -> Self {
        Self {
            columns: Vec::new(),
            time: None,
            keywords: None,
            embedding: None,
            index: None,
            cells: None,
            tables: None,
            replicate_probes: None,
            ..self.clone()
        }
    }

    /// Clears the index settings, so that writers choose.
    pub fn reset_index(&mut self) {
        (self.index, self.cells, self.tables, self.replicate_probes) = Default::default();
    }

    /// Applies the settings that a write asks for. Fails if its fixed parts differ.
    pub fn absorb(&mut self, write: &Self) -> Result<(), Conflict> {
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
        set_once("time column", &mut self.time, &write.time)?;
        set_once("keyword column", &mut self.keywords, &write.keywords)?;
        set_once("embedding", &mut self.embedding, &write.embedding)?;
        if write.index.as_deref() == Some(AUTO) {
            self.reset_index();
            return Ok(());
        }
        self.index = write.index.clone().or(self.index.take());
        self.cells = write.cells.or(self.cells);
        self.tables = write.tables.or(self.tables);
        self.replicate_probes = write.replicate_probes.or(self.replicate_probes);
        Ok(())
    }
}

/// Sets a setting that can be chosen once.
fn set_once<T: Clone + PartialEq + std::fmt::Debug>(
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
