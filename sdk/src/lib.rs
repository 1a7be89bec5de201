//! A versioned vector database in an object store, with no server.
//!
//! A [`Store`] is a URL: `s3://`, `gs://`, `az://`, a local path, `memory://`, or read-only
//! `https://`. Every process that opens it is a full reader and writer. Rows go in and come out as
//! Arrow record batches. The API is async, on tokio; [`blocking`] has the same without `await`.
//!
//! ```
//! use std::sync::Arc;
//!
//! use hashlake::arrow_array::{RecordBatch, StringArray};
//! use hashlake::{Id, Query, blocking::Store, vector_column};
//!
//! let store = Store::create("memory://")?;
//! store.upsert([RecordBatch::try_from_iter([
//!     ("id", Arc::new(StringArray::from(vec!["east", "north"])) as _),
//!     ("vector", vector_column(vec![1.0, 0.0, 0.0, 1.0], 2)?),
//! ])?])?;
//!
//! let hits = store.search(&Query::vector([0.2, 0.9]).k(1))?;
//! assert_eq!(hits.ids(), [Id::from("north")]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub mod blocking;
pub mod distributed;
#[doc(hidden)]
pub mod face;
#[cfg(feature = "files")]
pub mod files;
mod history;
mod layers;
mod memory;
#[cfg(feature = "embed")]
mod sentence;
pub mod spatial;
mod store;
mod transaction;

pub use arrow_array;
pub use arrow_schema;
pub use bytes;
pub use hashlake_base::{Error, ErrorKind, Result};
pub use hashlake_columns::Param;
pub use hashlake_connector::{Options as ConnectOptions, Protocol};
pub use hashlake_protocol::spatial::Kind as IndexKind;
pub use hashlake_protocol::{Address, Cost, Id, Metric, Precision};
pub use hashlake_timeline::{
    Collected, Collection, CommitId, Copied, DEFAULT_BRANCH, Damage, Fault, Recovered, Revision,
    Usage, Verified,
};
pub use hashlake_track::compare::ChangeKind;
pub use hashlake_track::info::{IndexInfo, Info, SegmentInfo, VectorInfo};
pub use hashlake_track::merge::MergeConflict;
pub use hashlake_track::prefetch::Prefetched;
pub use hashlake_track::scan::{Batches, Scan};
pub use hashlake_track::search::{Hits, MAX_K, PlanStep, Query, Recall};
pub use hashlake_track::table::{MAX_DIM, vector_column};
pub use hashlake_track::upkeep::{Compacted, Reindex, Reindexed};
pub use hashlake_track::write::{VectorOptions, WriteOptions};
pub use hashlake_track::{Embedder, Progress, Stage};
pub use history::{Commit, Difference, MergeOptions, Merged, Prefer, Update};
pub use layers::MemoryConflict;
pub use memory::blob::Blobs;
pub use memory::cartridge::{self, Cartridge};
pub use memory::document::Documents;
pub use memory::hdc::{self, Hdc};
#[cfg(feature = "neural")]
pub use memory::neural::{self, Neural};
pub use memory::{MemoryInfo, blob, document};
pub use store::{DEFAULT_TRACK, Name, OpenOptions, Store};
pub use transaction::{Transaction, Written};

/// The manual's examples run as tests. The page is a symbolic link, so a package has a copy.
#[cfg(doctest)]
#[doc = include_str!("../tracks.md")]
struct Tracks;
