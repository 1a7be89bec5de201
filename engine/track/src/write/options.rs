//! What a write may say about its rows and its track.

use hashlake_protocol::Metric;
use hashlake_protocol::spatial::Kind as IndexKind;

/// How to take rows into a track. None is needed: a track remembers what its first write said.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct WriteOptions {
    // The file readers need the hidden fields.
    #[doc(hidden)]
    pub id: Option<String>,
    #[doc(hidden)]
    pub vector: Option<String>,
    pub(crate) time: Option<String>,
    #[doc(hidden)]
    pub keywords: Option<String>,
    #[doc(hidden)]
    pub embed: Option<String>,
    pub(crate) model: Option<String>,
    #[doc(hidden)]
    pub metric: Option<Metric>,
    pub(crate) index: Option<String>,
    pub(crate) cells: Option<u64>,
    pub(crate) tables: Option<u32>,
    pub(crate) replicate_probes: Option<u32>,
    #[doc(hidden)]
    pub skip_bad_rows: bool,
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

    /// The column of vectors, if it is neither called `vector` nor the only list of numbers.
    pub fn vector(self, column: impl Into<String>) -> Self {
        Self { vector: Some(column.into()), ..self }
    }

    /// The column that gives each row its time. Other rows take the time of their commit.
    pub fn time(self, column: impl Into<String>) -> Self {
        Self { time: Some(column.into()), ..self }
    }

    /// The text column that keyword search covers.
    pub fn keywords(self, column: impl Into<String>) -> Self {
        Self { keywords: Some(column.into()), ..self }
    }

    /// The text column to make the vectors from.
    pub fn embed(self, column: impl Into<String>) -> Self {
        Self { embed: Some(column.into()), ..self }
    }

    /// The name of the model that [embeds](Self::embed) the text.
    pub fn model(self, name: impl Into<String>) -> Self {
        Self { model: Some(name.into()), ..self }
    }

    /// How a new track scores vectors. The default is cosine.
    pub fn metric(self, metric: Metric) -> Self {
        Self { metric: Some(metric), ..self }
    }

    /// The kind of index, in place of the one that suits the number of rows.
    pub fn index(self, kind: IndexKind) -> Self {
        self.algorithm(kind.name())
    }

    /// The index's algorithm, by the name under which it was registered with `spatial::register`.
    pub fn algorithm(self, name: impl Into<String>) -> Self {
        Self { index: Some(name.into()), ..self }
    }

    /// Places every row with this many independent indexes, each of which a query probes.
    pub fn tables(self, tables: u32) -> Self {
        Self { tables: Some(tables), ..self }
    }

    /// Lists each row in this many of the cells next to its own, in each table.
    pub fn replicate_probes(self, probes: u32) -> Self {
        Self { replicate_probes: Some(probes), ..self }
    }

    /// The number of cells in the index, in place of the one that suits the number of rows.
    pub fn cells(self, cells: u64) -> Self {
        Self { cells: Some(cells), ..self }
    }

    /// Leaves out rows with a bad id or vector, and reports them, instead of failing.
    pub fn skip_bad_rows(self, skip: bool) -> Self {
        Self { skip_bad_rows: skip, ..self }
    }
}
