//! A transaction being built. It reads all that it touches in a few round trips, and changes it in RAM.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use foldhash::fast::RandomState;
use hashlake_base::{Error, Result};
use hashlake_memory::{Contents, Sink};

use crate::edge::{self, Link};
use crate::entity::{self, EntityHeader, Record};
use crate::layer::{self, Log, Row, Summary, Transaction};
use crate::reader::no_entity;
use crate::{Applied, Entity, MAX_RECORD_BYTES, Reader, Schema, Time};

/// Entities are looked up this many at a time, which bounds the pages in RAM.
const LOOKUPS: usize = 1 << 16;

/// Gives each distinct string a small number.
#[derive(Clone, Debug, Default)]
pub(crate) struct Interner {
    numbers: HashMap<Arc<str>, u32, RandomState>,
    names: Vec<Arc<str>>,
}

impl Interner {
    pub fn intern(&mut self, name: &str) -> u32 {
        if let Some(&number) = self.numbers.get(name) {
            return number;
        }
        let (name, number) = (Arc::<str>::from(name), self.names.len() as u32);
        self.numbers.insert(name.clone(), number);
        self.names.push(name);
        number
    }

    fn name(&self, number: u32) -> &str {
        &self.names[number as usize]
    }

    /// The numbers in the order of their names, and each number's place in that order. `order` is
    /// that of the names interned first, which makes sorting them again quick.
    fn sorted(&self, mut order: Vec<u32>) -> (Vec<u32>, Vec<u32>) {
        order.extend(order.len() as u32..self.names.len() as u32);
        order.sort_by_key(|&number| self.name(number));
        let mut places = vec![0; order.len()];
        order.iter().zip(0..).for_each(|(&number, place)| places[number as usize] = place);
        (order, places)
    }
}

/// An edge, by interned names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct EdgeKey {
    pub source: u32,
    pub kind: u32,
    pub target: u32,
}

/// The stored edges that a transaction may end.
#[derive(Default)]
pub(crate) struct EdgesToLoad {
    pub edges: Vec<EdgeKey>,
    pub all_edges_of: Vec<u32>,
}

#[derive(Clone, Default)]
struct Slot {
    number: Option<u32>,
    version: u64,
    created: u64,
    /// Empty while there is no such entity.
    body: Vec<u8>,
    stored: bool,
    changed: bool,
}

#[derive(Default)]
struct EdgeSlot {
    /// Empty while there is no such edge.
    body: Vec<u8>,
    stored: bool,
    changed: bool,
}

pub(crate) struct Draft<'a> {
    reader: &'a Reader<'a>,
    txn: u64,
    ids: Interner,
    /// The ids that the transaction names, sorted.
    order: Vec<u32>,
    kinds: Interner,
    /// One for each of `ids`.
    slots: Vec<Slot>,
    edges: HashMap<EdgeKey, EdgeSlot, RandomState>,
    /// All the edges of each entity that the transaction may delete or replace.
    watched: HashMap<u32, Vec<EdgeKey>, RandomState>,
    numbers: u32,
    pub bookmarks: BTreeMap<String, String>,
}

impl<'a> Draft<'a> {
    pub fn load(
        reader: &'a Reader<'a>,
        txn: u64,
        ids: Interner,
        kinds: Interner,
        mut to_load: EdgesToLoad,
    ) -> Result<Self> {
        let mut slots = vec![Slot::default(); ids.names.len()];
        let (order, _) = ids.sorted(Vec::new());
        for chunk in order.chunks(LOOKUPS) {
            let keys = chunk.iter().map(|&id| entity::key(ids.name(id)));
            reader.latest(Log::Entities, keys, |at, _, value| {
                let Record { number, version, created, body, .. } = Record::decode(value)?;
                let (number, stored) = (Some(number), !body.is_empty());
                slots[chunk[at] as usize] =
                    Slot { number, version, created, body: body.to_vec(), stored, changed: false };
                // An entity that takes the id of an expired one must not inherit its edges.
                if EntityHeader::of(body)?.is_some_and(|it| it.expires.is_some()) {
                    to_load.all_edges_of.push(chunk[at]);
                }
                Ok(())
            })?;
        }
        let last = reader.summary();
        let mut draft = Self {
            reader,
            txn,
            ids,
            order,
            kinds,
            slots,
            edges: HashMap::default(),
            watched: to_load.all_edges_of.into_iter().map(|id| (id, Vec::new())).collect(),
            numbers: last.map_or(0, |it| it.numbers),
            bookmarks: last.map(|it| it.bookmarks.clone()).unwrap_or_default(),
        };
        draft.load_edges(&to_load.edges)?;
        Ok(draft)
    }

