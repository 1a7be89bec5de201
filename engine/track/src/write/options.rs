//! What a write may say about its rows and its track.

use hashlake_protocol::spatial::Kind as IndexKind;
use hashlake_protocol::track::Indexing;
use hashlake_protocol::{Metric, Precision};

/// How to take rows into a track. None is needed: a track remembers what its first write said.
///
/// The metric, the precision and the index settings are for the vector columns that the write
/// names, or else for the track's first. [`vectors`](Self::vectors) gives a column its own.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct WriteOptions {
    // The file readers need the hidden fields.
    #[doc(hidden)]
    pub id: Option<String>,
    #[doc(hidden)]
    pub vector: Option<String>,
    #[doc(hidden)]
    pub vectors: Vec<VectorOptions>,
    /// The settings that are for no column in particular.
    #[doc(hidden)]
    pub common: VectorOptions,
    #[doc(hidden)]
    pub optional_vectors: bool,
    pub(crate) time: Option<String>,
    #[doc(hidden)]
    pub cluster_by: Option<Vec<String>>,
    #[doc(hidden)]
    pub keywords: Option<String>,
    #[doc(hidden)]
    pub skip_bad_rows: bool,
}

/// One of several vector columns, with any settings of its own. [`WriteOptions`] documents each.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct VectorOptions {
    #[doc(hidden)]
    pub name: String,
    #[doc(hidden)]
    pub embed: Option<String>,
    pub(crate) model: Option<String>,
    #[doc(hidden)]
    pub metric: Option<Metric>,
    pub(crate) precision: Option<Precision>,
    pub(crate) indexing: Indexing,
}

impl WriteOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// The column of ids, if it is not called `id`. Rows without one are numbered.
    pub fn id(self, column: impl Into<String>) -> Self {
        Self { id: Some(column.into()), ..self }
    }

    /// The column of vectors, if it is neither called `vector` nor the only list of numbers. If the
    /// track has one vector column, which every row needs and these rows lack, this column fills
    /// that one. Otherwise it is as [`vectors`](Self::vectors) with one name.
    pub fn vector(self, column: impl Into<String>) -> Self {
        Self { vector: Some(column.into()), ..self }
    }

    /// Names vector columns, as text or as [`VectorOptions`]. Those that the track lacks are added
    /// to it, and if it exists already, its rows may lack them.
    pub fn vectors(self, columns: impl IntoIterator<Item: Into<VectorOptions>>) -> Self {
        Self { vectors: columns.into_iter().map(Into::into).collect(), ..self }
    }

    /// Lets rows lack any of the track's vectors from now on, and lets a new track have none.
    pub fn optional_vectors(self, optional: bool) -> Self {
        Self { optional_vectors: optional, ..self }
    }

    /// The column that gives each row its time. Other rows take the time of their commit. A track
    /// that has one, and no [cluster key](Self::cluster_by), stores its rows in the order of time.
    pub fn time(self, column: impl Into<String>) -> Self {
        Self { time: Some(column.into()), ..self }
    }

    /// The cluster key: the columns in whose order the track stores its rows, so that a filter on
    /// them reads only its own. A new key applies to segments as they are written or rewritten. With
    /// no column, rows are stored in the order of their first vector's cells.
    pub fn cluster_by(self, columns: impl IntoIterator<Item: Into<String>>) -> Self {
        Self { cluster_by: Some(columns.into_iter().map(Into::into).collect()), ..self }
    }

    /// The text column that keyword search covers.
    pub fn keywords(self, column: impl Into<String>) -> Self {
        Self { keywords: Some(column.into()), ..self }
    }

    /// The text column to make the vectors from.
    pub fn embed(self, column: impl Into<String>) -> Self {
        Self { common: self.common.embed(column), ..self }
    }

    /// The name of the model that [embeds](Self::embed) the text.
    pub fn model(self, name: impl Into<String>) -> Self {
        Self { common: self.common.model(name), ..self }
    }

    /// How a new vector column is scored. The default is cosine.
    pub fn metric(self, metric: Metric) -> Self {
        Self { common: self.common.metric(metric), ..self }
    }

    /// How a new vector column is stored. The default is `f32`.
    pub fn precision(self, precision: Precision) -> Self {
        Self { common: self.common.precision(precision), ..self }
    }

    /// The kind of index, in place of the one that suits the number of rows.
    pub fn index(self, kind: IndexKind) -> Self {
        self.algorithm(kind.name())
    }

    /// The index's algorithm, by the name under which it was registered with `spatial::register`.
    pub fn algorithm(self, name: impl Into<String>) -> Self {
        Self { common: self.common.algorithm(name), ..self }
    }

    /// Places every row with this many independent indexes, each of which a query probes.
    pub fn tables(self, tables: u32) -> Self {
        Self { common: self.common.tables(tables), ..self }
    }

    /// Lists each row in this many of the cells next to its own, in each table.
    pub fn replicate_probes(self, probes: u32) -> Self {
        Self { common: self.common.replicate_probes(probes), ..self }
    }

    /// The number of cells in the index, in place of the one that suits the number of rows.
    pub fn cells(self, cells: u64) -> Self {
        Self { common: self.common.cells(cells), ..self }
    }

    /// Leaves out rows with a bad id or vector, and reports them, instead of failing.
    pub fn skip_bad_rows(self, skip: bool) -> Self {
        Self { skip_bad_rows: skip, ..self }
    }
}

impl VectorOptions {
    /// The vector column with this name.
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    /// The text column to make its vectors from.
    pub fn embed(self, column: impl Into<String>) -> Self {
        Self { embed: Some(column.into()), ..self }
    }

    /// The model that does so.
    pub fn model(self, name: impl Into<String>) -> Self {
        Self { model: Some(name.into()), ..self }
    }

    /// How it is scored.
    pub fn metric(self, metric: Metric) -> Self {
        Self { metric: Some(metric), ..self }
    }

    /// How it is stored.
    pub fn precision(self, precision: Precision) -> Self {
        Self { precision: Some(precision), ..self }
    }

    /// The kind of its index.
    pub fn index(self, kind: IndexKind) -> Self {
        self.algorithm(kind.name())
    }

    /// The algorithm of its index.
    pub fn algorithm(self, name: impl Into<String>) -> Self {
        Self { indexing: Indexing { index: Some(name.into()), ..self.indexing }, ..self }
    }

    /// The number of its index tables.
    pub fn tables(self, tables: u32) -> Self {
        Self { indexing: Indexing { tables: Some(tables), ..self.indexing }, ..self }
    }

    /// The number of further cells that list each row.
    pub fn replicate_probes(self, probes: u32) -> Self {
        Self { indexing: Indexing { replicate_probes: Some(probes), ..self.indexing }, ..self }
    }

    /// The number of cells in its index.
    pub fn cells(self, cells: u64) -> Self {
        Self { indexing: Indexing { cells: Some(cells), ..self.indexing }, ..self }
    }

    /// These settings, and for each that is not given but the text to embed, that of `common`.
    pub(super) fn or(&self, common: &Self) -> Self {
        Self {
            name: self.name.clone(),
            embed: self.embed.clone(),
            model: self.model.clone().or_else(|| common.model.clone()),
            metric: self.metric.or(common.metric),
            precision: self.precision.or(common.precision),
            indexing: self.indexing.clone().or(&common.indexing),
        }
    }
}

impl From<&str> for VectorOptions {
    fn from(name: &str) -> Self {
        Self::new(name)
    }
}

impl From<String> for VectorOptions {
    fn from(name: String) -> Self {
        Self::new(name)
    }
}
