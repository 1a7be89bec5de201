//! What the memory engines share. An engine is blocking code that reads layers from a [`Source`]
//! through a [`Cache`], writes one to a [`Sink`], and implements [`Engine`] to merge layers and
//! branches. All of them fail with the store's own [`Error`](hashlake_base::Error).
//!
//! Nothing here touches a network or reads a clock. This crate is internal to hashlake and may
//! change in any release. The formats are in `spec/memories.md`.

pub mod blob;
pub mod btree;
mod cache;
mod edit;
mod engine;
mod error;
mod io;
mod local;
mod nonblocking;
mod policy;
#[cfg(any(test, feature = "testing"))]
mod shelf;

pub use cache::{Cache, Decoded, NoCache};
pub use edit::{Contents, Edit};
pub use engine::{Engine, Replay, Sides};
pub use error::{check_version, is_damage, malformed};
pub use io::{Sink, Source};
pub use local::LocalBundles;
pub use nonblocking::try_read;
pub use policy::plan_merge;
#[cfg(any(test, feature = "testing"))]
pub use shelf::Shelf;
