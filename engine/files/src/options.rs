//! What a caller can say about its files, and about the track that they are for.

use arrow_schema::Fields;

use crate::Format;

/// Which comes first in a date such as `01/02/2024`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DateOrder {
    /// The first of February.
    DayFirst,
    /// The second of January.
    MonthFirst,
}

/// What comes before the fraction of a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DecimalMark {
    /// `1,234.5`
    Point,
    /// `1.234,5`
    Comma,
}

/// How to read. The default finds out everything from the files, and stops at the first bad row.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ReadOptions {
    /// The format of every input, whatever it looks like.
    pub format: Option<Format>,
    /// The id column, which must then exist.
    pub id: Option<String>,
    /// The vector column, or the prefix of a run of numbered columns.
    pub vector: Option<String>,
    /// Look for no vector, because the caller will make one from this text column.
    pub embed: Option<String>,
    /// Keep nothing but the vectors, so that no other column can be at fault.
    pub vectors_only: bool,
    /// Leave bad rows out and report them.
    pub skip_bad_rows: bool,
    /// The encoding of text files, by its WHATWG label.
    pub encoding: Option<String>,
    /// Settles dates that could be read two ways.
    pub date_order: Option<DateOrder>,
    /// Settles numbers that could be read two ways.
    pub decimal_mark: Option<DecimalMark>,
    /// Columns of text files that stay text, whatever they look like.
    pub text_columns: Vec<String>,

    /// The track's columns. One that differs only in case takes the track's spelling, and text is
    /// read as the track's type.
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
