//! What each kind of memory implements: merging layers, and merging branches.

use bytes::Bytes;
use hashlake_base::Result;
use hashlake_protocol::memory::Layer;
use hashlake_protocol::three_way::{Base, Side, Verdict};

use crate::{Contents, Sink, Source};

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
    /// Whose item wins a conflict. With no preference it is ours.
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

    /// Splits values that are in the order of [`stacks`](Self::stacks).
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

/// The result of a branch merge: their changes, as a layer to go above ours.
#[derive(Default)]
pub struct Replay {
    /// The layer to add, if any change is left.
    pub contents: Option<Contents>,
    /// Writes a second layer, for writes that the merge itself makes. Those take new events from
    /// the commit, whereas the first layer keeps the other branch's.
    pub second_layer: Option<WriteLayer>,
    /// The key of each item that both sides changed differently, however it was settled.
    pub conflicts: Vec<String>,
    /// A line for each change of theirs that was left out.
    pub skipped: Vec<String>,
}

/// See [`Replay::second_layer`].
type WriteLayer = Box<dyn FnOnce(&mut dyn Sink) -> Result<Contents> + Send>;

/// What the store needs from each kind of memory.
pub trait Engine: Send + Sync {
    /// Writes one layer that reads as `run` does. It gets no origin, so it must store the values
    /// of the run's origins. If the run is the `oldest`, its tombstones can be dropped.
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
