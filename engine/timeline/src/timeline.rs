//! The handle on a store's timeline: opening it, and reading its head and manifests.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use hashlake_connector::{Connector, ErrorKind, Expect, Swap};
use hashlake_protocol::Address;
use hashlake_protocol::head::{HEAD, Head};
use hashlake_protocol::manifest::{Link, Manifest};
use hashlake_protocol::pack::{Bundle, Stored};

use crate::combiner::Combiner;
use crate::{Commit, Env, Error, Result, Snapshot};

/// How often bytes that fail their hash are read before the object counts as damaged.
const READS: u32 = 4;
const CREATE_ATTEMPTS: u32 = 12;
const CACHED_MANIFESTS: usize = 64;

/// A store's timeline. Clones are cheap, and their concurrent commits share a group commit.
#[derive(Clone)]
pub struct Timeline {
    pub(crate) connector: Connector,
    pub(crate) shared: Arc<Shared>,
}

pub(crate) struct Shared {
    pub env: Env,
    pub combiner: Combiner,
    latest: Mutex<Option<Snapshot>>,
    /// The newest manifests that are known to be stored under their own keys, by sequence.
    archived: Mutex<BTreeMap<u64, Commit>>,
}

impl Timeline {
    /// A handle that has read nothing yet.
    pub fn new(connector: Connector, env: Env) -> Self {
        let (latest, archived, combiner) = Default::default();
        Self { connector, shared: Arc::new(Shared { env, combiner, latest, archived }) }
    }

    /// The same timeline, with its requests made through another clone of its connector.
    pub fn through(&self, connector: Connector) -> Self {
        Self { connector, shared: self.shared.clone() }
    }

    /// The store.
    pub fn connector(&self) -> &Connector {
        &self.connector
    }

    /// The clock and the randomness.
    pub fn env(&self) -> &Env {
        &self.shared.env
    }

    /// The newest snapshot that this handle has read or written.
    pub fn latest(&self) -> Option<Snapshot> {
        lock(&self.shared.latest).clone()
    }

    /// The [latest](Self::latest) snapshot, which takes one GET if there is none yet.
    pub async fn open(&self) -> Result<Snapshot> {
        match self.latest() {
            Some(snapshot) => Ok(snapshot),
            None => self.refresh().await,
        }
    }

    /// Reads the head, in one GET.
    pub async fn refresh(&self) -> Result<Snapshot> {
        let url = || self.connector.url().to_owned();
        // An HTTP cache may serve a stale head to a read-only store, which is not a rollback.
        let before = self.latest().filter(|_| !self.connector.is_read_only());
        let mut reads = 0;
        loop {
            reads += 1;
            let (bytes, version) = match self.connector.get_versioned(HEAD).await? {
                Some(found) => found,
                None => match self.why_no_head().await {
                    // Read once more: the store may have been created since the first GET.
                    lost @ Error::HeadLost(_) => {
                        self.connector.get_versioned(HEAD).await?.ok_or(lost)?
                    }
                    error => return Err(error),
                },
            };
            if let Some(known) = self.latest().filter(|known| *known.version() == version) {
                return Ok(known);
            }
            let failure = match (Snapshot::decode(&bytes, version), &before) {
                (Ok(now), Some(before))
                    if now.store() == before.store() && !now.head().follows(before.head()) =>
                {
                    Error::Rewound { url: url(), from: before.sequence(), to: now.sequence() }
                }
                (Ok(now), _) => return Ok(self.publish(now)),
                (Err(cause @ hashlake_protocol::Error::Malformed { .. }), _) => {
                    Error::HeadDamaged { url: url(), cause }
                }
                (Err(cause), _) => return Err(Error::unreadable(HEAD)(cause)),
            };
            if reads == READS {
                return Err(failure);
            }
        }
    }

    /// Opens the store, creating it first if there is none. Of several that race, one creates it
    /// and all succeed.
    pub async fn create(&self) -> Result<Snapshot> {
        match self.open().await {
            Err(Error::NoStore(_)) => {}
            Err(Error::Store(error)) if error.may_be_missing() => {}
            opened => return opened,
        }
        self.connector.probe_conditional_writes().await?;
        let (store, now) = (self.env().nonce(), self.env().now());
        let origin = Commit::encode(Manifest::origin(store, now));
        let head = Head::new(store, now, origin.bytes());
        let bytes = head.encode();
        let address = Address::of(&bytes);
        let (began, mut failure) = (tokio::time::Instant::now(), None);
        for attempt in 0..CREATE_ATTEMPTS {
            match self.connector.put_if(HEAD, bytes.clone(), Expect::Absent).await? {
                Swap::Done(version) => {
                    return Ok(self.publish(Snapshot::new(head, origin, version, address)));
                }
                Swap::Unknown(error) => failure = Some(error.into()),
                Swap::Refused | Swap::Throttled => {}
            }
            match self.refresh().await {
                Err(Error::NoStore(_)) => {
                    self.env().pause(Duration::from_millis(200) * attempt).await
                }
                opened => return opened,
            }
        }
        Err(failure.unwrap_or(Error::Busy(began.elapsed().as_secs())))
    }

    /// Whether an object that `snapshot` refers to may since have been collected, or the store
    /// replaced. If an object is missing and this is false, the store is damaged.
    pub async fn expired(&self, snapshot: &Snapshot) -> Result<bool> {
        let now = self.refresh().await?;
        Ok(now.store() != snapshot.store() || now.bounds() != snapshot.bounds())
    }

