//! A stack of layers read as one, now or as of a transaction.

use std::fmt::Debug;
use std::sync::Arc;

use hashlake_base::{Error, Result, Threads};
use hashlake_memory::btree::{BTree, KeyRange};
use hashlake_memory::{Cache, Contents, LocalBundles, Source, malformed};
use hashlake_protocol::memory::Layer;
use hashlake_protocol::{Checksum, wire};
use roaring::RoaringBitmap;

use crate::entity::{self, EntityHeader, Record};
use crate::layer::index::{self, Comparison, Key};
use crate::layer::tree::{self, Run};
use crate::layer::{
    self, Log, MIGRATIONS, Migration, OpenLayer, Pages, Root, Section, Summary, Transaction,
};
use crate::{Entity, Time, Version};

/// Answers from a stack of layers.
#[derive(Clone)]
pub struct Reader<'a> {
    pub(crate) pages: Pages<'a>,
    /// Oldest first.
    pub(crate) layers: Vec<OpenLayer>,
    /// The last transaction that counts, where the newest layer also has later ones.
    pub(crate) until: Option<u64>,
    /// The time at which expiry, validity and decay are judged.
    pub(crate) now: Time,
    /// Where text is indexed, when it writes a layer.
    pub(crate) threads: Threads,
}

/// One version of a key, and the layer that has it.
pub(crate) struct FoundVersion<'a> {
    pub key: &'a [u8],
    pub txn: u64,
    value: &'a [u8],
    layer: usize,
}

/// For each layer, the entities whose newest version is there, and those that later layers hide.
pub(crate) struct Visibility {
    pub visible: Vec<RoaringBitmap>,
    pub hidden: Vec<RoaringBitmap>,
}

/// The id, type and time of the entity with some number.
#[derive(Clone, Default)]
pub(crate) struct Name {
    pub id: String,
    pub kind: String,
    pub time: Time,
}

pub(crate) fn no_entity(id: &str) -> Error {
    Error::invalid(format!("there is no entity {id:?}"))
}

impl<'a> Reader<'a> {
    /// Reads the roots of `layers`.
    pub fn open(
        source: &'a dyn Source,
        cache: &'a dyn Cache,
        layers: &[Layer],
        now: Time,
    ) -> Result<Self> {
        Self::open_with(source, cache, layers, now, MIGRATIONS)
    }

    pub(crate) fn open_with(
        source: &'a dyn Source,
        cache: &'a dyn Cache,
        layers: &[Layer],
        now: Time,
        registry: &[Migration],
    ) -> Result<Self> {
        let pages = Pages { source, cache, rewound: None };
        let key = |layer: &Layer| layer.stored.address.checksum();
        let roots = match layers.iter().map(|layer| pages.cache.get_as(key(layer))).collect() {
            Some(roots) => roots,
            None => {
                let decode = |(layer, bytes): (&Layer, bytes::Bytes)| {
                    Ok(pages
                        .cache
                        .insert(key(layer), (Root::decode(&bytes, registry)?, 2 * bytes.len())))
                };
                layers
                    .iter()
                    .zip(source.layer_roots(layers)?)
                    .map(decode)
                    .collect::<Result<Vec<_>>>()?
            }
        };
        let open =
            layers.iter().zip(roots).map(|(layer, root)| OpenLayer { stored: layer.stored, root });
        Ok(Self { layers: open.collect(), pages, until: None, now, threads: Threads::ONE })
    }

    /// Indexes text on these threads, and not on the caller's, when it writes a layer.
    pub fn on(self, threads: Threads) -> Self {
        Self { threads, ..self }
    }

    /// The cartridge as it was just after a transaction, and at that time. As of 0 it is empty.
    pub fn as_of(mut self, txn: u64) -> Result<Self> {
        if txn > 0 {
            let last = self.txn();
            let missing = || format!("there is no transaction {txn}: the last is {last}");
            let found = self.transactions(&[txn])?.pop().flatten();
            self.now = found.ok_or_else(|| Error::invalid(missing()))?.time;
        }
        self.layers.retain(|layer| layer.root.summary.first <= txn);
        self.until = self.summary().is_some_and(|it| txn < it.last).then_some(txn);
        Ok(self)
    }

    /// The last transaction, or 0 if there has been none.
    pub fn txn(&self) -> u64 {
        self.until.or(self.summary().map(|it| it.last)).unwrap_or(0)
    }

    /// The value of a [bookmark](crate::Batch::bookmark).
    pub fn bookmark(&self, name: &str) -> Option<&str> {
        self.summary()?.bookmarks.get(name).map(String::as_str)
    }

    /// The entity with this id, unless it is deleted or its time to live is over.
    pub fn get(&self, id: &str) -> Result<Option<Entity>> {
        Ok(self.get_many(&[id])?.pop().flatten())
    }

