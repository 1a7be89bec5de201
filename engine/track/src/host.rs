//! What the read side needs from the process that it runs in: bytes, and somewhere to run work.

use std::ops::Range;

use bytes::Bytes;
use futures::future::BoxFuture;
use hashlake_base::{Error, Result};
use hashlake_protocol::{Checksum, Cost};

/// Fetches bytes for one operation on one snapshot. The engine verifies all that it returns.
pub trait Fetch: Send + Sync {
    /// Reads a range of an object. Other operations that want the same bytes may await the reply
    /// too.
    fn get_range(&self, key: &str, range: Range<u64>) -> BoxFuture<'static, Result<Bytes>>;

    /// Says what a failed read means for this snapshot. A missing object is damage, unless garbage
    /// collection has expired the snapshot.
    fn diagnose<'a>(&'a self, key: &'a str, error: Error) -> BoxFuture<'a, Error>;

    /// An object's address, for other tools.
    fn url_of(&self, key: &str) -> String;

    /// The requests made so far.
    fn cost(&self) -> Cost;
}

/// A job for an [`Executor`].
pub type Job = Box<dyn FnOnce() + Send>;

/// Runs work. A host with one thread can run every job on the spot.
pub trait Executor: Send + Sync {
    /// Runs a long computation away from the async threads.
    fn compute(&self, job: Job) -> BoxFuture<'static, Result<()>>;

    /// Runs a job that may block, or that calls the user's code.
    fn block(&self, job: Job) -> BoxFuture<'static, Result<()>>;

    /// How many threads [`for_each`](Self::for_each) would use if it were called from here. It is
    /// one outside a [`compute`](Self::compute) job.
    fn parallelism(&self) -> usize;

    /// Calls `task` with each number below `count`, in any order, and waits for all the calls.
    fn for_each(&self, count: usize, task: &(dyn Fn(usize) + Sync));

    /// Drives a future in the background.
    fn spawn(&self, task: BoxFuture<'static, ()>);
}

/// An optional second cache of fetched ranges, such as a folder. Its calls may block.
pub trait RangeCache: Send + Sync {
    /// The bytes that it can hold.
    fn capacity(&self) -> u64;

    /// The bytes stored under a checksum. The engine verifies them.
    fn get(&self, checksum: Checksum) -> Option<Vec<u8>>;

    /// Stores verified bytes, if it can.
    fn put(&self, checksum: Checksum, bytes: &[u8]);
}
