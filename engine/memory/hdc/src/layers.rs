//! The adapter for a store: a memory's layers, each of which is a run of batches.

use std::cell::RefCell;
use std::mem::take;
use std::num::NonZeroUsize;
use std::sync::{Arc, Mutex, PoisonError};

use bytes::Bytes;
use hashlake_memory::{Contents, Edit, Engine, Replay, Sides, Sink, Source};
use hashlake_protocol as protocol;
use hashlake_protocol::memory::Layer;
use protocol::pack::{Extent, Lane, Stored};
use protocol::wire::{self, Reader};

use crate::adapter::{Adapter, Assumes, Batch, BatchId, BlockId};
use crate::batch::{Logged, Replica, Writer};
use crate::config::Descriptor;
use crate::error::{Error, Result};
use crate::replay::replay;
use crate::substrate::Substrate;

/// The name of this engine in a manifest.
pub const KIND: &str = "hdc";

const FORMAT: u64 = 1;
const WHAT: &str = "HDC layer";
/// A batch up to this size keeps its values beside its keys, so that one request reads it.
const SMALL_BATCH: usize = 32 << 10;
/// How much a merge copies at a time.
const COPY_BYTES: u64 = 32 << 20;

/// Where each batch of some layers lies.
#[derive(Debug, Default)]
struct Directory {
    layers: Vec<Stored>,
    ids: Arc<[BatchId]>,
    batches: Vec<(Stored, Vec<Extent>)>,
}

/// The directory that a handle last used, so that a warm recall decodes nothing.
#[derive(Debug, Default)]
pub struct LayerCache(Mutex<Arc<Directory>>);

/// One transaction on a memory in a store.
pub struct Layers<'a> {
    source: &'a dyn Source,
    settings: Option<&'a Bytes>,
    layers: &'a [Layer],
    cache: &'a LayerCache,
    writing: RefCell<Writing<'a>>,
}

#[derive(Default)]
struct Writing<'a> {
    sink: Option<&'a mut dyn Sink>,
    /// The entry of each staged batch.
    listing: Vec<u8>,
    edit: Option<Edit>,
}

impl Directory {
    fn read(source: &dyn Source, layers: Vec<Stored>) -> protocol::Result<Self> {
        let (mut ids, mut batches) = (Vec::new(), Vec::new());
        for (stored, root) in layers.iter().zip(source.roots(&layers)?) {
            let mut root = Reader::new(WHAT, &root);
            protocol::Error::check_version(WHAT, root.varint()?, FORMAT)?;
            while !root.is_empty() {
                ids.push(root.array()?);
                let extents = (0..root.count(Extent::MIN_BYTES)?).map(|_| Extent::read(&mut root));
                batches.push((*stored, extents.collect::<protocol::Result<_>>()?));
            }
        }
        Ok(Self { layers, ids: ids.into(), batches })
    }
}

impl<'a> Layers<'a> {
    /// A transaction that reads `memory`, or finds that there is none.
    pub fn new(
        source: &'a dyn Source,
        memory: Option<&'a protocol::memory::Memory>,
        cache: &'a LayerCache,
    ) -> Self {
        let layers = memory.map_or(&[][..], |memory| &memory.layers);
        Self::of(source, memory.map(|memory| &memory.config), layers, cache)
    }

    /// Lets it write a layer to `sink`.
    pub fn writing(self, sink: &'a mut dyn Sink) -> Self {
        self.writing.borrow_mut().sink = Some(sink);
        self
    }

    /// What to commit, if the transaction wrote.
    pub fn into_edit(self) -> Option<Edit> {
        self.writing.into_inner().edit
    }

    fn of(
        source: &'a dyn Source,
        settings: Option<&'a Bytes>,
        layers: &'a [Layer],
        cache: &'a LayerCache,
    ) -> Self {
        Self { source, settings, layers, cache, writing: RefCell::default() }
    }

    fn directory(&self) -> Result<Arc<Directory>> {
        let cache = || self.cache.0.lock().unwrap_or_else(PoisonError::into_inner);
        let layers: Vec<Stored> = self.layers.iter().map(|layer| layer.stored).collect();
        let mut directory = cache().clone();
        if directory.layers != layers {
            directory = Arc::new(Directory::read(self.source, layers)?);
            *cache() = directory.clone();
        }
        Ok(directory)
    }

    /// The layer that the staged batches make.
    fn contents(&self) -> Contents {
        let mut root = Vec::new();
        wire::put_varint(&mut root, FORMAT);
        root.append(&mut self.writing.borrow_mut().listing);
        Contents::new(root, 0)
    }

    fn has_staged(&self) -> bool {
        !self.writing.borrow().listing.is_empty()
    }

    /// Stages every batch as it is, which leaves valid the tables that handles have built of them.
    fn copy(&self) -> Result<()> {
        let directory = self.directory()?;
        let (mut run, mut size) = (Vec::new(), 0);
        for (position, (_, extents)) in directory.batches.iter().enumerate() {
            run.extend((0..extents.len()).map(|block| BlockId { batch: position, block }));
            size += extents.iter().map(|extent| u64::from(extent.len)).sum::<u64>();
            if size >= COPY_BYTES || position + 1 == directory.batches.len() {
                let mut blocks = self.read(&run)?.into_iter();
                for ids in take(&mut run).chunk_by(|a, b| a.batch == b.batch) {
                    let blocks = blocks.by_ref().take(ids.len()).collect();
                    self.stage(Batch { id: directory.ids[ids[0].batch], blocks })?;
                }
                size = 0;
            }
        }
        Ok(())
    }