    /// Makes `snapshot` the latest unless a newer one is known, and returns the latest.
    pub(crate) fn publish(&self, snapshot: Snapshot) -> Snapshot {
        let mut latest = lock(&self.shared.latest);
        match &*latest {
            Some(known)
                if known.store() == snapshot.store() && known.sequence() > snapshot.sequence() =>
            {
                known.clone()
            }
            known => {
                // A store restored from a copy has the same links, but may lack the cached
                // manifests.
                if known.as_ref().is_some_and(|known| known.store() != snapshot.store()) {
                    lock(&self.shared.archived).clear();
                }
                latest.insert(snapshot).clone()
            }
        }
    }

    /// Reads a manifest that `snapshot` leads to.
    pub async fn load(&self, snapshot: &Snapshot, link: Link) -> Result<Commit> {
        if let Some(commit) = self.archived(link) {
            return Ok(commit);
        }
        let commit =
            self.unless_expired(snapshot, self.read_manifest(snapshot, link).await).await?;
        if link != snapshot.tip().link() {
            self.note_archived(&commit);
        }
        Ok(commit)
    }

    /// Like [`load`](Self::load), but bypasses the cache and reports a missing object as missing.
    pub(crate) async fn read_manifest(&self, snapshot: &Snapshot, link: Link) -> Result<Commit> {
        if link == snapshot.tip().link() {
            return Ok(snapshot.tip().clone());
        }
        let key = link.key();
        let commit = Commit::decode(self.read_object(&key, link.address).await?);
        let disagrees =
            || hashlake_protocol::Error::malformed("manifest", "it does not match the link to it");
        let checked = |it: Commit| if it.link() == link { Ok(it) } else { Err(disagrees()) };
        commit.and_then(checked).map_err(Error::unreadable(&key))
    }

    /// Reads a whole object and checks it against its address.
    pub(crate) async fn read_object(&self, key: &str, address: Address) -> Result<Bytes> {
        for _ in 0..READS {
            match self.connector.get(key).await {
                Ok(bytes) if has_address(&bytes, address).await => return Ok(bytes),
                Ok(_) => {}
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    return Err(Error::Missing(key.to_owned()));
                }
                Err(error) => return Err(error.into()),
            }
        }
        let cause =
            hashlake_protocol::Error::malformed("object", "its bytes do not match its hash");
        Err(Error::unreadable(key)(cause))
    }

    /// Reads a bundle's root object.
    pub(crate) async fn read_bundle(&self, stored: Stored) -> Result<Bundle> {
        let key = stored.key();
        let root = self.read_object(&key, stored.address).await?;
        Bundle::decode(stored, root).map_err(Error::unreadable(&key))
    }

    /// Turns a missing object into [`Error::Expired`] if a collector has raised the bounds since
    /// `snapshot`. The [head's own objects](Head::own_objects) can be collected without that.
    pub(crate) async fn unless_expired<T>(
        &self,
        snapshot: &Snapshot,
        read: Result<T>,
    ) -> Result<T> {
        let owns = |it: &Snapshot, key: &String| it.head().own_objects().any(|it| it.key() == *key);
        let is_replaced =
            |key: &String| owns(snapshot, key) && self.latest().is_none_or(|now| !owns(&now, key));
        match read {
            Err(Error::Missing(key)) if self.expired(snapshot).await? || is_replaced(&key) => {
                Err(Error::Expired(format!(
                    "the snapshot has expired: the object {key} was collected while it was being read"
                )))
            }
            read => read,
        }
    }

    /// Stores a manifest under its own key, unless it is known to be there.
    pub(crate) async fn store_manifest(&self, snapshot: &Snapshot, commit: &Commit) -> Result<()> {
        let link = commit.link();
        if self.archived(link).is_some() {
            return Ok(());
        }
        // Every writer stores the head's manifest, and some providers allow one write a second to a
        // key, so write it only if it is absent.
        let is_stored = link == snapshot.tip().link()
            && match self.connector.put_if(&link.key(), commit.bytes(), Expect::Absent).await {
                Ok(Swap::Done(_) | Swap::Refused) => true,
                Ok(Swap::Throttled) => self.connector.size(&link.key()).await.is_ok(),
                Ok(Swap::Unknown(_)) | Err(_) => false,
            };
        if !is_stored {
            self.put_object(&link.key(), commit.bytes()).await?;
        }
        self.note_archived(commit);
        Ok(())
    }

    /// Stores an immutable object. A throttled PUT counts as done if another writer has stored the
    /// same object.
    pub(crate) fn put_object(
        &self,
        key: &str,
        bytes: Bytes,
    ) -> impl Future<Output = Result<()>> + Send + use<> {
        let (connector, key, size) = (self.connector.clone(), key.to_owned(), bytes.len() as u64);
        let put = connector.put(&key, bytes);
        async move {
            let Err(error) = put.await else { return Ok(()) };
            let is_stored = error.kind() == ErrorKind::Throttled
                && connector.size(&key).await.is_ok_and(|found| found == size);
            if is_stored { Ok(()) } else { Err(error.into()) }
        }
    }

    fn archived(&self, link: Link) -> Option<Commit> {
        lock(&self.shared.archived).get(&link.sequence).filter(|it| it.link() == link).cloned()
    }

    fn note_archived(&self, commit: &Commit) {
        let mut archived = lock(&self.shared.archived);
        archived.insert(commit.sequence, commit.clone());
        if archived.len() > CACHED_MANIFESTS {
            archived.pop_first();
        }
    }
}

impl std::fmt::Debug for Timeline {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Timeline").field(&self.connector.url()).finish()
    }
}

/// Hashes a large object off the async threads.
async fn has_address(bytes: &Bytes, address: Address) -> bool {
    if bytes.len() < 1 << 20 {
        return Address::of(bytes) == address;
    }
    let bytes = bytes.clone();
    tokio::task::spawn_blocking(move || Address::of(&bytes) == address).await.unwrap_or(false)
}

/// Locks a mutex, ignoring poison: no update here can be left half done.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
