//! Hyperdimensional memory, without `await`.

use std::io::{Read, Seek};
use std::path::Path;

use super::{Store, Transaction, waiting};
use crate::hdc::{
    Adapter, Config, Consolidation, Dialect, Info, Item, Key, Kmf, Match, Put, Recall, Report,
};

impl Store {
    /// See [`Store::hdc`](crate::Store::hdc).
    pub fn hdc(&self, name: &str) -> Hdc {
        Hdc(self.0.hdc(name))
    }
}

impl Transaction {
    /// See [`Transaction::put_hdc`](crate::Transaction::put_hdc).
    pub fn put_hdc(&mut self, memory: &str, put: Put) -> crate::Result<String> {
        self.0.put_hdc(memory, put)
    }

    /// See [`Transaction::delete_hdc`](crate::Transaction::delete_hdc).
    pub fn delete_hdc(&mut self, memory: &str, id: &str) -> crate::Result<()> {
        self.0.delete_hdc(memory, id)
    }
}

/// A blocking [`Hdc`](crate::Hdc).
#[derive(Clone, Debug)]
pub struct Hdc(crate::Hdc);

impl Hdc {
    /// See [`Hdc::sqlite`](crate::Hdc::sqlite).
    #[cfg(feature = "sqlite")]
    pub fn sqlite(path: impl AsRef<Path>, name: &str, create: bool) -> crate::hdc::Result<Self> {
        crate::Hdc::sqlite(path, name, create).map(Self)
    }

    /// See [`Hdc::with_adapter`](crate::Hdc::with_adapter).
    pub fn with_adapter(name: &str, adapter: impl Adapter + Send + 'static) -> Self {
        Self(crate::Hdc::with_adapter(name, adapter))
    }

    waiting! { Hdc, crate::hdc::Error:
        fn create(&self, config: &Config) -> bool;
        fn config(&self) -> Config;
        fn info(&self) -> Info;
        fn put(&self, put: Put) -> Item;
        fn put_many(&self, puts: impl IntoIterator<Item = Put>) -> Vec<String>;
        fn get(&self, id: &str) -> Item;
        fn delete(&self, id: &str) -> bool;
        fn delete_many(&self, ids: impl IntoIterator<Item: Into<String>>) -> Vec<bool>;
        fn recall(&self, cue: impl Into<Key>, options: &Recall) -> Vec<Match>;
        fn recall_many(&self, cues: impl IntoIterator<Item: Into<Key>>, options: &Recall) -> Vec<Vec<Match>>;
        fn record(&self) -> u64;
        fn consolidate(&self) -> Report;
        fn consolidate_with(&self, settings: Consolidation) -> Report;
        fn import(&self, path: impl AsRef<Path>) -> usize;
        fn import_kmf(&self, file: Kmf<impl Read + Seek + Send + 'static>) -> usize;
        fn export(&self, path: impl AsRef<Path>, dialect: Dialect) -> usize;
    }
}
