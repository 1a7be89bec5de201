//! The bucket as one process sees it: an object store at the far end of the network.

use std::fmt;

use async_trait::async_trait;
use bytes::Bytes;
use chrono::DateTime;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload,
    ObjectMeta, ObjectStore, PutMode, PutMultipartOptions, PutOptions, PutPayload, PutResult,
    Result,
};

use crate::bucket::{HEAD, Object};
use crate::bucket_log::Time;
use crate::network::{Network, Sender, Verb, World, failure, micros};

#[derive(Clone)]
pub struct Endpoint {
    pub network: Network,
    pub sender: Sender,
    pub may_list: bool,
}

impl Endpoint {
    async fn request<T: Send + 'static>(
        &self,
        verb: Verb,
        key: &Path,
        effect: impl FnOnce(&mut World, &str, Time) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let owned = key.to_string();
        let effect = move |world: &mut World, now| effect(world, &owned, now);
        self.network.request(self.sender, (verb, key.as_ref()), effect).await
    }
}

#[async_trait]
impl ObjectStore for Endpoint {
    async fn put_opts(&self, key: &Path, body: PutPayload, opts: PutOptions) -> Result<PutResult> {
        let effect = move |world: &mut World, key: &str, now| {
            let found = world.bucket.objects.get(key);
            let interval = micros(world.conditions.swap_interval);
            if key == HEAD && found.is_some_and(|head| now - head.time < interval) {
                world.faults += 1;
                return Err(failure("slow down"));
            }
            let found = found.map(|object| object.version.to_string());
            let holds = match opts.mode {
                PutMode::Overwrite => true,
                PutMode::Create => found.is_none(),
                PutMode::Update(expected) => found.is_some() && found == expected.e_tag,
            };
            if !holds {
                return Err(Error::Precondition { path: key.to_owned(), source: "changed".into() });
            }
            let e_tag = Some(world.bucket.put(key, Bytes::from(body), now).to_string());
            Ok(PutResult { e_tag, version: None, extensions: Default::default() })
        };
        self.request(Verb::Put, key, effect).await
    }

    async fn get_opts(&self, key: &Path, options: GetOptions) -> Result<GetResult> {
        let object = self.request(Verb::Get, key, |world, key, _| find(world, key)).await?;
        let meta = meta(key.as_ref(), &object);
        let range = options.range.map_or(Ok(0..meta.size), |range| range.as_range(meta.size));
        let range = range.map_err(failure)?;
        let bytes = object.bytes.slice(range.start as usize..range.end as usize);
        let payload = GetResultPayload::Stream(stream::iter([Ok(bytes)]).boxed());
        let (attributes, extensions) = Default::default();
        Ok(GetResult { payload, meta, range, attributes, extensions })
    }

    fn delete_stream(
        &self,
        keys: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        let endpoint = self.clone();
        let deleted = async move {
            let keys: Vec<Path> = keys.try_collect().await?;
            let effect = move |world: &mut World, _: &str, _| {
                keys.iter().for_each(|key| world.bucket.delete(key.as_ref()));
                Ok(stream::iter(keys).map(Ok))
            };
            endpoint.request(Verb::Delete, &Path::default(), effect).await
        };
        stream::once(deleted).try_flatten().boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let (endpoint, prefix) = (self.clone(), prefix.cloned().unwrap_or_default());
        let may_list = self.may_list;
        let effect = move |world: &mut World, prefix: &str, now| {
            if !may_list {
                let (path, source) = (prefix.to_owned(), "listing is not allowed".into());
                return Err(Error::PermissionDenied { path, source });
            }
            let newest = now - micros(world.conditions.listing_lag);
            let found = world.bucket.objects.range(prefix.to_owned()..);
            let found = found.take_while(|(key, _)| key.starts_with(prefix));
            let listed = found.filter(|(_, it)| it.time <= newest).map(|(key, it)| meta(key, it));
            Ok(stream::iter(listed.collect::<Vec<_>>()).map(Ok))
        };
        let listing = async move { endpoint.request(Verb::List, &prefix, effect).await };
        stream::once(listing).try_flatten().boxed()
    }

    async fn copy_opts(&self, from: &Path, to: &Path, _: CopyOptions) -> Result<()> {
        let from = from.to_string();
        let effect = move |world: &mut World, to: &str, now| {
            let bytes = find(world, &from)?.bytes;
            world.bucket.put(to, bytes, now);
            Ok(())
        };
        self.request(Verb::Put, to, effect).await
    }

    async fn put_multipart_opts(
        &self,
        _: &Path,
        _: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        unused()
    }

    async fn list_with_delimiter(&self, _: Option<&Path>) -> Result<ListResult> {
        unused()
    }
}

fn meta(key: &str, object: &Object) -> ObjectMeta {
    ObjectMeta {
        location: key.into(),
        last_modified: DateTime::from_timestamp_micros(object.time).unwrap_or_default(),
        size: object.bytes.len() as u64,
        e_tag: Some(object.version.to_string()),
        version: None,
    }
}

fn find(world: &World, key: &str) -> Result<Object> {
    let missing = || Error::NotFound { path: key.to_owned(), source: "no such key".into() };
    world.bucket.objects.get(key).cloned().ok_or_else(missing)
}

fn unused<T>() -> Result<T> {
    Err(Error::NotSupported { source: "hashlake makes no such request".into() })
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a simulated bucket")
    }
}
