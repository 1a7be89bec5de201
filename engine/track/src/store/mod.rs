//! An open store in a native process: what its handles share, where each stands on its branch, and
//! the state that a write starts from.

mod checkout;
mod commit;
mod context;
mod disk;
mod lookup;
mod native;
mod open;
mod ram;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub use checkout::Checkout;
pub use commit::OpenCommit;
pub use context::WriteContext;
use disk::Disk;
use hashlake_base::{Result, Threads};
use hashlake_timeline::{Snapshot, Timeline};
pub use lookup::{differing_tracks, find_track};
pub use native::off_thread;
use native::{NativeExecutor, SnapshotFetch};
use tokio::sync::Semaphore;

use crate::read::{Cache, Reader, Resources};
use crate::{Budget, Cpu, Models, Reporter};

const DISK_CACHE_BYTES: u64 = 16 << 30;
/// Tokio has 512 blocking threads. The store's own I/O needs some, so long jobs must not take all.
const BLOCKING_JOBS: usize = 64;

/// How a store is to be used. `OpenOptions` documents each setting.
#[derive(Clone, Default)]
#[expect(missing_docs)]
pub struct Settings {
    pub threads: Threads,
    pub memory: Option<usize>,
    pub cache_size: Option<u64>,
    pub cache_dir: Option<PathBuf>,
    pub cache_dir_size: Option<u64>,
    pub staleness: Option<Duration>,
    pub author: String,
    pub no_upkeep: bool,
    pub reporter: Reporter,
}

/// What all handles from one `open` share.
pub struct Shared {
    /// The store's commits.
    pub timeline: Timeline,
    /// Its caches, threads and budget.
    pub resources: Arc<Resources>,
    /// A permit for each job that may occupy a blocking thread while it waits for the store.
    pub blocking_jobs: Semaphore,
    /// How it was opened.
    pub settings: Settings,
}

impl Shared {
    /// Sets up the caches. It makes no request.
    pub fn new(timeline: Timeline, models: Models, settings: Settings) -> Result<Arc<Self>> {
        let budget = Budget::new(settings.memory.unwrap_or_else(ram::default_budget));
        let disk_size = settings.cache_dir_size.unwrap_or(DISK_CACHE_BYTES);
        let disk = settings.cache_dir.as_deref().map(|it| Disk::open(it, disk_size)).transpose()?;
        let resources = Arc::new(Resources {
            cache: Cache::new(settings.cache_size.unwrap_or(budget.bytes() as u64)),
            range_cache: disk.map(|disk| Arc::new(disk) as _),
            flights: Default::default(),
            cpu: Cpu::new(NativeExecutor(settings.threads)),
            budget,
            models,
            reporter: settings.reporter.clone(),
        });
        let blocking_jobs = Semaphore::new(BLOCKING_JOBS);
        Ok(Arc::new(Self { timeline, resources, blocking_jobs, settings }))
    }

    /// A reader of `snapshot` for a new operation, whose cost starts at zero.
    pub fn reader(&self, snapshot: &Snapshot) -> Reader {
        self.reader_through(self.metered(), snapshot)
    }

    /// The timeline, with a new count of requests.
    fn metered(&self) -> Timeline {
        self.timeline.through(self.timeline.connector().metered())
    }

    fn reader_through(&self, timeline: Timeline, snapshot: &Snapshot) -> Reader {
        Reader::new(self.resources.clone(), SnapshotFetch { timeline, snapshot: snapshot.clone() })
    }
}
