//! The handle on a store, and the snapshot that it reads.

mod budget;
mod cpu;
mod options;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub(crate) use budget::{Budget, Lease};
pub(crate) use cpu::{Cpu, Work, map_each, off_thread};
use hashlake_connector::{Cost, Protocol};
use hashlake_protocol::registry::Name;
use hashlake_protocol::track::Track;
use hashlake_timeline::{CommitId, Revision, Snapshot, Timeline, View};
pub use options::OpenOptions;
use tokio::time::Instant;

use crate::read::{Cache, Reader};
use crate::table::Table;
use crate::{Error, ErrorKind, Result};

/// The track that a handle uses until it is given another.
pub const DEFAULT_TRACK: &str = "default";

/// A handle on one track of one branch of a store.
///
/// It reads one snapshot until it is [refreshed](Self::refresh), and always sees its own writes.
/// Clones are cheap, and share the snapshot, the connections and the cache.
#[derive(Clone)]
pub struct Store {
    pub(crate) shared: Arc<Shared>,
    line: Arc<Line>,
    pub(crate) track: Arc<str>,
}

/// What every handle that came from one `open` has in common.
pub(crate) struct Shared {
    pub timeline: Timeline,
    pub cache: Cache,
    pub cpu: Cpu,
    pub budget: Budget,
    /// A turn for each memory engine that may hold a thread at once.
    pub engines: tokio::sync::Semaphore,
    pub options: OpenOptions,
}

/// A branch, or a fixed revision of one, and how far a handle has followed it.
struct Line {
    branch: String,
    at: Option<Revision>,
    current: Mutex<Current>,
}

struct Current {
    snapshot: Snapshot,
    read_at: Instant,
    state: Option<Arc<State>>,
}

/// One commit, with the tracks of it that have been opened.
pub(crate) struct State {
    pub view: View,
    tables: Mutex<BTreeMap<Arc<str>, Arc<Table>>>,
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
        self.shared.timeline.connector().url()
    }

    /// A handle on another track of the same snapshot. The first write creates the track.
    pub fn track(&self, name: &str) -> Self {
        Self { track: name.into(), ..self.clone() }
    }

    /// The name of this handle's track.
    pub fn track_name(&self) -> &str {
        &self.track
    }

    /// The name of this handle's branch.
    pub fn branch_name(&self) -> &str {
        &self.line.branch
    }

    /// The names of all the tracks.
    pub async fn tracks(&self) -> Result<Vec<String>> {
        Ok(self.state().await?.tracks())
    }

    /// The commit that this handle reads.
    pub async fn commit_id(&self) -> Result<CommitId> {
        Ok(self.state().await?.view.id)
    }

    /// A handle that stays on the commit that this one reads now, and cannot write.
    pub async fn pinned(&self) -> Result<Self> {
        let state = self.state().await?;
        let (snapshot, at) = (state.view.snapshot.clone(), Some(state.view.id.into()));
        let pinned =
            Self::on(self.shared.clone(), snapshot, self.branch_name(), at, self.track.clone());
        lock(&pinned.line.current).state = Some(state);
        Ok(pinned)
    }

    /// Moves on to the latest commit, in one request. A handle on a fixed revision stays on it.
    pub async fn refresh(&self) -> Result<()> {
        self.advance(self.shared.timeline.refresh().await?);
        Ok(())
    }

    /// What all handles from this `open` have asked of the store, the opening included.
    pub fn cost(&self) -> Cost {
        self.shared.timeline.connector().cost()
    }

    /// How the store's latest reply came.
    pub fn protocol(&self) -> Protocol {
        self.shared.timeline.connector().protocol()
    }

    /// A handle on another branch or revision, which starts from `snapshot`.
    pub(crate) fn on(
        shared: Arc<Shared>,
        snapshot: Snapshot,
        branch: &str,
        at: Option<Revision>,
        track: Arc<str>,
    ) -> Self {
        let current = Mutex::new(Current { snapshot, read_at: Instant::now(), state: None });
        Self { shared, line: Arc::new(Line { branch: branch.to_owned(), at, current }), track }
    }

    /// A handle on the same branch and track that reads exactly `snapshot`.
    pub(crate) fn on_snapshot(&self, snapshot: Snapshot) -> Self {
        Self::on(self.shared.clone(), snapshot, self.branch_name(), None, self.track.clone())
    }

    /// The revision that this handle is fixed on.
    pub(crate) fn revision(&self) -> Option<&Revision> {
        self.line.at.as_ref()
    }

    /// Reads `snapshot` from now on, unless a later one is being read.
    pub(crate) fn advance(&self, snapshot: Snapshot) {
        let mut current = lock(&self.line.current);
        current.read_at = Instant::now();
        let (known, branch) = (&current.snapshot, &self.line.branch);
        let same_store = known.store() == snapshot.store();
        if same_store && (known.sequence() >= snapshot.sequence() || self.line.at.is_some()) {
            return;
        }
        // The commit's tracks stay open if only other branches have moved.
        let tip = snapshot.branch(branch).filter(|_| same_store);
        current.state.take_if(|state| tip != Some(state.view.commit.link()));
        current.snapshot = snapshot;
    }

    /// The latest snapshot that this handle has moved to.
    pub(crate) fn snapshot(&self) -> Snapshot {
        lock(&self.line.current).snapshot.clone()
    }

    /// The commit that this handle reads, refreshed first if it has passed the staleness bound.
    pub(crate) async fn state(&self) -> Result<Arc<State>> {
        if let Some(bound) = self.shared.options.staleness.filter(|_| self.line.at.is_none())
            && lock(&self.line.current).read_at.elapsed() >= bound
        {
            Box::pin(self.refresh()).await?;
        }
        let snapshot = match &*lock(&self.line.current) {
            Current { state: Some(state), .. } => return Ok(state.clone()),
            Current { snapshot, .. } => snapshot.clone(),
        };
        let resolve = self.shared.timeline.resolve(&snapshot, &self.line.branch, self.revision());
        let state = Arc::new(State::new(Box::pin(resolve).await?));
        let mut current = lock(&self.line.current);
        if (current.snapshot.store(), current.snapshot.sequence())
            == (snapshot.store(), snapshot.sequence())
        {
            return Ok(current.state.get_or_insert(state).clone());
        }
        Ok(state)
    }

    /// Runs a read. If the collector has taken its snapshot, runs it again on the latest.
    pub(crate) async fn read<T, F>(&self, read: impl Fn(Arc<State>, Reader) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let mut retries = 0..if self.line.at.is_some() { 0 } else { 8 };
        loop {
            let attempt = async {
                let state = self.state().await?;
                let reader = Reader::new(&self.shared, &state.view.snapshot);
                read(state, reader).await
            };
            match attempt.await {
                Err(error) if error.kind() == ErrorKind::Expired && retries.next().is_some() => {
                    Box::pin(self.refresh()).await?;
                }
                result => return result,
            }
        }
    }
}

