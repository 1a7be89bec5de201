//! A segment: an immutable batch of a track's rows, as one bundle.
//!
//! Rows are grouped by cell into *buckets*, and a row's *position* counts through the buckets in
//! order. A reader goes from the [`Root`] to a bucket's [`Block`] of codes, and from there to the
//! row [`Page`]s of its best candidates. Each step holds the checksums of the next.
//!
//! ```text
//! root ─┬─ directory pages ── blocks ── row pages ── large values
//!       ├─ directory pages ── listings
//!       ├─ id index ── id pages
//!       ├─ column directories ── stripes
//!       └─ keyword index
//! ```
//!
//! Columns are opaque here: a value is a string of bytes, or null.

mod block;
mod bucket;
mod curve;
mod directory;
mod ids;
mod listing;
mod nearness;
mod page;
mod root;
mod rows;
mod stripe;
#[cfg(test)]
mod tests;
mod writer;

pub use block::{Block, PageRef};
pub use bucket::EncodedBucket;
pub use curve::{Curve, Gauge, Point};
pub use directory::{Bucket, Fence, decode_buckets, pages_of_cells};
pub use ids::{IdIndex, IdPage};
pub use listing::{Listing, Listings};
pub use page::{Page, Value};
pub use root::{FORMAT, Root};
pub use rows::{Record, Row, Rows};
pub use stripe::{ColumnDirectory, Stripe, StripeEntry};
pub use writer::{
    Finished, Layout, NEAR_IDS, ROOT_BYTES, SegmentWriter, Summarize, write_directory,
};

/// The most rows in a bucket. A cell with more has several buckets.
pub const MAX_BUCKET_ROWS: usize = 1 << 16;
/// The most bytes of rows in a bucket.
pub const MAX_BUCKET_BYTES: usize = 100 << 20;
/// The most bytes in one row's columns.
pub const MAX_RECORD_BYTES: usize = 64 << 20;
/// The most bytes in a text id.
pub const MAX_ID_BYTES: usize = 4096;

/// The column that holds a row's time, in microseconds since 1970, where it is not the base's.
pub const TIME: &str = "_time";
/// The column that holds the sequence of the commit that wrote a row, where it is not the base's.
pub const SEQUENCE: &str = "_sequence";
