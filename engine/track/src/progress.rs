//! How far long work has come.

use std::fmt;
use std::sync::Arc;

/// A report to the callback given to `OpenOptions::progress`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// What is being done.
    pub stage: Stage,
    /// The rows that this stage has dealt with.
    pub done: u64,
    /// The rows that it has in all.
    pub total: u64,
}

/// A part of writing a segment, of building a graph, or of copying a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// Reading the rows of segments that are to be merged.
    Merging,
    /// Training an index on a sample.
    Training,
    /// Finding each row's cell.
    Placing,
    /// Encoding and uploading.
    Storing,
    /// Linking the nodes of a neural index.
    Linking,
    /// Sending a store's objects to its copy. It counts objects, not rows.
    Copying,
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Merging => "merging",
            Self::Training => "training",
            Self::Placing => "placing",
            Self::Storing => "storing",
            Self::Linking => "linking",
            Self::Copying => "copying",
        })
    }
}

/// The user's progress callback, if there is one.
#[derive(Clone, Default)]
pub struct Reporter(pub Option<Arc<dyn Fn(Progress) + Send + Sync>>);

impl Reporter {
    /// Calls the callback.
    pub fn report(&self, stage: Stage, done: usize, total: usize) {
        if let Some(callback) = &self.0 {
            callback(Progress { stage, done: done as u64, total: total as u64 });
        }
    }
}
