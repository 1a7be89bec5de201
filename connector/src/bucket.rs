//! A backend over the `object_store` interface: in RAM, or across a network.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{
    Attribute, Attributes, GetOptions, ObjectStore, ObjectStoreExt, PutMode, PutOptions,
    UpdateVersion,
};

use crate::backend::{Backend, Fetched, ListPage, PageRequest, ReadScope};
use crate::error::causes;
use crate::hedge::{Progress, lock};
use crate::location::join_url;
use crate::{Entry, Error, ErrorKind, Expect, Protocol, Result, Version};

/// The most that is allocated up front on the strength of a reply's untrusted Content-Length.
const MAX_RESERVED: u64 = 64 << 20;

/// Provides an [`ObjectStore`], which may be built on first use.
#[async_trait]
pub(crate) trait Client: Send + Sync + 'static {
    async fn store(&self) -> Result<&dyn ObjectStore>;

    /// The store's paginated listing, if it has one, so that a retry repeats only one page.
    async fn pager(&self) -> Result<Option<&dyn PaginatedListStore>> {
        Ok(None)
    }

    async fn prepare(&self) -> Result<()> {
        self.store().await.map(drop)
    }

    fn delete_batch(&self) -> usize {
        1000
    }

    /// The address of the bucket's root.
    fn base_url(&self) -> String;

    fn protocol(&self) -> Protocol;
}

struct InProcess {
    store: Arc<dyn ObjectStore>,
    url: String,
}

#[async_trait]
impl Client for InProcess {
    async fn store(&self) -> Result<&dyn ObjectStore> {
        Ok(&*self.store)
    }

    fn base_url(&self) -> String {
        self.url.clone()
    }

    fn protocol(&self) -> Protocol {
        Protocol::Memory
    }
}

pub(crate) struct Bucket {
    client: Box<dyn Client>,
    prefix: Path,
}

impl Bucket {
    pub fn new(client: impl Client, prefix: Path) -> Self {
        Self { client: Box::new(client), prefix }
    }

    pub fn in_process(store: Arc<dyn ObjectStore>, url: String, prefix: Path) -> Self {
        Self::new(InProcess { store, url }, prefix)
    }

    /// A named store lasts as long as the process; one with no name is new each time.
    pub fn memory(name: &str, prefix: Path) -> Self {
        static NAMED: Mutex<BTreeMap<String, Arc<InMemory>>> = Mutex::new(BTreeMap::new());
        let store = match name {
            "" => Arc::default(),
            name => lock(&NAMED).entry(name.to_owned()).or_default().clone(),
        };
        Self::in_process(store, format!("memory://{name}"), prefix)
    }

    fn path(&self, key: &Path) -> Path {
        self.prefix.parts().chain(key.parts()).collect()
    }

    async fn put(&self, key: &Path, bytes: Bytes, mode: PutMode) -> Result<Version> {
        // Without a content type, some servers compress the object and unpack it for each range.
        let attributes =
            Attributes::from_iter([(Attribute::ContentType, "application/octet-stream")]);
        let options = PutOptions { mode, attributes, ..PutOptions::default() };
        let store = self.client.store().await?;
        let reply = store.put_opts(&self.path(key), bytes.into(), options).await;
        Ok(Version(reply.map_err(translate)?.into()))
    }
}

#[async_trait]
impl Backend for Bucket {
    async fn prepare(&self) -> Result<()> {
        self.client.prepare().await
    }

    async fn read(&self, key: &Path, scope: ReadScope, progress: Progress) -> Result<Fetched> {
        let range = match scope {
            ReadScope::Range(range) => Some(range.into()),
            ReadScope::Whole | ReadScope::Versioned => None,
        };
        let options = GetOptions { range, ..GetOptions::default() };
        let reply = self.client.store().await?.get_opts(&self.path(key), options).await;
        let reply = reply.map_err(translate)?;
        progress.answered();

        let (meta, len) = (reply.meta.clone(), reply.range.end.saturating_sub(reply.range.start));
        let mut chunks = reply.into_stream();
        let (mut whole, mut gathered) = (None, Vec::new());
        while let Some(chunk) = chunks.try_next().await.map_err(translate)? {
            progress.received(chunk.len());
            if chunk.len() as u64 == len && self.protocol() == Protocol::Memory {
                whole = Some(chunk);
                break;
            }
            // A chunk is a view of a larger socket buffer, which a cache would otherwise keep
            // alive.
            if gathered.is_empty() {
                gathered.reserve_exact(len.min(MAX_RESERVED) as usize);
            }
            gathered.extend_from_slice(&chunk);
            if gathered.len() as u64 > len {
                break;
            }
        }
        let bytes = whole.unwrap_or_else(|| gathered.into());
        if bytes.len() as u64 != len {
            let message = format!("the reply had {} bytes instead of {len}", bytes.len());
            return Err(Error::new(ErrorKind::Unavailable, message));
        }
        let version = Version(UpdateVersion { e_tag: meta.e_tag, version: meta.version });
        Ok(Fetched { bytes, size: meta.size, version: Some(version) })
    }

