//! Writing rows.
//!
//! A [`TrackWriter`] takes Arrow batches through `intake` into a `spool`. When it is flushed, or
//! the spool is full, `build` makes it a segment: `sort` orders the rows, `cuts` groups them, and `encode` and `lists` lay them out. The writer
//! then gives the change to commit, and can fit it again to a track that others have changed
//! meanwhile.

mod build;
mod conditional;
mod cuts;
mod encode;
mod ids;
mod index_spec;
mod intake;
mod intent;
mod limits;
mod lists;
mod options;
mod placement;
mod roles;
mod shared_index;
mod sort;
mod spool;
mod times;
mod vectors;
mod writer;

pub(crate) use build::{Built, SegmentJob, WHOLE_BYTES};
pub(crate) use cuts::OWN_PACK_BYTES;
pub(crate) use index_spec::IndexSpec;
pub(crate) use intent::Intent;
pub use options::{VectorOptions, WriteOptions};
pub(crate) use placement::{IndexChoice, Placement};
pub use roles::USUAL_VECTOR;
pub(crate) use spool::Spool;
pub use writer::{Checked, Tally, TrackWriter};
