//! Hedged requests: decides when to send a second request for a read that has stalled.
//!
//! What counts is the time since its last byte, not since it began, so a large reply that keeps
//! arriving is left alone. The threshold comes from the time to first byte of recent reads,
//! including concurrent ones.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::meter::Meter;

/// The hedge delay before any reply has been seen. It covers DNS and a TLS handshake.
const FIRST_DELAY: Duration = Duration::from_millis(80);
/// The least hedge delay. A shorter stall is as likely to be our own scheduler's as the store's.
const MIN_DELAY: Duration = Duration::from_millis(40);
const SAMPLES: usize = 31;
/// A token bucket allows one hedge for this many reads, so that hedges cannot swamp a slow store.
const READS_PER_HEDGE: u32 = 10;
const MAX_CREDIT: u32 = 8 * READS_PER_HEDGE;
/// The assumed bytes a second on one connection, to cost restarting a half-received reply.
const CONNECTION_RATE: f64 = 80e6;

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The recent latencies and the hedge budget of one store.
pub(crate) struct Hedger(Mutex<History>);

struct History {
    first_bytes: VecDeque<Duration>,
    /// The hedge delay: 1.5 times the median of `first_bytes`.
    delay: Option<Duration>,
    last_answer: Option<Instant>,
    credit: u32,
}

impl History {
    fn new() -> Self {
        Self { first_bytes: VecDeque::new(), delay: None, last_answer: None, credit: MAX_CREDIT }
    }

    fn record(&mut self, began: Instant, answered: Instant) {
        self.credit = MAX_CREDIT.min(self.credit + 1);
        self.last_answer = Some(answered);
        self.first_bytes.truncate(SAMPLES - 1);
        self.first_bytes.push_front(answered - began);
        let mut sorted = Vec::from(self.first_bytes.clone());
        sorted.sort_unstable();
        self.delay = Some(MIN_DELAY.max(sorted[(sorted.len() - 1) / 2] * 3 / 2));
    }

    /// When a stalled read is due a hedge. While other reads are being answered it is more likely
    /// queued than lost, so it gets up to twice the delay.
    fn due(&self, received: Received) -> Instant {
        let delay = self.delay.unwrap_or(FIRST_DELAY);
        let due =
            received.at + delay + Duration::from_secs_f64(received.bytes as f64 / CONNECTION_RATE);
        self.last_answer.map_or(due, |last| (last + delay / 4).clamp(due, due + delay))
    }
}

impl Hedger {
    pub fn new() -> Self {
        Self(Mutex::new(History::new()))
    }

    /// Returns once the read has stalled for too long and the budget allows a hedge.
    pub async fn overdue(&self, progress: &Progress) {
        loop {
            let received = *lock(&progress.0.received);
            let wait = {
                let mut history = lock(&self.0);
                let wait = history.due(received).saturating_duration_since(Instant::now());
                match (wait.is_zero(), history.delay) {
                    (true, _) if history.credit >= READS_PER_HEDGE => {
                        history.credit -= READS_PER_HEDGE;
                        return;
                    }
                    (true, _) => FIRST_DELAY,
                    // The first reply to another read may shorten the delay, so check again soon.
                    (false, None) => wait.min(MIN_DELAY / 4),
                    (false, Some(_)) => wait,
                }
            };
            sleep(wait).await;
        }
    }
}

/// The progress of one read, which its backend reports as bytes arrive.
#[derive(Clone)]
pub(crate) struct Progress(Arc<ReadState>);

struct ReadState {
    began: Instant,
    received: Mutex<Received>,
    meter: Meter,
    hedger: Option<Arc<Hedger>>,
}

#[derive(Clone, Copy)]
struct Received {
    at: Instant,
    bytes: usize,
}

impl Progress {
    pub fn begin(meter: Meter, hedger: Option<Arc<Hedger>>) -> Self {
        meter.began_read();
        let began = Instant::now();
        let received = Mutex::new(Received { at: began, bytes: 0 });
        Self(Arc::new(ReadState { began, received, meter, hedger }))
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
        let mut received = lock(&self.0.received);
        *received = Received { at: Instant::now(), bytes: received.bytes + bytes };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// When a silent read is due, if it began with others that were answered at these times.
    fn due_ms(answers: &[u64]) -> u128 {
        let (began, mut history) = (Instant::now(), History::new());
        answers.iter().for_each(|&ms| history.record(began, began + Duration::from_millis(ms)));
        (history.due(Received { at: began, bytes: 0 }) - began).as_millis()
    }

    #[test]
    fn a_read_waits_longer_while_its_siblings_are_answered_but_not_for_ever() {
        assert_eq!(due_ms(&[]), 80);
        assert_eq!(due_ms(&[32, 32, 33]), 48);
        assert_eq!(due_ms(&[32, 32, 46]), 58);
        assert_eq!(due_ms(&[32, 32, 500]), 96);
    }
}
