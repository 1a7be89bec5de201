//! The adapter for a single SQLite file, which any number of processes and memories may share.

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rusqlite::{Connection, OpenFlags, OptionalExtension, params};

use crate::adapter::{Adapter, Assumes, Batch, BatchId, BlockId};
use crate::error::{Error, Result};

const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS hdc_memories (
        name TEXT PRIMARY KEY, settings BLOB NOT NULL, hash BLOB NOT NULL,
        snapshot_bytes INTEGER NOT NULL, journal_bytes INTEGER NOT NULL);
    CREATE TABLE IF NOT EXISTS hdc_journal (
        sequence INTEGER PRIMARY KEY, memory TEXT NOT NULL, id BLOB NOT NULL);
    CREATE INDEX IF NOT EXISTS hdc_journal_by_memory ON hdc_journal (memory, sequence, id);
    CREATE TABLE IF NOT EXISTS hdc_blocks (
        sequence INTEGER NOT NULL, position INTEGER NOT NULL, hash BLOB NOT NULL,
        bytes BLOB NOT NULL, PRIMARY KEY (sequence, position));";

/// How long a writer waits for another.
const BUSY_TIMEOUT: Duration = Duration::from_secs(120);
/// A batch counts as at least this large, since each has a fixed cost to read.
const LEAST_BATCH_BYTES: i64 = 4 << 10;
/// A journal is folded once it is larger than both this and the snapshot.
const LEAST_JOURNAL_BYTES: i64 = 4 << 20;

/// One memory in an SQLite file.
#[derive(Debug)]
pub struct Sqlite {
    connection: Connection,
    path: PathBuf,
    name: String,
    transaction: RefCell<Transaction>,
}

#[derive(Debug, Default)]
struct Transaction {
    /// The sequence number of each batch, as last loaded.
    sequences: Vec<i64>,
    first_staged: Option<i64>,
    staged_bytes: i64,
}

impl Sqlite {
    /// Opens the memory `name` in a file. A missing file is created only if `create` is set.
    pub fn open(path: impl AsRef<Path>, name: &str, create: bool) -> Result<Self> {
        let path = path.as_ref().to_owned();
        let mut flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        flags.set(OpenFlags::SQLITE_OPEN_CREATE, create);
        // An absolute path cannot be taken for a URI, for `:memory:` or for a temporary database.
        let connection = Connection::open_with_flags(std::path::absolute(&path)?, flags)
            .and_then(|connection| connection.busy_timeout(BUSY_TIMEOUT).map(|()| connection))
            .map_err(|cause| failure(&path, cause))?;
        Ok(Self { connection, path, name: name.to_owned(), transaction: RefCell::default() })
    }

    fn run<T>(&self, sql: impl FnOnce(&Connection) -> rusqlite::Result<T>) -> Result<T> {
        sql(&self.connection).map_err(|cause| failure(&self.path, cause))
    }

    fn verified(&self, row: Option<(Vec<u8>, [u8; 32])>) -> Result<Bytes> {
        let sound = row.filter(|(bytes, hash)| blake3::hash(bytes) == *hash);
        let damaged = || Error::corrupt(format!("a block in {} is damaged", self.path.display()));
        sound.map(|(bytes, _)| bytes.into()).ok_or_else(damaged)
    }
}

fn failure(path: &Path, cause: rusqlite::Error) -> Error {
    Error::storage(format!("SQLite file {}: {cause}", path.display()))
}

impl Adapter for Sqlite {
    fn begin(&self, writes: bool) -> Result<()> {
        self.transaction.take();
        // A transaction left open by a panic, or by a failure to begin, must not become part of this one.
        self.end(false)?;
        if !writes {
            return self.run(|db| db.execute_batch("BEGIN"));
        }
        let begun = self.run(|db| db.execute_batch(&format!("BEGIN IMMEDIATE; {SCHEMA}")));
        begun.or_else(|error| self.end(false).and(Err(error)))
    }

    fn settings(&self) -> Result<Option<Bytes>> {
        let row = self.run(|db| {
            let has_tables = "SELECT 1 FROM sqlite_schema WHERE name = 'hdc_memories'";
            if !db.prepare(has_tables)?.exists([])? {
                return Ok(None);
            }
            let sql = "SELECT settings, hash FROM hdc_memories WHERE name = ?";
            db.query_row(sql, [&self.name], |row| row.try_into()).optional()
        })?;
        row.map(|row| self.verified(Some(row))).transpose()
    }

