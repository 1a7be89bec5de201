//! Documents: values by key, where the last writer wins and every write is remembered.
//!
//! A [`Batch`] becomes one layer of a memory, a [`Reader`] answers from any stack of layers, and
//! [`Documents`] merges layers and branches. Nothing here touches a network. This crate is internal
//! to hashlake and may change in any release. The format is in `spec/documents.md`.

mod batch;
mod document;
mod engine;
mod json;
mod layer;
mod query;
mod reader;
mod register;
mod replay;
mod value;

pub use batch::{Batch, MAX_KEY_BYTES};
pub use document::{Document, Operation, Provenance};
pub use engine::{Documents, KIND};
pub use query::{Filter, Order, Query};
pub use reader::Reader;
pub use value::{MAX_DEPTH, MAX_VALUE_BYTES, Value, ValueType};
