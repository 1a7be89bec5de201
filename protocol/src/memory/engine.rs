//! What an engine supplies, and what it is given in place of a network.

use bytes::Bytes;

use super::{Condition, Layer, LayerId, encode_held};
use crate::Result;
use crate::pack::{Extent, Lane, PackWriter, Stored};

/// Verified bytes. Each call blocks for at most one round trip once the bundles' root objects are
/// known, so ask for as much as possible at once.
///
/// Damage gives [`Error::Malformed`](crate::Error::Malformed), which an engine may work around.
/// Any other error must be passed on.
pub trait Source: Sync {
    /// The [`Contents::root`] of each bundle.
    fn roots(&self, bundles: &[Stored]) -> Result<Vec<Bytes>>;

    /// Each extent's bytes.
    fn read(&self, wanted: &[(Stored, Extent)]) -> Result<Vec<Bytes>>;

    /// The [`Contents::root`] of each layer.
    fn layer_roots(&self, layers: &[Layer]) -> Result<Vec<Bytes>> {
        self.roots(&layers.iter().map(|layer| layer.stored).collect::<Vec<_>>())
    }
}

/// The bundle being written. Its packs leave memory as they fill.
pub trait Sink {
    /// Appends a range.
    fn put(&mut self, lane: Lane, bytes: &[u8]) -> Result<Extent>;
}

/// Keeps every pack, for a bundle that is known to be small.
impl Sink for PackWriter {
    fn put(&mut self, lane: Lane, bytes: &[u8]) -> Result<Extent> {
        Ok(self.append(lane, bytes))
    }
}

/// What an engine says of the layer that it wrote to a [`Sink`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Contents {
    /// Where a reader starts: a format version, then extents and whatever else is small.
    pub root: Vec<u8>,
    /// How many events the commit should assign. With none, the layer gets no origin.
    pub events: u64,
    /// The other bundles that it keeps alive.
    pub holds: Vec<Stored>,
}

impl Contents {
    /// A layer that numbers its writes from 0 up to `events`.
    pub fn new(root: Vec<u8>, events: u64) -> Self {
        Self { root, events, holds: Vec::new() }
    }

    /// Appends the list of held bundles, which must be the last range of the layer.
    pub fn put_holds(&self, sink: &mut dyn Sink) -> Result<Option<Extent>> {
        let list = encode_held(&self.holds);
        let lane = if list.len() <= 4096 { Lane::Root } else { Lane::Packs(0) };
        (!list.is_empty()).then(|| sink.put(lane, &list)).transpose()
    }
}

/// One write to a memory. The default writes nothing, but creates the memory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Edit {
    /// The new layer.
    pub contents: Option<Contents>,
    /// The memory's settings from now on. It is prepared again if another write changes them first.
    pub config: Bytes,
    /// Whether it is prepared again after any other write to the memory.
    pub checked: bool,
    /// Layers whose held bundles it refers to. It is prepared again if one has been merged away.
    pub borrows_from: Vec<LayerId>,
    /// Whether it takes the place of all layers and settings.
    pub replace: bool,
}

impl Edit {
    /// Adds a layer above whatever is there by then.
    pub fn append(contents: Contents) -> Self {
        Self { contents: Some(contents), ..Self::default() }
    }

    /// Makes this layer the whole memory, if nothing was written meanwhile.
    pub fn replace(contents: Contents) -> Self {
        Self { replace: true, ..Self::append(contents).only_if_unchanged() }
    }

    /// For a write that depends on what it read.
    pub fn only_if_unchanged(self) -> Self {
        Self { checked: true, ..self }
    }

    /// For an engine that has settings.
    pub fn config(self, config: impl Into<Bytes>) -> Self {
        Self { config: config.into(), ..self }
    }

    pub(super) fn condition(&self, state: Option<super::State>) -> Option<Condition> {
        match state {
            Some(state) if self.checked => Some(Condition::Unchanged(state)),
            None if self.checked => Some(Condition::Absent),
            _ if self.borrows_from.is_empty() => None,
            _ => Some(Condition::Holding(self.borrows_from.clone())),
        }
    }
}

/// One memory on two branches, and where they parted.
#[derive(Clone, Copy, Debug)]
pub struct Sides<'a> {
    /// The layers at the merge base.
    pub base: &'a [Layer],
    /// The layers of the branch that is merged into.
    pub ours: &'a [Layer],
    /// The layers of the other branch.
    pub theirs: &'a [Layer],
}

/// The other side's changes, played again on ours.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Replay {
    /// The layer to add, if any change is left.
    pub contents: Option<Contents>,
    /// A line for each change that no longer applies.
    pub skipped: Vec<String>,
}

/// What the shared mechanism needs of each kind of memory.
pub trait Engine: Send + Sync {
    /// Writes one layer that reads as `run` does. It gets no origin, so it must store what the
    /// origins of `run` say. If the run is the `oldest`, its tombstones hide nothing.
    fn merge(
        &self,
        source: &dyn Source,
        run: &[Layer],
        oldest: bool,
        sink: &mut dyn Sink,
    ) -> Result<Contents>;

    /// Writes what changed from the base to theirs, as a layer to go above ours.
    fn replay(&self, source: &dyn Source, sides: Sides<'_>, sink: &mut dyn Sink) -> Result<Replay>;

    /// Whether a replay must be done again if our side is written to before it lands.
    fn replay_depends_on_ours(&self) -> bool {
        true
    }

    /// The settings after a branch merge, or `None` if the two sides' layers cannot be combined.
    fn reconcile(&self, base: Option<&Bytes>, ours: &Bytes, theirs: &Bytes) -> Option<Bytes> {
        if ours == theirs || base == Some(theirs) {
            Some(ours.clone())
        } else {
            (base == Some(ours)).then(|| theirs.clone())
        }
    }
}
