//! Keeps computing off the async threads.

use std::sync::{Arc, Mutex};

use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

use super::lock;
use crate::{Error, ErrorKind, Result};

const PIECES_A_THREAD: usize = 64;

/// Runs a store's heavy work on a pool of threads, which starts when it is first needed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cpu {
    /// Zero for one a core.
    threads: usize,
}

/// How much a job has to do, as the bytes that it passes over.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Work(pub usize);

impl Work {
    /// A job that is long, or may block.
    pub const HEAVY: Self = Self(usize::MAX);

    /// Whether it takes well under a millisecond, so that changing threads would be a large part.
    pub fn is_light(self) -> bool {
        self.0 <= 2 << 20
    }
}

impl Cpu {
    pub fn new(threads: Option<usize>) -> Self {
        Self { threads: threads.unwrap_or(0).min(1024) }
    }

    /// The number of threads, or zero for one a core.
    pub fn threads(self) -> usize {
        self.threads
    }

    /// Runs a light job here and now, and any other on the pool, where [`map_each`] is parallel.
    pub async fn run<T: Send + 'static>(
        self,
        work: Work,
        job: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if work.is_light() {
            return job();
        }
        let pool = self.pool()?;
        off_thread(move || pool.install(job)).await
    }

    /// Pools are shared by size, and belong to a process: a fork has none of its parent's threads.
    fn pool(self) -> Result<Arc<ThreadPool>> {
        type Pools = Vec<((u32, usize), Arc<ThreadPool>)>;
        static POOLS: Mutex<Pools> = Mutex::new(Vec::new());
        let (key, mut pools) = ((std::process::id(), self.threads), lock(&POOLS));
        if let Some((_, pool)) = pools.iter().find(|(known, _)| *known == key) {
            return Ok(pool.clone());
        }
        let builder = ThreadPoolBuilder::new().num_threads(self.threads);
        let pool = builder.thread_name(|_| "hashlake-cpu".to_owned()).build().map_err(|why| {
            Error::new(ErrorKind::Unavailable, format!("cannot start threads: {why}"))
        })?;
        let pool = Arc::new(pool);
        pools.push((key, pool.clone()));
        Ok(pool)
    }
}

/// Runs a job that blocks, or that calls the user's code, on a thread of its own.
pub(crate) async fn off_thread<T: Send + 'static>(
    job: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    match tokio::task::spawn_blocking(job).await.map_err(|error| error.try_into_panic()) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        Err(Err(_)) => Err(Error::new(ErrorKind::Unavailable, "the runtime is shutting down")),
    }
}

/// Maps items in order: in parallel within a job on the pool, and in turn within a light one.
/// Each thread has a scratch value of its own.
pub(crate) fn map_each<T: Send, S, U: Send>(
    items: Vec<T>,
    scratch: impl Fn() -> S + Sync + Send,
    map: impl Fn(&mut S, T) -> U + Sync + Send,
) -> Vec<U> {
    if rayon::current_thread_index().is_some() {
        // Left to itself, rayon makes so few pieces that threads idle while the last one ends.
        let piece = items.len().div_ceil(PIECES_A_THREAD * rayon::current_num_threads());
        return items.into_par_iter().with_max_len(piece).map_init(scratch, map).collect();
    }
    let mut scratch = scratch();
    items.into_iter().map(|item| map(&mut scratch, item)).collect()
}