    fn load_edges(&mut self, edges: &[EdgeKey]) -> Result<()> {
        let one = |it: &EdgeKey| {
            edge::prefix(self.id(it.source), true, &[self.kind(it.kind), self.id(it.target)])
        };
        let all = self.watched.keys().map(|&id| entity::key(self.id(id)));
        let prefixes: Vec<_> = edges.iter().map(one).chain(all).collect();
        let reader = self.reader;
        reader.latest(Log::Edges, prefixes, |_, key, value| {
            let link = Link::decode(key, value)?;
            if !link.body.is_empty() {
                let (near, far) = (self.ids.intern(link.near), self.ids.intern(link.far));
                self.slots.resize(self.ids.names.len(), Slot::default());
                self.slots[far as usize].number = Some(link.far_number);
                let (source, target) = if link.outgoing { (near, far) } else { (far, near) };
                let key = EdgeKey { source, kind: self.kinds.intern(link.kind), target };
                self.watch(key);
                let body = link.body.to_vec();
                self.edges.insert(key, EdgeSlot { body, stored: true, changed: false });
            }
            Ok(())
        })
    }

    pub fn now(&self) -> Time {
        self.reader.now
    }

    pub fn id(&self, id: u32) -> &str {
        self.ids.name(id)
    }

    pub fn kind(&self, kind: u32) -> &str {
        self.kinds.name(kind)
    }

    pub fn describe(&self, edge: EdgeKey) -> String {
        let (source, target) = (self.id(edge.source), self.id(edge.target));
        format!("relationship {:?} from {source:?} to {target:?}", self.kind(edge.kind))
    }

    /// An entity that this transaction wrote exists, even if its time to live is already over.
    pub fn exists(&self, id: u32) -> Result<bool> {
        let slot = &self.slots[id as usize];
        Ok(EntityHeader::of(&slot.body)?
            .is_some_and(|it| slot.changed || it.is_live_at(self.now())))
    }

    pub fn entity(&self, id: u32) -> Result<Option<Entity>> {
        let record = Record { body: &self.slots[id as usize].body, ..Record::default() };
        if self.exists(id)? { record.entity(self.id(id)) } else { Ok(None) }
    }

    pub fn put(&mut self, id: u32, body: Vec<u8>) -> Result<()> {
        if !self.exists(id)? {
            self.unlink_all(id, |_| true);
            self.slots[id as usize].created = self.txn;
        }
        self.overwrite(id, body)
    }

    /// Unlike [`put`](Self::put), it lets an expired entity keep its edges.
    pub fn overwrite(&mut self, id: u32, body: Vec<u8>) -> Result<()> {
        check_size(&body)?;
        let slot = &mut self.slots[id as usize];
        if slot.number.is_none() {
            let full =
                || Error::invalid("the cartridge has run out of ids: it takes fewer than 2^32");
            let next = self.numbers.checked_add(1).ok_or_else(full)?;
            slot.number = Some(std::mem::replace(&mut self.numbers, next));
        }
        (slot.body, slot.changed) = (body, true);
        Ok(())
    }

    /// Says whether there was such an entity, expired or not.
    pub fn delete(&mut self, id: u32) -> bool {
        self.unlink_all(id, |_| true);
        let slot = &mut self.slots[id as usize];
        let found = !std::mem::take(&mut slot.body).is_empty();
        slot.changed |= found;
        found
    }

    pub fn link(&mut self, edge: EdgeKey, body: Vec<u8>) -> Result<()> {
        check_size(&body)?;
        for end in [edge.source, edge.target] {
            if !self.exists(end)? {
                return Err(no_entity(self.id(end)));
            }
        }
        self.watch(edge);
        let slot = self.edges.entry(edge).or_default();
        (slot.body, slot.changed) = (body, true);
        Ok(())
    }

    /// Says whether there was such an edge.
    pub fn unlink(&mut self, edge: EdgeKey) -> bool {
        let slot = self.edges.get_mut(&edge).filter(|slot| !slot.body.is_empty());
        slot.map(|slot| (slot.body, slot.changed) = (Vec::new(), true)).is_some()
    }

