//! What all of hashlake's engines share: one error type, one time parser, and the compute threads.
//!
//! This crate is internal to hashlake and may change in any release. Use the `hashlake` crate.

mod error;
#[cfg(feature = "threads")]
mod threads;
mod time;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use error::{Error, ErrorKind, Result};
#[cfg(feature = "threads")]
pub use threads::{Task, Threads};
pub use time::Timestamp;

/// Locks a mutex, ignoring poisoning. Use it only where a panic cannot leave an update half done.
pub fn lock<T: ?Sized>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
