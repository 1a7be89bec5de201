//! The options for reading files, including what is known of the destination track.

use arrow_schema::Fields;

use crate::Format;

/// How to read an ambiguous date such as `01/02/2024`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DateOrder {
    /// `01/02/2024` is 1 February.
    DayFirst,
    /// `01/02/2024` is 2 January.
    MonthFirst,
}

/// The character that separates a number's whole part from its fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DecimalMark {
    /// `1,234.5`
    Point,
    /// `1.234,5`
    Comma,
}

/// A column to read as vectors.
#[derive(Clone, Debug, Default)]
pub struct VectorColumn {
    /// The column's name, or the prefix of a run of numbered columns. It has this name in batches.
    pub name: String,
    /// The length of every vector. By default, the commonest among the first rows that have one.
    /// Until such a row or the file's schema tells it, the column has the `Null` type.
    pub dimension: Option<usize>,
    /// Whether a vector of zeros is a bad row, as it is under the cosine metric.
    pub refuse_zero: bool,
    /// Whether a row may lack the vector, which is then null.
    pub optional: bool,
}

/// How to read. By default everything is detected from the files, and the first bad row is an
/// error.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ReadOptions {
    /// The format of every input, overriding detection.
    pub format: Option<Format>,
    /// The id column, which must then exist.
    pub id: Option<String>,
    /// The vector column, or the prefix of a run of numbered columns. If the files also have the
    /// column `known_vector`, both are read, and this one is optional and keeps its name.
    pub vector: Option<String>,
    /// Whether rows, or whole files, may lack the vector or the text to embed.
    pub optional_vectors: bool,
    /// Exactly the vector columns, if given. None is then guessed or renamed, and `vector`,
    /// `optional_vectors`, `known_vector`, `dimension` and `refuse_zero_vectors` are ignored.
    /// A column that a file lacks is absent from its batches, and bare vectors fill the first.
    pub vectors: Option<Vec<VectorColumn>>,
    /// The text column that the caller will embed. If set, no vector column is guessed.
    pub embed: Option<String>,
    /// Keep only the vectors, so that errors in other columns are ignored.
    pub vectors_only: bool,
    /// Leave bad rows out and report them.
    pub skip_bad_rows: bool,
    /// The encoding of text files, by its WHATWG label.
    pub encoding: Option<String>,
    /// How to read ambiguous dates.
    pub date_order: Option<DateOrder>,
    /// How to read ambiguous numbers, such as `1,234`.
    pub decimal_mark: Option<DecimalMark>,
    /// Columns of text files that stay text, whatever they look like.
    pub text_columns: Vec<String>,

    /// The track's columns. A file's column whose name differs only in case takes the track's
    /// spelling, and text is parsed as the track's type.
    pub known_columns: Fields,
    /// The track's id column. The files' id column takes this name.
    pub known_id: Option<String>,
    /// The track's vector column. The files' vector column takes this name.
    pub known_vector: Option<String>,
    /// The track's column of text to embed. It is used for files that bring no vectors, or that
    /// lack a required one of `vectors`.
    pub known_embed: Option<String>,
    /// The length of every vector. By default, the commonest among the first rows.
    pub dimension: Option<usize>,
    /// Whether a vector of zeros is a bad row, as it is under the cosine metric.
    pub refuse_zero_vectors: bool,
}
