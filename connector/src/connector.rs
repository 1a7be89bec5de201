//! The handle on a store.

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::try_join_all;
use object_store::ObjectStore;
use object_store::path::Path;
use tokio::sync::Semaphore;

use crate::backend::{Backend, PageRequest, ReadScope};
use crate::bucket::Bucket;
use crate::error::Evidence;
use crate::folder::Folder;
use crate::hedge::Hedger;
use crate::location::{Location, parse_key, parse_prefix};
use crate::meter::Meter;
use crate::options::DEFAULT_MAX_REQUESTS;
use crate::request::{Request, Shared};
use crate::{
    Cost, Entry, Error, ErrorKind, Expect, Options, Protocol, Result, Version, ranges, remote,
};

/// The outcome of a conditional write, or compare-and-swap.
#[derive(Clone, Debug)]
#[must_use]
pub enum Swap {
    /// It was written, and the object is now at this version.
    Done(Version),
    /// It was not written, because the condition did not hold.
    Refused,
    /// It was not written, and the condition may still hold: the store limits the rate of writes
    /// to a key (429), or another write to it was in flight (409). Wait, then try again.
    Throttled,
    /// It may have been written, or may be yet. Read back to learn which.
    Unknown(Error),
}

/// A store. Clones are cheap, and share connections and the meter.
///
/// Keys are relative to the store's prefix, with `/` between their parts. Each method returns a
/// future that borrows nothing, does nothing until polled, and cancels its requests when dropped.
/// The meter assigns a request to a round trip when the method is called, so make all the calls of
/// one round trip before awaiting any.
#[derive(Clone)]
pub struct Connector {
    shared: Arc<Shared>,
    meter: Meter,
}

impl Connector {
    /// Opens `s3://`, `gs://`, `az://`, `file://`, a local path, read-only `http(s)://`,
    /// `memory://` (a new store) or `memory://name` (shared in the process). Does no I/O.
    pub fn open(url: &str, options: &Options) -> Result<Self> {
        Self::at(Location::parse(url)?, options)
    }

    /// Opens the folder that holds the object at `url`, and returns the object's key in it.
    pub fn open_object(url: &str, options: &Options) -> Result<(Self, String)> {
        let (folder, key) = Location::parse(url)?.split_last()?;
        Ok((Self::at(folder, options)?, key))
    }

    /// Wraps any store. The connector then uses no thread, no randomness and no clock but tokio's.
    pub fn over(store: Arc<dyn ObjectStore>) -> Self {
        let url = "memory://".to_owned();
        Self::from_shared(Shared {
            backend: Box::new(Bucket::in_process(store, url.clone(), Path::default())),
            url,
            read_only: false,
            permits: Semaphore::new(DEFAULT_MAX_REQUESTS),
            hedger: Some(Arc::new(Hedger::new())),
            jitter_seed: 0,
        })
    }

    fn at(location: Location, options: &Options) -> Result<Self> {
        let options = &options.or_environment()?;
        let url = location.to_string();
        let read_only = matches!(location, Location::Web(_));
        let remote = matches!(location, Location::Web(_) | Location::Cloud { .. });
        let backend: Box<dyn Backend> = match location {
            Location::Folder(root) => Box::new(Folder::new(root)),
            Location::Memory { name, prefix } => Box::new(Bucket::memory(&name, prefix)),
            Location::Cloud { provider, bucket, prefix } => {
                Box::new(remote::cloud(provider, bucket, prefix, options)?)
            }
            Location::Web(url) => Box::new(remote::web(url, options)?),
        };
        Ok(Self::from_shared(Shared {
            backend,
            url,
            read_only,
            permits: Semaphore::new(options.max_requests()),
            hedger: (remote && options.hedges()).then(|| Arc::new(Hedger::new())),
            jitter_seed: RandomState::new().hash_one(std::process::id()),
        }))
    }

    fn from_shared(shared: Shared) -> Self {
        Self { shared: Arc::new(shared), meter: Meter::new() }
    }

    /// The store's URL, or its absolute path, without any secret that it was opened with.
    pub fn url(&self) -> &str {
        &self.shared.url
    }

    /// An object's address for other tools: `http(s)://` or `file://`. It is not signed.
    pub fn url_of(&self, key: &str) -> String {
        self.shared.backend.url_of(key)
    }

    /// The protocol of the latest reply.
    pub fn protocol(&self) -> Protocol {
        self.shared.backend.protocol()
    }

    /// Whether writes and listings are impossible through this URL.
    pub fn is_read_only(&self) -> bool {
        self.shared.read_only
    }

