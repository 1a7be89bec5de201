//! Merging layers, which keeps every version, and merging branches, which replays differences.

use std::collections::BTreeSet;
use std::iter::Peekable;

use bytes::Bytes;
use hashlake_protocol::memory::table::{self, Cursor, KeyRange};
use hashlake_protocol::memory::{Contents, Engine, Layer, Replay, Sides, Sink, Source};
use hashlake_protocol::{Error, Result};

use crate::draft::{Draft, EdgeKey, Names, Needs};
use crate::edge::Link;
use crate::entity::{self, Record};
use crate::layer::{self, Log, Row, Section, Summary, Transaction, Unpacking};
use crate::{Attribute, NoCache, Reader, Time};

/// The kind of a memory of cartridges.
pub const KIND: &str = "cartridge";

/// The engine of a memory of cartridges.
#[derive(Clone, Copy, Debug)]
pub struct Cartridges;

impl Engine for Cartridges {
    fn merge(
        &self,
        source: &dyn Source,
        run: &[Layer],
        _oldest: bool,
        sink: &mut dyn Sink,
    ) -> Result<Contents> {
        Ok(Contents::new(Reader::open(source, &NoCache, run, Time::default())?.rewrite(sink)?, 0))
    }

    /// Their changes become one transaction. What both sides changed, and differently, keeps ours.
    fn replay(&self, source: &dyn Source, sides: Sides<'_>, sink: &mut dyn Sink) -> Result<Replay> {
        let open = |layers: &[Layer]| Reader::open(source, &NoCache, layers, Time::default());
        let (base, mut ours, theirs) = (open(sides.base)?, open(sides.ours)?, open(sides.theirs)?);
        let times = [&ours, &theirs].map(|side| side.summary().map(|it| it.time));
        ours.now = times.into_iter().flatten().max().unwrap_or_default();
        // A revert takes layers away, so those that only the base has may hold differences too.
        let apart = |these: &[Layer], those: &[Layer]| -> Vec<Layer> {
            these.iter().filter(|layer| !those.contains(layer)).cloned().collect()
        };
        let differing = [apart(sides.theirs, sides.base), apart(sides.base, sides.theirs)].concat();
        let merge = ThreeWay { differing: open(&differing)?, sides: [&base, &ours, &theirs] };
        merge.write(sink)
    }
}

