//! Batches: how changes, keys and values become an adapter's blocks, and come back.

use std::collections::BTreeMap;
use std::mem::take;

use bytes::Bytes;

use crate::adapter::{Adapter, Batch, BatchId, BlockId};
use crate::block::{self, MAX_EXPANDED, VALUE_BLOCK};
use crate::change::{Change, Entry, ValueLocation, Values};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::index::{ItemIndex, Row};
use crate::item::Record;

/// A batch is closed at this size, which bounds the memory of a write of any length.
const BATCH_BYTES: usize = 8 << 20;
/// How many bytes of values a bulk read asks for at once.
const READ_BYTES: usize = 32 << 20;
const CHANGES: usize = 0;
const KEYS: usize = 1;

/// Stages changes as batches.
pub(crate) struct Writer<'a> {
    adapter: &'a dyn Adapter,
    config: &'a Config,
    changes: Vec<Change>,
    keys: Vec<u8>,
    closed_values: Vec<Bytes>,
    open_values: Vec<u8>,
    next_slot: usize,
    size: usize,
}

impl<'a> Writer<'a> {
    pub(crate) fn new(adapter: &'a dyn Adapter, config: &'a Config) -> Self {
        Self {
            adapter,
            config,
            changes: Vec::new(),
            keys: Vec::new(),
            closed_values: Vec::new(),
            open_values: Vec::new(),
            next_slot: 0,
            size: 0,
        }
    }

    /// Adds a change that has no value.
    pub(crate) fn change(&mut self, change: Change, key: &[u8]) -> Result<()> {
        debug_assert_eq!(change.has_key(), !key.is_empty());
        self.changes.push(change);
        self.keys.extend_from_slice(key);
        self.size += key.len();
        if self.size >= BATCH_BYTES { self.flush() } else { Ok(()) }
    }

    /// Adds an item, as [`Change::Put`] or [`Change::Set`].
    pub(crate) fn item(
        &mut self,
        change: fn(Entry) -> Change,
        record: Record,
        key: &[u8],
        value: &[u8],
    ) -> Result<()> {
        let cap = self.config.value_cap_bytes;
        if value.len() > cap as usize {
            return Err(Error::ValueTooLarge { id: record.id.to_string(), cap });
        }
        if self.open_values.len() + value.len() > VALUE_BLOCK {
            self.close_values()?;
        }
        let place = ValueLocation {
            batch: 0,
            block: Batch::TABLE_BLOCKS + self.closed_values.len(),
            slot: self.next_slot,
            size: value.len(),
            digest: u64::from_le_bytes(prefix(blake3::hash(value))),
        };
        block::push_value(&mut self.open_values, value);
        self.next_slot += 1;
        self.size += value.len() + record.id.len() + record.label_bytes();
        self.change(change(Entry { record, place }), key)
    }

    /// Adds every item of an index, and its attic.
    pub(crate) fn items(&mut self, items: &ItemIndex, values: &dyn Values) -> Result<()> {
        with_values(&items.rows(), values, |row, value| {
            self.item(Change::Set, row.entry.record.clone(), row.packed_key(), &value)
        })?;
        items.bundles().try_for_each(|(summary, members)| {
            self.change(Change::Archive(members), summary.as_bytes())
        })
    }

    /// Adds an index's history of recalls.
    pub(crate) fn history(&mut self, items: &ItemIndex) -> Result<()> {
        self.change(Change::History(items.history().clone()), &[])
    }

    /// Stages what has been added so far.
    pub(crate) fn flush(&mut self) -> Result<()> {
        if self.changes.is_empty() {
            return Ok(());
        }
        self.close_values()?;
        self.size = 0;
        let changes = rmp_serde::to_vec(&take(&mut self.changes)).map_err(Error::storage)?;
        if changes.len() > MAX_EXPANDED {
            return Err(Error::invalid("the accesses are too many to store; use a smaller window"));
        }
        let changes = block::compress(changes, self.config.compression_level)?;
        let mut blocks = vec![changes, take(&mut self.keys).into()];
        blocks.append(&mut self.closed_values);
        let mut hasher = blake3::Hasher::new();
        for block in &blocks {
            hasher.update(&(block.len() as u64).to_le_bytes()).update(block);
        }
        self.adapter.stage(Batch { id: prefix(hasher.finalize()), blocks })
    }

    fn close_values(&mut self) -> Result<()> {
        if take(&mut self.next_slot) > 0 {
            let block = take(&mut self.open_values);
            self.closed_values.push(block::compress(block, self.config.compression_level)?);
        }
        Ok(())
    }
}

fn prefix<const N: usize>(hash: blake3::Hash) -> [u8; N] {
    std::array::from_fn(|i| hash.as_bytes()[i])
}

