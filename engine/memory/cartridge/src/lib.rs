//! Cartridges: entities, the topics of their text, and the relationships between them.
//!
//! A [`Batch`] becomes one layer of a memory, a [`Reader`] answers from any stack of layers, and
//! [`Cartridges`] merges layers and branches. Nothing here touches a network or reads a clock. This
//! crate is internal to hashlake and may change in any release. The format is in
//! `spec/cartridges.md`.

mod apply;
mod ask;
mod batch;
mod draft;
mod edge;
mod engine;
mod entity;
mod graph;
mod layer;
mod operation;
mod reader;
mod replay;
mod time;
mod topic;
mod validate;

pub use apply::Applied;
pub use ask::{Answer, Finding, Plan, Schema};
pub use batch::Batch;
pub use edge::{Edge, EdgeChange};
pub use engine::{Cartridges, KIND};
pub use entity::{Attribute, Entity, Version};
pub use graph::{Central, Direction, Follow, Hop, Visit};
pub use operation::{MAX_DEPTH, MAX_ID_BYTES, MAX_NAME_BYTES, MAX_RECORD_BYTES, Operation};
pub use reader::Reader;
pub use time::Time;
pub use topic::{Hit, Search, TransactionHit};
pub use validate::Report;
