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
mod compare;
pub mod distributed;
mod embed;
#[cfg(feature = "files")]
pub mod files;
mod get;
mod history;
mod info;
mod memory;
mod prefetch;
mod progress;
mod read;
mod scan;
mod search;
#[cfg(feature = "embed")]
mod sentence;
pub mod spatial;
mod store;
mod table;
mod upkeep;
mod write;

pub use arrow_array;
pub use arrow_schema;
pub use bytes;
pub use embed::Embedder;
pub use hashlake_base::{Error, ErrorKind, Result};
pub use hashlake_columns::Param;
pub use hashlake_connector::{Cost, Options as ConnectOptions, Protocol};
pub use hashlake_protocol::spatial::Kind as IndexKind;
pub use hashlake_protocol::{Address, Id, Metric};
pub use hashlake_timeline::{
    Collected, Collection, CommitId, Copied, DEFAULT_BRANCH, Damage, Fault, Recovered, Revision,
    Usage, Verified,
};
pub use history::{
    ChangeKind, Commit, Difference, MergeConflict, MergeOptions, Merged, Name, Prefer, Update,
};
pub use info::{IndexInfo, Info, SegmentInfo};
pub use memory::blob::Blobs;
pub use memory::cartridge::{self, Cartridge};
pub use memory::document::Documents;
pub use memory::hdc::{self, Hdc};
#[cfg(feature = "neural")]
pub use memory::neural::{self, Neural};
pub use memory::{MemoryConflict, MemoryInfo, blob, document};
pub use prefetch::Prefetched;
pub use progress::{Progress, Stage};
pub use scan::{Batches, Scan};
pub use search::{Hits, MAX_K, Query, Recall};
pub use store::{DEFAULT_TRACK, OpenOptions, Store};
pub use upkeep::{Compacted, Reindex, Reindexed};
pub use write::{MAX_DIM, Transaction, WriteOptions, Written, vector_column};

/// The manual's examples run as tests.
#[cfg(doctest)]
#[doc = include_str!("../../docs/tracks.md")]
struct Tracks;