    pub fn unlink_all(&mut self, id: u32, chosen: impl Fn(&EdgeKey) -> bool) {
        let Some(edges) = self.watched.get_mut(&id) else { return };
        let ended: Vec<_> = edges.extract_if(.., |edge| chosen(edge)).collect();
        ended.into_iter().for_each(|edge| _ = self.unlink(edge));
    }

    fn watch(&mut self, edge: EdgeKey) {
        for end in [edge.source, edge.target] {
            self.watched.get_mut(&end).into_iter().for_each(|edges| edges.push(edge));
        }
    }

    /// Writes the layer, unless nothing has changed.
    pub fn write(self, message: &str, sink: &mut dyn Sink) -> Result<(Option<Contents>, Applied)> {
        let (order, places) = self.ids.sorted(self.order.clone());
        let (_, kind_places) = self.kinds.sorted(Vec::new());
        let slot = |id: u32| &self.slots[id as usize];
        let counts =
            |changed: bool, stored: bool, body: &[u8]| changed && (stored || !body.is_empty());
        let written = |&id: &u32| counts(slot(id).changed, slot(id).stored, &slot(id).body);
        let entities: Vec<u32> = order.into_iter().filter(written).collect();

        // Sorting by the names' ranks gives key order without building the keys.
        let mut links = Vec::new();
        for (key, edge) in
            self.edges.iter().filter(|(_, it)| counts(it.changed, it.stored, &it.body))
        {
            let [source, target] = [key.source, key.target].map(|id| places[id as usize]);
            let kind = kind_places[key.kind as usize];
            links.push(((source, true, kind, target), key, edge));
            links.push(((target, false, kind, source), key, edge));
        }
        links.sort_unstable_by_key(|(place, ..)| *place);

        let (txn, time) = (self.txn, self.now());
        let applied = Applied {
            txn,
            operations: 0,
            entities: entities.len(),
            relationships: links.len() / 2,
        };
        let moved = self
            .reader
            .summary()
            .map_or(!self.bookmarks.is_empty(), |last| last.bookmarks != self.bookmarks);
        if entities.is_empty() && links.is_empty() && !moved {
            return Ok((None, Applied { txn: self.reader.txn(), ..applied }));
        }

        let entity_rows = entities.iter().map(|&id| {
            let Slot { number, version, created, ref body, .. } = *slot(id);
            let number = number.unwrap_or_default();
            let record = Record { txn, number, version: version + 1, created, body };
            Ok(Row::single(entity::key(self.id(id)), record.encode()))
        });
        let edge_rows = links.iter().map(|&((_, outgoing, ..), key, edge)| {
            let (near, far) =
                if outgoing { (key.source, key.target) } else { (key.target, key.source) };
            let link = Link {
                near: self.id(near),
                outgoing,
                kind: self.kind(key.kind),
                far: self.id(far),
                txn,
                far_number: slot(far).number.unwrap_or_default(),
                body: &edge.body,
            };
            Ok(Row::single(link.key(), link.value()))
        });
        let summary = Summary {
            first: txn,
            last: txn,
            time,
            numbers: self.numbers,
            bookmarks: self.bookmarks.clone(),
        };
        let transaction = [Ok(Transaction { txn, time, message: message.to_owned() })].into_iter();
        let root = layer::write(
            sink,
            self.reader.threads,
            summary,
            &self.schema()?,
            entity_rows,
            edge_rows,
            transaction,
        )?;
        Ok((Some(Contents::new(root, 1)), applied))
    }

    fn schema(&self) -> Result<Schema> {
        let kind = |slot| Ok(EntityHeader::of(slot)?.map(|header| header.kind));
        let kinds: Vec<_> =
            self.slots.iter().map(|slot| kind(&slot.body)).collect::<Result<_>>()?;
        let link = |key: &EdgeKey| {
            Some([kinds[key.source as usize]?, self.kind(key.kind), kinds[key.target as usize]?])
        };
        let edges = self.edges.iter().filter(|(_, edge)| edge.changed && !edge.body.is_empty());
        let links: HashSet<_, RandomState> = edges.filter_map(|(key, _)| link(key)).collect();
        let types: HashSet<_, RandomState> = kinds.iter().flatten().copied().collect();
        Ok(Schema {
            types: types.into_iter().map(str::to_owned).collect(),
            links: links.into_iter().map(|link| link.map(str::to_owned)).collect(),
        })
    }
}

fn check_size(body: &[u8]) -> Result<()> {
    if body.len() <= MAX_RECORD_BYTES {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "its text and attributes come to {} bytes, and the most is {MAX_RECORD_BYTES}",
        body.len()
    )))
}
