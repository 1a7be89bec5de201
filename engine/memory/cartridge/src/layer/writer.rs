//! Writes a layer from sorted rows. Records stream through, and the indexes are built in memory.

use std::cell::RefCell;
use std::collections::BTreeMap;

use hashlake_base::{Error, Result, Threads};
use hashlake_memory::Sink;
use hashlake_memory::btree::BTreeWriter;
use hashlake_protocol::pack::{Extent, Lane};
use hashlake_protocol::text::{self, Statistics};
use hashlake_protocol::wire::{self, put_bytes, put_signed};
use hashlake_protocol::{Checksum, cbor};
use roaring::RoaringBitmap;

use super::index::{self, DECAYING, Key};
use super::terms::Terms;
use super::{Log, Root, Row, Section, Summary, Transaction, txn_of};
use crate::edge::Link;
use crate::entity::{self, EntityHeader, Record};
use crate::{Entity, Schema};

/// A page this small lies in the root object, which every reader fetches whole.
const INLINE_BYTES: usize = 8 << 10;
/// So does all of a text index whose builder took no more than this.
const INLINE_TEXT_BYTES: usize = 64 << 10;

/// Writes a layer, and returns its root.
pub(crate) fn write(
    sink: &mut dyn Sink,
    threads: Threads,
    summary: Summary,
    schema: &Schema,
    entities: impl Iterator<Item = Result<Row>>,
    edges: impl Iterator<Item = Result<Row>>,
    transactions: impl Iterator<Item = Result<Transaction>>,
) -> Result<Vec<u8>> {
    let root = Root { summary, ..Root::default() };
    let mut writer = Writer { sink: RefCell::new(sink), root, sections: BTreeMap::new() };
    writer.entities(entities, Terms::new(threads))?;
    writer.edges(edges)?;
    writer.transactions(transactions)?;
    writer.page(Section::Schema, &cbor::encode(schema))?;
    Ok(Root { extents: writer.sections.into_values().collect(), ..writer.root }.encode())
}

struct Writer<'a> {
    sink: RefCell<&'a mut dyn Sink>,
    root: Root,
    sections: BTreeMap<Section, Extent>,
}

/// Compresses pages. Two trees can be written at once, each in packs of its own.
struct Compressor<'a, 's>(&'a RefCell<&'s mut dyn Sink>, u8);

impl Sink for Compressor<'_, '_> {
    fn put(&mut self, lane: Lane, bytes: &[u8]) -> Result<Extent> {
        let lane = if lane == Lane::Root { lane } else { Lane::Packs(self.1) };
        self.0.borrow_mut().put(lane, &wire::compress(bytes))
    }
}

