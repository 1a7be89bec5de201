//! What an engine returns from a write: the new layer's contents, and how to commit them.

use bytes::Bytes;
use hashlake_base::Result;
use hashlake_protocol::Lineage;
use hashlake_protocol::memory::{
    Condition, Layer, LayerId, Memory, OWN_STAMP, Write, encode_references,
};
use hashlake_protocol::pack::{Extent, Lane, Stored};

use crate::Sink;

/// A list of references up to this size goes in the root object, which every reader fetches.
const INLINE_REFERENCE_BYTES: usize = 4096;

/// Describes the layer that an engine wrote to a [`Sink`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Contents {
    /// Where a reader starts: a format version, then extents and whatever else is small.
    pub root: Vec<u8>,
    /// How many events the commit should assign. With none, the layer gets no origin.
    pub events: u64,
    /// The other bundles that the layer refers to, which the collector must keep.
    pub references: Vec<Stored>,
}

impl Contents {
    /// A layer that numbers its writes from 0 up to `events`.
    pub fn new(root: Vec<u8>, events: u64) -> Self {
        Self { root, events, references: Vec::new() }
    }

    /// Appends the list of referenced bundles, which must be the last range of the layer.
    pub fn put_references(&self, sink: &mut dyn Sink) -> Result<Option<Extent>> {
        let list = encode_references(&self.references);
        let lane = if list.len() <= INLINE_REFERENCE_BYTES { Lane::Root } else { Lane::Packs(0) };
        (!list.is_empty()).then(|| sink.put(lane, &list)).transpose()
    }
}

/// One write to a memory. The default adds no layer, but creates the memory.
///
/// The edit is prepared again if, before it commits, another write breaks one of its conditions.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Edit {
    /// The new layer.
    pub contents: Option<Contents>,
    /// The memory's settings from now on. No other write may change them first.
    pub config: Bytes,
    /// Whether no other write to the memory may come first.
    pub checked: bool,
    /// The layers that keep alive the bundles that it references. None may be merged away first.
    pub required_layers: Vec<LayerId>,
    /// Whether it replaces all layers and settings.
    pub replace: bool,
}

impl Edit {
    /// Adds a layer above those that the memory has when it commits.
    pub fn append(contents: Contents) -> Self {
        Self { contents: Some(contents), ..Self::default() }
    }

    /// Makes this layer the whole memory, if nothing was written meanwhile.
    pub fn replace(contents: Contents) -> Self {
        Self { replace: true, ..Self::append(contents).only_if_unchanged() }
    }

    /// Marks a write that depends on what it read.
    pub fn only_if_unchanged(self) -> Self {
        Self { checked: true, ..self }
    }

    /// Sets the memory's settings.
    pub fn config(self, config: impl Into<Bytes>) -> Self {
        Self { config: config.into(), ..self }
    }

    /// The change to commit, given the `memory` that the edit was prepared against and the `layer`
    /// that its contents were stored as.
    pub fn to_write(&self, kind: &str, memory: Option<&Memory>, layer: Option<Layer>) -> Write {
        let references = self.contents.iter().flat_map(|contents| &contents.references);
        let attached = (references.filter(|bundle| bundle.stamp == OWN_STAMP))
            .filter_map(|bundle| Some(Stored { stamp: layer.as_ref()?.stored.stamp, ..*bundle }));
        Write {
            kind: kind.to_owned(),
            found: memory.map(|memory| memory.lineage.clone()),
            joins: Lineage::default(),
            config: self.config.clone(),
            old_config: memory.map(|it| it.config.clone()).filter(|old| *old != self.config),
            attached: attached.collect(),
            layer,
            events: self.contents.as_ref().map_or(0, |contents| contents.events),
            seen: memory.map_or(0, |memory| memory.events),
            replace: self.replace,
            only_if: self.condition(memory),
        }
    }

    fn condition(&self, memory: Option<&Memory>) -> Option<Condition> {
        match memory {
            Some(memory) if self.checked => Some(Condition::Unchanged(memory.state)),
            None if self.checked => Some(Condition::Absent),
            _ if self.required_layers.is_empty() => None,
            _ => Some(Condition::HasLayers(self.required_layers.clone())),
        }
    }
}
