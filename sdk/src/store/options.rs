//! How to open a store.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use hashlake_connector::Connector;
use hashlake_timeline::{DEFAULT_BRANCH, Env, Revision, Timeline};

use super::{Budget, Cpu, DEFAULT_TRACK, Shared, Store};
use crate::progress::Reporter;
use crate::read::{Cache, Disk};
use crate::{ConnectOptions, Embedder, Progress, Result};

const DISK_CACHE_BYTES: u64 = 16 << 30;

/// Settings for [`open`](Self::open). None is needed.
#[derive(Clone, Default)]
#[must_use]
pub struct OpenOptions {
    create: bool,
    branch: Option<String>,
    at: Option<Revision>,
    track: Option<String>,
    connect: ConnectOptions,
    threads: Option<usize>,
    memory: Option<usize>,
    cache_size: Option<u64>,
    pub(crate) cache_dir: Option<PathBuf>,
    cache_dir_size: Option<u64>,
    pub(crate) staleness: Option<Duration>,
    pub(crate) author: String,
    pub(crate) no_upkeep: bool,
    pub(crate) embedder: Option<Arc<dyn Embedder>>,
    pub(crate) reporter: Reporter,
}

impl OpenOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether to create the store if there is none.
    pub fn create(self, create: bool) -> Self {
        Self { create, ..self }
    }

    /// The branch to read and write, in place of [`DEFAULT_BRANCH`].
    pub fn branch(self, name: impl Into<String>) -> Self {
        Self { branch: Some(name.into()), ..self }
    }

    /// Reads the store as of a commit, a tag or a time. Such a handle cannot write.
    pub fn at(self, revision: impl Into<Revision>) -> Self {
        Self { at: Some(revision.into()), ..self }
    }

    /// The track to read and write, in place of [`DEFAULT_TRACK`].
    pub fn track(self, name: impl Into<String>) -> Self {
        Self { track: Some(name.into()), ..self }
    }

    /// How to reach the store, where the standard variables and files do not say.
    pub fn connect(self, connect: ConnectOptions) -> Self {
        Self { connect, ..self }
    }

    /// The threads for computing. The default is one for each core.
    pub fn threads(self, threads: usize) -> Self {
        Self { threads: Some(threads), ..self }
    }

    /// The bytes that writes and merges may hold; past them, rows wait in a temporary file. The
    /// default is a quarter of what the process may use, and the least is 16 MiB.
    pub fn memory(self, bytes: usize) -> Self {
        Self { memory: Some(bytes), ..self }
    }

    /// The bytes of the memory cache. The default is the [memory](Self::memory) budget.
    pub fn cache_size(self, bytes: u64) -> Self {
        Self { cache_size: Some(bytes), ..self }
    }

    /// Keeps what is read in this folder too. Any number of processes and stores can share it.
    pub fn cache_dir(self, folder: impl Into<PathBuf>) -> Self {
        Self { cache_dir: Some(folder.into()), ..self }
    }

    /// The bytes of the [disk cache](Self::cache_dir). The default is 16 GiB.
    pub fn cache_dir_size(self, bytes: u64) -> Self {
        Self { cache_dir_size: Some(bytes), ..self }
    }

    /// Refreshes before any read of a snapshot that is this old. The default is never.
    pub fn staleness(self, bound: Duration) -> Self {
        Self { staleness: Some(bound), ..self }
    }

    /// Who the log says made this handle's commits.
    pub fn author(self, name: impl Into<String>) -> Self {
        Self { author: name.into(), ..self }
    }

    /// Whether a commit goes on to merge small segments, which is the default. Without that,
    /// queries slow down until another writer does it, or [`Store::compact`].
    pub fn upkeep(self, upkeep: bool) -> Self {
        Self { no_upkeep: !upkeep, ..self }
    }

    /// The model for tracks that embed their text.
    pub fn embedder(self, embedder: Arc<dyn Embedder>) -> Self {
        Self { embedder: Some(embedder), ..self }
    }

    /// Hears how long writes are coming along. It is called from any thread.
    pub fn progress(self, callback: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self { reporter: Reporter(Some(Arc::new(callback))), ..self }
    }

    /// Opens the store at a URL or a path.
    pub async fn open(self, url: &str) -> Result<Store> {
        let connector = Connector::open(url, &self.connect)?;
        self.open_timeline(Timeline::new(connector, Env::system())).await
    }

    /// Opens a store whose transport, clock and randomness a simulation supplies.
    #[doc(hidden)]
    pub async fn open_timeline(self, timeline: Timeline) -> Result<Store> {
        let snapshot = if self.create { timeline.create().await? } else { timeline.open().await? };
        let budget = Budget::new(self.memory);
        let disk_size = self.cache_dir_size.unwrap_or(DISK_CACHE_BYTES);
        let disk = self.cache_dir.as_deref().map(|dir| Disk::open(dir, disk_size)).transpose()?;
        let cache = Cache::new(self.cache_size.unwrap_or(budget.bytes() as u64), disk);
        let branch = self.branch.clone().unwrap_or_else(|| DEFAULT_BRANCH.to_owned());
        let (at, track) = (self.at.clone(), self.track.as_deref().unwrap_or(DEFAULT_TRACK).into());
        let (cpu, engines) = (Cpu::new(self.threads), crate::memory::turns());
        let shared = Shared { timeline, cache, cpu, budget, engines, options: self };

        let store = Store::on(Arc::new(shared), snapshot, &branch, at, track);
        if store.revision().is_some() || branch != DEFAULT_BRANCH {
            store.state().await?;
        }
        Ok(store)
    }
}

impl fmt::Debug for OpenOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("OpenOptions").field("create", &self.create))
            .field("branch", &self.branch)
            .field("at", &self.at)
            .field("track", &self.track)
            .finish_non_exhaustive()
    }
}
