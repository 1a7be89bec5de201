//! The adapter for a store: a memory's layers, each of which is a run of batches.

use std::cell::{OnceCell, RefCell};
use std::mem::take;
use std::sync::Arc;

use bytes::Bytes;
use hashlake_base::Threads;
use hashlake_memory::{
    Cache, Contents, Edit, Engine, NoCache, Replay, Sides, Sink, Source, check_version,
};
use hashlake_protocol::Checksum;
use hashlake_protocol::memory::{Layer, Memory, write_reference};
use hashlake_protocol::pack::{Extent, Lane, Stored};
use hashlake_protocol::wire::{self, Reader};

use crate::adapter::{Adapter, Assumes, Batch, BatchId, BlockId};
use crate::batch::{LoadedIndex, LogValues, Writer};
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
struct Directory {
    ids: Arc<[BatchId]>,
    batches: Vec<(Stored, Vec<Extent>)>,
}

/// One transaction on a memory in a store.
pub struct LayerAdapter<'a> {
    source: &'a dyn Source,
    settings: Option<&'a Bytes>,
    layers: &'a [Layer],
    cache: &'a dyn Cache,
    directory: OnceCell<Arc<Directory>>,
    writing: RefCell<Writing<'a>>,
}

#[derive(Default)]
struct Writing<'a> {
    sink: Option<&'a mut dyn Sink>,
    /// The root's entry for each staged batch: its id, and the extents of its blocks.
    root_entries: Vec<u8>,
    edit: Option<Edit>,
}

impl Directory {
    /// Also returns its size in RAM.
    fn read(source: &dyn Source, layers: &[Layer]) -> hashlake_base::Result<(Self, usize)> {
        let (mut ids, mut batches) = (Vec::new(), Vec::new());
        for (layer, root) in layers.iter().zip(source.layer_roots(layers)?) {
            let mut root = Reader::new(WHAT, &root);
            check_version(WHAT, root.varint()?, FORMAT)?;
            while !root.is_empty() {
                ids.push(root.array()?);
                let extents = (0..root.count(Extent::MIN_BYTES)?).map(|_| Extent::read(&mut root));
                batches.push((layer.stored, extents.collect::<Result<Vec<_>, _>>()?));
            }
        }
        let extents: usize = batches.iter().map(|(_, extents)| size_of_val(&extents[..])).sum();
        let size = size_of_val(&ids[..]) + size_of_val(&batches[..]) + extents;
        Ok((Self { ids: ids.into(), batches }, size))
    }
}

impl<'a> LayerAdapter<'a> {
    /// A transaction that reads `memory`, or finds that there is none.
    pub fn new(source: &'a dyn Source, memory: Option<&'a Memory>, cache: &'a dyn Cache) -> Self {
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
        cache: &'a dyn Cache,
    ) -> Self {
        Self {
            source,
            settings,
            layers,
            cache,
            directory: OnceCell::new(),
            writing: RefCell::default(),
        }
    }

    /// The directory is cached by the layers' bundles, so a warm recall decodes nothing.
    fn directory(&self) -> Result<&Directory> {
        if let Some(directory) = self.directory.get() {
            return Ok(directory);
        }
        let mut key = WHAT.as_bytes().to_vec();
        self.layers.iter().for_each(|layer| write_reference(&mut key, &layer.stored));
        let read = || Directory::read(self.source, self.layers);
        let directory = self.cache.get_or_insert_with(Checksum::of(&key), read);
        let directory = directory.map_err(Error::storage)?;
        Ok(self.directory.get_or_init(|| directory))
    }

    /// The layer that the staged batches make.
    fn contents(&self) -> Contents {
        let mut root = Vec::new();
        wire::put_varint(&mut root, FORMAT);
        root.append(&mut self.writing.borrow_mut().root_entries);
        Contents::new(root, 0)
    }

    fn has_staged(&self) -> bool {
        !self.writing.borrow().root_entries.is_empty()
    }

    /// Stages every batch as it is, so the indexes that handles have built stay valid.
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

    fn loaded(&self, dimension: usize) -> Result<LoadedIndex> {
        let mut loaded = LoadedIndex::new(dimension);
        loaded.catch_up(self, &self.load()?, dimension)?;
        Ok(loaded)
    }
}

impl Adapter for LayerAdapter<'_> {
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
        let wanted = wanted.ok_or_else(|| Error::corrupt("a batch lacks a block"))?;
        self.source.read(&wanted).map_err(Error::storage)
    }

    fn stage(&self, batch: Batch) -> Result<()> {
        let Writing { sink, root_entries, .. } = &mut *self.writing.borrow_mut();
        let sink = sink.as_mut().ok_or_else(|| Error::invalid("this transaction only reads"))?;
        let small = batch.blocks.iter().map(Bytes::len).sum::<usize>() <= SMALL_BATCH;
        root_entries.extend_from_slice(&batch.id);
        wire::put_varint(root_entries, batch.blocks.len() as u64);
        for (position, block) in batch.blocks.iter().enumerate() {
            let near = small || position < Batch::TABLE_BLOCKS;
            let lane = if near { Lane::Near } else { Lane::Packs(1) };
            sink.put(lane, block).map_err(Error::storage)?.write(root_entries);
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
    ) -> hashlake_base::Result<Contents> {
        let layers = LayerAdapter::of(source, Some(&self.settings), run, &NoCache).writing(sink);
        if oldest {
            let substrate = Substrate::new(KIND, Threads::ONE);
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
    ) -> hashlake_base::Result<Replay> {
        let config = Descriptor::decode(&self.settings)?.config;
        let ours = LayerAdapter::of(source, None, sides.ours, &NoCache).writing(sink);
        let theirs = LayerAdapter::of(source, None, sides.theirs, &NoCache);
        let load = |layers| {
            Ok(LayerAdapter::of(source, None, layers, &NoCache).loaded(config.dimension)?.items)
        };
        let indexes = sides.stacks().into_iter().map(load).collect::<Result<Vec<_>>>()?;
        let mut writer = Writer::new(&ours, &config);
        let values = [&LogValues(&ours) as _, &LogValues(&theirs) as _];
        let replay = replay(&sides, &indexes, values, &config, &mut writer)?;
        writer.flush()?;
        Ok(Replay { contents: ours.has_staged().then(|| ours.contents()), ..replay })
    }

    fn reconcile(&self, _base: Option<&Bytes>, ours: &Bytes, theirs: &Bytes) -> Option<Bytes> {
        let mut ours = Descriptor::decode(ours).ok()?;
        ours.config.admit(&Descriptor::decode(theirs).ok()?.config, "the other branch").ok()?;
        ours.encode().ok()
    }
}
