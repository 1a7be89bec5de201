//! A track's schema and settings, and how a write changes them.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Conflict, Indexing, VectorShape};
use crate::IdKind;
use crate::segment::TIME;

/// The spelling of the type that holds only nulls, which any other type may replace.
pub(super) const NULL_TYPE: &str = "null";

/// A track's schema and settings.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Shape {
    /// The name of the id column.
    pub id: String,
    /// The kind of its ids.
    pub ids: IdKind,
    /// Its vector columns. A query that names none uses the first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub vectors: Vec<VectorShape>,
    /// Every column in order, the id and the vectors among them.
    pub columns: Vec<Column>,
    /// The column that gives rows their time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time: Option<String>,
    /// The column that keyword search covers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keywords: Option<String>,
    /// The cluster key that the user asked for. An empty one orders rows by cell, even if they
    /// have times.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster_by: Option<Vec<String>>,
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

impl Shape {
    /// The column with this name.
    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }

    /// The id by which segments refer to a column. That of `_time` or `_sequence` is its name.
    pub fn id_of<'a>(&'a self, name: &'a str) -> &'a str {
        self.column(name).map_or(name, |column| &column.id)
    }

    /// The vector column with this name.
    pub fn vector(&self, name: &str) -> Option<&VectorShape> {
        self.vectors.iter().find(|vector| vector.name == name)
    }

    /// The columns by which new segments order their rows. With none, rows are ordered by cell.
    pub fn order(&self) -> Vec<&str> {
        match &self.cluster_by {
            Some(key) => key.iter().map(String::as_str).collect(),
            None => self.time.iter().map(|_| TIME).collect(),
        }
    }

    /// The ids of those columns.
    pub fn order_ids(&self) -> Vec<String> {
        self.order().into_iter().map(|name| self.id_of(name).to_owned()).collect()
    }

    /// The parts that never change once a track has them: no column, and no setting.
    pub fn fixed(&self) -> Self {
        Self {
            id: self.id.clone(),
            ids: self.ids,
            vectors: self.vectors.iter().map(VectorShape::fixed).collect(),
            columns: Vec::new(),
            time: None,
            keywords: None,
            cluster_by: None,
        }
    }

    /// Clears the index settings of these vector columns, so that writers choose.
    pub fn reset_indexes(&mut self, names: &BTreeSet<String>) {
        for vector in self.vectors.iter_mut().filter(|it| names.contains(&it.name)) {
            vector.indexing = Indexing::default();
        }
    }

    /// Applies the settings that a write asks for, and adds the vector columns that it brings.
    /// Fails if its fixed parts differ.
    pub fn absorb(&mut self, write: &Self) -> Result<(), Conflict> {
        let fixed = |shape: &Self| {
            [
                ("id column", format!("{:?}", shape.id)),
                ("kind of id", format!("{:?}", shape.ids).to_lowercase()),
            ]
        };
        self.absorb_vectors(write)?;
        for ((what, stored), (_, given)) in fixed(self).into_iter().zip(fixed(write)) {
            if stored != given {
                return Err(Conflict::Shape { what: what.to_owned(), stored, given });
            }
        }
        set_once("time column", &mut self.time, &write.time)?;
        set_once("keyword column", &mut self.keywords, &write.keywords)?;
        self.cluster_by = write.cluster_by.clone().or(self.cluster_by.take());
        Ok(())
    }

    fn absorb_vectors(&mut self, write: &Self) -> Result<(), Conflict> {
        let clash = |what: String, stored: &str, given: &str| Conflict::Shape {
            what,
            stored: stored.to_owned(),
            given: given.to_owned(),
        };
        let is_only = self.vectors.len() == 1;
        for stored in &mut self.vectors {
            let name = format!("{:?}", stored.name);
            match write.vector(&stored.name) {
                Some(given) => stored.absorb(given, is_only)?,
                None if !stored.optional => {
                    let given = write.vectors.first().map(|it| format!("{:?}", it.name));
                    let given = given.as_deref().unwrap_or("none");
                    return Err(clash("vector column".to_owned(), &name, given));
                }
                None if write.has_values(&stored.name) => {
                    return Err(clash(format!("column {name}"), "vectors", "other values"));
                }
                None => {}
            }
        }
        for given in write.vectors.iter().filter(|it| write.column(&it.name).is_some()) {
            if self.vector(&given.name).is_none() {
                if self.has_values(&given.name) {
                    let what = format!("column {:?}", given.name);
                    return Err(clash(what, "not a vector column", "it as one"));
                }
                // The rows that the track already has lack it.
                let mut added = VectorShape { optional: true, ..given.fixed() };
                added.absorb(given, false)?;
                self.vectors.push(added);
            }
        }
        Ok(())
    }

    /// Whether it has a column of this name that has held more than nulls.
    fn has_values(&self, name: &str) -> bool {
        self.column(name).is_some_and(|column| column.data_type != NULL_TYPE)
    }
}

/// Sets a setting that can be chosen once.
pub(super) fn set_once<T: Clone + PartialEq + std::fmt::Debug>(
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