    /// The same for many ids, with shared reads.
    pub fn get_many(&self, ids: &[impl AsRef<str>]) -> Result<Vec<Option<Entity>>> {
        let mut entities = vec![None; ids.len()];
        self.visit_live(ids, |at, record| {
            record.entity(ids[at].as_ref()).map(|it| entities[at] = it)
        })?;
        Ok(entities)
    }

    /// Every version of an entity, oldest first.
    pub fn history(&self, id: &str) -> Result<Vec<Version>> {
        let mut versions = Vec::new();
        self.versions(Log::Entities, entity::key(id), |_, value| {
            let record = Record::decode(value)?;
            versions.push(Version { txn: record.txn, entity: record.entity(id)? });
            Ok(())
        })?;
        versions.reverse();
        Ok(versions)
    }

    pub(crate) fn summary(&self) -> Option<&Summary> {
        self.layers.last().map(|layer| &layer.root.summary)
    }

    pub(crate) fn trees(&self, section: Section) -> Vec<BTree> {
        self.layers.iter().map(|layer| layer.tree(section)).collect()
    }

    pub(crate) fn scan(&self, section: Section, ranges: &[KeyRange]) -> Result<Vec<Run>> {
        tree::scan(&self.pages, section, &self.trees(section), ranges)
    }

