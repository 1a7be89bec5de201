//! Documents: values by key, where the last writer wins and every write is remembered.
//!
//! ```
//! use hashlake::blocking::Store;
//! use hashlake::document::{Query, Value};
//!
//! let settings = Store::create("memory://")?.documents("settings");
//! let first = settings.put("user:ada", Value::parse_json(r#"{"theme": "dark"}"#)?)?;
//! settings.delete("user:ada")?;
//!
//! assert_eq!(settings.get("user:ada")?, None);
//! assert_eq!(settings.query(&Query::new().prefix("user:").at_event(first))?.len(), 1);
//! assert_eq!(settings.why("user:ada")?.len(), 2);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use hashlake_document::{Batch, KIND, Reader};
pub use hashlake_document::{
    Document, Filter, MAX_DEPTH, MAX_KEY_BYTES, MAX_VALUE_BYTES, Operation, Order, Provenance,
    Query, Value, ValueType,
};
use hashlake_memory::Edit;
/// Why some text or value cannot be a [`Value`]. It converts to an [`Error`](crate::Error).
pub use hashlake_protocol::Error as ValueError;

use super::Handle;
use crate::layers::{LayerWriter, StagedWrite};
use crate::{Result, Store, Transaction};

/// A memory of documents. Until its first write it reads as empty.
///
/// It reads the snapshot of the [`Store`] that it came from. Each write takes the next *event*, a
/// number above all that the memory has seen on that branch.
#[derive(Clone, Debug)]
pub struct Documents(Handle);

impl Documents {
    pub(super) fn new(store: &Store, name: &str) -> Self {
        Self(Handle::new(store, name, KIND))
    }

    /// Gives a key a value, in one commit, and returns the write's event.
    pub async fn put(&self, key: &str, value: impl Into<Value>) -> Result<u64> {
        self.put_many([(key, value)]).await
    }

    /// Puts many values in one commit, and returns the event of the last. With none, that is 0.
    pub async fn put_many(
        &self,
        documents: impl IntoIterator<Item = (impl AsRef<str>, impl Into<Value>)>,
    ) -> Result<u64> {
        let mut transaction = self.0.store.transaction();
        for (key, value) in documents {
            transaction.put_document(&self.0.name, key.as_ref(), value)?;
        }
        self.commit(transaction).await
    }

    /// Takes away a key's value, if it has one, and returns the write's event. Its history stays.
    pub async fn delete(&self, key: &str) -> Result<u64> {
        let mut transaction = self.0.store.transaction();
        transaction.delete_document(&self.0.name, key)?;
        self.commit(transaction).await
    }

    /// The document with this key.
    pub async fn get(&self, key: &str) -> Result<Option<Document>> {
        let key = key.to_owned();
        self.read(move |reader| reader.get(&key, None)).await
    }

    /// The document with this key as it was just after an event.
    pub async fn get_at(&self, key: &str, event: u64) -> Result<Option<Document>> {
        let key = key.to_owned();
        self.read(move |reader| reader.get(&key, Some(event))).await
    }

    /// The documents that a query picks. To page through many, give it a limit and a
    /// [`Filter::KeyAfter`].
    pub async fn query(&self, query: &Query) -> Result<Vec<Document>> {
        let query = query.clone();
        self.read(move |reader| reader.query(&query)).await
    }

    /// The keys that start with `prefix` and have a value, in order.
    pub async fn keys(&self, prefix: &str) -> Result<Vec<String>> {
        let prefix = prefix.to_owned();
        self.read(move |reader| reader.keys(&prefix)).await
    }

    /// Every write to a key. The first is the one that won, and each beat all that follow it.
    pub async fn why(&self, key: &str) -> Result<Vec<Provenance>> {
        let key = key.to_owned();
        self.read(move |reader| reader.why(&key)).await
    }

    async fn read<T: Send + 'static>(
        &self,
        read: impl Fn(&Reader<'_>) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        self.0.read(move |view| read(&Reader::open(view.source, view.layers())?)).await
    }

    async fn commit(&self, transaction: Transaction) -> Result<u64> {
        Ok(transaction.commit().await?.events.get(&*self.0.name).copied().unwrap_or(0))
    }
}

impl StagedWrite for Batch {
    type Output = ();

    fn prepare(&self, writer: &mut LayerWriter<'_>) -> Result<(Option<Edit>, ())> {
        let contents = (!self.is_empty()).then(|| self.write(&mut writer.sink));
        Ok((contents.transpose()?.map(Edit::append), ()))
    }
}

impl Transaction {
    /// Gives a key a value in the [`Documents`] named `memory`. The transaction buffers the value
    /// until it commits. A write that is refused leaves the transaction as it was.
    pub fn put_document(&mut self, memory: &str, key: &str, value: impl Into<Value>) -> Result<()> {
        self.memories.entry(memory, KIND, Batch::new)?.put(key, &value.into())?;
        Ok(())
    }

    /// Takes away a key's value in the [`Documents`] named `memory`.
    pub fn delete_document(&mut self, memory: &str, key: &str) -> Result<()> {
        self.memories.entry(memory, KIND, Batch::new)?.delete(key)?;
        Ok(())
    }
}
