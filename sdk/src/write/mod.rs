//! Writing rows.
//!
//! A [`Transaction`] takes Arrow batches through `intake` into a `spool`. When it commits, or the
//! spool is full, `build` places the rows in cells and uploads them as a segment.

mod ahead;
mod build;
mod ids;
mod intake;
mod listings;
mod options;
mod placement;
mod spool;
mod times;
mod track;
mod transaction;
mod vectors;
mod wanted;

pub(crate) use build::{Built, Job, WHOLE_BYTES};
pub use options::WriteOptions;
pub(crate) use placement::{Choice, Placement};
pub(crate) use spool::Spool;
pub(crate) use track::Tally;
pub(crate) use transaction::Context;
pub use transaction::{Transaction, Written};
pub use vectors::{MAX_DIM, vector_column};
pub(crate) use wanted::Wanted;