    /// Visits the record of each of `ids` that exists now.
    pub(crate) fn visit_live(
        &self,
        ids: &[impl AsRef<str>],
        mut visit: impl FnMut(usize, Record<'_>) -> Result<()>,
    ) -> Result<()> {
        let keys = ids.iter().map(|id| entity::key(id.as_ref()));
        self.latest(Log::Entities, keys, |at, _, value| {
            let record = Record::decode(value)?;
            let lives = EntityHeader::of(record.body)?.is_some_and(|it| it.is_live_at(self.now));
            if lives { visit(at, record) } else { Ok(()) }
        })
    }

    /// Visits the newest visible version of each key under each prefix, with the prefix's position.
    pub(crate) fn latest(
        &self,
        log: Log,
        prefixes: impl IntoIterator<Item = Vec<u8>>,
        mut visit: impl FnMut(usize, &[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        let older_from = self.layers.len().saturating_sub(self.until.is_some().into());
        self.gather(log, prefixes, older_from, |at, found| {
            found.chunk_by(|a, b| a.key == b.key).try_for_each(|versions| {
                let FoundVersion { key, value, layer, .. } = versions[0];
                visit(at, key, &self.layers[layer].root.upgrade(log, value)?)
            })
        })
    }

    /// Visits every version under a prefix: by key, and then newest first.
    pub(crate) fn versions(
        &self,
        log: Log,
        prefix: Vec<u8>,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        self.gather(log, [prefix], 0, |_, found| {
            let upgraded = |it: &FoundVersion<'_>| {
                visit(it.key, &self.layers[it.layer].root.upgrade(log, it.value)?)
            };
            found.iter().try_for_each(upgraded)
        })
    }

    /// Older versions are read only in the layers from `older_from` on.
    fn gather(
        &self,
        log: Log,
        prefixes: impl IntoIterator<Item = Vec<u8>>,
        older_from: usize,
        mut visit: impl FnMut(usize, &[FoundVersion<'_>]) -> Result<()>,
    ) -> Result<()> {
        let ranges: Vec<_> = prefixes.into_iter().map(|it| KeyRange::prefix(&it)).collect();
        let newest = self.scan(log.newest(), &ranges)?;
        let trees: Vec<_> =
            self.layers[older_from..].iter().map(|it| it.tree(log.older())).collect();
        let older = tree::scan(&self.pages, log.older(), &trees, &ranges)?;
        let (mut newest, mut older) = (newest.iter().peekable(), older.iter().peekable());
        let mut found = Vec::new();
        for at in 0..ranges.len() {
            found.clear();
            while let Some(run) = newest.next_if(|run| run.range == at) {
                for (key, value) in run.entries() {
                    found.push(FoundVersion {
                        key,
                        txn: layer::txn_of(value)?,
                        value,
                        layer: run.tree,
                    });
                }
            }
            while let Some(run) = older.next_if(|run| run.range == at) {
                for (key, value) in run.entries() {
                    let (key, layer) = (layer::without_txn(key), older_from + run.tree);
                    found.push(FoundVersion { key, txn: layer::txn_of(value)?, value, layer });
                }
            }
            found.retain(|it| self.until.is_none_or(|until| it.txn <= until));
            found.sort_by(|a, b| a.key.cmp(b.key).then(b.txn.cmp(&a.txn)));
            visit(at, &found)?;
        }
        Ok(())
    }

    pub(crate) fn transactions(&self, txns: &[u64]) -> Result<Vec<Option<Transaction>>> {
        let ranges: Vec<_> = txns.iter().map(|txn| KeyRange::prefix(&txn.to_be_bytes())).collect();
        let mut found: Vec<_> = txns.iter().map(|_| None).collect();
        for run in self.scan(Section::Transactions, &ranges)? {
            for (key, value) in run.entries() {
                found[run.range] = Some(Transaction::decode(key, value)?);
            }
        }
        Ok(found)
    }

    /// A cache key for something that depends on what this reader sees, and on `subject`.
    pub(crate) fn key(&self, subject: impl Debug) -> Checksum {
        let mut bytes = format!("{subject:?} {:?}", self.until).into_bytes();
        for OpenLayer { stored, .. } in &self.layers {
            bytes.extend_from_slice(stored.address.digest());
            wire::put_varint(&mut bytes, stored.stamp);
        }
        Checksum::of(&bytes)
    }

    /// A reader whose indexes are as of its transaction. A layer indexes only its newest versions,
    /// so one that was merged across that transaction is written again, in memory.
    pub(crate) fn rewound(&self) -> Result<Self> {
        let (Some(_), Some((last, below))) = (self.until, self.layers.split_last()) else {
            return Ok(self.clone());
        };
        let alone = Self { layers: vec![last.clone()], ..self.clone() };
        let rewound = self.pages.cache.get_or_insert_with(alone.key("rewound"), || {
            let local = LocalBundles::default();
            let (layer, _) = local.layer(|sink| Ok(Contents::new(alone.rewrite(sink)?, 0)))?;
            Ok(((layer.stored, local), layer.bytes as usize))
        })?;
        let (stored, local) = &*rewound;
        let root = Root::decode(&local.roots(&[*stored])?.concat(), &[])?.into();
        let layers = [below, &[OpenLayer { stored: *stored, root }]].concat();
        let pages = Pages { rewound: Some(rewound), ..self.pages.clone() };
        Ok(Self { pages, layers, until: None, ..*self })
    }

    /// Needs a [rewound](Self::rewound) reader, as do `indexed` and `names`.
    pub(crate) fn visibility(&self) -> Result<Arc<Visibility>> {
        self.pages.cache.get_or_insert_with(self.key("members"), || {
            let sets = |section| {
                let pages: Vec<_> = self.layers.iter().map(|layer| layer.page(section)).collect();
                self.pages.load(section, &pages, |bytes| {
                    match RoaringBitmap::deserialize_from(&bytes[..]) {
                        Ok(set) => Ok((set, bytes.len())),
                        Err(why) => Err(malformed("set", why)),
                    }
                })
            };
            let mut visibility = Visibility { visible: Vec::new(), hidden: Vec::new() };
            let mut later = RoaringBitmap::new();
            for (live, touched) in sets(Section::Live)?.iter().zip(sets(Section::Touched)?).rev() {
                visibility.visible.insert(0, &**live - &later);
                visibility.hidden.insert(0, &**live & &later);
                later |= &*touched;
            }
            let size = size_of_sets(&visibility.visible) + size_of_sets(&visibility.hidden);
            Ok((visibility, size))
        })
    }

    /// For each layer, the numbers under a range of an index. Some may be hidden.
    pub(crate) fn indexed(&self, section: Section, range: KeyRange) -> Result<Vec<RoaringBitmap>> {
        let mut numbers = vec![Vec::new(); self.layers.len()];
        for run in self.scan(section, &[range])? {
            run.entries().try_for_each(|(_, set)| index::read_set(set, &mut numbers[run.tree]))?;
        }
        let set = |mut numbers: Vec<u32>| {
            numbers.sort_unstable();
            numbers.dedup();
            RoaringBitmap::from_sorted_iter(numbers).expect("they are sorted")
        };
        Ok(numbers.into_iter().map(set).collect())
    }

    pub(crate) fn names(&self, numbers: impl Iterator<Item = u32>) -> Result<Vec<Name>> {
        let ranges: Vec<_> = numbers.map(|it| KeyRange::prefix(&it.to_be_bytes())).collect();
        let mut names = vec![Name::default(); ranges.len()];
        for run in self.scan(Section::Names, &ranges)? {
            for (_, value) in run.entries() {
                let mut reader = wire::Reader::new(Section::Names.name(), value);
                let (id, kind) = (reader.text()?.to_owned(), reader.text()?.to_owned());
                names[run.range] = Name { id, kind, time: Time::from_micros(reader.signed()?) };
            }
        }
        Ok(names)
    }

    /// The entities that are not deleted, but whose time to live is over.
    pub(crate) fn expired(&self) -> Result<RoaringBitmap> {
        if !self.layers.iter().any(|layer| layer.root.expires.is_some_and(|end| end <= self.now)) {
            return Ok(RoaringBitmap::new());
        }
        let reader = self.rewound()?;
        let due =
            reader.indexed(Section::Indexes, Key::expires(self.now).range(Comparison::AtMost))?;
        let visibility = reader.visibility()?;
        let due = due.into_iter().zip(&visibility.visible).map(|(due, visible)| due & visible);
        Ok(due.fold(RoaringBitmap::new(), |all, due| all | due))
    }
}

/// About how much RAM some sets take.
pub(crate) fn size_of_sets(sets: &[RoaringBitmap]) -> usize {
    sets.iter().map(RoaringBitmap::serialized_size).sum()
}