    /// A clone with a meter of its own, which starts at zero. Its requests also count in this
    /// one's.
    pub fn metered(&self) -> Self {
        Self { shared: self.shared.clone(), meter: self.meter.child() }
    }

    /// What this connector, its clones and their metered descendants have cost so far.
    pub fn cost(&self) -> Cost {
        self.meter.cost()
    }

    /// Reads a whole object in one request.
    pub fn get(&self, key: &str) -> impl Future<Output = Result<Bytes>> + Send + use<> {
        self.call("read", key, |request, key| async move {
            Ok(request.read(&parse_key(&key)?, ReadScope::Whole).await?.bytes)
        })
    }

    /// Reads exactly this range, in parallel pieces if it is large. An empty one costs nothing.
    pub fn get_range(
        &self,
        key: &str,
        range: Range<u64>,
    ) -> impl Future<Output = Result<Bytes>> + Send + use<> {
        let local = matches!(self.protocol(), Protocol::Memory | Protocol::File);
        self.call("read", key, move |request, key| async move {
            let key = parse_key(&key)?;
            if range.start > range.end {
                return Err(Error::new(ErrorKind::InvalidInput, "the range ends before it starts"));
            }
            // No object is this long, and MinIO answers such a range with the whole object.
            if i64::try_from(range.end).is_err() {
                return Err(Error::out_of_range().context(format_args!("bytes {range:?}")));
            }
            if local && !range.is_empty() {
                return read_exactly(request, &key, range).await;
            }
            let reads =
                ranges::split(range).map(|piece| read_exactly(request.clone(), &key, piece));
            Ok(match &try_join_all(reads).await?[..] {
                [only] => only.clone(),
                pieces => pieces.concat().into(),
            })
        })
    }

    /// Reads a whole object and its version, or `None` if it does not exist.
    pub fn get_versioned(
        &self,
        key: &str,
    ) -> impl Future<Output = Result<Option<(Bytes, Version)>>> + Send + use<> {
        self.call("read", key, |request, key| async move {
            match request.read(&parse_key(&key)?, ReadScope::Versioned).await {
                Ok(fetched) => Ok(fetched.version.map(|version| (fetched.bytes, version))),
                Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
                Err(error) => Err(error),
            }
        })
    }

    /// The size of an object in bytes.
    pub fn size(&self, key: &str) -> impl Future<Output = Result<u64>> + Send + use<> {
        // Unlike a HEAD, a GET says why it failed, and a presigned URL allows it.
        self.call("read", key, |request, key| async move {
            match request.read(&parse_key(&key)?, ReadScope::Range(0..1)).await {
                Err(error) if error.kind() == ErrorKind::OutOfRange => Ok(0),
                reply => Ok(reply?.size),
            }
        })
    }

    /// Writes an object in one request. Readers see all of it or none.
    pub fn put(&self, key: &str, bytes: Bytes) -> impl Future<Output = Result<()>> + Send + use<> {
        let shared = self.writable();
        self.call("write", key, |mut request, key| async move {
            let (shared, key) = (shared?, parse_key(&key)?);
            request.write(&key, bytes.len(), || shared.backend.write(&key, bytes.clone())).await
        })
    }

    /// Writes an object if `expect` holds, in exactly one attempt. An `Err` means that nothing was
    /// written or will be.
    pub fn put_if(
        &self,
        key: &str,
        bytes: Bytes,
        expect: Expect,
    ) -> impl Future<Output = Result<Swap>> + Send + use<> {
        let shared = self.writable();
        self.call("write", key, |request, key| async move {
            let (shared, path, len) = (shared?, parse_key(&key)?, bytes.len());
            match request.write_once(len, shared.backend.write_if(&path, bytes, expect)).await {
                Ok(version) => Ok(Swap::Done(version)),
                Err(error) => match (error.evidence, error.kind()) {
                    (Evidence::None, _) => Ok(Swap::Unknown(failed("write", &shared, &key, error))),
                    (Evidence::ConditionFailed, _) => Ok(Swap::Refused),
                    (_, ErrorKind::Throttled) => Ok(Swap::Throttled),
                    _ => Err(error),
                },
            }
        })
    }

    /// Lists every object below the folder `prefix` (`""` for all), at any depth, in key order.
    pub fn list(&self, prefix: &str) -> impl Future<Output = Result<Vec<Entry>>> + Send + use<> {
        let shared = self.writable();
        self.call("list", prefix, |mut request, prefix| async move {
            let (shared, prefix) = (shared?, parse_prefix(&prefix)?);
            let (mut entries, mut next) = (Vec::new(), None);
            loop {
                let list = || shared.backend.list(&prefix, PageRequest::Next(next.clone()));
                let page = request.write(&prefix, 0, list).await?;
                entries.extend(page.entries);
                next = page.next;
                if next.is_none() {
                    break;
                }
                request.follow_up();
            }
            entries.sort_unstable_by(|a, b| a.key.cmp(&b.key));
            Ok(entries)
        })
    }

