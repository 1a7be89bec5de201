//! Sentence embeddings on the CPU, from models in the layout of `sentence-transformers`.
//!
//! This crate is internal to hashlake and may change in any release. Use the `hashlake` crate with
//! its feature `embed`.

mod config;
mod encoder;
mod error;
mod hub;
mod model;
mod source;

pub use error::{Error, Result};
pub use model::{Model, Purpose};

/// The model that is used unless another is named.
pub const DEFAULT_MODEL: &str = "sentence-transformers/all-MiniLM-L6-v2";
