//! Documents and blobs, without `await`.

use std::ops::RangeBounds;

use bytes::Bytes;
use futures::StreamExt;

use super::{Store, Transaction, wait, waiting};
use crate::blob::{BlobInfo, Content};
use crate::document::{Document, Provenance, Query, Value};
use crate::{MemoryInfo, Result};

impl Store {
    /// See [`Store::documents`](crate::Store::documents).
    pub fn documents(&self, name: &str) -> Documents {
        Documents(self.0.documents(name))
    }

    /// See [`Store::blobs`](crate::Store::blobs).
    pub fn blobs(&self) -> Blobs {
        Blobs(self.0.blobs())
    }

    waiting! { Store:
        fn memories(&self) -> Vec<MemoryInfo>;
        fn compact_memories(&self) -> usize;
    }
}

impl Transaction {
    /// See [`Transaction::put_document`](crate::Transaction::put_document).
    pub fn put_document(&mut self, memory: &str, key: &str, value: impl Into<Value>) -> Result<()> {
        self.0.put_document(memory, key, value)
    }

    /// See [`Transaction::delete_document`](crate::Transaction::delete_document).
    pub fn delete_document(&mut self, memory: &str, key: &str) -> Result<()> {
        self.0.delete_document(memory, key)
    }

    /// See [`Transaction::put_blob`](crate::Transaction::put_blob).
    pub fn put_blob(&mut self, name: &str, content: impl Into<Content>) -> Result<()> {
        self.0.put_blob(name, content)
    }

    /// See [`Transaction::delete_blob`](crate::Transaction::delete_blob).
    pub fn delete_blob(&mut self, name: &str) -> Result<()> {
        self.0.delete_blob(name)
    }
}

/// Blocking [`Documents`](crate::Documents).
#[derive(Clone, Debug)]
pub struct Documents(crate::Documents);

impl Documents {
    waiting! { Documents:
        fn put(&self, key: &str, value: impl Into<Value>) -> u64;
        fn put_many(&self, documents: impl IntoIterator<Item = (impl AsRef<str>, impl Into<Value>)>) -> u64;
        fn delete(&self, key: &str) -> u64;
        fn get(&self, key: &str) -> Option<Document>;
        fn get_at(&self, key: &str, event: u64) -> Option<Document>;
        fn query(&self, query: &Query) -> Vec<Document>;
        fn keys(&self, prefix: &str) -> Vec<String>;
        fn why(&self, key: &str) -> Vec<Provenance>;
    }
}

/// Blocking [`Blobs`](crate::Blobs).
#[derive(Clone, Debug)]
pub struct Blobs(crate::Blobs);

impl Blobs {
    /// See [`Blobs::open`](crate::Blobs::open).
    pub fn open(&self, name: &str) -> Result<Blob> {
        wait(self.0.open(name)).map(Blob)
    }

    waiting! { Blobs:
        fn put(&self, name: &str, content: impl Into<Content>) -> BlobInfo;
        fn delete(&self, name: &str) -> bool;
        fn get(&self, name: &str) -> Bytes;
        fn list(&self, prefix: &str) -> Vec<BlobInfo>;
    }
}

/// A blocking [`Blob`](crate::blob::Blob).
#[derive(Clone, Debug)]
pub struct Blob(crate::blob::Blob);

impl Blob {
    /// See [`Blob::info`](crate::blob::Blob::info).
    pub fn info(&self) -> &BlobInfo {
        self.0.info()
    }

    /// See [`Blob::read`](crate::blob::Blob::read).
    pub fn read(&self, range: impl RangeBounds<u64>) -> Result<Bytes> {
        wait(self.0.read(range))
    }

    /// See [`Blob::stream`](crate::blob::Blob::stream).
    pub fn stream<R: RangeBounds<u64>>(
        &self,
        range: R,
    ) -> impl Iterator<Item = Result<Bytes>> + use<R> {
        let mut pieces = self.0.stream(range);
        std::iter::from_fn(move || wait(pieces.next()))
    }
}
