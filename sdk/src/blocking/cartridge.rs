//! Cartridges, without `await`.

use std::ops::RangeBounds;
use std::path::Path;

use super::{Store, Transaction, waiting};
use crate::Result;
use crate::cartridge::{
    Answer, Applied, Batch, Central, Edge, EdgeChange, Entity, Extracted, Extractor, Follow, Hit,
    Hop, Plan, Report, Schema, Search, TransactionHit, Version, Visit,
};

impl Store {
    /// See [`Store::cartridge`](crate::Store::cartridge).
    pub fn cartridge(&self, name: &str) -> Cartridge {
        Cartridge(self.0.cartridge(name))
    }
}

impl Transaction {
    /// See [`Transaction::apply_batch`](crate::Transaction::apply_batch).
    pub fn apply_batch(&mut self, memory: &str, batch: Batch) -> Result<()> {
        self.0.apply_batch(memory, batch)
    }
}

/// A blocking [`Cartridge`](crate::Cartridge).
#[derive(Clone, Debug)]
pub struct Cartridge(crate::Cartridge);

impl Cartridge {
    /// See [`Cartridge::as_of`](crate::Cartridge::as_of).
    #[must_use]
    pub fn as_of(&self, txn: u64) -> Self {
        Self(self.0.as_of(txn))
    }

    waiting! { Cartridge:
        fn apply(&self, batch: Batch) -> Applied;
        fn extract(&self, name: &str, extractor: impl Extractor) -> Extracted;
        fn extract_git(&self, repository: &Path) -> Extracted;
        fn txn(&self) -> u64;
        fn bookmark(&self, name: &str) -> Option<String>;
        fn get(&self, id: &str) -> Option<Entity>;
        fn get_many(&self, ids: impl IntoIterator<Item: Into<String>>) -> Vec<Option<Entity>>;
        fn history(&self, id: &str) -> Vec<Version>;
        fn search(&self, search: &Search) -> Vec<Hit>;
        fn entities(&self, search: &Search) -> Vec<Entity>;
        fn search_transactions(&self, search: &Search) -> Vec<TransactionHit>;
        fn walk(&self, id: &str, follow: &Follow) -> Vec<Visit>;
        fn related(&self, id: &str, follow: &Follow, k: usize) -> Vec<Visit>;
        fn path(&self, from: &str, to: &str, follow: &Follow) -> Option<Vec<Hop>>;
        fn edges(&self, id: &str, follow: &Follow) -> Vec<Edge>;
        fn relationships(&self, follow: &Follow, k: usize) -> Vec<Edge>;
        fn evolution(&self, id: &str, txns: impl RangeBounds<u64>) -> Vec<EdgeChange>;
        fn centrality(&self, follow: &Follow, k: usize) -> Vec<Central>;
        fn schema(&self) -> Schema;
        fn plan(&self, question: &str) -> Plan;
        fn run(&self, plan: &Plan, k: usize) -> Answer;
        fn ask(&self, question: &str, k: usize) -> Answer;
        fn validate(&self) -> Report;
    }
}
