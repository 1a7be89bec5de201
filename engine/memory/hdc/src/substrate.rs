//! Every operation on a memory, over any [`Adapter`].

use std::io::{Read, Seek, Write};
use std::sync::{Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use hashlake_base::Threads;

use crate::adapter::{Adapter, Assumes};
use crate::batch::{LoadedIndex, LogValues, Writer};
use crate::change::{Accesses, Change, Values};
use crate::config::{Config, Consolidation, Descriptor};
use crate::encode::Key;
use crate::error::{Error, Result};
use crate::index::Report;
use crate::item::{Id, Item, Moment, Put, Record, Writes};
use crate::kmf::{self, Dialect, Kmf};
use crate::recall::{Match, Recall, encode_all};

/// One memory's state in this process, between operations: its index, and unrecorded accesses.
#[derive(Debug)]
pub struct Substrate {
    name: String,
    threads: Threads,
    /// Taken only outside the pool, whose threads could otherwise deadlock on it: see [`Threads`].
    loaded: RwLock<LoadedIndex>,
    accesses: Mutex<Accesses>,
}

/// One transaction on a memory. It may write once.
#[derive(Clone, Copy)]
pub struct Session<'a> {
    substrate: &'a Substrate,
    adapter: &'a dyn Adapter,
}

/// A memory's size and settings.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Info {
    /// All items, archived or not.
    pub items: usize,
    /// The items in the attic.
    pub archived: usize,
    /// When the memory was created, in milliseconds since 1970.
    pub created_at: u64,
    /// Its settings.
    pub config: Config,
}

impl Substrate {
    /// Nothing is loaded until an operation needs it. The name is for messages.
    pub fn new(name: impl Into<String>, threads: Threads) -> Self {
        let loaded = RwLock::new(LoadedIndex::new(0));
        Self { name: name.into(), threads, loaded, accesses: Mutex::default() }
    }

