//! All of hashlake's I/O with object stores: ranged reads, conditional writes, retries, hedged
//! requests, and metering.
//!
//! This crate is internal to hashlake and may change in any release. Use the `hashlake` crate.

mod backend;
mod bucket;
mod connector;
mod error;
mod folder;
mod hedge;
mod location;
mod meter;
mod options;
mod probe;
mod ranges;
mod remote;
mod request;

pub use backend::{Entry, Expect, Protocol, Version};
pub use connector::{Connector, Swap};
pub use error::{Error, ErrorKind, Result};
pub use hashlake_protocol::Cost;
pub use options::Options;
