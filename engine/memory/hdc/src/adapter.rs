//! The interface between a memory and whatever stores it.

use std::sync::Arc;

use bytes::Bytes;

use crate::error::Result;

/// Identifies a batch by its content.
pub type BatchId = [u8; 16];

/// A run of changes, as blocks whose content is the engine's business.
#[derive(Debug, Clone)]
pub struct Batch {
    /// What [`Adapter::load`] must list it as.
    pub id: BatchId,
    /// The first [`Batch::TABLE_BLOCKS`] are read together, and the rest only when needed.
    pub blocks: Vec<Bytes>,
}

impl Batch {
    /// How many leading blocks contain the changes and keys. The others contain values.
    pub const TABLE_BLOCKS: usize = 2;
}

/// Names one block of a log.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct BlockId {
    /// The batch's position in the log.
    pub batch: usize,
    /// The block's position in the batch.
    pub block: usize,
}

/// What an append assumes of other writers. An adapter that locks them out can ignore it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Assumes {
    /// The settings are as loaded. The batches may follow any that others have appended since.
    SameSettings,
    /// The whole log is as loaded.
    SameLog,
}

/// Stores one memory: its settings, and a log of the last snapshot's batches and all later ones.
///
/// Each operation is one transaction: `begin`, any reads and `stage`s, at most one `append` or
/// `snapshot`, and `end`. It must see one state throughout, and take effect wholly or not at all.
pub trait Adapter {
    /// Starts a transaction.
    fn begin(&self, writes: bool) -> Result<()> {
        let _ = writes;
        Ok(())
    }

    /// The settings last given to `append` or `snapshot`, or `None` if there is no memory yet.
    fn settings(&self) -> Result<Option<Bytes>>;

    /// Every batch of the log, oldest first.
    fn load(&self) -> Result<Arc<[BatchId]>>;

    /// These blocks, in order. Checking them for damage is the adapter's job.
    fn read(&self, blocks: &[BlockId]) -> Result<Vec<Bytes>>;

    /// Sets a batch aside for the coming `append` or `snapshot`.
    fn stage(&self, batch: Batch) -> Result<()>;

    /// Adds the staged batches to the log.
    fn append(&self, settings: Bytes, assumes: Assumes) -> Result<()>;

    /// Replaces the log, which must be as loaded, with the staged batches.
    fn snapshot(&self, settings: Bytes) -> Result<()>;

    /// Ends the transaction. Unless it `succeeded`, whatever it did is discarded.
    fn end(&self, succeeded: bool) -> Result<()> {
        let _ = succeeded;
        Ok(())
    }

    /// Asked after each write: whether the log has grown enough to be folded into a snapshot.
    fn wants_snapshot(&self) -> Result<bool> {
        Ok(false)
    }
}
