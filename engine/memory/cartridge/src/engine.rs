//! Merging layers, which keeps every version.

use std::iter::Peekable;

use bytes::Bytes;
use hashlake_base::{Result, Threads};
use hashlake_memory::btree::{self, Cursor, KeyRange};
use hashlake_memory::{Contents, Engine, NoCache, Replay, Sides, Sink, Source, malformed};
use hashlake_protocol::memory::Layer;

use crate::layer::{self, Decompressed, Log, Row, Section, Summary, Transaction};
use crate::{Reader, Time, replay};

/// The kind of a memory of cartridges.
pub const KIND: &str = "cartridge";

/// The engine of a memory of cartridges.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cartridges {
    /// Where it indexes text.
    pub threads: Threads,
}

impl Engine for Cartridges {
    fn merge(
        &self,
        source: &dyn Source,
        run: &[Layer],
        _oldest: bool,
        sink: &mut dyn Sink,
    ) -> Result<Contents> {
        let reader = Reader::open(source, &NoCache, run, Time::default())?.on(self.threads);
        Ok(Contents::new(reader.rewrite(sink)?, 0))
    }

    fn replay(&self, source: &dyn Source, sides: Sides<'_>, sink: &mut dyn Sink) -> Result<Replay> {
        replay::replay(source, sides, self.threads, sink)
    }
}

impl Reader<'_> {
    /// Writes all that this reader sees as one layer, and returns its root.
    pub(crate) fn rewrite(&self, sink: &mut dyn Sink) -> Result<Vec<u8>> {
        let first = self.layers.first().map_or(0, |layer| layer.root.summary.first);
        let last = self.summary().cloned().unwrap_or_default();
        let summary = Summary { first, last: self.txn(), ..last };
        let [records, versions, adjacency, edge_versions, transactions] = [
            Section::Records,
            Section::Versions,
            Section::Adjacency,
            Section::EdgeVersions,
            Section::Transactions,
        ]
        .map(|section| Decompressed(&self.pages, section));
        let entities = self.rows(Log::Entities, &records, &versions);
        let edges = self.rows(Log::Edges, &adjacency, &edge_versions);
        let transactions = self
            .cursor(&transactions)
            .map(|row| row.and_then(|row| Transaction::decode(&row.key, &row.values[0].1)));
        let transactions =
            transactions.filter(|it| !it.as_ref().is_ok_and(|it| it.txn > self.txn()));
        layer::write(sink, self.threads, summary, &self.schema()?, entities, edges, transactions)
    }

    /// Streams one section of every layer.
    pub(crate) fn cursor<'c>(&self, section: &'c Decompressed<'_>) -> Cursor<'c> {
        Cursor::new(section, &self.trees(section.1), KeyRange::default())
    }

    /// Streams the newest version of every key, for a rewound reader.
    pub(crate) fn each_newest(
        &self,
        log: Log,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        let section = Decompressed(&self.pages, log.newest());
        self.cursor(&section).try_for_each(|row| {
            let btree::Row { key, values } = row?;
            let (layer, value) = &values[values.len() - 1];
            visit(&key, &self.layers[*layer].root.upgrade(log, value)?)
        })
    }

    fn rows(
        &self,
        log: Log,
        newest: &Decompressed<'_>,
        older: &Decompressed<'_>,
    ) -> impl Iterator<Item = Result<Row>> {
        let mut older = self.cursor(older).peekable();
        self.cursor(newest).filter_map(move |row| self.row(log, row, &mut older).transpose())
    }

    fn row(
        &self,
        log: Log,
        row: Result<btree::Row>,
        older: &mut Peekable<Cursor<'_>>,
    ) -> Result<Option<Row>> {
        let btree::Row { key, mut values } = row?;
        let belongs = |it: &Result<btree::Row>| {
            !it.as_ref().is_ok_and(|it| layer::without_txn(&it.key) > &key[..])
        };
        while let Some(version) = older.next_if(belongs) {
            let version = version?;
            if layer::without_txn(&version.key) != key {
                return Err(malformed(log.older().name(), "a version has no successor"));
            }
            values.extend(version.values);
        }
        let mut versions = Vec::with_capacity(values.len());
        for (layer, value) in values {
            let (txn, root) = (layer::txn_of(&value)?, &self.layers[layer].root);
            if txn <= self.txn() && root.migrations.is_empty() {
                versions.push((txn, value));
            } else if txn <= self.txn() {
                versions.push((txn, Bytes::from(root.upgrade(log, &value)?.into_owned())));
            }
        }
        versions.sort_by_key(|(txn, _)| *txn);
        let Some((_, newest)) = versions.pop() else { return Ok(None) };
        Ok(Some(Row { key, newest, older: versions.into_iter().map(|(_, it)| it).collect() }))
    }
}