impl Writer<'_> {
    fn entities(
        &mut self,
        rows: impl Iterator<Item = Result<Row>>,
        mut terms: Terms,
    ) -> Result<()> {
        let mut indexes = index::Builder::default();
        let (mut names, mut touched, mut expiries) = (Vec::new(), Vec::new(), None);
        self.log(Log::Entities, rows, |row| {
            for version in row.older.iter().chain([&row.newest]) {
                let expires =
                    EntityHeader::of(Record::decode(version)?.body)?.and_then(|it| it.expires);
                expiries = [expiries, expires].into_iter().flatten().min();
            }
            let record = Record::decode(&row.newest)?;
            touched.push(record.number);
            if let Some(entity) = record.entity(entity::id_of(&row.key)?)? {
                keys(&entity).for_each(|key| indexes.add(key, record.number));
                names.push((record.number, name(&entity)));
                if !entity.text.is_empty() {
                    terms.add(record.number, entity.text);
                }
            }
            Ok(())
        })?;
        names.sort_unstable_by_key(|(number, _)| *number);
        touched.sort_unstable();
        self.root.expires = expiries;
        self.root.counts[0][0] = names.len() as u64;
        self.set(Section::Touched, touched.into_iter().collect())?;
        self.set(Section::Live, names.iter().map(|(number, _)| *number).collect())?;
        let names = names.into_iter().map(|(number, name)| (number.to_be_bytes(), name));
        self.tree(Section::Names, names)?;
        self.tree(Section::Indexes, indexes.entries())?;
        let Statistics { documents, words } = self.text(Section::Terms, terms.finish())?;
        self.root.counts[1] = [documents, words];
        Ok(())
    }

    fn edges(&mut self, rows: impl Iterator<Item = Result<Row>>) -> Result<()> {
        let (mut indexes, mut nodes) = (index::Builder::default(), RoaringBitmap::new());
        let (mut count, mut timed) = (0, false);
        self.log(Log::Edges, rows, |row| {
            let link = Link::decode(&row.key, &row.newest)?;
            let Some(header) = link.header()? else { return Ok(()) };
            nodes.insert(link.far_number);
            // The copy under the target is the one that has the source's number.
            if !link.outgoing {
                indexes.add(Key::kind(link.kind), link.far_number);
                indexes.add(Key::weight(header.weight), link.far_number);
                header.half_life.into_iter().for_each(|_| indexes.add(DECAYING, link.far_number));
                (count, timed) = (count + 1, timed || header.depends_on_the_clock());
            }
            Ok(())
        })?;
        (self.root.counts[2], self.root.timed) = ([nodes.len(), count], timed);
        self.tree(Section::EdgeIndexes, indexes.entries())
    }

    fn transactions(&mut self, all: impl Iterator<Item = Result<Transaction>>) -> Result<()> {
        let (all, mut terms) = (all.collect::<Result<Vec<_>>>()?, text::Builder::new());
        for transaction in &all {
            let full = |_| Error::invalid("a cartridge takes fewer than 2^32 batches");
            terms.add(transaction.txn.try_into().map_err(full)?, &transaction.message);
        }
        self.tree(Section::Transactions, all.iter().map(|it| (it.txn.to_be_bytes(), it.value())))?;
        self.text(Section::Messages, terms).map(drop)
    }

    fn log(
        &mut self,
        log: Log,
        rows: impl Iterator<Item = Result<Row>>,
        mut index: impl FnMut(&Row) -> Result<()>,
    ) -> Result<()> {
        let (mut first, mut second) = (Compressor(&self.sink, 0), Compressor(&self.sink, 1));
        let (mut newest, mut older) = (BTreeWriter::new(&mut first), BTreeWriter::new(&mut second));
        for row in rows {
            let row = row?;
            newest.push(&row.key, &row.newest)?;
            for version in &row.older {
                older.push(&[&row.key[..], &txn_of(version)?.to_be_bytes()].concat(), version)?;
            }
            index(&row)?;
        }
        self.sections.extend([(log.newest(), newest.finish()?), (log.older(), older.finish()?)]);
        Ok(())
    }

    fn tree(
        &mut self,
        section: Section,
        mut entries: impl Iterator<Item = (impl AsRef<[u8]>, Vec<u8>)>,
    ) -> Result<()> {
        let mut compressor = Compressor(&self.sink, 0);
        let mut tree = BTreeWriter::new(&mut compressor);
        entries.try_for_each(|(key, value)| tree.push(key.as_ref(), &value))?;
        self.sections.insert(section, tree.finish()?);
        Ok(())
    }

    fn text(&mut self, section: Section, builder: text::Builder) -> Result<Statistics> {
        let lane = if builder.memory() <= INLINE_TEXT_BYTES { Lane::Root } else { Lane::Packs(0) };
        let mut failure = None;
        let root = builder.finish(|page| {
            Compressor(&self.sink, 0).put(lane, page).unwrap_or_else(|error| {
                failure.get_or_insert(error);
                Extent { pack: 0, offset: 0, len: 0, checksum: Checksum([0; 16]) }
            })
        });
        failure.map_or(Ok(()), Err)?;
        self.page(section, &root)?;
        Ok(Statistics::of(&text::Root::decode(&root)?))
    }

    fn set(&mut self, section: Section, mut set: RoaringBitmap) -> Result<()> {
        let mut bytes = Vec::new();
        set.optimize();
        set.serialize_into(&mut bytes).expect("a vector takes any bytes");
        self.page(section, &bytes)
    }

    fn page(&mut self, section: Section, bytes: &[u8]) -> Result<()> {
        let lane = if bytes.len() <= INLINE_BYTES { Lane::Root } else { Lane::Packs(0) };
        self.sections.insert(section, Compressor(&self.sink, 0).put(lane, bytes)?);
        Ok(())
    }
}

/// An entity's keys in the type, temporal and attribute indexes. An array has one for each item.
fn keys(entity: &Entity) -> impl Iterator<Item = Key> {
    let attributes = entity.attributes.iter().flat_map(|it| {
        let values = it.value.as_array().map_or(std::slice::from_ref(&it.value), Vec::as_slice);
        values.iter().filter_map(|value| Key::attribute(&it.name, value))
    });
    let own = [Key::kind(&entity.kind), Key::time(entity.time), Key::txn(entity.modified)];
    own.into_iter().chain(entity.expires.map(Key::expires)).chain(attributes)
}

/// An entity's entry in the names section: what a search hit shows of it.
fn name(entity: &Entity) -> Vec<u8> {
    let mut out = Vec::with_capacity(12 + entity.id.len() + entity.kind.len());
    put_bytes(&mut out, entity.id.as_bytes());
    put_bytes(&mut out, entity.kind.as_bytes());
    put_signed(&mut out, entity.time.micros());
    out
}
