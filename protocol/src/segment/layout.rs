//! What is known of a segment before its first row group.

use super::VectorPlace;
use crate::codes::Quantiser;
use crate::{IdKind, Metric};

/// Builds the zone map of one stripe of a column, given the column's index in [`Layout::columns`]
/// (`None` for the ids) and its values.
pub type BuildZoneMap = Box<dyn Fn(Option<usize>, &[Option<&[u8]>]) -> Vec<u8> + Send + Sync>;

/// The columns of a segment, and how each is stored.
pub struct Layout {
    /// The kind of its ids.
    pub ids: IdKind,
    /// The id and the type of each column in its records, other than the vectors.
    pub columns: Vec<(String, String)>,
    /// The vector columns that some row has.
    pub vectors: Vec<VectorLayout>,
    /// The places of all the vector columns in the rows that are given, even those that none has.
    pub vector_places: Vec<usize>,
    /// The index in `columns` of the UTF-8 column that keyword search covers.
    pub keywords: Option<usize>,
    /// The indexes in `columns` of those that rows are ordered by.
    pub order: Vec<usize>,
    /// How many rows it will have.
    pub rows: usize,
    /// How to build zone maps. With `None` the segment has no stripes, and is one object, read
    /// whole.
    pub build_zone_map: Option<BuildZoneMap>,
}

/// One vector column of a segment.
pub struct VectorLayout {
    /// The column's id.
    pub column: String,
    /// Where the rows that are given to the writer have it.
    pub source: VectorPlace,
    /// How it is scored.
    pub metric: Metric,
    /// Where its codes are stored in row order.
    pub row_codes: RowCodes,
    /// What makes them.
    pub quantiser: Quantiser,
}

/// Where a vector column's codes are stored in the order of the rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RowCodes {
    /// Nowhere. It has only lists by cell, or no codes at all.
    None,
    /// In the row groups' blocks. Only the first column can, and only if every row has it.
    Inline,
    /// In a list for each row group.
    Listed,
}
