//! The track engine: an LSM tree of immutable segments in an object store.
//!
//! The **read side** reaches the outside only through the traits in [`host`]. It uses no runtime,
//! thread, file or clock of its own. Each module imports only those above it here:
//!
//! | Module | Job |
//! |---|---|
//! | [`host`], `cpu`, `budget`, `progress`, `embed` | what the process supplies |
//! | [`read`] | turns extents into verified, cached values |
//! | [`table`] | opens a track: its segments, their bounds, live rows and columns |
//! | [`search`], [`scan`], [`get`], [`info`], [`prefetch`] | read a table |
//!
//! The feature `store` adds the rest, which runs on tokio and commits through the timeline:
//!
//! | Module | Job |
//! |---|---|
//! | `store` | the native host, and a handle's place on a branch |
//! | `compare` | finds the rows that differ between commits |
//! | `write` | turns Arrow batches into segments |
//! | `upkeep` | merges segments, compacts and reindexes |
//! | `merge`, `distributed` | three-way merges of a track; work that is split among processes |
//!
//! This crate is internal to hashlake and may change in any release. Use the `hashlake` crate.

// Without `store`, the parts of a table that only writers use have no caller.
#![cfg_attr(not(feature = "store"), allow(dead_code, unused_imports))]

mod budget;
mod cpu;
mod embed;
pub mod get;
pub mod host;
pub mod info;
pub mod prefetch;
mod progress;
pub mod read;
pub mod scan;
pub mod search;
pub mod table;

#[cfg(feature = "store")]
pub mod compare;
#[cfg(feature = "store")]
pub mod distributed;
#[cfg(feature = "store")]
pub mod merge;
#[cfg(feature = "store")]
pub mod store;
#[cfg(feature = "store")]
pub mod upkeep;
#[cfg(feature = "store")]
pub mod write;

pub use budget::Budget;
pub use cpu::{Cpu, Work};
pub use embed::{Embedder, Models};
pub use progress::{Progress, Reporter, Stage};
