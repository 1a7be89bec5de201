//! Spatial algorithms of your own.
//!
//! Implement [`Algorithm`], [`register`] it in every process that reads or writes the track, and
//! name it in [`WriteOptions::algorithm`](crate::WriteOptions::algorithm). Codes, exact reranking
//! and the recall curve then work as they do for the built-in ones.

pub use hashlake_protocol::kernel::Kernel;
pub use hashlake_protocol::spatial::{
    Algorithm, Object, Params, Partition, Probe, Training, register,
};
pub use hashlake_protocol::{Error, Result};
