//! The interface of each kind of store: single attempts, with no retries and no metering.

use std::fmt;
use std::ops::Range;
use std::time::SystemTime;

use async_trait::async_trait;
use bytes::Bytes;
use object_store::UpdateVersion;
use object_store::path::Path;

use crate::Result;
use crate::hedge::Progress;

/// An object's version, such as an ETag. Equal contents may have equal versions.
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

/// The protocol by which a store is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    /// The store is in this process.
    Memory,
    /// The store is a local folder.
    File,
    /// HTTP, before any reply has shown which version.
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
pub(crate) enum ReadScope {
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

pub(crate) struct ListPage {
    pub entries: Vec<Entry>,
    pub next: Option<String>,
}

/// Which page of a listing is asked for.
#[derive(Clone)]
pub(crate) enum PageRequest {
    /// The first, or the one that an earlier page's `next` names.
    Next(Option<String>),
    /// A page that need only contain the first key after this one.
    After(Path),
}

/// The basic operations of a store. Keys are relative to the store's prefix.
#[async_trait]
pub(crate) trait Backend: Send + Sync + 'static {
    /// Does the set-up for a first request beforehand, so that its time does not trigger a hedge.
    async fn prepare(&self) -> Result<()> {
        Ok(())
    }

    async fn read(&self, key: &Path, scope: ReadScope, progress: Progress) -> Result<Fetched>;

    async fn write(&self, key: &Path, bytes: Bytes) -> Result<()>;

    async fn write_if(&self, key: &Path, bytes: Bytes, expect: Expect) -> Result<Version>;

    async fn list(&self, prefix: &Path, page: PageRequest) -> Result<ListPage>;

    /// Keys that do not exist are no error.
    async fn delete(&self, keys: &[Path]) -> Result<()>;

    async fn copy(&self, from: &Path, to: &Path) -> Result<()>;

    /// Makes what a read of `key` returned durable. A remote store needs nothing, since it shows a
    /// write only once that is durable.
    async fn sync(&self, _key: &Path) -> Result<()> {
        Ok(())
    }

    /// The most keys that one request can delete.
    fn delete_batch(&self) -> usize;

    fn url_of(&self, key: &str) -> String;

    fn protocol(&self) -> Protocol;
}
