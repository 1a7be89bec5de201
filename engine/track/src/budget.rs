//! The memory budget, and how it is shared out.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use hashlake_protocol::segment::MAX_ROW_GROUP_BYTES;

const LEAST: usize = 16 << 20;

/// The RAM that writes and merges may use. Clones share their reservations.
#[derive(Clone, Debug)]
pub struct Budget {
    bytes: usize,
    /// The bytes of rows that all of a store's writers have buffered.
    reserved: Arc<AtomicUsize>,
}

/// A reservation of RAM for buffered rows, released on drop.
#[derive(Debug)]
pub(crate) struct Reservation(usize, Arc<AtomicUsize>);

impl Budget {
    /// A budget of this many bytes, or of the least that works.
    pub fn new(bytes: usize) -> Self {
        Self { bytes: bytes.max(LEAST), reserved: Arc::default() }
    }

    /// The whole budget.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Reserves room for buffered rows, which may take a third of the budget. That is capped,
    /// because buffering more gains little over spilling to a file.
    pub(crate) fn reserve(&self, bytes: usize) -> Option<Reservation> {
        let most = (self.bytes / 3).min(640 << 20);
        let more = |reserved: usize| Some(reserved + bytes).filter(|&reserved| reserved <= most);
        self.reserved.fetch_update(Relaxed, Relaxed, more).ok()?;
        Some(Reservation(bytes, self.reserved.clone()))
    }

    /// The share for what building a segment keeps in RAM for every row, such as its id.
    pub fn bookkeeping(&self) -> usize {
        self.bytes / 4
    }

    /// The size of the sample that trains an index. Training copies it once.
    pub fn sample(&self) -> usize {
        (self.bytes / 8).min(256 << 20)
    }

    /// The size of one unit of a pipeline: a spooled run, a wave of row groups or a pack. A dozen
    /// or so are alive at once.
    pub fn step(&self) -> usize {
        (self.bytes / 40).min(16 << 20)
    }

    /// The pack size for a segment of this many bytes. Its root lists every pack, so a very large
    /// segment gets larger ones.
    pub fn pack(&self, segment: usize) -> usize {
        (segment / 4096).min(self.bytes / 40).max(self.step())
    }

    /// The largest row group to write.
    pub fn row_group(&self) -> usize {
        (self.bytes / 24).min(MAX_ROW_GROUP_BYTES)
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.1.fetch_sub(self.0, Relaxed);
    }
}
