//! How often each node has been read lately.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use bytemuck::{Pod, Zeroable};

use crate::Result;
use crate::graph::{Found, Graph};
use crate::image::Section;

/// A hit counts this many times as much as a node that only came near to being one.
const HIT: u32 = 8;

/// A node's reads, as of a time. They halve with every half-life after it.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Usage {
    pub count: f32,
    pub time: u32,
}

impl Usage {
    pub fn at(self, now: u32, half_life: f64) -> f32 {
        self.count * (-f64::from(now.saturating_sub(self.time)) / half_life).exp2() as f32
    }
}

/// The reads that have not reached the file. Two threads that count one node at once may lose a
/// count, which is cheaper than making them wait.
#[derive(Default)]
pub(crate) struct Tally(OnceLock<Vec<AtomicU32>>);

impl Tally {
    /// The same reads, in a graph that has only these nodes.
    pub fn renumbered(&self, kept: &[u32]) -> Self {
        let Some(counts) = self.0.get() else { return Self::default() };
        let count = |&old: &u32| counts.get(old as usize).map_or(0, |it| it.load(Relaxed)).into();
        Self(Vec::from_iter(kept.iter().map(count)).into())
    }
}

impl Graph {
    /// Counts what a search found, of which the first `k` were its hits.
    pub(crate) fn count_reads(&self, found: &[Found], k: usize) {
        let counts = self.tally.0.get_or_init(|| (0..self.count()).map(|_| 0.into()).collect());
        for (place, it) in found.iter().enumerate() {
            let Some(count) = counts.get(it.node as usize) else { continue };
            let more = if place < k { HIT } else { 1 };
            count.store(count.load(Relaxed).saturating_add(more), Relaxed);
        }
    }

    /// Lets the tally count nodes that have just been added.
    pub(crate) fn widen_tally(&mut self) {
        let count = self.count();
        if let Some(counts) = self.tally.0.get_mut() {
            counts.resize_with(count, AtomicU32::default);
        }
    }

    pub(crate) fn usage(&self, node: u32) -> Result<Usage> {
        Ok(self.image.read(Section::Usage, node as usize, 1)?[0])
    }

    /// Moves the tally into the image.
    pub(crate) fn settle_usage(&mut self, now: u32) -> Result<()> {
        let half_life = self.state.config.tiers.access_decay_halflife_s;
        let counts = self.tally.0.take().unwrap_or_default().into_iter().map(AtomicU32::into_inner);
        for (node, count) in counts.enumerate().filter(|&(_, count)| count > 0) {
            let usage: &mut Usage = &mut self.image.write(Section::Usage, node, 1)?[0];
            let count = usage.at(now, half_life) + count as f32 / HIT as f32;
            *usage = Usage { count, time: now.max(usage.time) };
        }
        Ok(())
    }
}
