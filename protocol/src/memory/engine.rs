//! What an engine supplies, and what it is given in place of a network.

use bytes::Bytes;

use super::{Condition, Layer, LayerId, encode_held};
use crate::Result;
use crate::pack::{Extent, Lane, PackWriter, Stored};
use crate::three_way::{Base, Side, Verdict};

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

/// One memory on two branches, and in the commits that they have in common.
#[derive(Clone, Copy, Debug)]
pub struct Sides<'a> {
    /// How the merge base is made of the ancestors.
    pub base: &'a Base,
    /// The layers in each commit of the base's list. One that lacks the memory has none.
    pub ancestors: &'a [&'a [Layer]],
    /// The layers of the branch that is merged into.
    pub ours: &'a [Layer],
    /// The layers of the other branch.
    pub theirs: &'a [Layer],
    /// Whose item stands in a conflict. With no preference it is ours.
    pub prefer: Option<Side>,
    /// The highest event that either branch has used, reverted ones included.
    pub events: u64,
}

impl<'a> Sides<'a> {
    /// The merge of `theirs` into `ours`, with no preference and no events.
    pub fn new(
        base: &'a Base,
        ancestors: &'a [&'a [Layer]],
        ours: &'a [Layer],
        theirs: &'a [Layer],
    ) -> Self {
        Self { base, ancestors, ours, theirs, prefer: None, events: 0 }
    }

    /// The layers of each ancestor, then ours, then theirs.
    pub fn stacks(&self) -> Vec<&'a [Layer]> {
        [self.ancestors, &[self.ours, self.theirs]].concat()
    }

    /// Takes apart values that are in the order of [`stacks`](Self::stacks).
    pub fn split<'v, V>(&self, values: &'v [V]) -> (&'v [V], &'v V, &'v V) {
        let (ancestors, tips) = values.split_at(self.ancestors.len());
        (ancestors, &tips[0], &tips[1])
    }

    /// Judges an item by its value in each of the [`stacks`](Self::stacks).
    pub fn judge<V: PartialEq>(&self, values: &[V]) -> Verdict {
        let (ancestors, ours, theirs) = self.split(values);
        self.base.judge(ancestors, ours, theirs)
    }

    /// Layers that between them mention every item that a merge may have to take from theirs.
    /// A revert takes layers away, so those that only an ancestor has are among them.
    pub fn differing(&self) -> Vec<Layer> {
        let is_known = self.base.value(&vec![(); self.ancestors.len()]).is_some();
        let others = if is_known { self.ancestors } else { &[self.ours] };
        let compared = [others, &[self.theirs]].concat();
        let mut differing = Vec::new();
        for layer in compared.iter().copied().flatten() {
            if !differing.contains(layer) && !compared.iter().all(|it| it.contains(layer)) {
                differing.push(layer.clone());
            }
        }
        differing
    }
}

/// The other side's changes, played again on ours.
#[derive(Default)]
pub struct Replay {
    /// The layer to add, if any change is left.
    pub contents: Option<Contents>,
    /// Writes a second layer, for new writes that take their events from the commit where the
    /// first layer keeps those of the other branch.
    pub sequel: Option<Sequel>,
    /// The key of each item that both sides changed differently, however it was settled.
    pub conflicts: Vec<String>,
    /// A line for each change of theirs that was left out.
    pub skipped: Vec<String>,
}

/// See [`Replay::sequel`].
type Sequel = Box<dyn FnOnce(&mut dyn Sink) -> Result<Contents> + Send>;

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

    /// The settings after a branch merge, or `None` if the two sides' layers cannot be combined.
    fn reconcile(&self, base: Option<&Bytes>, ours: &Bytes, theirs: &Bytes) -> Option<Bytes> {
        if ours == theirs || base == Some(theirs) {
            Some(ours.clone())
        } else {
            (base == Some(ours)).then(|| theirs.clone())
        }
    }
}