    fn load(&self) -> Result<Arc<[BatchId]>> {
        let (sequences, ids): (Vec<i64>, Vec<BatchId>) = self.run(|db| {
            db.prepare("SELECT sequence, id FROM hdc_journal WHERE memory = ? ORDER BY sequence")?
                .query_map([&self.name], |row| <(i64, BatchId)>::try_from(row))?
                .collect()
        })?;
        self.transaction.borrow_mut().sequences = sequences;
        Ok(ids.into())
    }

    fn read(&self, blocks: &[BlockId]) -> Result<Vec<Bytes>> {
        let sequences = &self.transaction.borrow().sequences;
        let rows: Vec<_> = self.run(|db| {
            let sql = "SELECT bytes, hash FROM hdc_blocks WHERE sequence = ? AND position = ?";
            let mut select = db.prepare(sql)?;
            let rows = blocks.iter().map(|id| {
                let place = params![sequences.get(id.batch), id.block as i64];
                select.query_row(place, |row| row.try_into()).optional()
            });
            rows.collect()
        })?;
        rows.into_iter().map(|row| self.verified(row)).collect()
    }

    fn stage(&self, batch: Batch) -> Result<()> {
        let sequence = self.run(|db| {
            let sql = "INSERT INTO hdc_journal (memory, id) VALUES (?, ?)";
            let sequence = db.prepare(sql)?.insert(params![self.name, batch.id])?;
            let mut insert = db.prepare("INSERT INTO hdc_blocks VALUES (?, ?, ?, ?)")?;
            for (block, position) in batch.blocks.iter().zip(0i64..) {
                let hash = blake3::hash(block);
                insert.execute(params![sequence, position, hash.as_bytes(), &block[..]])?;
            }
            Ok(sequence)
        })?;
        let bytes = batch.blocks.iter().map(Bytes::len).sum::<usize>() as i64;
        let mut transaction = self.transaction.borrow_mut();
        transaction.first_staged.get_or_insert(sequence);
        transaction.staged_bytes += bytes.max(LEAST_BATCH_BYTES);
        Ok(())
    }

    fn append(&self, settings: Bytes, _: Assumes) -> Result<()> {
        let sql = "INSERT INTO hdc_memories VALUES (?1, ?2, ?3, ?4, 0) ON CONFLICT (name)
                   DO UPDATE SET settings = ?2, hash = ?3, journal_bytes = journal_bytes + ?4";
        let (hash, bytes) = (blake3::hash(&settings), self.transaction.borrow().staged_bytes);
        self.run(|db| db.execute(sql, params![self.name, &settings[..], hash.as_bytes(), bytes]))?;
        Ok(())
    }

    fn snapshot(&self, settings: Bytes) -> Result<()> {
        let first = self.transaction.borrow().first_staged.unwrap_or(i64::MAX);
        self.run(|db| {
            let old = "FROM hdc_journal WHERE memory = ? AND sequence < ?";
            let blocks =
                format!("DELETE FROM hdc_blocks WHERE sequence IN (SELECT sequence {old})");
            db.execute(&blocks, params![self.name, first])?;
            db.execute(&format!("DELETE {old}"), params![self.name, first])?;
            db.execute("DELETE FROM hdc_memories WHERE name = ?", [&self.name])
        })?;
        self.append(settings, Assumes::SameLog)
    }

    fn end(&self, succeeded: bool) -> Result<()> {
        if self.connection.is_autocommit() {
            return Ok(());
        }
        if !succeeded {
            return self.run(|db| db.execute_batch("ROLLBACK"));
        }
        self.run(|db| db.execute_batch("COMMIT")).or_else(|error| self.end(false).and(Err(error)))
    }

    fn wants_snapshot(&self) -> Result<bool> {
        let sql = "SELECT 1 FROM hdc_memories
                   WHERE name = ? AND journal_bytes > max(snapshot_bytes, ?)";
        self.run(|db| db.prepare(sql)?.exists(params![self.name, LEAST_JOURNAL_BYTES]))
    }
}