    /// The first object below the folder `prefix` whose key sorts after `after`, in one request.
    pub fn first_after(
        &self,
        prefix: &str,
        after: &str,
    ) -> impl Future<Output = Result<Option<Entry>>> + Send + use<> {
        let (shared, after) = (self.writable(), after.to_owned());
        self.call("list", prefix, |mut request, prefix| async move {
            let (shared, prefix) = (shared?, parse_prefix(&prefix)?);
            let wanted = PageRequest::After(parse_prefix(&after)?);
            let page =
                request.write(&prefix, 0, || shared.backend.list(&prefix, wanted.clone())).await?;
            let beyond = page.entries.into_iter().filter(|entry| entry.key > after);
            Ok(beyond.min_by(|a, b| a.key.cmp(&b.key)))
        })
    }

    /// Deletes objects, in as few requests as the store allows. A missing one is no error.
    pub fn delete<I: IntoIterator<Item: AsRef<str>>>(
        &self,
        keys: I,
    ) -> futures::future::BoxFuture<'static, Result<()>> {
        let shared = self.writable();
        let keys: Result<Vec<Path>> = keys.into_iter().map(|key| parse_key(key.as_ref())).collect();
        Box::pin(self.call("delete from", "", |request, _| async move {
            let (shared, keys) = (shared?, keys?);
            let backend = &shared.backend;
            let batches = keys.chunks(backend.delete_batch()).map(|batch| {
                let mut request = request.clone();
                async move { request.write(&batch[0], 0, || backend.delete(batch)).await }
            });
            try_join_all(batches).await.map(drop)
        }))
    }

    /// Copies an object inside the store, replacing any at `to`.
    pub fn copy(&self, from: &str, to: &str) -> impl Future<Output = Result<()>> + Send + use<> {
        let (shared, to) = (self.writable(), parse_key(to));
        self.call("copy", from, |mut request, from| async move {
            let (shared, from, to) = (shared?, parse_key(&from)?, to?);
            request.write(&to, 0, || shared.backend.copy(&from, &to)).await
        })
    }

    /// Waits until what a read of `key` returned is durable. It makes no request.
    pub async fn sync(&self, key: &str) -> Result<()> {
        let synced = self.shared.backend.sync(&parse_key(key)?).await;
        synced.map_err(|error| failed("sync", &self.shared, key, error))
    }

    fn writable(&self) -> Result<Arc<Shared>> {
        if self.shared.read_only {
            let message = "a web address is read-only; open the store by its bucket's URL";
            return Err(Error::new(ErrorKind::ReadOnly, message));
        }
        Ok(self.shared.clone())
    }

    /// Assigns an operation to a round trip now, and names the object in its error.
    fn call<T, F, O>(
        &self,
        verb: &'static str,
        key: &str,
        operation: O,
    ) -> impl Future<Output = Result<T>> + Send + use<T, F, O>
    where
        O: FnOnce(Request, Arc<str>) -> F,
        F: Future<Output = Result<T>> + Send,
    {
        let (shared, key) = (self.shared.clone(), Arc::<str>::from(key));
        // Boxed so that callers' futures stay small and their types shallow.
        let work =
            Box::pin(operation(Request::new(shared.clone(), self.meter.clone()), key.clone()));
        async move { work.await.map_err(|error| failed(verb, &shared, &key, error)) }
    }
}

fn failed(verb: &str, shared: &Shared, key: &str, error: Error) -> Error {
    let url = shared.url.strip_suffix('/').unwrap_or(&shared.url);
    error.context(format_args!("cannot {verb} {url}/{}", key.escape_debug()))
}

async fn read_exactly(request: Request, key: &Path, range: Range<u64>) -> Result<Bytes> {
    let reply = request.read(key, ReadScope::Range(range.clone())).await;
    match reply {
        Ok(fetched) if fetched.bytes.len() as u64 == range.end - range.start => Ok(fetched.bytes),
        Err(error) if error.kind() != ErrorKind::OutOfRange => Err(error),
        _ => Err(Error::out_of_range().context(format_args!("bytes {range:?}"))),
    }
}

impl fmt::Debug for Connector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Connector").field(&self.shared.url).finish()
    }
}
