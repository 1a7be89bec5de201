//! What the memory engines share. An engine is blocking code that reads layers from a [`Source`],
//! writes one to a [`Sink`], and implements [`Engine`] to merge layers and branches.
//!
//! Nothing here touches a network or reads a clock. This crate is internal to hashlake and may
//! change in any release. The formats are in `spec/memories.md`.

pub mod blob;
pub mod btree;
mod edit;
mod engine;
mod io;
mod local;
mod policy;
#[cfg(any(test, feature = "testing"))]
mod shelf;

pub use edit::{Contents, Edit};
pub use engine::{Engine, Replay, Sides};
pub use io::{Sink, Source};
pub use local::LocalBundles;
pub use policy::plan_merge;
#[cfg(any(test, feature = "testing"))]
pub use shelf::Shelf;
