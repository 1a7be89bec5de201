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

/// How to read. By default everything is detected from the files, and the first bad row is an
/// error.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ReadOptions {
    /// The format of every input, overriding detection.
    pub format: Option<Format>,
    /// The id column, which must then exist.
    pub id: Option<String>,
    /// The vector column, or the prefix of a run of numbered columns.
    pub vector: Option<String>,
    /// The text column that the caller will embed. If set, no vector column is looked for.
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
    /// The track's column of text to embed. It is used for files that bring no vectors.
    pub known_embed: Option<String>,
    /// The length of every vector. By default, the commonest among the first rows.
    pub dimension: Option<usize>,
    /// Whether a vector of zeros is a bad row, as it is under the cosine metric.
    pub refuse_zero_vectors: bool,
}
