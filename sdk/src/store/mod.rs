//! [`Store`], the handle that users hold. Its methods are thin: the work is done in the track
//! engine, the timeline, `transaction` and `history`.

mod history;
mod names;
mod options;
mod rows;
mod tracks;
mod upkeep;

use std::fmt;

use hashlake_track::store::Checkout;
pub use names::Name;
pub use options::OpenOptions;

use crate::{CommitId, Cost, Protocol, Result};

/// The track that a handle uses until it is given another.
pub const DEFAULT_TRACK: &str = "default";

/// A handle on one track of one branch of a store.
///
/// It reads one snapshot until it is [refreshed](Self::refresh), and always sees its own writes.
/// Clones are cheap, and share the snapshot, the connections and the cache.
#[derive(Clone)]
pub struct Store {
    pub(crate) checkout: Checkout,
}

impl Store {
    /// Opens an existing store. This reads its head, in one request.
    pub async fn open(url: &str) -> Result<Self> {
        OpenOptions::new().open(url).await
    }

    /// Opens a store, creating it first if there is none.
    pub async fn create(url: &str) -> Result<Self> {
        OpenOptions::new().create(true).open(url).await
    }

    /// The store's URL, without any secret that it was opened with.
    pub fn url(&self) -> &str {
        self.checkout.shared.timeline.connector().url()
    }

    /// A handle on another track of the same snapshot. The first write creates the track.
    pub fn track(&self, name: &str) -> Self {
        Self { checkout: self.checkout.on_track(name) }
    }

    /// The name of this handle's track.
    pub fn track_name(&self) -> &str {
        &self.checkout.track
    }

    /// The name of this handle's branch.
    pub fn branch_name(&self) -> &str {
        self.checkout.branch()
    }

    /// The commit that this handle reads.
    pub async fn commit_id(&self) -> Result<CommitId> {
        Ok(self.checkout.state().await?.view.id)
    }

    /// A read-only handle, fixed at the commit that this one reads now.
    pub async fn pinned(&self) -> Result<Self> {
        Ok(Self { checkout: self.checkout.pinned().await? })
    }

    /// Moves on to the latest commit, in one request. A handle on a fixed revision stays on it.
    ///
    /// If the track has been [prefetched](Self::prefetch), this also opens its new segments, so
    /// that a query after a small commit makes no request.
    pub async fn refresh(&self) -> Result<()> {
        self.checkout.refresh_and_open().await
    }

    /// The total I/O of all the handles from one `open`, including the opening.
    pub fn cost(&self) -> Cost {
        self.checkout.shared.timeline.connector().cost()
    }

    /// The protocol over which the store's latest reply came.
    pub fn protocol(&self) -> Protocol {
        self.checkout.shared.timeline.connector().protocol()
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.checkout.fmt(f)
    }
}
