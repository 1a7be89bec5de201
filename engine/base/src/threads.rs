//! The process's compute threads. Every engine runs its parallel work in one of these pools.

use std::sync::{Arc, Mutex};

use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::{Error, ErrorKind, Result, lock};

const MAX_THREADS: usize = 1024;

/// A handle on a pool of compute threads, which starts when it is first used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Threads {
    /// Zero means one for each core.
    count: usize,
}

impl Threads {
    /// A pool of `count` threads, or by default one for each core.
    pub fn new(count: Option<usize>) -> Self {
        Self { count: count.unwrap_or(0).min(MAX_THREADS) }
    }

    /// How many threads the pool has. It does not start them.
    pub fn count(self) -> usize {
        match self.count {
            0 => std::thread::available_parallelism().map_or(1, usize::from),
            count => count,
        }
    }

    /// Runs a job in the pool and waits for it. Rayon's iterators within it use the same pool.
    pub fn install<T: Send>(self, job: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        self.pool()?.install(job)
    }

    /// Pools are shared by size. They are keyed by process too, since a fork inherits no threads.
    fn pool(self) -> Result<Arc<ThreadPool>> {
        type Pools = Vec<((u32, usize), Arc<ThreadPool>)>;
        static POOLS: Mutex<Pools> = Mutex::new(Vec::new());
        let (key, mut pools) = ((std::process::id(), self.count), lock(&POOLS));
        if let Some((_, pool)) = pools.iter().find(|(known, _)| *known == key) {
            return Ok(pool.clone());
        }
        let builder = ThreadPoolBuilder::new().num_threads(self.count);
        let pool = builder.thread_name(|_| "hashlake-cpu".to_owned()).build().map_err(|why| {
            Error::new(ErrorKind::Unavailable, format!("cannot start threads: {why}"))
                .caused_by(why)
        })?;
        let pool = Arc::new(pool);
        pools.push((key, pool.clone()));
        Ok(pool)
    }
}
