//! A track's vector columns: what each holds, and how it is indexed.

use serde::{Deserialize, Serialize};

use super::Conflict;
use super::shape::set_once;
use crate::{Metric, Precision};

/// The index kind with which a write clears all index settings, so that writers choose.
pub const AUTO: &str = "auto";

/// A vector column.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct VectorShape {
    /// The column's name.
    pub name: String,
    /// The length of every vector, or 0 while no row has had one.
    pub dim: u32,
    /// How vectors are scored.
    pub metric: Metric,
    /// How they are stored.
    #[serde(default, skip_serializing_if = "Precision::is_default")]
    pub precision: Precision,
    /// Whether a row may lack one.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub optional: bool,
    /// How text becomes its vectors.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub embedding: Option<Embedding>,
    /// What the user asked of its index.
    #[serde(default, skip_serializing_if = "Indexing::is_automatic")]
    pub indexing: Indexing,
}

/// The model that made a column's vectors, which queries by text must use too.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Embedding {
    /// The model's name.
    pub model: String,
    /// The column whose text it embeds.
    pub column: String,
}

/// The settings of an index. Writers choose those that are not given.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Indexing {
    /// The kind of index, or the algorithm.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub index: Option<String>,
    /// The number of cells.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cells: Option<u64>,
    /// The number of index tables. With none, there is one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tables: Option<u32>,
    /// The number of replicas of a row in each index table.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replicate_probes: Option<u32>,
}

impl VectorShape {
    /// The parts that the column is created with and keeps.
    pub fn fixed(&self) -> Self {
        let Self { dim, metric, precision, .. } = *self;
        Self { name: self.name.clone(), dim, metric, precision, ..Self::default() }
    }

    /// Applies the settings that a write asks for. Fails if its fixed parts differ.
    pub(super) fn absorb(&mut self, write: &Self, is_only: bool) -> Result<(), Conflict> {
        if self.dim == 0 {
            self.dim = write.dim;
        }
        let dim = if write.dim == 0 { self.dim } else { write.dim };
        let whose = |what: &str| match is_only {
            true => what.to_owned(),
            false => format!("{what} of {:?}", self.name),
        };
        for (what, stored, given) in [
            ("dimension", self.dim.to_string(), dim.to_string()),
            ("metric", self.metric.to_string(), write.metric.to_string()),
            ("precision", self.precision.to_string(), write.precision.to_string()),
        ] {
            if stored != given {
                return Err(Conflict::Shape { what: whose(what), stored, given });
            }
        }
        set_once(&whose("embedding"), &mut self.embedding, &write.embedding)?;
        self.optional |= write.optional;
        self.indexing = match write.indexing.resets() {
            true => Indexing::default(),
            false => write.indexing.clone().or(&self.indexing),
        };
        Ok(())
    }
}

impl Indexing {
    /// Whether nothing is asked for.
    pub fn is_automatic(&self) -> bool {
        *self == Self::default()
    }

    /// Whether it asks to clear the earlier settings.
    pub fn resets(&self) -> bool {
        self.index.as_deref() == Some(AUTO)
    }

    /// These settings, and for each that is not given, that of `other`.
    #[must_use]
    pub fn or(self, other: &Self) -> Self {
        Self {
            index: self.index.or_else(|| other.index.clone()),
            cells: self.cells.or(other.cells),
            tables: self.tables.or(other.tables),
            replicate_probes: self.replicate_probes.or(other.replicate_probes),
        }
    }
}
