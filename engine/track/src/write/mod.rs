//! Writing rows.
//!
//! A [`TrackWriter`] takes Arrow batches through `intake` into a `spool`. When it is flushed, or
//! the spool is full, `build` places the rows in cells and uploads them as a segment. The writer
//! then gives the change to commit, and can fit it again to a track that others have changed
//! meanwhile.

mod build;
mod conditional;
mod ids;
mod index_spec;
mod intake;
mod intent;
mod options;
mod placement;
mod replica_lists;
mod shared_index;
mod spool;
mod times;
mod vectors;
mod writer;

pub(crate) use build::{Built, SegmentJob, WHOLE_BYTES};
pub(crate) use index_spec::IndexSpec;
pub(crate) use intent::Intent;
pub use options::WriteOptions;
pub(crate) use placement::{IndexChoice, Placement};
pub(crate) use spool::Spool;
pub use writer::{Checked, Tally, TrackWriter};