impl State {
    pub fn new(view: View) -> Self {
        Self { view, tables: Mutex::default() }
    }

    /// The names of the tracks, in order, including any that this release cannot read.
    pub fn tracks(&self) -> Vec<String> {
        let registry = &self.view.registry;
        let opaque = registry.opaque.keys().filter_map(|name| match name {
            Name::Track(name) => Some(name),
            Name::Memory(_) => None,
        });
        let mut names: Vec<_> = registry.tracks.keys().chain(opaque).cloned().collect();
        names.sort_unstable();
        names
    }

    /// A track, if there is one. It is an error if this release cannot read it.
    pub fn supported_track(&self, name: &str) -> Result<Option<&Track>> {
        let registry = &self.view.registry;
        let track = registry.tracks.get(name);
        if track.is_none() {
            registry.check_supported(&Name::Track(name.to_owned()))?;
        }
        Ok(track)
    }

    /// A track, or `None` in a store that has none yet, where every track reads as empty.
    pub fn track(&self, name: &str) -> Result<Option<&Track>> {
        if let Some(track) = self.supported_track(name)? {
            return Ok(Some(track));
        }
        let known: Vec<_> = self.tracks().iter().take(20).map(|name| format!("{name:?}")).collect();
        if known.is_empty() {
            return Ok(None);
        }
        let known = known.join(", ");
        Err(Error::not_found(format!("there is no track {name:?}; the tracks are {known}")))
    }

    /// A track, opened. For a search, its indexes come in the same round trip.
    pub async fn table(
        &self,
        reader: &Reader,
        name: &Arc<str>,
        for_search: bool,
    ) -> Result<Option<Arc<Table>>> {
        if let Some(table) = lock(&self.tables).get(name) {
            return Ok(Some(table.clone()));
        }
        let Some(track) = self.track(name)? else { return Ok(None) };
        let table = Arc::new(Box::pin(Table::open(reader, track, for_search)).await?);
        Ok(Some(lock(&self.tables).entry(name.clone()).or_insert(table).clone()))
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Store").field("url", &self.url()))
            .field("branch", &self.line.branch)
            .field("track", &self.track)
            .finish_non_exhaustive()
    }
}

/// No update under these locks can be left half done, so a panic elsewhere spoils nothing.
pub(crate) fn lock<T: ?Sized>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
