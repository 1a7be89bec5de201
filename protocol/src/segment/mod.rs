//! A segment: an immutable batch of a track's rows, like an LSM tree's SSTable, as one bundle.
//!
//! Rows are grouped by cell into *row groups*, and a row's *position* counts through the row groups
//! in order. A reader goes from the [`Root`] to a row group's [`Block`] of codes, and from there to
//! the row [`Page`]s of its best candidates. Each step holds the checksums of the next.
//!
//! ```text
//! root ─┬─ directory pages ── blocks ── row pages ── large values
//!       ├─ directory pages ── replica lists
//!       ├─ id index ── id pages
//!       ├─ column directories ── stripes
//!       └─ keyword index
//! ```
//!
//! Columns are opaque here: a value is a string of bytes, or null.

mod block;
mod curve;
mod directory;
mod ids;
mod nearness;
mod page;
mod replica_list;
mod root;
mod row_group;
mod rows;
mod stripe;
#[cfg(test)]
mod tests;
mod writer;

pub use block::{Block, PageRef};
pub use curve::{Curve, Point, RecallGauge};
pub use directory::{Fence, RowGroup, decode_row_groups, pages_of_cells};
pub use ids::{IdIndex, IdPage};
pub use page::{Page, Value};
pub use replica_list::{ReplicaIndex, ReplicaList};
pub use root::{FORMAT, Root};
pub use row_group::EncodedRowGroup;
pub use rows::{Record, Row, Rows};
pub use stripe::{ColumnDirectory, Stripe, StripeEntry};
pub use writer::{
    BuildZoneMap, Finished, Layout, NEAR_IDS, ROOT_BYTES, SegmentWriter, write_directory,
};

/// The most rows in a row group. A cell with more has several row groups.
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
