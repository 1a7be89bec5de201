//! The [`host`](crate::host) traits for a native process: tokio, a thread pool and the connector.

use std::ops::Range;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{FutureExt, TryFutureExt};
use hashlake_base::{Error, ErrorKind, Result, Threads};
use hashlake_connector::ErrorKind::{NotFound, OutOfRange};
use hashlake_protocol::Cost;
use hashlake_timeline::{Snapshot, Timeline};
use rayon::prelude::*;

use crate::host::{Executor, Fetch, Job};

/// Fetches the objects of one snapshot through a timeline's connector.
pub(super) struct SnapshotFetch {
    pub timeline: Timeline,
    pub snapshot: Snapshot,
}

impl Fetch for SnapshotFetch {
    fn get_range(&self, key: &str, range: Range<u64>) -> BoxFuture<'static, Result<Bytes>> {
        self.timeline.connector().get_range(key, range).err_into().boxed()
    }

    fn diagnose<'a>(&'a self, key: &'a str, error: Error) -> BoxFuture<'a, Error> {
        Box::pin(async move {
            let Some(cause) = error.source_as::<hashlake_connector::Error>().cloned() else {
                return error;
            };
            let diagnosed = if cause.may_be_missing()
                && self.timeline.expired(&self.snapshot).await.unwrap_or(false)
            {
                let why = format!("the snapshot has expired: the object {key} has been collected");
                Error::new(ErrorKind::Expired, why)
            } else if cause.kind() == NotFound {
                Error::corrupt(format!("the object {key} is missing"))
            } else if cause.kind() == OutOfRange {
                Error::corrupt(format!("the object {key} is cut short"))
            } else {
                return error;
            };
            diagnosed.caused_by(cause)
        })
    }

    fn url_of(&self, key: &str) -> String {
        self.timeline.connector().url_of(key)
    }

    fn cost(&self) -> Cost {
        self.timeline.connector().cost()
    }
}

/// Computes in a thread pool, and blocks on tokio's blocking threads.
pub(super) struct NativeExecutor(pub Threads);

impl Executor for NativeExecutor {
    fn compute(&self, job: Job) -> BoxFuture<'static, Result<()>> {
        let (threads, job) = (self.0, infallible(job));
        off_thread(move || threads.install(job)).boxed()
    }

    fn block(&self, job: Job) -> BoxFuture<'static, Result<()>> {
        off_thread(infallible(job)).boxed()
    }

    fn parallelism(&self) -> usize {
        rayon::current_thread_index().map_or(1, |_| rayon::current_num_threads())
    }

    fn for_each(&self, count: usize, task: &(dyn Fn(usize) + Sync)) {
        (0..count).into_par_iter().with_max_len(1).for_each(task);
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        tokio::spawn(task);
    }
}

fn infallible(job: Job) -> impl FnOnce() -> Result<()> + Send {
    || {
        job();
        Ok(())
    }
}

/// Runs a job that may block, or that calls the user's code, on one of tokio's blocking threads.
pub async fn off_thread<T: Send + 'static>(
    job: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    match tokio::task::spawn_blocking(job).await.map_err(|error| error.try_into_panic()) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        Err(Err(_)) => Err(Error::new(ErrorKind::Unavailable, "the runtime is shutting down")),
    }
}
