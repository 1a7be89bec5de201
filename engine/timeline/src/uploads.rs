//! A writer's objects between their upload and their commit.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use hashlake_connector::ErrorKind;
use hashlake_protocol::pack::{Stored, object_key, parse_object_key};

use crate::timeline::lock;
use crate::{Error, Result, Snapshot, Timeline};

/// By default up to this much stays in RAM, to be uploaded again if a collector deletes it.
const RETAINED_BYTES: usize = 64 << 20;
const COPIES_AT_ONCE: usize = 16;

/// Stores the objects of one commit. Clones share one set.
#[derive(Clone, Debug)]
pub struct Uploads(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    timeline: Timeline,
    snapshot: Snapshot,
    branch: String,
    begun: AtomicBool,
    uploaded: Mutex<Uploaded>,
}

/// The key of every object uploaded for a commit, with its bytes if the memory budget allowed.
#[derive(Clone, Debug, Default)]
pub(crate) struct Uploaded {
    objects: BTreeMap<String, Option<Bytes>>,
    /// How many more bytes may be retained.
    room: usize,
}

impl Timeline {
    /// Begins the uploads of a commit to `branch` that was worked out from `snapshot`.
    pub fn uploads(&self, snapshot: &Snapshot, branch: &str) -> Uploads {
        Uploads(Arc::new(Inner {
            timeline: self.clone(),
            snapshot: snapshot.clone(),
            branch: branch.to_owned(),
            begun: AtomicBool::new(false),
            uploaded: Mutex::new(Uploaded { room: RETAINED_BYTES, ..Uploaded::default() }),
        }))
    }
}

impl Uploads {
    /// Limits the further bytes that are kept in RAM for uploading again.
    #[must_use]
    pub fn retain(self, bytes: usize) -> Self {
        lock(&self.0.uploaded).room = bytes.min(RETAINED_BYTES);
        self
    }

    /// Begins the uploads of another commit, from the same snapshot.
    #[must_use]
    pub fn afresh(&self) -> Self {
        self.0.timeline.uploads(self.snapshot(), &self.0.branch).retain(lock(&self.0.uploaded).room)
    }

    /// The stamp of these objects.
    pub fn stamp(&self) -> u64 {
        self.snapshot().stamp()
    }

    /// The snapshot that they were worked out from.
    pub fn snapshot(&self) -> &Snapshot {
        &self.0.snapshot
    }

    /// Uploads an object, whose key must be that of a [`Stored`] with this stamp. The first call
    /// also prepares for the compare-and-swap, in the same round trip.
    pub fn put(&self, key: &str, bytes: Bytes) -> impl Future<Output = Result<()>> + Send + use<> {
        let inner = self.0.clone();
        lock(&inner.uploaded).note(key, &bytes);
        let put = inner.timeline.put_object(key, bytes);
        async move {
            let ready = async {
                if !inner.begun.swap(true, Relaxed) {
                    Box::pin(inner.timeline.prepare_swap(&inner.snapshot, &inner.branch)).await;
                }
                Ok(())
            };
            tokio::try_join!(ready, put)?;
            Ok(())
        }
    }

    pub(crate) fn branch_created(&self) -> Option<u64> {
        self.snapshot().head().branches.get(&self.0.branch).map(|branch| branch.created)
    }

    pub(crate) fn uploaded(&self) -> Uploaded {
        lock(&self.0.uploaded).clone()
    }
}

impl Uploaded {
    fn note(&mut self, key: &str, bytes: &Bytes) {
        if !self.objects.contains_key(key) {
            let fits = bytes.len() <= self.room;
            self.room -= if fits { bytes.len() } else { 0 };
            self.objects.insert(key.to_owned(), fits.then(|| bytes.clone()));
        }
    }

    pub fn merge(&mut self, other: Self) {
        self.objects.extend(other.objects);
    }

    pub fn contains(&self, stored: &Stored) -> bool {
        self.objects.contains_key(&stored.key())
    }

    /// Adds bundles that another process uploaded, so that they are restamped too.
    pub async fn adopt(&mut self, timeline: &Timeline, bundles: &[Stored]) -> Result<()> {
        for stored in bundles {
            if self.contains(stored) {
                continue;
            }
            if stored.packs > 0 {
                let bundle = timeline.read_bundle(*stored).await.map_err(missing_as_expired)?;
                self.objects.extend(bundle.packs().map(|pack| (pack.key(), None)));
            }
            self.objects.insert(stored.key(), None);
        }
        Ok(())
    }

    /// Stores every object again under `stamp`.
    pub async fn restamp(&mut self, timeline: &Timeline, stamp: u64) -> Result<()> {
        let (mut objects, mut writes) = (BTreeMap::new(), Vec::new());
        for (old, bytes) in std::mem::take(&mut self.objects) {
            let Some((address, _)) = parse_object_key(&old) else { continue };
            let new = object_key(&address, stamp);
            objects.insert(new.clone(), bytes.clone());
            if new != old {
                writes.push(store_again(timeline.clone(), old, new, bytes));
            }
        }
        self.objects = objects;
        stream::iter(writes).buffer_unordered(COPIES_AT_ONCE).try_collect().await
    }
}

async fn store_again(
    timeline: Timeline,
    old: String,
    new: String,
    bytes: Option<Bytes>,
) -> Result<()> {
    match bytes {
        Some(bytes) => timeline.put_object(&new, bytes).await,
        None => match timeline.connector.copy(&old, &new).await {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                Err(missing_as_expired(Error::Missing(old)))
            }
            copied => Ok(copied?),
        },
    }
}

fn missing_as_expired(error: Error) -> Error {
    match error {
        Error::Missing(key) => Error::Expired(format!(
            "the write took longer than the collector's grace period, and {key} was collected; \
             nothing was committed"
        )),
        error => error,
    }
}
