//! Hyperdimensional memory: values under long binary keys, recalled by resemblance.
//!
//! ```
//! use hashlake::blocking::Store;
//! use hashlake::hdc::{Config, Put, Recall, TextEncoder};
//!
//! let facts = Store::create("memory://")?.hdc("facts");
//! let mut config = Config::default();
//! config.encoder.text = TextEncoder::CharNgrams(3);
//! facts.create(&config)?;
//! facts.put(Put::new("harbour pilot", "Call channel 12").tag("sea"))?;
//!
//! let matches = facts.recall("harbor pilots", &Recall::new().min_similarity(0.6))?;
//! assert_eq!(matches[0].item.value, "Call channel 12");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Its [`Error`] tells the kinds of the HDC draft apart. It converts to the crate's
//! [`Error`](crate::Error), which keeps the kind of a store's failure.

mod backend;
mod file;

use std::io::{Read, Seek};
use std::path::Path;
use std::sync::{Arc, Mutex};

use backend::{Backend, StagedItems, moment};
use hashlake_base::lock;
pub use hashlake_hdc::{
    Adapter, Assumes, Batch, BatchId, BlockId, Config, Consolidation, Dialect, EmbeddingEncoder,
    Encoder, Error, Hypervector, Info, Item, Key, Kmf, MAX_DIMENSION, MAX_EMBEDDING_LENGTH,
    MAX_VALUE_CAP, Match, Metadata, Put, Recall, Report, Result, TextEncoder, bundle,
};
use hashlake_hdc::{KIND, Writes};

use crate::{Store, Transaction};

/// A hyperdimensional memory. The first write creates it.
///
/// The first recall loads every key into this handle and its clones, so keep it. In a store, it
/// reads the snapshot of the [`Store`] that it came from.
#[derive(Clone, Debug)]
pub struct Hdc(Backend);

impl Hdc {
    pub(super) fn new(store: &Store, name: &str) -> Self {
        Self(Backend::in_store(store, name))
    }

    /// The memory `name` in an SQLite file. A missing file is made only if `create` is set.
    #[cfg(feature = "sqlite")]
    pub fn sqlite(path: impl AsRef<Path>, name: &str, create: bool) -> Result<Self> {
        Ok(Self::with_adapter(name, hashlake_hdc::Sqlite::open(path, name, create)?))
    }

    /// The memory that `adapter` stores. It is called on a thread where it may block.
    pub fn with_adapter(name: &str, adapter: impl Adapter + Send + 'static) -> Self {
        Self(Backend::in_adapter(name, adapter))
    }

    /// Creates the memory with these settings, and returns false if it already has them.
    pub async fn create(&self, config: &Config) -> Result<bool> {
        let config = config.clone();
        self.0.write(move |session, now| session.create(&config, now)).await
    }

    /// The memory's settings, which can also [encode](Config::encode) keys as it does.
    pub async fn config(&self) -> Result<Config> {
        self.0.read(|session, _| session.config()).await
    }

    /// The memory's size and settings.
    pub async fn info(&self) -> Result<Info> {
        self.0.read(|session, _| session.info()).await
    }

    /// Stores an item in one commit, and returns it.
    pub async fn put(&self, put: Put) -> Result<Item> {
        self.0.write(move |session, now| session.put(&put, now)).await
    }

    /// Stores items in one commit, and returns their ids. It reads none of the memory's keys.
    pub async fn put_many(&self, puts: impl IntoIterator<Item = Put>) -> Result<Vec<String>> {
        let puts = Vec::from_iter(puts);
        self.0.write(move |session, now| session.put_many(&puts, now)).await
    }

    /// The item with this id, or [`Error::NotFound`].
    pub async fn get(&self, id: &str) -> Result<Item> {
        let id = id.to_owned();
        self.0.read(move |session, _| session.get(&id)).await
    }

    /// Deletes an item, and returns whether it was there.
    pub async fn delete(&self, id: &str) -> Result<bool> {
        Ok(self.delete_many([id]).await? == [true])
    }

    /// Deletes items in one commit, and returns whether each was there.
    pub async fn delete_many(
        &self,
        ids: impl IntoIterator<Item: Into<String>>,
    ) -> Result<Vec<bool>> {
        let ids: Vec<String> = ids.into_iter().map(Into::into).collect();
        self.0.write(move |session, _| session.delete(&ids)).await
    }