    /// Runs `operation` as one transaction of `adapter`.
    pub fn transact<T>(
        &self,
        adapter: &dyn Adapter,
        writes: bool,
        operation: impl FnOnce(Session<'_>) -> Result<T>,
    ) -> Result<T> {
        let result = self.transact_once(adapter, writes, operation)?;
        // The write has landed, so a snapshot that fails must not report it lost.
        if writes && let Err(error) = self.snapshot_if_wanted(adapter) {
            tracing::warn!("the log of {:?} was not folded into a snapshot: {error}", self.name);
        }
        Ok(result)
    }

    /// Takes the accesses gathered so far, for [`Session::record`].
    pub fn take_accesses(&self) -> Accesses {
        std::mem::take(&mut self.accesses())
    }

    /// Puts back accesses that could not be recorded, for the next attempt.
    pub fn return_accesses(&self, mut earlier: Accesses) {
        let mut accesses = self.accesses();
        earlier.extend(std::mem::take(&mut accesses));
        *accesses = earlier;
    }

    fn accesses(&self) -> MutexGuard<'_, Accesses> {
        self.accesses.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn transact_once<T>(
        &self,
        adapter: &dyn Adapter,
        writes: bool,
        operation: impl FnOnce(Session<'_>) -> Result<T>,
    ) -> Result<T> {
        adapter.begin(writes)?;
        let result = operation(Session { substrate: self, adapter });
        let ended = adapter.end(result.is_ok());
        result.and_then(|result| ended.map(|()| result))
    }

    fn snapshot_if_wanted(&self, adapter: &dyn Adapter) -> Result<()> {
        if adapter.wants_snapshot()? {
            self.transact_once(adapter, true, |session| session.snapshot())?;
        }
        Ok(())
    }
}

impl<'a> Session<'a> {
    /// Creates the memory, unless it exists with these settings. Returns whether it did.
    pub fn create(self, config: &Config, now: Moment) -> Result<bool> {
        config.check()?;
        let Some(Descriptor { config: mut existing, .. }) = self.descriptor()? else {
            config.warn_if_large();
            let descriptor = Descriptor::new(config.clone(), now.millis);
            self.append(&descriptor, Assumes::SameSettings, |_| Ok(()))?;
            return Ok(true);
        };
        if config.encoder.embedding_length.is_none() {
            existing.encoder.embedding_length = None;
        }
        if existing != *config {
            let name = &self.substrate.name;
            return Err(Error::invalid(format!(
                "the HDC memory {name:?} exists with other settings; choose another name"
            )));
        }
        Ok(false)
    }

    /// The memory's settings.
    pub fn config(self) -> Result<Config> {
        Ok(self.existing()?.config)
    }

    /// The memory's size and settings.
    pub fn info(self) -> Result<Info> {
        let Descriptor { created_at, config, .. } = self.existing()?;
        let items = &self.loaded(&config)?.items;
        Ok(Info { items: items.len(), archived: items.archived(), created_at, config })
    }

    /// Stores items, creating the memory if need be, and returns their ids. It reads no items.
    pub fn put_many(self, puts: &[Put], now: Moment) -> Result<Vec<String>> {
        let mut ids = Vec::with_capacity(puts.len());
        self.put_each(puts, &[], now, |item| ids.push(item.id))?;
        Ok(ids)
    }

    /// Stores an item, and returns it as it now reads.
    pub fn put(self, put: &Put, now: Moment) -> Result<Item> {
        let earlier = match (&put.id, self.descriptor()?) {
            (Some(id), Some(Descriptor { config, .. })) => {
                self.loaded(&config)?.items.get(id).map(|row| row.entry.record.clone())
            }
            _ => None,
        };
        let mut stored = None;
        self.put_each(std::slice::from_ref(put), &[], now, |item| stored = Some(item))?;
        let mut item = stored.expect("one item was put");
        if let Some(earlier) = earlier {
            (item.created_at, item.access_count) = (earlier.created_at, earlier.access_count);
        }
        Ok(item)
    }

    /// Applies a transaction's puts and deletes. It reads no items.
    pub fn write(self, writes: &Writes, now: Moment) -> Result<()> {
        if writes.puts.is_empty() && self.descriptor()?.is_none() {
            return Ok(());
        }
        self.put_each(&writes.puts, &writes.deletes, now, drop)
    }

    /// The item with this id. Reading it so is not an access.
    pub fn get(self, id: &str) -> Result<Item> {
        let loaded = self.loaded(&self.config()?)?;
        let absent = || Error::NotFound { what: "item", name: id.to_owned() };
        let row = loaded.items.get(id).ok_or_else(absent)?;
        let value = LogValues(self.adapter).fetch(&[row.entry.place])?.pop();
        Ok(row.item(value.unwrap_or_default()))
    }

    /// Deletes items, and says of each id whether it was there.
    pub fn delete(self, ids: &[String]) -> Result<Vec<bool>> {
        let descriptor = self.existing()?;
        let loaded = self.loaded(&descriptor.config)?;
        let rows: Vec<_> = ids.iter().map(|id| loaded.items.get(id)).collect();
        if rows.iter().any(Option::is_some) {
            // A delete is right whatever has been written since, so busy writers cannot starve it.
            self.append(&descriptor, Assumes::SameSettings, |writer| {
                let mut found = rows.iter().flatten();
                found.try_for_each(|row| writer.change(Change::Delete(row.id().clone()), &[]))
            })?;
        }
        Ok(rows.iter().map(Option::is_some).collect())
    }

    /// The matches of each cue, best first. The accesses are gathered, and nothing is written.
    pub fn recall(self, cues: &[Key], options: &Recall, now: Moment) -> Result<Vec<Vec<Match>>> {
        let config = self.config()?;
        let loaded = self.loaded(&config)?;
        let (values, threads) = (LogValues(self.adapter), self.substrate.threads);
        let matches = options.run(cues, &config, &loaded.items, &values, threads)?;
        let mut accesses = self.substrate.accesses();
        for matches in &matches {
            let hits = matches.iter().map(|found| Id::from(found.item.id.as_str())).collect();
            accesses.note(hits, now.millis, config.consolidation.window as usize);
        }
        Ok(matches)
    }

    /// Writes accesses to the log, which brings the archived items among them back.
    pub fn record(self, accesses: &Accesses) -> Result<()> {
        if accesses.recalls() == 0 {
            return Ok(());
        }
        self.append(&self.existing()?, Assumes::SameSettings, |writer| {
            writer.change(Change::Access(accesses.clone()), &[])
        })
    }

    /// Whether the memory's settings call for a pass of consolidation by now.
    pub fn consolidation_is_due(self) -> Result<bool> {
        let config = self.config()?;
        Ok(self.loaded(&config)?.items.consolidation_is_due(&config.consolidation))
    }

    /// Runs a pass under `settings`, or the memory's own. One with nothing to do writes nothing.
    pub fn consolidate(self, settings: Option<&Consolidation>) -> Result<Report> {
        let descriptor = self.existing()?;
        let settings = settings.unwrap_or(&descriptor.config.consolidation);
        let pass = self.loaded(&descriptor.config)?.items.consolidate(settings);
        if !pass.changes.is_empty() {
            self.append(&descriptor, Assumes::SameLog, |writer| {
                for (change, key) in pass.changes {
                    writer.change(change, key.as_bytes())?;
                }
                writer.change(Change::Consolidated, &[])
            })?;
        }
        Ok(pass.report)
    }

    /// Adds a file's items, which replace any with the same ids, and returns their number.
    /// A new memory takes the file's settings.
    pub fn import(self, file: &Kmf<impl Read + Seek>) -> Result<usize> {
        let existing = self.descriptor()?;
        let is_new = existing.is_none();
        let mut descriptor = existing.unwrap_or_else(|| file.descriptor.clone());
        descriptor.config.admit(file.config(), "the file")?;
        if is_new {
            descriptor.config.warn_if_large();
        }
        self.append(&descriptor, Assumes::SameSettings, |writer| {
            writer.items(&file.items, file)?;
            if is_new { writer.history(&file.items) } else { Ok(()) }
        })?;
        Ok(file.items.len())
    }

    /// Writes the whole memory as KMF, and returns the number of items.
    pub fn export(self, dialect: Dialect, file: impl Write + Seek) -> Result<usize> {
        let descriptor = self.existing()?;
        let items = &self.loaded(&descriptor.config)?.items;
        kmf::write(&descriptor, items, &LogValues(self.adapter), dialect, file)?;
        Ok(items.len())
    }

    /// Folds the log into a snapshot, which drops whatever was replaced or deleted.
    pub fn snapshot(self) -> Result<()> {
        let descriptor = self.existing()?;
        let items = &self.loaded(&descriptor.config)?.items;
        let mut writer = Writer::new(self.adapter, &descriptor.config);
        writer.items(items, &LogValues(self.adapter))?;
        writer.history(items)?;
        writer.flush()?;
        self.adapter.snapshot(descriptor.encode()?)
    }

    fn put_each(
        self,
        puts: &[Put],
        deletes: &[(usize, String)],
        now: Moment,
        mut each: impl FnMut(Item),
    ) -> Result<()> {
        let fresh = || Descriptor::new(Config::default(), now.millis);
        let mut descriptor = self.descriptor()?.unwrap_or_else(fresh);
        let length = &mut descriptor.config.encoder.embedding_length;
        *length = length.or(puts.iter().find_map(|put| match &put.key {
            Key::Embedding(embedding) => Some(embedding.len()),
            _ => None,
        }));
        let keys: Vec<&Key> = puts.iter().map(|put| &put.key).collect();
        let keys = encode_all(&keys, &descriptor.config, "item", self.substrate.threads)?;
        self.append(&descriptor, Assumes::SameSettings, |writer| {
            let mut deletes = deletes.iter().peekable();
            let delete = |id: &str| Change::Delete(id.into());
            for (n, (put, key)) in puts.iter().zip(keys).enumerate() {
                while let Some((_, id)) = deletes.next_if(|(after, _)| *after == n) {
                    writer.change(delete(id), &[])?;
                }
                let record = Record {
                    id: put.id.clone().unwrap_or_else(|| now.id(n)).into(),
                    tags: put.tags.clone(),
                    metadata: put.metadata.clone(),
                    created_at: now.millis,
                    access_count: 0,
                    last_accessed_at: now.millis,
                };
                record.check()?;
                writer.item(Change::Put, record.clone(), key.as_bytes(), &put.value)?;
                each(record.into_item(key, put.value.clone(), false));
            }
            deletes.try_for_each(|(_, id)| writer.change(delete(id), &[]))
        })
    }

    fn append(
        self,
        descriptor: &Descriptor,
        assumes: Assumes,
        write: impl FnOnce(&mut Writer) -> Result<()>,
    ) -> Result<()> {
        let mut writer = Writer::new(self.adapter, &descriptor.config);
        write(&mut writer)?;
        writer.flush()?;
        self.adapter.append(descriptor.encode()?, assumes)
    }

    fn descriptor(self) -> Result<Option<Descriptor>> {
        self.adapter.settings()?.map(|settings| Descriptor::decode(&settings)).transpose()
    }

    fn existing(self) -> Result<Descriptor> {
        let absent = || Error::NotFound { what: "HDC memory", name: self.substrate.name.clone() };
        self.descriptor()?.ok_or_else(absent)
    }

    /// The index as of this transaction. Sessions that see the same log share it.
    fn loaded(self, config: &Config) -> Result<RwLockReadGuard<'a, LoadedIndex>> {
        let (batches, lock) = (self.adapter.load()?, &self.substrate.loaded);
        let shared = lock.read().unwrap_or_else(PoisonError::into_inner);
        if shared.is_at(&batches, config.dimension) {
            return Ok(shared);
        }
        drop(shared);
        let mut loaded = lock.write().unwrap_or_else(PoisonError::into_inner);
        loaded.catch_up(self.adapter, &batches, config.dimension)?;
        Ok(RwLockWriteGuard::downgrade(loaded))
    }
}
