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
    last_answer: Option<Instant>,
    credit: u32,
}

impl History {
    fn new() -> Self {
        Self { first_bytes: VecDeque::new(), patience: None, last_answer: None, credit: MAX_CREDIT }
    }

    fn record(&mut self, began: Instant, answered: Instant) {
        self.credit = MAX_CREDIT.min(self.credit + 1);
        self.last_answer = Some(answered);
        self.first_bytes.truncate(SAMPLES - 1);
        self.first_bytes.push_front(answered - began);
        let mut sorted = Vec::from(self.first_bytes.clone());
        sorted.sort_unstable();
        self.patience = Some(LEAST_PATIENCE.max(sorted[(sorted.len() - 1) / 2] * 3 / 2));
    }

    /// When a read will have been silent for too long. While others are being answered it is more
    /// likely queued than lost, so it gets up to twice the patience.
    fn due(&self, heard: Heard) -> Instant {
        let patience = self.patience.unwrap_or(FIRST_PATIENCE);
        let due =
            heard.at + patience + Duration::from_secs_f64(heard.bytes as f64 / CONNECTION_RATE);
        self.last_answer.map_or(due, |last| (last + patience / 4).clamp(due, due + patience))
    }
}

impl Hedger {
    pub fn new() -> Self {
        Self(Mutex::new(History::new()))
    }

    /// Returns once the read has been silent for too long and a hedge can be afforded.
    pub async fn overdue(&self, progress: &Progress) {
        loop {
            let heard = *lock(&progress.0.heard);
            let wait = {
                let mut history = lock(&self.0);
                let wait = history.due(heard).saturating_duration_since(Instant::now());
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
            lock(&hedger.0).record(self.0.began, Instant::now());
        }
        self.received(0);
    }

    pub fn received(&self, bytes: usize) {
        self.0.meter.received(bytes);
        let mut heard = lock(&self.0.heard);
        *heard = Heard { at: Instant::now(), bytes: heard.bytes + bytes };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// When a silent read is due, if it began with others that were answered at these times.
    fn due_ms(answers: &[u64]) -> u128 {
        let (began, mut history) = (Instant::now(), History::new());
        answers.iter().for_each(|&ms| history.record(began, began + Duration::from_millis(ms)));
        (history.due(Heard { at: began, bytes: 0 }) - began).as_millis()
    }

    #[test]
    fn a_read_waits_longer_while_its_siblings_are_answered_but_not_for_ever() {
        assert_eq!(due_ms(&[]), 80);
        assert_eq!(due_ms(&[32, 32, 33]), 48);
        assert_eq!(due_ms(&[32, 32, 46]), 58);
        assert_eq!(due_ms(&[32, 32, 500]), 96);
    }
}
