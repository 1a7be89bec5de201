//! Verified, cached reads of bundles. No byte reaches a caller or a cache unchecked.

mod cache;
mod decode;
mod disk;
mod fetch;
mod shortcut;

use std::sync::Arc;

use bytes::Bytes;
pub(crate) use cache::Cache;
pub(crate) use decode::{Decode, LoadedIndex};
pub(crate) use disk::Disk;
use fetch::Range;
use futures::future::try_join_all;
use hashlake_connector::{Connector, Cost};
use hashlake_protocol::pack::{Bundle, Extent, Stored};
use hashlake_timeline::Snapshot;
pub(crate) use shortcut::{LinkedBlock, Shortcut};

use crate::store::Shared;
use crate::{Error, Result};

/// Reads for one operation on one snapshot, and counts what that costs. Clones share the count.
#[derive(Clone)]
pub(crate) struct Reader {
    pub shared: Arc<Shared>,
    connector: Connector,
    snapshot: Snapshot,
    /// Whether what is read goes into the caches.
    keeps: bool,
}

impl Reader {
    pub fn new(shared: &Arc<Shared>, snapshot: &Snapshot) -> Self {
        let connector = shared.timeline.connector().metered();
        Self { shared: shared.clone(), connector, snapshot: snapshot.clone(), keeps: true }
    }

    /// A reader for one pass over many rows, which leaves the caches to the queries.
    pub fn passing(&self) -> Self {
        Self { keeps: false, ..self.clone() }
    }

    /// A reader of another snapshot, whose cost adds to this one's.
    pub fn on(&self, snapshot: &Snapshot) -> Self {
        Self { snapshot: snapshot.clone(), ..self.clone() }
    }

    /// The connector that counts for this reader.
    pub fn connector(&self) -> &Connector {
        &self.connector
    }

    pub fn cost(&self) -> Cost {
        self.connector.cost()
    }

    /// An object's address for other tools.
    pub fn url_of(&self, object: &Stored) -> String {
        self.connector.url_of(&object.key())
    }

    /// Whether objects that the snapshot led to, or that were uploaded since, are sure to be kept.
    pub async fn is_kept(&self, objects: &[Stored]) -> Result<bool> {
        let timeline = self.shared.timeline.through(self.connector.clone());
        let is_new = objects.iter().all(|it| it.stamp >= self.snapshot.stamp());
        Ok(is_new || !Box::pin(timeline.expired(&self.snapshot)).await?)
    }

    /// Reads a whole object.
    pub async fn object<T: Decode>(&self, stored: &Stored) -> Result<Arc<T>> {
        if let Some(value) = self.shared.cache.get(stored.address.checksum()) {
            return Ok(value);
        }
        Ok(self.fetch(vec![Range::whole(stored)?]).await?.swap_remove(0))
    }

    /// Reads a bundle's root object.
    pub async fn bundle(&self, stored: &Stored) -> Result<Bundle> {
        let object = self.object::<Bytes>(stored).await?;
        Bundle::decode(*stored, (*object).clone()).map_err(|why| unreadable(stored, why))
    }

    /// Reads every pack of a small bundle, so that nothing more in it takes a round trip.
    pub async fn whole(&self, bundle: &Bundle) -> Result<Bundle> {
        let packs: Vec<Stored> = bundle.packs().collect();
        let packs = try_join_all(packs.iter().map(|pack| self.object::<Bytes>(pack))).await?;
        Ok(bundle.with_packs(packs.iter().map(|pack| (**pack).clone()).collect()))
    }

    /// Reads one extent.
    pub async fn load_one<T: Decode>(&self, bundle: &Bundle, extent: Extent) -> Result<Arc<T>> {
        Ok(self.load(&[(bundle, extent)]).await?.swap_remove(0))
    }

    /// Reads extents in one round trip, with few requests. The values come in the same order.
    pub async fn load<T: Decode>(&self, wanted: &[(&Bundle, Extent)]) -> Result<Vec<Arc<T>>> {
        let cache = &self.shared.cache;
        let mut values = Vec::with_capacity(wanted.len());
        let mut missing = Vec::new();
        for (bundle, extent) in wanted {
            let mut value = cache.get(extent.checksum);
            if value.is_none() {
                let damaged = |why| unreadable(bundle.stored(), why);
                match bundle.inline(extent).map_err(damaged)? {
                    Some(bytes) => value = Some(self.decode(bundle.stored(), extent, &bytes)?),
                    None => {
                        let object = bundle.object_of(extent).map_err(damaged)?;
                        missing.push(Range { object, extent: *extent });
                    }
                }
            }
            values.push(value);
        }
        let fetched = if missing.is_empty() { Vec::new() } else { self.fetch(missing).await? };
        let mut fetched = fetched.into_iter();
        Ok(values.into_iter().filter_map(|value| value.or_else(|| fetched.next())).collect())
    }

    /// Decodes bytes that have been verified, and caches the value.
    fn decode<T: Decode>(&self, object: &Stored, extent: &Extent, bytes: &[u8]) -> Result<Arc<T>> {
        let value = Arc::new(T::decode(bytes).map_err(|why| unreadable(object, why))?);
        if self.keeps {
            self.shared.cache.insert(extent.checksum, value.clone());
        }
        Ok(value)
    }
}

pub(crate) fn unreadable(object: &Stored, why: impl Into<Error>) -> Error {
    why.into().context(format_args!("cannot use the object {}", object.key()))
}
