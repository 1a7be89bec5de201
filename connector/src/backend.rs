//! What each kind of store provides: single attempts, with no retries and no counting.

use std::fmt;
use std::ops::Range;
use std::time::SystemTime;

use async_trait::async_trait;
use bytes::Bytes;
use object_store::UpdateVersion;
use object_store::path::Path;

use crate::Result;
use crate::hedge::Progress;

/// One state of an object, as the store names it. Equal contents may have equal versions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Version(pub(crate) UpdateVersion);

/// The condition of a write.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Expect {
    /// No object has the key.
    Absent,
    /// The object is still at this version.
    Version(Version),
}

/// An object in a listing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The key, relative to the store's prefix.
    pub key: String,
    /// The size in bytes.
    pub size: u64,
    /// When it was last written, by the store's clock.
    pub last_modified: SystemTime,
}

/// How bytes reach the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    /// The store is in this process.
    Memory,
    /// The store is a local folder.
    File,
    /// HTTP, with no reply yet to tell the version.
    Http,
    /// A pool of HTTP/1.1 connections.
    Http1,
    /// Streams on one HTTP/2 connection.
    Http2,
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Memory => "memory",
            Self::File => "file",
            Self::Http => "HTTP",
            Self::Http1 => "HTTP/1.1",
            Self::Http2 => "HTTP/2",
        })
    }
}

/// How much of an object to read.
#[derive(Clone, Debug)]
pub(crate) enum Extent {
    Whole,
    /// The whole object and its version.
    Versioned,
    /// A range that is not empty.
    Range(Range<u64>),
}

pub(crate) struct Fetched {
    pub bytes: Bytes,
    /// The size of the whole object.
    pub size: u64,
    pub version: Option<Version>,
}

pub(crate) struct Page {
    pub entries: Vec<Entry>,
    pub next: Option<String>,
}

/// Which page of a listing is asked for.
#[derive(Clone)]
pub(crate) enum Wanted {
    /// The first, or the one that an earlier page's `next` names.
    Next(Option<String>),
    /// One that need only hold the first key beyond this.
    After(Path),
}

/// Keys are relative to the store's prefix.
#[async_trait]
pub(crate) trait Backend: Send + Sync + 'static {
    /// Does the set-up that a first request needs, so that it is not mistaken for a slow reply.
    async fn prepare(&self) -> Result<()> {
        Ok(())
    }

    async fn read(&self, key: &Path, extent: Extent, progress: Progress) -> Result<Fetched>;

    async fn write(&self, key: &Path, bytes: Bytes) -> Result<()>;

    async fn write_if(&self, key: &Path, bytes: Bytes, expect: Expect) -> Result<Version>;

    async fn list(&self, prefix: &Path, page: Wanted) -> Result<Page>;

    /// Keys that do not exist are no error.
    async fn delete(&self, keys: &[Path]) -> Result<()>;

    async fn copy(&self, from: &Path, to: &Path) -> Result<()>;

    /// Makes sure that what a read of `key` has shown survives a power cut. A service does not
    /// show a write before then.
    async fn sync(&self, _key: &Path) -> Result<()> {
        Ok(())
    }

    /// The most keys that one request can delete.
    fn delete_batch(&self) -> usize;

    fn url_of(&self, key: &str) -> String;

    fn protocol(&self) -> Protocol;
}
