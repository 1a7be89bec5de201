//! A segment: an immutable batch of a track's rows, like an LSM tree's SSTable, as one bundle.
//!
//! Rows are stored once, in *row groups*, and a row's *position* counts through the row groups in
//! order. That order is the track's key, or else the cell of the first vector. Each vector column's
//! index is a *list* of codes for each cell; where rows are in cell order, the row groups are the
//! first vector's lists. A reader goes from the [`Root`] to a [`Block`] of codes, and from there to
//! the row [`Page`]s of its best candidates. Each step holds the checksums of the next.
//!
//! ```text
//! root ─┬─ directory ── blocks ──┬─ row pages ── large values
//!       ├─ directories ── lists ─┘
//!       ├─ id index ── id pages
//!       ├─ column directories ── stripes
//!       └─ keyword index
//! ```
//!
//! Columns other than vectors are opaque here: a value is a string of bytes, or null.

mod block;
mod curve;
mod directory;
mod format1;
mod ids;
mod layout;
mod nearness;
mod page;
mod root;
mod row_group;
mod rows;
mod stripe;
mod stripe_writer;
#[cfg(test)]
mod tests;
mod writer;

pub use block::Block;
pub use curve::{Curve, Point, RecallGauge};
pub use directory::{Fence, RowGroup, decode_row_groups, pages_of_cells};
pub use ids::{IdIndex, IdPage};
pub use layout::{BuildZoneMap, Layout, RowCodes, VectorLayout};
pub use page::{Page, Value, Vector};
pub use root::{FORMAT, ReplicaIndex, Root, VectorRoot};
pub use row_group::EncodedRowGroup;
pub use rows::{Record, Row, Rows, VectorPlace, Vectors};
pub use stripe::{ColumnDirectory, ListNumbers, Stripe, StripeEntry};
pub use writer::{Finished, ListKind, NEAR_IDS, ROOT_BYTES, SegmentWriter, write_directory};

/// The most rows in a row group or a list. A cell with more has several.
pub const MAX_ROW_GROUP_ROWS: usize = 1 << 16;
/// The most bytes of rows in a row group.
pub const MAX_ROW_GROUP_BYTES: usize = 100 << 20;
/// The most bytes in one row's columns.
pub const MAX_RECORD_BYTES: usize = 64 << 20;
/// The most bytes in a text id.
pub const MAX_ID_BYTES: usize = 4096;

/// The column for a row's time, in microseconds since 1970. If null, the segment's base applies.
pub const TIME: &str = "_time";
/// The column for the sequence of the commit that wrote a row. If null, the segment's base applies.
pub const SEQUENCE: &str = "_sequence";