    async fn write(&self, key: &Path, bytes: Bytes) -> Result<()> {
        self.put(key, bytes, PutMode::Overwrite).await.map(drop)
    }

    async fn write_if(&self, key: &Path, bytes: Bytes, expect: Expect) -> Result<Version> {
        match expect {
            Expect::Absent => self.put(key, bytes, PutMode::Create).await,
            Expect::Version(Version(version)) => {
                self.put(key, bytes, PutMode::Update(version)).await.map_err(|error| {
                    if error.kind() == ErrorKind::NotFound {
                        Error::condition_failed()
                    } else {
                        error
                    }
                })
            }
        }
    }

    async fn list(&self, prefix: &Path, page: PageRequest) -> Result<ListPage> {
        let folder = self.path(prefix);
        let (page_token, offset) = match page {
            PageRequest::Next(token) => (token, None),
            PageRequest::After(key) => (None, Some(self.path(&key).to_string())),
        };
        let (objects, next) = match self.client.pager().await? {
            Some(pager) => {
                let below = (!folder.as_ref().is_empty()).then(|| format!("{folder}/"));
                let max_keys = offset.is_some().then_some(1);
                let options =
                    PaginatedListOptions { page_token, offset, max_keys, ..Default::default() };
                let page =
                    pager.list_paginated(below.as_deref(), options).await.map_err(translate)?;
                (page.result.objects, page.page_token.filter(|token| !token.is_empty()))
            }
            None => {
                let objects = self.client.store().await?.list(Some(&folder));
                (objects.try_collect().await.map_err(translate)?, None)
            }
        };
        let entries = objects.into_iter().filter_map(|meta| {
            let key = Path::from_iter(meta.location.prefix_match(&self.prefix)?);
            let (size, last_modified) = (meta.size, meta.last_modified.into());
            (key != *prefix).then(|| Entry { key: key.into(), size, last_modified })
        });
        Ok(ListPage { entries: entries.collect(), next })
    }

    async fn delete(&self, keys: &[Path]) -> Result<()> {
        let paths: Vec<_> = keys.iter().map(|key| Ok(self.path(key))).collect();
        let mut outcomes = self.client.store().await?.delete_stream(stream::iter(paths).boxed());
        while let Some(outcome) = outcomes.next().await {
            match outcome.map_err(translate) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    async fn copy(&self, from: &Path, to: &Path) -> Result<()> {
        let (store, from) = (self.client.store().await?, self.path(from));
        let copied = store.copy(&from, &self.path(to)).await.map_err(translate);
        // SeaweedFS 4.18 reports a missing source as an invalid argument, so check with a HEAD.
        if copied.as_ref().is_err_and(|error| error.kind() == ErrorKind::Other) {
            store.head(&from).await.map_err(translate)?;
        }
        copied
    }

    fn delete_batch(&self) -> usize {
        self.client.delete_batch()
    }

    fn url_of(&self, key: &str) -> String {
        join_url(&self.client.base_url(), &format!("{}/{key}", self.prefix))
    }

    fn protocol(&self) -> Protocol {
        self.client.protocol()
    }
}

/// Recovers the error that our own transport raised, or else maps `object_store`'s kind to ours.
fn translate(error: object_store::Error) -> Error {
    use object_store::Error as E;
    if let Some(own) = Error::among(&error) {
        return own;
    }
    let text = causes(&error).last().map(ToString::to_string).unwrap_or_default();
    let ignores_ranges = || Error::new(ErrorKind::Unsupported, "the server ignores Range requests");
    match error {
        E::NotFound { .. } => Error::not_found(),
        E::AlreadyExists { .. } | E::Precondition { .. } => Error::condition_failed(),
        E::PermissionDenied { .. } | E::Unauthenticated { .. } => {
            Error::new(ErrorKind::Denied, text)
        }
        E::NotSupported { .. } if text.starts_with("Range request") => ignores_ranges(),
        E::NotSupported { .. } | E::NotImplemented { .. } => {
            Error::new(ErrorKind::Unsupported, text)
        }
        E::InvalidPath { .. } => Error::new(ErrorKind::InvalidInput, text),
        // These have no public type to match on.
        _ if text.starts_with("Wanted range starting at") => Error::out_of_range(),
        _ if text.starts_with("Received non-partial response") => ignores_ranges(),
        _ if text.starts_with("Content-Length Header missing") => {
            Error::new(ErrorKind::Unsupported, "the server sends no Content-Length")
        }
        _ if text.contains("AccessDenied") => Error::in_doubt(ErrorKind::Denied, text),
        _ => Error::in_doubt(ErrorKind::Unavailable, text),
    }
}