    fn replica(&self, dimension: usize) -> Result<Replica> {
        let mut replica = Replica::new(dimension);
        replica.catch_up(self, &self.load()?, dimension)?;
        Ok(replica)
    }
}

impl Adapter for Layers<'_> {
    fn settings(&self) -> Result<Option<Bytes>> {
        Ok(self.settings.cloned())
    }

    fn load(&self) -> Result<Arc<[BatchId]>> {
        Ok(self.directory()?.ids.clone())
    }

    fn read(&self, blocks: &[BlockId]) -> Result<Vec<Bytes>> {
        let directory = self.directory()?;
        let locate = |id: &BlockId| {
            let (stored, extents) = directory.batches.get(id.batch)?;
            Some((*stored, *extents.get(id.block)?))
        };
        let wanted: Option<Vec<_>> = blocks.iter().map(locate).collect();
        Ok(self.source.read(&wanted.ok_or_else(|| Error::corrupt("a batch lacks a block"))?)?)
    }

    fn stage(&self, batch: Batch) -> Result<()> {
        let Writing { sink, listing, .. } = &mut *self.writing.borrow_mut();
        let sink = sink.as_mut().ok_or_else(|| Error::invalid("this transaction only reads"))?;
        let small = batch.blocks.iter().map(Bytes::len).sum::<usize>() <= SMALL_BATCH;
        listing.extend_from_slice(&batch.id);
        wire::put_varint(listing, batch.blocks.len() as u64);
        for (position, block) in batch.blocks.iter().enumerate() {
            let near = small || position < Batch::TABLE_BLOCKS;
            sink.put(if near { Lane::Near } else { Lane::Packs(1) }, block)?.write(listing);
        }
        Ok(())
    }

    fn append(&self, settings: Bytes, assumes: Assumes) -> Result<()> {
        let edit = match self.has_staged() {
            true => Edit::append(self.contents()),
            false if self.settings == Some(&settings) => return Ok(()),
            false => Edit::default(),
        };
        let edit = if assumes == Assumes::SameLog { edit.only_if_unchanged() } else { edit };
        self.writing.borrow_mut().edit = Some(edit.config(settings));
        Ok(())
    }

    fn snapshot(&self, settings: Bytes) -> Result<()> {
        let edit = Edit::replace(self.contents()).config(settings);
        self.writing.borrow_mut().edit = Some(edit);
        Ok(())
    }
}

/// Merges the layers and the branches of one memory.
#[derive(Debug)]
pub struct HdcEngine {
    settings: Bytes,
}

impl HdcEngine {
    /// The engine of a memory with these settings.
    pub fn new(settings: Bytes) -> Self {
        Self { settings }
    }
}

impl Engine for HdcEngine {
    fn merge(
        &self,
        source: &dyn Source,
        run: &[Layer],
        oldest: bool,
        sink: &mut dyn Sink,
    ) -> protocol::Result<Contents> {
        let cache = LayerCache::default();
        let layers = Layers::of(source, Some(&self.settings), run, &cache).writing(sink);
        if oldest {
            let substrate = Substrate::new(KIND, NonZeroUsize::MIN);
            substrate.transact(&layers, true, |session| session.snapshot())?;
            return Ok(layers.into_edit().and_then(|edit| edit.contents).unwrap_or_default());
        }
        layers.copy()?;
        Ok(layers.contents())
    }

    fn replay(
        &self,
        source: &dyn Source,
        sides: Sides<'_>,
        sink: &mut dyn Sink,
    ) -> protocol::Result<Replay> {
        let config = Descriptor::decode(&self.settings)?.config;
        let caches: [LayerCache; 2] = Default::default();
        let ours = Layers::of(source, None, sides.ours, &caches[0]).writing(sink);
        let theirs = Layers::of(source, None, sides.theirs, &caches[1]);
        let table = |layers| {
            let cache = LayerCache::default();
            Ok(Layers::of(source, None, layers, &cache).replica(config.dimension)?.table)
        };
        let tables = sides.stacks().into_iter().map(table).collect::<Result<Vec<_>>>()?;
        let mut writer = Writer::new(&ours, &config);
        let values = [&Logged(&ours) as _, &Logged(&theirs) as _];
        let replay = replay(&sides, &tables, values, &config, &mut writer)?;
        writer.flush()?;
        Ok(Replay { contents: ours.has_staged().then(|| ours.contents()), ..replay })
    }

    fn reconcile(&self, _base: Option<&Bytes>, ours: &Bytes, theirs: &Bytes) -> Option<Bytes> {
        let mut ours = Descriptor::decode(ours).ok()?;
        ours.config.admit(&Descriptor::decode(theirs).ok()?.config, "the other branch").ok()?;
        ours.encode().ok()
    }
}

impl From<protocol::Error> for Error {
    fn from(error: protocol::Error) -> Self {
        Self::storage(error)
    }
}

impl From<Error> for protocol::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Storage(cause) => match cause.downcast() {
                Ok(error) => *error,
                Err(cause) => Self::Invalid(cause.to_string()),
            },
            Error::CorruptSnapshot(why) => Self::malformed(WHAT, why),
            other => Self::Invalid(other.to_string()),
        }
    }
}
