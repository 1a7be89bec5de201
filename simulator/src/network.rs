//! The way to the bucket: slow, unordered and unreliable, by one seeded stream of choices.

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use chrono::DateTime;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use hashlake_protocol::seeded::Rng;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload,
    ObjectMeta, ObjectStore, PutMode, PutMultipartOptions, PutOptions, PutPayload, PutResult,
    Result,
};
use tokio::time::{Instant, sleep};

use crate::bucket::{Bucket, Object};

/// The simulation begins in November 2023.
const EPOCH: i64 = 1_700_000_000_000_000;

/// The chance of each fault, for each request.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
    /// It fails, and never lands.
    pub fail_before: f64,
    /// It lands, and the answer is lost.
    pub fail_after: f64,
    /// It fails, and lands some time after.
    pub land_late: f64,
    /// It, or its answer, is held up for as long as minutes.
    pub pause: f64,
}

pub struct World {
    pub bucket: Bucket,
    pub rng: Rng,
    pub weather: Weather,
    pub requests: u64,
    pub faults: u64,
    /// A hash of every request and when it landed.
    pub trace: blake3::Hasher,
}

#[derive(Clone)]
pub struct Network {
    world: Arc<Mutex<World>>,
    start: Instant,
}

impl Network {
    pub fn new(bucket: Bucket, rng: Rng) -> Self {
        let (weather, trace) = Default::default();
        let world = World { bucket, rng, weather, requests: 0, faults: 0, trace };
        Self { world: Arc::new(Mutex::new(world)), start: Instant::now() }
    }

    pub fn world(&self) -> MutexGuard<'_, World> {
        self.world.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    /// The true time.
    pub fn now(&self) -> i64 {
        EPOCH + self.start.elapsed().as_micros() as i64
    }

    pub fn below(&self, bound: u64) -> u64 {
        self.world().rng.below(bound)
    }

    pub fn chance(&self, of: f64) -> bool {
        self.world().rng.unit() < of
    }

    /// Up to `2^doublings` milliseconds, with each order of magnitude equally likely.
    pub fn span(&self, doublings: u64) -> Duration {
        let ceiling = 2 << self.below(doublings);
        Duration::from_millis(1 + self.below(ceiling))
    }

    fn strikes(&self, fault: fn(&Weather) -> f64) -> bool {
        let mut world = self.world();
        let strikes = world.rng.unit() < fault(&world.weather);
        world.faults += u64::from(strikes);
        strikes
    }

    fn delay(&self) -> Duration {
        let usual = Duration::from_millis(5 + self.below(16));
        if self.strikes(|it| it.pause) { usual + self.span(17) } else { usual }
    }

    /// Once sent, a request lands whether or not its sender lives to hear the answer.
    async fn request<T: Send + 'static>(
        &self,
        key: &Path,
        effect: impl FnOnce(&mut Bucket, &str, i64) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let broken =
            || Error::Generic { store: "simulated", source: "the connection broke".into() };
        let (there, back) = (self.delay(), self.delay());
        if self.strikes(|it| it.fail_before) {
            sleep(there).await;
            return Err(broken());
        }
        let late = self.strikes(|it| it.land_late).then(|| self.span(14));
        let lost = self.strikes(|it| it.fail_after);
        let (network, key) = (self.clone(), key.to_string());
        let landing = tokio::spawn(async move {
            sleep(there + late.unwrap_or_default()).await;
            let (now, mut world) = (network.now(), network.world());
            world.requests += 1;
            // The probe's names are the one thing that the seed does not decide.
            let name = if key.starts_with("probe/") { "probe" } else { &key };
            world.trace.update(&now.to_le_bytes()).update(name.as_bytes());
            effect(&mut world.bucket, &key, now)
        });
        sleep(there + back).await;
        if lost || late.is_some() {
            return Err(broken());
        }
        landing.await.expect("the bucket does not panic")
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

fn find(bucket: &Bucket, key: &str) -> Result<Object> {
    let missing = || Error::NotFound { path: key.to_owned(), source: "no such key".into() };
    bucket.objects.get(key).cloned().ok_or_else(missing)
}

fn unused<T>() -> Result<T> {
    Err(Error::NotSupported { source: "hashlake makes no such request".into() })
}

#[async_trait]
impl ObjectStore for Network {
    async fn put_opts(&self, key: &Path, body: PutPayload, opts: PutOptions) -> Result<PutResult> {
        let effect = move |bucket: &mut Bucket, key: &str, now| {
            let found = bucket.objects.get(key).map(|object| object.version.to_string());
            let holds = match opts.mode {
                PutMode::Overwrite => true,
                PutMode::Create => found.is_none(),
                PutMode::Update(expected) => found.is_some() && found == expected.e_tag,
            };
            if !holds {
                return Err(Error::Precondition { path: key.to_owned(), source: "changed".into() });
            }
            let e_tag = Some(bucket.put(key, Bytes::from(body), now).to_string());
            Ok(PutResult { e_tag, version: None, extensions: Default::default() })
        };
        self.request(key, effect).await
    }

    async fn get_opts(&self, key: &Path, options: GetOptions) -> Result<GetResult> {
        let object = self.request(key, |bucket, key, _| find(bucket, key)).await?;
        let meta = meta(key.as_ref(), &object);
        let range = options.range.map_or(Ok(0..meta.size), |range| range.as_range(meta.size));
        let range = range.map_err(|it| Error::Generic { store: "simulated", source: it.into() })?;
        let bytes = object.bytes.slice(range.start as usize..range.end as usize);
        let payload = GetResultPayload::Stream(stream::iter([Ok(bytes)]).boxed());
        let (attributes, extensions) = Default::default();
        Ok(GetResult { payload, meta, range, attributes, extensions })
    }

    fn delete_stream(
        &self,
        keys: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        let network = self.clone();
        let deleted = async move {
            let keys: Vec<Path> = keys.try_collect().await?;
            let effect = move |bucket: &mut Bucket, _: &str, _| {
                keys.iter().for_each(|key| bucket.delete(key.as_ref()));
                Ok(stream::iter(keys).map(Ok))
            };
            network.request(&Path::default(), effect).await
        };
        stream::once(deleted).try_flatten().boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let (network, prefix) = (self.clone(), prefix.cloned().unwrap_or_default());
        let effect = |bucket: &mut Bucket, prefix: &str, _| {
            let found = bucket.objects.iter().filter(|(key, _)| key.starts_with(prefix));
            Ok(stream::iter(found.map(|(key, it)| meta(key, it)).collect::<Vec<_>>()).map(Ok))
        };
        stream::once(async move { network.request(&prefix, effect).await }).try_flatten().boxed()
    }

    async fn copy_opts(&self, from: &Path, to: &Path, _: CopyOptions) -> Result<()> {
        let from = from.to_string();
        let effect = move |bucket: &mut Bucket, to: &str, now| {
            bucket.put(to, find(bucket, &from)?.bytes, now);
            Ok(())
        };
        self.request(to, effect).await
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

impl fmt::Debug for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a simulated bucket")
    }
}
