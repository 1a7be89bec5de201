//! Counts requests, bytes and round trips.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use hashlake_protocol::Cost;

#[derive(Default)]
struct Counters {
    /// The depth of the deepest request that has ended.
    round_trips: AtomicU64,
    reads: AtomicU64,
    writes: AtomicU64,
    bytes_read: AtomicU64,
    bytes_written: AtomicU64,
}

/// A set of counters, followed by those of its ancestors, which count whatever it counts.
#[derive(Clone)]
pub(crate) struct Meter(Arc<[Arc<Counters>]>);

/// A request's round trip number, for each level of a [`Meter`]: the length of the longest chain of
/// sequential requests that ends with it.
#[derive(Clone)]
pub(crate) struct Depth(Vec<u64>);

impl Depth {
    /// Advances to the next round trip, for a request that had to wait for this one.
    pub fn descend(&mut self) {
        self.0.iter_mut().for_each(|depth| *depth += 1);
    }
}

impl Meter {
    pub fn new() -> Self {
        Self(Arc::new([Arc::default()]))
    }

    pub fn child(&self) -> Self {
        Self(std::iter::once(Arc::default()).chain(self.0.iter().cloned()).collect())
    }

    /// The depth of a request that begins now.
    pub fn depth(&self) -> Depth {
        Depth(self.0.iter().map(|level| level.round_trips.load(Relaxed) + 1).collect())
    }

    pub fn ended(&self, depth: &Depth) {
        for (level, &depth) in self.0.iter().zip(&depth.0) {
            level.round_trips.fetch_max(depth, Relaxed);
        }
    }

    pub fn began_read(&self) {
        self.add(|level| &level.reads, 1);
    }

    pub fn began_write(&self, bytes: usize) {
        self.add(|level| &level.writes, 1);
        self.add(|level| &level.bytes_written, bytes as u64);
    }

    pub fn received(&self, bytes: usize) {
        self.add(|level| &level.bytes_read, bytes as u64);
    }

    fn add(&self, counter: impl Fn(&Counters) -> &AtomicU64, amount: u64) {
        for level in self.0.iter() {
            counter(level).fetch_add(amount, Relaxed);
        }
    }

    pub fn cost(&self) -> Cost {
        let own = &self.0[0];
        let mut cost = Cost::default();
        cost.round_trips = own.round_trips.load(Relaxed);
        (cost.reads, cost.writes) = (own.reads.load(Relaxed), own.writes.load(Relaxed));
        cost.requests = cost.reads + cost.writes;
        cost.bytes_read = own.bytes_read.load(Relaxed);
        cost.bytes_written = own.bytes_written.load(Relaxed);
        cost
    }
}
