//! The clock and the randomness that a timeline uses. Passing them in lets a simulation replay.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use hashlake_protocol::manifest::Nonce;

/// A wall clock and a source of random numbers. Waits and deadlines use tokio's clock.
#[derive(Clone)]
pub struct Env {
    clock: Arc<dyn Fn() -> i64 + Send + Sync>,
    random: Arc<dyn Fn() -> u64 + Send + Sync>,
}

impl Env {
    /// From a clock in microseconds since 1970, and a generator.
    pub fn new(
        clock: impl Fn() -> i64 + Send + Sync + 'static,
        random: impl Fn() -> u64 + Send + Sync + 'static,
    ) -> Self {
        Self { clock: Arc::new(clock), random: Arc::new(random) }
    }

    /// The system's clock and randomness. Every draw asks the operating system, because a forked
    /// process or a restored VM snapshot would repeat the draws of a generator in RAM.
    #[expect(clippy::disallowed_methods, reason = "this is the clock that the rest is given")]
    pub fn system() -> Self {
        let draw = || getrandom::u64().expect("the system has a source of randomness");
        Self::new(|| since_epoch(SystemTime::now()), draw)
    }

    /// Microseconds since 1970.
    pub fn now(&self) -> i64 {
        (self.clock)()
    }

    /// A random number.
    pub fn random(&self) -> u64 {
        (self.random)()
    }

    pub(crate) fn nonce(&self) -> Nonce {
        Nonce(self.random())
    }

    /// The time that was `age` ago.
    pub(crate) fn ago(&self, age: Duration) -> i64 {
        self.now().saturating_sub(micros(age))
    }

    /// Sleeps with jitter, for between half of `wait` and all of it.
    pub(crate) async fn pause(&self, wait: Duration) {
        tokio::time::sleep(wait.mul_f64(0.5 + (self.random() % 1024) as f64 / 2048.0)).await;
    }
}

impl Default for Env {
    fn default() -> Self {
        Self::system()
    }
}

impl fmt::Debug for Env {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Env").finish_non_exhaustive()
    }
}

pub(crate) fn micros(duration: Duration) -> i64 {
    duration.as_micros().try_into().unwrap_or(i64::MAX)
}

pub(crate) fn since_epoch(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).map_or_else(|before| -micros(before.duration()), micros)
}
