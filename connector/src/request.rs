//! Runs one request: under a concurrency limit, with retries, hedging and metering.
//!
//! Nothing is spawned, so dropping a future cancels its requests. Only tokio's clock is read and
//! jitter comes from a hash, so a simulation on paused time replays.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use object_store::path::Path;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};

use crate::backend::{Backend, Fetched, ReadScope};
use crate::hedge::{Hedger, Progress};
use crate::meter::{Depth, Meter};
use crate::{Error, ErrorKind, Result};

const ATTEMPTS: u32 = 10;
/// Fewer attempts if no connection can be made: the endpoint is most often wrong, so fail fast.
const ATTEMPTS_TO_CONNECT: u32 = 4;
/// No attempt begins this long after the first one failed.
const RETRY_WINDOW: Duration = Duration::from_secs(20);
const RETRY_WINDOW_TO_CONNECT: Duration = Duration::from_secs(2);
const FIRST_BACKOFF: Duration = Duration::from_millis(20);
const MAX_BACKOFF: Duration = Duration::from_secs(2);
const MAX_HEDGES: usize = 2;

/// What every clone of a connector shares.
pub(crate) struct Shared {
    pub backend: Box<dyn Backend>,
    pub url: String,
    pub read_only: bool,
    pub permits: Semaphore,
    pub hedger: Option<Arc<Hedger>>,
    /// Keeps the retries of different processes out of step.
    pub jitter_seed: u64,
}

#[derive(Clone)]
pub(crate) struct Request {
    shared: Arc<Shared>,
    meter: Meter,
    depth: Depth,
    failures: u32,
    first_failure: Option<Instant>,
}

impl Request {
    pub fn new(shared: Arc<Shared>, meter: Meter) -> Self {
        Self { shared, depth: meter.depth(), meter, failures: 0, first_failure: None }
    }

    pub fn backend(&self) -> &dyn Backend {
        &*self.shared.backend
    }

    pub async fn read(mut self, key: &Path, scope: ReadScope) -> Result<Fetched> {
        loop {
            match self.with_permit(self.race(key, &scope)).await {
                Ok(fetched) => return Ok(fetched),
                Err(error) => self.back_off(key, error).await?,
            }
        }
    }

    /// One attempt at a read, with hedged requests added while the latest one stalls.
    async fn race(&self, key: &Path, scope: &ReadScope) -> Result<Fetched> {
        let launch = |depth: Depth| {
            let progress = Progress::begin(self.meter.clone(), self.shared.hedger.clone());
            let reply = self.backend().read(key, scope.clone(), progress.clone());
            (progress, async move {
                let reply = reply.await;
                self.meter.ended(&depth);
                reply
            })
        };
        let (mut latest, first) = launch(self.depth.clone());
        let Some(hedger) = &self.shared.hedger else { return first.await };
        let mut racing = FuturesUnordered::from_iter([first]);
        let mut hedges = 0;
        loop {
            tokio::select! {
                biased;
                Some(reply) = racing.next() => match reply {
                    Err(error) if error.is_transient() && !racing.is_empty() => {}
                    reply => return reply,
                },
                () = hedger.overdue(&latest), if hedges < MAX_HEDGES => {
                    tracing::debug!(%key, "hedging a slow read");
                    let (progress, hedge) = launch(self.meter.depth());
                    latest = progress;
                    racing.push(hedge);
                    hedges += 1;
                }
            }
        }
    }

    /// Makes a request that is safe to repeat, and that sends `bytes` bytes of an object.
    pub async fn write<T, F: Future<Output = Result<T>>>(
        &mut self,
        key: &Path,
        bytes: usize,
        attempt: impl Fn() -> F,
    ) -> Result<T> {
        loop {
            match self.write_once(bytes, attempt()).await {
                Ok(value) => return Ok(value),
                Err(error) => self.back_off(key, error).await?,
            }
        }
    }

    pub async fn write_once<T>(
        &self,
        bytes: usize,
        attempt: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        self.with_permit(async {
            self.meter.began_write(bytes);
            let reply = attempt.await;
            self.meter.ended(&self.depth);
            reply
        })
        .await
    }

    /// Resets the retries and advances a round trip, for a request that depends on this one.
    pub fn follow_up(&mut self) {
        self.depth.descend();
        (self.failures, self.first_failure) = (0, None);
    }

    async fn with_permit<T>(&self, attempt: impl Future<Output = Result<T>>) -> Result<T> {
        // The semaphore is never closed, so this holds a permit.
        let _permit = self.shared.permits.acquire().await;
        self.backend().prepare().await?;
        attempt.await
    }

    /// Sleeps until the next attempt, or returns the error if it is not to be retried.
    async fn back_off(&mut self, key: &Path, error: Error) -> Result<()> {
        if !error.is_transient() {
            return Err(error);
        }
        self.failures += 1;
        let (attempts, window) = match error.kind() {
            ErrorKind::Unreachable => (ATTEMPTS_TO_CONNECT, RETRY_WINDOW_TO_CONNECT),
            _ => (ATTEMPTS, RETRY_WINDOW),
        };
        let failing_for = self.first_failure.get_or_insert_with(Instant::now).elapsed();
        if self.failures >= attempts || failing_for >= window {
            return Err(error.context(format_args!("gave up after {} attempts", self.failures)));
        }
        tracing::debug!(%key, %error, "retrying");
        self.depth.descend();
        // A first failure is most often a stale socket, for which waiting does nothing.
        if self.failures > 1 || error.kind() == ErrorKind::Throttled {
            let mut hasher = DefaultHasher::new();
            (self.shared.jitter_seed, self.failures, self.meter.cost().requests).hash(&mut hasher);
            let share = 0.5 + (hasher.finish() % 1024) as f64 / 2048.0;
            let ceiling = MAX_BACKOFF.min(FIRST_BACKOFF * (1 << (self.failures - 1)));
            sleep(ceiling.mul_f64(share)).await;
        }
        Ok(())
    }
}
