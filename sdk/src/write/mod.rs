//! Writing rows.
//!
//! A [`Transaction`] takes Arrow batches through `intake` into a `spool`. When it commits, or the
//! spool is full, `build` places the rows in cells and uploads them as a segment.

mod ahead;
mod build;
mod commit;
mod context;
mod doomed;
mod ids;
mod intake;
mod intent;
mod options;
mod placement;
mod replica_lists;
mod spool;
mod times;
mod track;
mod transaction;
mod vectors;
mod wanted;

pub(crate) use build::{Built, Job, WHOLE_BYTES};
pub(crate) use commit::Failure;
pub(crate) use context::Context;
pub(crate) use intent::Intent;
pub use options::WriteOptions;
pub(crate) use placement::{Choice, Placement};
pub(crate) use spool::Spool;
pub(crate) use track::{Tally, TrackWrite};
pub use transaction::{Transaction, Written};
pub use vectors::{MAX_DIM, vector_column};
pub(crate) use wanted::Wanted;
