//! Counts requests, bytes and round trips.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// What some work asked of a store, retries and hedges included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cost {
    /// The longest chain of requests in which each began after the one before had ended.
    pub round_trips: u64,
    /// `reads` plus `writes`.
    pub requests: u64,
    /// GET requests.
    pub reads: u64,
    /// PUT, COPY, LIST and DELETE requests. Providers price a LIST as a write.
    pub writes: u64,
    /// Bytes of objects received.
    pub bytes_read: u64,
    /// Bytes of objects sent.
    pub bytes_written: u64,
}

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

/// A request's place in the longest chain that leads to it, for each level of a [`Meter`].
#[derive(Clone)]
pub(crate) struct Depth(Vec<u64>);

impl Depth {
    /// Moves on to a request that had to wait for this one.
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
        let (reads, writes) = (own.reads.load(Relaxed), own.writes.load(Relaxed));
        Cost {
            round_trips: own.round_trips.load(Relaxed),
            requests: reads + writes,
            reads,
            writes,
            bytes_read: own.bytes_read.load(Relaxed),
            bytes_written: own.bytes_written.load(Relaxed),
        }
    }
}
