//! Runs computations: light ones on the calling thread, and the rest on the host's executor.

use std::mem::take;
use std::sync::{Arc, Mutex};

use futures::channel::oneshot;
use futures::{FutureExt, future::BoxFuture};
use hashlake_base::{Result, lock};

use crate::host::{Executor, Job};

/// With fewer pieces, threads would idle while the last one ends.
const PIECES_PER_THREAD: usize = 64;

/// The typed face of an [`Executor`]. Clones are cheap.
#[derive(Clone)]
pub struct Cpu(Arc<dyn Executor>);

/// The size of a job, as the bytes that it passes over.
#[derive(Clone, Copy, Debug)]
pub struct Work(pub usize);

impl Work {
    /// A job that is long, or may block.
    pub const HEAVY: Self = Self(usize::MAX);

    /// Whether it takes well under a millisecond, so that changing threads would be a large part.
    pub fn is_light(self) -> bool {
        self.0 <= 2 << 20
    }
}

impl Cpu {
    /// Runs work on `executor`.
    pub fn new(executor: impl Executor + 'static) -> Self {
        Self(Arc::new(executor))
    }

    /// Runs a light job here and now, and any other on the executor, where [`map`](Self::map) is
    /// parallel.
    pub async fn run<T: Send + 'static>(
        &self,
        work: Work,
        job: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if work.is_light() { job() } else { returning(job, |job| self.0.compute(job)).await }
    }

    /// Runs a job that may block, or that calls the user's code.
    pub async fn block<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        returning(job, |job| self.0.block(job)).await
    }

    /// Maps items in order: in parallel within a heavy job, and one by one within a light one.
    /// `scratch` makes a value that consecutive items reuse.
    pub fn map<T: Send, S, U: Send>(
        &self,
        items: Vec<T>,
        scratch: impl Fn() -> S + Sync,
        map: impl Fn(&mut S, T) -> U + Sync,
    ) -> Vec<U> {
        let map_all = |items: Vec<T>| -> Vec<U> {
            let mut scratch = scratch();
            items.into_iter().map(|item| map(&mut scratch, item)).collect()
        };
        let (count, threads) = (items.len(), self.0.parallelism());
        if count < 2 || threads < 2 {
            return map_all(items);
        }
        let (size, mut items) = (count.div_ceil(PIECES_PER_THREAD * threads), items.into_iter());
        let piece = |_| Mutex::new((items.by_ref().take(size).collect(), Vec::new()));
        let pieces: Vec<_> = (0..count.div_ceil(size)).map(piece).collect();
        self.0.for_each(pieces.len(), &|at| {
            let (input, output) = &mut *lock(&pieces[at]);
            *output = map_all(take(input));
        });
        let mut mapped = Vec::with_capacity(count);
        pieces.iter().for_each(|piece| mapped.append(&mut lock(piece).1));
        mapped
    }

    /// Drives a future to its end even while nobody polls the returned one. Dropping that cancels
    /// it.
    pub fn spawn<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
        &self,
        future: F,
    ) -> impl Future<Output = T> + use<T, F> {
        let (task, result) = future.remote_handle();
        self.0.spawn(task.boxed());
        result
    }
}

/// Hands a job to `run`, and brings back its result.
async fn returning<T: Send + 'static>(
    job: impl FnOnce() -> Result<T> + Send + 'static,
    run: impl FnOnce(Job) -> BoxFuture<'static, Result<()>>,
) -> Result<T> {
    let (sender, result) = oneshot::channel();
    run(Box::new(move || drop(sender.send(job())))).await?;
    result.await.expect("an executor runs every job that it does not fail")
}
