//! Decides when a silent read deserves a second request.
//!
//! A read is judged by its silence, not by its age, so a large reply that keeps arriving is left
//! alone. The yardstick is the time to first byte of recent reads, siblings included.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::meter::Meter;

/// The silence allowed before any reply has been seen. It covers DNS and a TLS handshake.
const FIRST_PATIENCE: Duration = Duration::from_millis(80);
/// Shorter silences are as likely to be our own scheduler's as the store's.
const LEAST_PATIENCE: Duration = Duration::from_millis(40);
const SAMPLES: usize = 31;
/// A hedge is paid for by this many reads, so that a store that is slow for all is not swamped.
const READS_PER_HEDGE: u32 = 10;
const MAX_CREDIT: u32 = 8 * READS_PER_HEDGE;
/// Bytes a second on one connection, for the cost of starting a half-received reply again.
const CONNECTION_RATE: f64 = 80e6;

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What one store's recent replies have shown.
pub(crate) struct Hedger(Mutex<History>);

struct History {
    first_bytes: VecDeque<Duration>,
    /// Half as long again as the median of `first_bytes`.
    patience: Option<Duration>,
    credit: u32,
}

impl Hedger {
    pub fn new() -> Self {
        let history = History { first_bytes: VecDeque::new(), patience: None, credit: MAX_CREDIT };
        Self(Mutex::new(history))
    }

    fn record(&self, first_byte: Duration) {
        let mut history = lock(&self.0);
        history.credit = MAX_CREDIT.min(history.credit + 1);
        history.first_bytes.truncate(SAMPLES - 1);
        history.first_bytes.push_front(first_byte);
        let mut sorted = Vec::from(history.first_bytes.clone());
        sorted.sort_unstable();
        history.patience = Some(LEAST_PATIENCE.max(sorted[(sorted.len() - 1) / 2] * 3 / 2));
    }

    /// Returns once the read has been silent for too long and a hedge can be afforded.
    pub async fn overdue(&self, progress: &Progress) {
        loop {
            let Heard { at, bytes } = *lock(&progress.0.heard);
            let wait = {
                let mut history = lock(&self.0);
                let due = at
                    + history.patience.unwrap_or(FIRST_PATIENCE)
                    + Duration::from_secs_f64(bytes as f64 / CONNECTION_RATE);
                let wait = due.saturating_duration_since(Instant::now());
                match (wait.is_zero(), history.patience) {
                    (true, _) if history.credit >= READS_PER_HEDGE => {
                        history.credit -= READS_PER_HEDGE;
                        return;
                    }
                    (true, _) => FIRST_PATIENCE,
                    // A sibling's reply may bring the deadline forward, so look again soon.
                    (false, None) => wait.min(LEAST_PATIENCE / 4),
                    (false, Some(_)) => wait,
                }
            };
            sleep(wait).await;
        }
    }
}

/// Where a back end reports on one read as it arrives.
#[derive(Clone)]
pub(crate) struct Progress(Arc<Reading>);

struct Reading {
    began: Instant,
    heard: Mutex<Heard>,
    meter: Meter,
    hedger: Option<Arc<Hedger>>,
}

#[derive(Clone, Copy)]
struct Heard {
    at: Instant,
    bytes: usize,
}

impl Progress {
    pub fn begin(meter: Meter, hedger: Option<Arc<Hedger>>) -> Self {
        meter.began_read();
        let began = Instant::now();
        let heard = Mutex::new(Heard { at: began, bytes: 0 });
        Self(Arc::new(Reading { began, heard, meter, hedger }))
    }

    /// The reply's headers have come.
    pub fn answered(&self) {
        if let Some(hedger) = &self.0.hedger {
            hedger.record(self.0.began.elapsed());
        }
        self.received(0);
    }

    pub fn received(&self, bytes: usize) {
        self.0.meter.received(bytes);
        let mut heard = lock(&self.0.heard);
        *heard = Heard { at: Instant::now(), bytes: heard.bytes + bytes };
    }
}
