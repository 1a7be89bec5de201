//! Blobs: files by name, versioned with everything else in the store.
//!
//! ```
//! use hashlake::blocking::Store;
//!
//! let blobs = Store::create("memory://")?.blobs();
//! blobs.put("notes/hello.txt", &b"hello, lake"[..])?;
//!
//! assert_eq!(blobs.open("notes/hello.txt")?.read(7..)?, "lake");
//! assert_eq!(blobs.list("notes/")?[0].size, 11);
//! # Ok::<(), hashlake::Error>(())
//! ```

mod content;
mod writes;

use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

use bytes::Bytes;
pub use content::Content;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
pub use hashlake_memory::blob::MAX_NAME_BYTES;
use hashlake_memory::blob::{self, Catalog, KIND, MEMORY};
use hashlake_protocol::Address;
use hashlake_protocol::pack::{Bundle, Extent};
use hashlake_track::read::{Reader, unreadable};
use hashlake_track::store::OpenCommit;
use writes::Writes;

use super::Handle;
use crate::layers::StagedWrite;
use crate::{Error, Result, Store};

/// A stream asks for this many chunks in a request, and keeps this many requests in flight.
const CHUNKS_A_REQUEST: usize = 8;
const REQUESTS_AHEAD: usize = 8;

/// The blobs of a store's branch. It reads the snapshot of the [`Store`] that it came from.
#[derive(Clone, Debug)]
pub struct Blobs(Handle);

/// What is known of a blob without reading it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BlobInfo {
    /// Its name.
    pub name: String,
    /// Its length in bytes.
    pub size: u64,
    /// The hash of its bytes.
    pub address: Address,
}

impl BlobInfo {
    fn new(name: String, blob: &blob::Blob) -> Self {
        Self { name, size: blob.size, address: blob.address }
    }
}

impl Blobs {
    pub(super) fn new(store: &Store) -> Self {
        Self(Handle::new(store, MEMORY, KIND))
    }

    /// Gives a name some content, in one commit. Equal content is stored once.
    pub async fn put(&self, name: &str, content: impl Into<Content>) -> Result<BlobInfo> {
        let mut writes = Writes::default();
        writes.set(name, Some(content.into()))?;
        let blobs = self.0.write(move |writer| writes.prepare(writer)).await?;
        Ok(BlobInfo::new(name.to_owned(), &blobs[0]))
    }

    /// Takes away a name, and says whether there was one. Its content stays until no name has it,
    /// the names have been [merged](Store::compact_memories), and `gc` has deleted its commits.
    pub async fn delete(&self, name: &str) -> Result<bool> {
        let mut writes = Writes::default();
        writes.set(name, None)?;
        let name = name.to_owned();
        let delete = self.0.write(move |writer| {
            let exists =
                Catalog::open(writer.view.source, writer.view.layers())?.get(&name)?.is_some();
            Ok((if exists { writes.prepare(writer)?.0 } else { None }, exists))
        });
        delete.await
    }

    /// All of a blob, in memory.
    pub async fn get(&self, name: &str) -> Result<Bytes> {
        self.open(name).await?.read(..).await
    }

    /// A blob as it is now, to read by range or as a stream.
    pub async fn open(&self, name: &str) -> Result<Blob> {
        let open = async |state: Arc<OpenCommit>, reader: Reader| {
            let sought = name.to_owned();
            let found = self.0.read_at(state, reader.clone(), move |view| {
                Catalog::open(view.source, view.layers())?.get(&sought)
            });
            let missing = || Error::not_found(format!("there is no blob {name:?}"));
            let blob = found.await?.ok_or_else(missing)?;
            let bundle = reader.bundle(&blob.content).await?;
            let chunks = blob::chunks(&blob, bundle.root());
            let chunks = chunks.map_err(|why| unreadable(&blob.content, why))?.into();
            Ok(Blob { info: BlobInfo::new(name.to_owned(), &blob), reader, bundle, chunks })
        };
        self.0.store.checkout.read(open).await
    }

    /// The blobs whose names start with `prefix`, by name.
    pub async fn list(&self, prefix: &str) -> Result<Vec<BlobInfo>> {
        let prefix = prefix.to_owned();
        let list = self.0.read(move |view| {
            let (catalog, mut blobs) = (Catalog::open(view.source, view.layers())?, Vec::new());
            for entry in catalog.entries(&prefix) {
                let (name, blob) = entry?;
                blobs.extend(blob.map(|blob| BlobInfo::new(name, &blob)));
            }
            Ok(blobs)
        });
        list.await
    }
}

/// One version of a blob. Every byte that it gives has been checked against its hash.
#[derive(Clone)]
pub struct Blob {
    info: BlobInfo,
    reader: Reader,
    bundle: Bundle,
    chunks: Arc<[Extent]>,
}

impl Blob {
    /// Its name, size and hash.
    pub fn info(&self) -> &BlobInfo {
        &self.info
    }

    /// A range of its bytes, cut to its size.
    pub async fn read(&self, range: impl RangeBounds<u64>) -> Result<Bytes> {
        let range = self.within(range);
        let mut bytes = Vec::new();
        let wanted = usize::try_from(range.end - range.start).unwrap_or(usize::MAX);
        bytes.try_reserve_exact(wanted).map_err(|_| {
            Error::invalid(format!("{wanted} bytes do not fit in memory: read them as a stream"))
        })?;
        let mut pieces = self.stream(range);
        while let Some(piece) = pieces.try_next().await? {
            bytes.extend_from_slice(&piece);
        }
        Ok(bytes.into())
    }

    /// A range of its bytes, cut to its size, in pieces and in bounded memory.
    pub fn stream(&self, range: impl RangeBounds<u64>) -> BoxStream<'static, Result<Bytes>> {
        let parts: Vec<_> = blob::parts(self.within(range)).collect();
        let mut blob = self.clone();
        if parts.len() > CHUNKS_A_REQUEST {
            blob.reader = blob.reader.uncached();
        }
        let requests: Vec<_> = parts.chunks(CHUNKS_A_REQUEST).map(<[_]>::to_vec).collect();
        let replies = stream::iter(requests).map(move |parts| blob.clone().load(parts));
        replies.buffered(REQUESTS_AHEAD).map_ok(stream::iter).try_flatten().boxed()
    }

    async fn load(self, parts: Vec<(usize, Range<usize>)>) -> Result<Vec<Result<Bytes>>> {
        let wanted: Vec<_> = parts.iter().map(|(at, _)| (&self.bundle, self.chunks[*at])).collect();
        let chunks = self.reader.load::<Bytes>(&wanted).await?;
        Ok(chunks.iter().zip(parts).map(|(chunk, (_, part))| Ok(chunk.slice(part))).collect())
    }

    fn within(&self, range: impl RangeBounds<u64>) -> Range<u64> {
        let start = match range.start_bound() {
            Bound::Included(&start) => start,
            Bound::Excluded(&before) => before.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&last) => last.saturating_add(1),
            Bound::Excluded(&end) => end,
            Bound::Unbounded => u64::MAX,
        };
        let end = end.min(self.info.size);
        start.min(end)..end
    }
}

impl std::fmt::Debug for Blob {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Blob").field(&self.info).finish()
    }
}