    /// The items that most resemble `cue`, best first, with ties by id.
    ///
    /// It writes nothing. The handle gathers the accesses until they are [recorded](Self::record).
    pub async fn recall(&self, cue: impl Into<Key>, options: &Recall) -> Result<Vec<Match>> {
        Ok(self.recall_many([cue], options).await?.pop().unwrap_or_default())
    }

    /// The matches of each cue. Many cues share one pass over the keys, which is faster.
    pub async fn recall_many(
        &self,
        cues: impl IntoIterator<Item: Into<Key>>,
        options: &Recall,
    ) -> Result<Vec<Vec<Match>>> {
        let (cues, options) = (Vec::from_iter(cues.into_iter().map(Into::into)), options.clone());
        self.0.read(move |session, now| session.recall(&cues, &options, now)).await
    }

    /// Commits the accesses that this handle has gathered, and returns the number of recalls.
    /// Archived items among the hits are restored. If the memory's settings call for a pass of
    /// consolidation by now, one follows.
    pub async fn record(&self) -> Result<u64> {
        let accesses = Arc::new(self.0.substrate.take_accesses());
        let recalls = accesses.recalls();
        if recalls == 0 {
            return Ok(0);
        }
        let shared = accesses.clone();
        if let Err(error) = self.0.write(move |session, _| session.record(&shared)).await {
            // Accesses that may have been committed are dropped, so that none is counted twice.
            if !backend::is_outcome_unknown(&error) {
                self.0.substrate.return_accesses(Arc::unwrap_or_clone(accesses));
            }
            return Err(error);
        }
        if let Err(error) = self.consolidate_if_due().await {
            tracing::warn!(
                "the accesses were recorded, but consolidation failed and is put off: {error}"
            );
        }
        Ok(recalls)
    }

    /// Pulls together the keys that recorded recalls often returned together, and archives cold
    /// items. A pass with nothing to do makes no commit.
    pub async fn consolidate(&self) -> Result<Report> {
        self.0.write(|session, _| session.consolidate(None)).await
    }

    /// [Consolidates](Self::consolidate) once under other thresholds than the memory's own.
    pub async fn consolidate_with(&self, settings: Consolidation) -> Result<Report> {
        self.0.write(move |session, _| session.consolidate(Some(&settings))).await
    }

    /// Adds every item of a KMF file or none, and returns their number. They replace any with the
    /// same ids. A new memory takes the file's settings.
    pub async fn import(&self, path: impl AsRef<Path>) -> Result<usize> {
        let path = path.as_ref().to_owned();
        self.import_kmf(backend::blocking(move || Kmf::open_file(path)).await?).await
    }

    /// [Imports](Self::import) a KMF file that is open.
    pub async fn import_kmf(&self, file: Kmf<impl Read + Seek + Send + 'static>) -> Result<usize> {
        let file = Mutex::new(file);
        self.0.write(move |session, _| session.import(&lock(&file))).await
    }

    /// Writes the memory as a KMF file, whole or not at all, and returns the number of items.
    pub async fn export(&self, path: impl AsRef<Path>, dialect: Dialect) -> Result<usize> {
        let path = path.as_ref().to_owned();
        self.0
            .read(move |session, _| {
                file::write_atomically(&path, |file| session.export(dialect, file))
                    .map_err(|error| error.in_file(&path))
            })
            .await
    }

    async fn consolidate_if_due(&self) -> Result<()> {
        if self.0.read(|session, _| session.consolidation_is_due()).await? {
            self.consolidate().await?;
        }
        Ok(())
    }
}

impl Transaction {
    /// Stores an item in the [`Hdc`] named `memory`, and returns its id. The item is checked
    /// when the transaction commits.
    pub fn put_hdc(&mut self, memory: &str, put: Put) -> crate::Result<String> {
        let now = moment(self.checkout.shared.timeline.env());
        Ok(self.hdc_writes(memory)?.put(put, now))
    }

    /// Deletes an item from the [`Hdc`] named `memory`, if it is there.
    pub fn delete_hdc(&mut self, memory: &str, id: &str) -> crate::Result<()> {
        self.hdc_writes(memory).map(|writes| writes.delete(id))
    }

    fn hdc_writes(&mut self, memory: &str) -> crate::Result<&mut Writes> {
        let start = || StagedItems::new(&Store { checkout: self.checkout.clone() }, memory);
        Ok(&mut self.memories.entry(memory, KIND, start)?.writes)
    }
}
