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

/// Up to this much stays in memory by default, to be stored again should a collector delete it.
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
    ledger: Mutex<Ledger>,
}

/// Every key that was stored, with its bytes if there was room.
#[derive(Clone, Debug, Default)]
pub(crate) struct Ledger {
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
            ledger: Mutex::new(Ledger { room: RETAINED_BYTES, ..Ledger::default() }),
        }))
    }
}

impl Uploads {
    /// Keeps no more than this many further bytes in memory.
    #[must_use]
    pub fn retain(self, bytes: usize) -> Self {
        lock(&self.0.ledger).room = bytes.min(RETAINED_BYTES);
        self
    }

    /// Begins the uploads of another commit, from the same snapshot.
    #[must_use]
    pub fn afresh(&self) -> Self {
        self.0.timeline.uploads(self.snapshot(), &self.0.branch).retain(lock(&self.0.ledger).room)
    }

    /// The stamp of these objects.
    pub fn stamp(&self) -> u64 {
        self.snapshot().stamp()
    }

    /// The snapshot that they were worked out from.
    pub fn snapshot(&self) -> &Snapshot {
        &self.0.snapshot
    }

    /// Stores an object under the key of a [`Stored`] with this stamp. The first call also readies
    /// the head for its swap, in the same round trip.
    pub fn put(&self, key: &str, bytes: Bytes) -> impl Future<Output = Result<()>> + Send + use<> {
        let inner = self.0.clone();
        lock(&inner.ledger).note(key, &bytes);
        let put = inner.timeline.put_object(key, bytes);
        async move {
            let ready = async {
                if !inner.begun.swap(true, Relaxed) {
                    Box::pin(inner.timeline.get_ready(&inner.snapshot, &inner.branch)).await;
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

    pub(crate) fn ledger(&self) -> Ledger {
        lock(&self.0.ledger).clone()
    }
}

impl Ledger {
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

    pub fn holds(&self, stored: &Stored) -> bool {
        self.objects.contains_key(&stored.key())
    }

    /// Takes in bundles that another process uploaded.
    pub async fn adopt(&mut self, timeline: &Timeline, bundles: &[Stored]) -> Result<()> {
        for stored in bundles {
            if self.holds(stored) {
                continue;
            }
            if stored.packs > 0 {
                let bundle = timeline.read_bundle(*stored).await.map_err(outrun)?;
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
            Err(error) if error.kind() == ErrorKind::NotFound => Err(outrun(Error::Missing(old))),
            copied => Ok(copied?),
        },
    }
}

fn outrun(error: Error) -> Error {
    match error {
        Error::Missing(key) => Error::Expired(format!(
            "the write took longer than the collector's grace period, and {key} was collected; \
             nothing was committed"
        )),
        error => error,
    }
}
