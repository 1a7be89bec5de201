//! Verified, cached reads of bundles. No byte reaches a caller or a cache unchecked.

mod cache;
mod decode;
mod fetch;
mod gaps;
mod ranges;
mod shortcut;

use std::any::Any;
use std::sync::Arc;

use bytes::Bytes;
pub use cache::Cache;
pub use decode::Decode;
pub(crate) use decode::LoadedIndex;
pub use fetch::Flights;
use fetch::Range;
use futures::future::try_join_all;
pub use gaps::{Bridging, widest_gap};
use hashlake_base::{Error, Result};
use hashlake_protocol::pack::{Bundle, Extent, Stored};
use hashlake_protocol::{Checksum, Cost};
pub use ranges::{RangePlan, Slot, plan_ranges};
pub(crate) use shortcut::{Format1List, LinkedBlock, Shortcut};

use crate::host::{Fetch, RangeCache};
use crate::{Budget, Cpu, Models, Reporter};

/// What all operations on one open store share.
pub struct Resources {
    /// Decoded values, in RAM.
    pub cache: Cache,
    /// Fetched ranges, usually on disk.
    pub range_cache: Option<Arc<dyn RangeCache>>,
    /// The requests in flight.
    pub flights: Flights,
    /// Where work runs.
    pub cpu: Cpu,
    /// The RAM that work may use.
    pub budget: Budget,
    /// The embedding models.
    pub models: Models,
    /// Where long work reports its progress.
    pub reporter: Reporter,
}

/// Reads for one operation on one snapshot, and counts what that costs. Clones share the count.
#[derive(Clone)]
pub struct Reader {
    resources: Arc<Resources>,
    source: Arc<dyn Fetch>,
    /// Whether what is read goes into the caches.
    fills_caches: bool,
    bridging: Bridging,
}

impl Reader {
    /// A reader that gets what the caches lack from `source`.
    pub fn new(resources: Arc<Resources>, source: impl Fetch + 'static) -> Self {
        Self {
            resources,
            source: Arc::new(source),
            fills_caches: true,
            bridging: Bridging::default(),
        }
    }

    /// A reader that adds nothing to the caches, so that one pass over many rows does not evict
    /// what queries need.
    pub fn uncached(&self) -> Self {
        Self { fills_caches: false, ..self.clone() }
    }

    /// A reader that reads through gaps in this way.
    pub(crate) fn bridging(&self, bridging: Bridging) -> Self {
        Self { bridging, ..self.clone() }
    }

    /// A value that was [remembered](Self::remember), if it is still cached.
    pub(crate) fn recall<T: Any + Send + Sync>(&self, key: Checksum) -> Option<Arc<T>> {
        self.resources.cache.get(key)
    }

    /// Caches a value of about `bytes` that was worked out from stored ones. `key` must be a
    /// checksum of all that it depends on.
    pub(crate) fn remember<T: Any + Send + Sync>(
        &self,
        key: Checksum,
        value: T,
        bytes: usize,
    ) -> Arc<T> {
        let value = Arc::new(value);
        if self.fills_caches {
            self.resources.cache.insert(key, value.clone(), bytes);
        }
        value
    }

    /// What it shares with the store's other operations.
    pub fn resources(&self) -> &Arc<Resources> {
        &self.resources
    }

    /// Where its work runs.
    pub fn cpu(&self) -> &Cpu {
        &self.resources.cpu
    }

    /// The store's memory budget.
    pub fn budget(&self) -> &Budget {
        &self.resources.budget
    }

    /// The requests that it and its clones have made.
    pub fn cost(&self) -> Cost {
        self.source.cost()
    }

    /// An object's address for other tools.
    pub fn url_of(&self, object: &Stored) -> String {
        self.source.url_of(&object.key())
    }

    /// Reads a whole object.
    pub async fn object<T: Decode>(&self, stored: &Stored) -> Result<Arc<T>> {
        if let Some(value) = self.resources.cache.get(stored.address.checksum()) {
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
        let cache = &self.resources.cache;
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
        let value = T::decode(bytes).map_err(|why| unreadable(object, why))?;
        let size = value.size();
        Ok(self.remember(extent.checksum, value, size))
    }
}

/// Names the object in an error about its content.
pub fn unreadable(object: &Stored, why: impl Into<Error>) -> Error {
    why.into().context(format_args!("cannot use the object {}", object.key()))
}