impl Reader<'_> {
    /// Writes all that this reader sees as one layer, and returns its root.
    pub(crate) fn rewrite(&self, sink: &mut dyn Sink) -> Result<Vec<u8>> {
        let first = self.parts.first().map_or(0, |part| part.root.summary.first);
        let last = self.summary().cloned().unwrap_or_default();
        let summary = Summary { first, last: self.txn(), ..last };
        let [records, versions, adjacency, edge_versions, transactions] = [
            Section::Records,
            Section::Versions,
            Section::Adjacency,
            Section::EdgeVersions,
            Section::Transactions,
        ]
        .map(|section| Unpacking(&self.pages, section));
        let entities = self.rows(Log::Entities, &records, &versions);
        let edges = self.rows(Log::Edges, &adjacency, &edge_versions);
        let transactions = self
            .cursor(&transactions)
            .map(|row| row.and_then(|row| Transaction::decode(&row.key, &row.values[0].1)));
        let transactions =
            transactions.filter(|it| !it.as_ref().is_ok_and(|it| it.txn > self.txn()));
        layer::write(sink, summary, &self.schema()?, entities, edges, transactions)
    }

    /// Streams one section of every layer.
    pub(crate) fn cursor<'c>(&self, section: &'c Unpacking<'_>) -> Cursor<'c> {
        Cursor::new(section, &self.tables(section.1), KeyRange::default())
    }

    /// Streams the newest version of every key, for a settled reader.
    pub(crate) fn each_newest(
        &self,
        log: Log,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        let section = Unpacking(&self.pages, log.newest());
        self.cursor(&section).try_for_each(|row| {
            let table::Row { key, values } = row?;
            let (part, value) = &values[values.len() - 1];
            visit(&key, &self.parts[*part].root.upgrade(log, value)?)
        })
    }

    fn rows(
        &self,
        log: Log,
        newest: &Unpacking<'_>,
        older: &Unpacking<'_>,
    ) -> impl Iterator<Item = Result<Row>> {
        let mut older = self.cursor(older).peekable();
        self.cursor(newest).filter_map(move |row| self.row(log, row, &mut older).transpose())
    }

    fn row(
        &self,
        log: Log,
        row: Result<table::Row>,
        older: &mut Peekable<Cursor<'_>>,
    ) -> Result<Option<Row>> {
        let table::Row { key, mut values } = row?;
        let belongs = |it: &Result<table::Row>| {
            !it.as_ref().is_ok_and(|it| layer::without_txn(&it.key) > &key[..])
        };
        while let Some(version) = older.next_if(belongs) {
            let version = version?;
            if layer::without_txn(&version.key) != key {
                return Err(Error::malformed(log.older().name(), "a version has no successor"));
            }
            values.extend(version.values);
        }
        let mut versions = Vec::with_capacity(values.len());
        for (part, value) in values {
            let (txn, root) = (layer::txn_of(&value)?, &self.parts[part].root);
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

/// A key that their side changed: its body there, and whether ours stands in the way.
struct Change {
    key: Vec<u8>,
    body: Vec<u8>,
    clashes: bool,
}

struct ThreeWay<'a> {
    differing: Reader<'a>,
    /// The base, ours and theirs.
    sides: [&'a Reader<'a>; 3],
}

impl ThreeWay<'_> {
    fn write(&self, sink: &mut dyn Sink) -> Result<Replay> {
        let [base, ours, theirs] = self.sides;
        let (entities, edges) = (self.changes(Log::Entities)?, self.changes(Log::Edges)?);
        let (mut ids, mut kinds, mut needs) =
            (Names::default(), Names::default(), Needs::default());
        let mut entity_ids = Vec::new();
        for change in &entities {
            let id = ids.intern(entity::id_of(&change.key)?);
            needs.all_edges_of.extend(change.body.is_empty().then_some(id));
            entity_ids.push(id);
        }
        for change in &edges {
            let Link { near, kind, far, .. } = Link::decode(&change.key, &[0, 0])?;
            let (source, target) = (ids.intern(near), ids.intern(far));
            needs.edges.push(EdgeKey { source, kind: kinds.intern(kind), target });
        }

        let (edge_keys, mut skipped) = (needs.edges.clone(), Vec::new());
        let mut draft = Draft::load(ours, ours.txn().max(theirs.txn()) + 1, ids, kinds, needs)?;
        // An entity that outlives their deletion of it keeps the edges that the deletion ended.
        let mut kept = BTreeSet::new();
        for (id, change) in entity_ids.into_iter().zip(entities) {
            if change.clashes {
                skipped.push(format!("both branches changed the entity {:?}", draft.id(id)));
                kept.extend(change.body.is_empty().then_some(id));
            } else if change.body.is_empty() {
                draft.delete(id);
            } else {
                draft.put(id, change.body)?;
            }
        }
        for (edge, change) in edge_keys.into_iter().zip(edges) {
            if change.clashes {
                skipped.push(format!("both branches changed the {}", draft.describe(edge)));
            } else if change.body.is_empty() {
                if !kept.contains(&edge.source) && !kept.contains(&edge.target) {
                    draft.unlink(edge);
                }
            } else if let Err(why) = draft.link(edge, change.body) {
                skipped.push(format!("the {} is left out: {why}", draft.describe(edge)));
            }
        }
        for (name, place) in theirs.summary().iter().flat_map(|it| &it.bookmarks) {
            if ours.bookmark(name) == base.bookmark(name) {
                draft.bookmarks.insert(name.clone(), place.clone());
            }
        }
        Ok(Replay { contents: draft.write("merge", sink)?.0, skipped })
    }

    fn changes(&self, log: Log) -> Result<Vec<Change>> {
        let mut keys = Vec::new();
        self.differing.each_newest(log, |key, value| {
            if log == Log::Entities || Link::decode(key, value)?.outgoing {
                keys.push(key.to_vec());
            }
            Ok(())
        })?;
        let mut bodies = vec![[const { Vec::new() }; 3]; keys.len()];
        for (side, reader) in self.sides.iter().enumerate() {
            reader.latest(log, keys.iter().cloned(), |at, key, value| {
                bodies[at][side] = match log {
                    Log::Entities => Record::decode(value)?.body.to_vec(),
                    Log::Edges => Link::decode(key, value)?.body.to_vec(),
                };
                Ok(())
            })?;
        }
        let mut changes = Vec::new();
        for (key, [base, ours, theirs]) in keys.into_iter().zip(bodies) {
            let clashes = ours != base;
            if theirs != base && !(clashes && say_the_same(log, &key, [&ours, &theirs])?) {
                changes.push(Change { key, body: theirs, clashes });
            }
        }
        Ok(changes)
    }
}

/// Whether two bodies differ only in when they were written, and by whom.
fn say_the_same(log: Log, key: &[u8], bodies: [&[u8]; 2]) -> Result<bool> {
    let values =
        |all: Vec<Attribute>| Vec::from_iter(all.into_iter().map(|it| (it.name, it.value)));
    Ok(match log {
        Log::Entities => {
            let [ours, theirs] = bodies.map(|body| {
                let entity = Record { body, ..Record::default() }.entity("");
                entity.map(|it| it.map(|it| (it.kind, it.text, it.expires, values(it.attributes))))
            });
            ours? == theirs?
        }
        Log::Edges => {
            let link = Link::decode(key, &[0, 0])?;
            let [ours, theirs] = bodies.map(|body| {
                let gist = |it: crate::Edge| {
                    (it.weight, it.valid_from, it.valid_to, it.half_life, values(it.attributes))
                };
                Link { body, ..link }.edge().map(|edge| edge.map(gist))
            });
            ours? == theirs?
        }
    })
}