/// An index, and the batches of the log that have been applied to it.
#[derive(Debug)]
pub(crate) struct LoadedIndex {
    pub(crate) items: ItemIndex,
    applied: Vec<BatchId>,
}

impl LoadedIndex {
    pub(crate) fn new(dimension: usize) -> Self {
        Self { items: ItemIndex::new(dimension), applied: Vec::new() }
    }

    pub(crate) fn is_at(&self, batches: &[BatchId], dimension: usize) -> bool {
        self.applied == batches && self.items.dimension() == dimension
    }

    /// Brings the index to the end of `batches`, reading only the new ones if the log just grew.
    pub(crate) fn catch_up(
        &mut self,
        adapter: &dyn Adapter,
        batches: &[BatchId],
        dimension: usize,
    ) -> Result<()> {
        if !batches.starts_with(&self.applied) || self.items.dimension() != dimension {
            *self = Self::new(dimension);
        }
        let new = self.applied.len()..batches.len();
        let wanted =
            new.clone().flat_map(|batch| [CHANGES, KEYS].map(|block| BlockId { batch, block }));
        let blocks = read(adapter, &wanted.collect::<Vec<_>>())?;
        let key_bytes = dimension.div_ceil(8);
        self.items.reserve(blocks.chunks(2).map(|blocks| blocks[KEYS].len() / key_bytes).sum());

        let mut blocks = blocks.into_iter();
        for batch in new {
            let [changes, keys] = [(); 2].map(|()| blocks.next().unwrap_or_default());
            let changes = block::expand(changes, MAX_EXPANDED, "a batch")?;
            let changes: Vec<Change> = block::unpack(&changes, "a batch")?;
            if changes.iter().filter(|change| change.has_key()).count() * key_bytes != keys.len() {
                return Err(Error::corrupt("a batch's keys do not match its changes"));
            }
            let mut keys = keys.chunks(key_bytes);
            for mut change in changes {
                if let Change::Put(entry) | Change::Set(entry) = &mut change {
                    entry.place.batch = batch;
                }
                let key = change.has_key().then(|| keys.next()).flatten();
                self.items.apply(change, key.unwrap_or_default());
            }
            self.applied.push(batches[batch]);
        }
        Ok(())
    }
}

fn read(adapter: &dyn Adapter, wanted: &[BlockId]) -> Result<Vec<Bytes>> {
    let blocks = if wanted.is_empty() { Vec::new() } else { adapter.read(wanted)? };
    if blocks.len() != wanted.len() {
        return Err(Error::storage("the adapter did not return one block for each that was asked"));
    }
    Ok(blocks)
}

/// The values in an adapter's log.
pub(crate) struct LogValues<'a>(pub(crate) &'a dyn Adapter);

impl Values for LogValues<'_> {
    fn fetch(&self, places: &[ValueLocation]) -> Result<Vec<Bytes>> {
        let mut users: BTreeMap<BlockId, Vec<usize>> = BTreeMap::new();
        for (user, &ValueLocation { batch, block, .. }) in places.iter().enumerate() {
            users.entry(BlockId { batch, block }).or_default().push(user);
        }
        let blocks = read(self.0, &users.keys().copied().collect::<Vec<_>>())?;
        let mut fetched = vec![Bytes::new(); places.len()];
        for (block, users) in blocks.into_iter().zip(users.into_values()) {
            let values = block::split_values(block, VALUE_BLOCK)?;
            for user in users {
                let value = values.get(places[user].slot);
                let value = value.ok_or_else(|| Error::corrupt("a block lacks an item's value"))?;
                // A small value is copied, or it would keep its whole block alive.
                fetched[user] = match values.len() {
                    1 => value.clone(),
                    _ => Bytes::copy_from_slice(value),
                };
            }
        }
        Ok(fetched)
    }
}

/// Calls `each` with every row and its value, reading a bounded run of values at a time.
pub(crate) fn with_values<'a>(
    mut rows: &[Row<'a>],
    values: &dyn Values,
    mut each: impl FnMut(Row<'a>, Bytes) -> Result<()>,
) -> Result<()> {
    while !rows.is_empty() {
        let mut size = 0usize;
        let fits = |row: &&Row| {
            size = size.saturating_add(row.entry.place.size);
            size <= READ_BYTES
        };
        let run;
        (run, rows) = rows.split_at(rows.iter().take_while(fits).count().max(1));
        let places: Vec<ValueLocation> = run.iter().map(|row| row.entry.place).collect();
        run.iter().zip(values.fetch(&places)?).try_for_each(|(row, value)| each(*row, value))?;
    }
    Ok(())
}
