//! Hyperdimensional memory: items stored under long binary keys, and recalled by resemblance.
//!
//! This crate is internal to hashlake and its API may change in any release. It has no network
//! code, no clock and no randomness of its own. The formats are specified in `spec/hdc.md`.
//!
//! A memory is a log of changes, which an [`Adapter`] stores in batches. A [`Substrate`] applies
//! the log to an index of keys and scans that. Values stay with the adapter until a match needs them.

mod adapter;
mod batch;
mod block;
mod bundle;
mod change;
mod config;
mod encode;
mod error;
mod hypervector;
mod index;
mod item;
mod kmf;
mod layers;
mod popcount;
mod recall;
mod replay;
#[cfg(feature = "sqlite")]
mod sqlite;
mod substrate;

pub use adapter::{Adapter, Assumes, Batch, BatchId, BlockId};
pub use bundle::bundle;
pub use change::Accesses;
pub use config::{Config, Consolidation, MAX_VALUE_CAP};
pub use encode::{EmbeddingEncoder, Encoder, Key, MAX_EMBEDDING_LENGTH, TextEncoder};
pub use error::{Error, Result};
pub use hypervector::{Hypervector, MAX_DIMENSION};
pub use index::Report;
pub use item::{Item, Metadata, Moment, Put, Writes};
pub use kmf::{Dialect, Kmf};
pub use layers::{HdcEngine, KIND, LayerAdapter};
pub use recall::{Match, Recall};
#[cfg(feature = "sqlite")]
pub use sqlite::Sqlite;
pub use substrate::{Info, Session, Substrate};
