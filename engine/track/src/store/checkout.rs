//! A handle's place in a store: a track, a branch or a fixed revision, and the snapshot that it
//! reads.

use std::collections::HashSet;
use std::fmt;
use std::sync::{Arc, Mutex};

use hashlake_base::{ErrorKind, Result, lock};
use hashlake_protocol::track::Track;
use hashlake_timeline::{Revision, Snapshot};
use tokio::time::Instant;
use tracing::{Instrument, debug_span};

use super::open::OpenTracks;
use super::{OpenCommit, Shared};
use crate::prefetch::{self, Prefetched};
use crate::read::Reader;
use crate::table::OpenTrack;

/// How often a read starts again because garbage collection expired its snapshot.
const READ_RETRIES: u32 = 8;

/// One track of one branch, at a snapshot that only moves forwards. Clones move together.
#[derive(Clone)]
pub struct Checkout {
    /// What it shares with all others from the same `open`.
    pub shared: Arc<Shared>,
    /// The name of its track.
    pub track: Arc<str>,
    cursor: Arc<Cursor>,
}

/// A branch, or a fixed revision of one, and how far it has been followed.
struct Cursor {
    branch: String,
    at: Option<Revision>,
    current: Mutex<Current>,
    open: Arc<OpenTracks>,
    /// The names of the tracks that have been prefetched.
    prefetched: Mutex<HashSet<Arc<str>>>,
}

struct Current {
    snapshot: Snapshot,
    read_at: Instant,
    /// The commit that the branch or revision has in the snapshot, once it has been looked up.
    state: Option<Arc<OpenCommit>>,
}

impl Checkout {
    /// A checkout of a branch, or of a fixed revision, that starts from `snapshot`.
    pub fn new(
        shared: Arc<Shared>,
        snapshot: Snapshot,
        branch: &str,
        at: Option<Revision>,
        track: Arc<str>,
    ) -> Self {
        let current = Mutex::new(Current { snapshot, read_at: Instant::now(), state: None });
        Self {
            shared,
            track,
            cursor: Arc::new(Cursor {
                branch: branch.to_owned(),
                at,
                current,
                open: Arc::default(),
                prefetched: Mutex::default(),
            }),
        }
    }

    /// A checkout of another track, which moves together with this one.
    pub fn on_track(&self, name: &str) -> Self {
        Self { track: name.into(), ..self.clone() }
    }

    /// An independent checkout of the same track, on any branch or revision.
    pub fn fork(&self, snapshot: Snapshot, branch: &str, at: Option<Revision>) -> Self {
        Self::new(self.shared.clone(), snapshot, branch, at, self.track.clone())
    }

    /// A checkout that stays on the commit that this one reads now.
    pub async fn pinned(&self) -> Result<Self> {
        let state = self.state().await?;
        let (snapshot, at) = (state.view.snapshot.clone(), Some(state.view.id.into()));
        let pinned = self.fork(snapshot, self.branch(), at);
        lock(&pinned.cursor.current).state = Some(state);
        Ok(pinned)
    }

    /// The name of its branch.
    pub fn branch(&self) -> &str {
        &self.cursor.branch
    }

    /// The revision that it is fixed on, if any.
    pub fn revision(&self) -> Option<&Revision> {
        self.cursor.at.as_ref()
    }

    /// The latest snapshot that it has moved to.
    pub fn snapshot(&self) -> Snapshot {
        lock(&self.cursor.current).snapshot.clone()
    }

    /// Reads the head, and moves to it.
    pub async fn refresh(&self) -> Result<()> {
        self.advance(self.shared.timeline.refresh().instrument(debug_span!("read_head")).await?);
        Ok(())
    }

    /// Reads its track into the caches.
    pub async fn prefetch(&self) -> Result<Prefetched> {
        lock(&self.cursor.prefetched).insert(self.track.clone());
        self.read_open(prefetch::prefetch).await
    }

    /// [Refreshes](Self::refresh), and then opens a prefetched track ahead of its next query.
    pub async fn refresh_and_open(&self) -> Result<()> {
        self.refresh().await?;
        if lock(&self.cursor.prefetched).contains(&self.track) {
            // The refresh has succeeded. A query that meets the same error will report it.
            drop(Box::pin(self.read_open(prefetch::open)).await);
        }
        Ok(())
    }

    /// Moves to `snapshot`, unless it has already reached a later one.
    pub fn advance(&self, snapshot: Snapshot) {
        let mut current = lock(&self.cursor.current);
        current.read_at = Instant::now();
        let known = &current.snapshot;
        let same_store = known.store() == snapshot.store();
        if same_store && (known.sequence() >= snapshot.sequence() || self.revision().is_some()) {
            return;
        }
        // The commit stays open if only other branches have moved.
        let tip = snapshot.branch(self.branch()).filter(|_| same_store);
        current.state.take_if(|state| tip != Some(state.view.commit.link()));
        current.snapshot = snapshot;
    }

    /// The commit that it reads, after a refresh if the snapshot has passed the staleness bound.
    pub async fn state(&self) -> Result<Arc<OpenCommit>> {
        if let Some(bound) = self.shared.settings.staleness.filter(|_| self.revision().is_none())
            && lock(&self.cursor.current).read_at.elapsed() >= bound
        {
            Box::pin(self.refresh()).await?;
        }
        let snapshot = match &*lock(&self.cursor.current) {
            Current { state: Some(state), .. } => return Ok(state.clone()),
            Current { snapshot, .. } => snapshot.clone(),
        };
        let resolve = self.shared.timeline.resolve(&snapshot, self.branch(), self.revision());
        let state = Arc::new(OpenCommit::new(Box::pin(resolve).await?, self.cursor.open.clone()));
        let mut current = lock(&self.cursor.current);
        if (current.snapshot.store(), current.snapshot.sequence())
            == (snapshot.store(), snapshot.sequence())
        {
            return Ok(current.state.get_or_insert(state).clone());
        }
        Ok(state)
    }

    /// Runs a read. If garbage collection has expired its snapshot, runs it again on the latest.
    pub async fn read<T, F>(&self, read: impl Fn(Arc<OpenCommit>, Reader) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let mut retries = 0..if self.revision().is_some() { 0 } else { READ_RETRIES };
        loop {
            let attempt = async {
                let state = self.state().await?;
                let reader = self.shared.reader(&state.view.snapshot);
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

    /// [Reads](Self::read) what the manifest says of its track. That is `None` in a store that has
    /// no track yet.
    pub async fn read_track(&self) -> Result<Option<Arc<Track>>> {
        self.read(|state, reader| async move { state.track(&reader, &self.track).await }).await
    }

    /// [Reads](Self::read) its track, opened. That is `None` in a store that has no track yet.
    pub async fn read_open<T, F>(
        &self,
        read: impl Fn(Option<Arc<OpenTrack>>, Reader) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let read = &read;
        self.read(|state, reader| async move {
            read(state.open(&reader, &self.track).await?, reader).await
        })
        .await
    }
}

impl fmt::Debug for Checkout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Store").field("url", &self.shared.timeline.connector().url()))
            .field("branch", &self.branch())
            .field("track", &self.track)
            .finish_non_exhaustive()
    }
}
