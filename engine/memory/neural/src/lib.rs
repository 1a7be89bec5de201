//! A graph index that learns from use: HNSW in one mapped file, with a small network on top.
//!
//! This crate is internal to hashlake and its API may change in any release. It has no network
//! code and no clock: a time is an argument, in seconds since 1970. `spec/neural.md` has the format
//! and the maths.
//!
//! `image` is the file, `graph` the HNSW in it, `tiers` how precisely each vector is kept, and
//! `network` what is learned. `query` and `bridge` use them all.

mod bridge;
mod config;
mod error;
mod graph;
mod image;
mod network;
mod query;
mod soft;
mod tiers;

pub use bridge::Expression;
pub use config::Config;
pub use error::{Error, Result};
pub use graph::{Graph, Info, Source, Watch};
pub use image::GraphFile;
pub use network::{Feedback, Trained};
pub use query::{Answer, Edge, MAX_K, Mode, Search};
pub use soft::Soft;
pub use tiers::{Retier, Tier, TierInfo};
