//! Beam search, from the top level down.

use std::cell::RefCell;

use hashlake_protocol::codes::prefetch;

use super::{Graph, NONE};
use crate::{Error, Result};

/// A node, and its score against a query.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Found {
    pub score: f32,
    pub node: u32,
}

impl Found {
    /// Puts the best first, and of equals the oldest.
    pub fn sort(all: &mut [Self]) {
        all.sort_unstable_by(|a, b| b.score.total_cmp(&a.score).then(a.node.cmp(&b.node)));
    }
}

/// The best nodes that a search met on each level, from level 0 up.
pub(crate) type Descent = Vec<Vec<Found>>;

impl Graph {
    /// Searches every level with a beam of `width(level)`. The nodes may be of any status.
    pub(crate) fn descend(&self, query: &[f32], width: impl Fn(usize) -> usize) -> Result<Descent> {
        let Some(top) = self.top()? else { return Ok(vec![Vec::new()]) };
        let (node, mut levels) = (self.state.entry, vec![Vec::new(); top + 1]);
        let entry = [Found { score: self.score(query, &self.rough(node)?), node }];
        SEEN.with_borrow_mut(|seen| {
            for level in (0..=top).rev() {
                seen.reset(self.count());
                let mut beam = Beam::new(width(level));
                for &start in levels.get(level + 1).map_or(&entry[..], Vec::as_slice) {
                    seen.insert(start.node)?;
                    beam.offer(start);
                }
                self.sweep(query, level, &mut beam, seen)?;
                levels[level] = beam.entries.into_iter().map(|(found, _)| found).collect();
            }
            Ok(levels)
        })
    }

    /// A search waits for memory far more than it computes. So it asks for all the vectors of a
    /// node's links before it scores any, and for the links of each node that enters the beam.
    fn sweep(&self, query: &[f32], level: usize, beam: &mut Beam, seen: &mut Seen) -> Result<()> {
        let reads_ahead = self.settings().prefetch_depth > 0 && !self.image.is_checked();
        let fetches_ahead = self.state.config.tiers.prefetch_neighbors;
        let mut fresh = Vec::with_capacity(self.width(level));
        while let Some(node) = beam.next() {
            let first = seen.nodes.len();
            for &link in self.slots(node, level)?.iter().take_while(|&&link| link != NONE) {
                seen.insert(link)?;
            }
            if reads_ahead {
                seen.nodes[first..].iter().try_for_each(|&link| self.expect(link))?;
            }
            for &link in &seen.nodes[first..] {
                let record = self.record(link)?;
                if fetches_ahead {
                    prefetch(&record.bytes[..record.bytes.len().min(PREFETCHED_BYTES)]);
                }
                fresh.push((link, record));
            }
            for (node, record) in fresh.drain(..) {
                let score = self.score(query, &self.sketch(record)?);
                if beam.offer(Found { score, node }) && level == 0 {
                    prefetch(self.slots(node, 0)?);
                }
            }
        }
        Ok(())
    }

    /// The `k` best live nodes or more, if the graph has that many, scored as well as their tiers
    /// allow. `found` is what a search of level 0 gave.
    pub(crate) fn finish(&self, query: &[f32], found: &[Found], k: usize) -> Result<Vec<Found>> {
        let mut live = Vec::with_capacity(found.len());
        for &it in found {
            if self.state.removed == 0 || self.is_live(it.node)? {
                live.push(it);
            }
        }
        // Removed nodes can fill a beam, and identical vectors can be out of its reach.
        if live.len() < k.min(self.rows()) {
            let score = |node| Ok(Found { score: self.score(query, &self.rough(node)?), node });
            live = self.live_nodes()?.into_iter().map(score).collect::<Result<_>>()?;
            Found::sort(&mut live);
            live.truncate(k.max(found.len()));
        }
        if self.has_residuals() {
            for it in &mut live {
                it.score = self.score(query, &self.vector(it.node)?);
            }
        }
        Found::sort(&mut live);
        Ok(live)
    }
}

/// Past this, the processor's own prefetcher follows a vector as it is read.
const PREFETCHED_BYTES: usize = 512;

/// The best nodes so far, best first, and whether each one's links have been followed.
struct Beam {
    entries: Vec<(Found, bool)>,
    width: usize,
    /// Every entry before this has been followed.
    cursor: usize,
}

impl Beam {
    fn new(width: usize) -> Self {
        Self { entries: Vec::with_capacity(width + 1), width, cursor: 0 }
    }

    #[inline(always)]
    fn offer(&mut self, found: Found) -> bool {
        if self.entries.get(self.width - 1).is_some_and(|(worst, _)| worst.score >= found.score) {
            return false;
        }
        let place = self.entries.partition_point(|(it, _)| it.score >= found.score);
        self.entries.insert(place, (found, false));
        self.entries.truncate(self.width);
        self.cursor = self.cursor.min(place);
        true
    }

    #[inline(always)]
    fn next(&mut self) -> Option<u32> {
        loop {
            let (found, followed) = self.entries.get_mut(self.cursor)?;
            self.cursor += 1;
            if !std::mem::replace(followed, true) {
                return Some(found.node);
            }
        }
    }
}

thread_local! {
    static SEEN: RefCell<Seen> = RefCell::default();
}

/// The nodes that a search has met: a bit each, so that the set stays in the processor's cache.
#[derive(Default)]
struct Seen {
    bits: Vec<u64>,
    /// The same in the order met.
    nodes: Vec<u32>,
}

impl Seen {
    fn reset(&mut self, count: usize) {
        self.nodes.drain(..).for_each(|node| self.bits[node as usize / 64] = 0);
        self.bits.resize(self.bits.len().max(count.div_ceil(64)), 0);
    }

    #[inline(always)]
    fn insert(&mut self, node: u32) -> Result<()> {
        let word = self.bits.get_mut(node as usize / 64);
        let word = word.ok_or_else(|| Error::damaged("a link leads outside the graph"))?;
        let is_old = *word >> (node % 64) & 1;
        *word |= 1 << (node % 64);
        // Whether a node is new is a coin toss, which a branch would often lose.
        self.nodes.push(node);
        self.nodes.truncate(self.nodes.len() - is_old as usize);
        Ok(())
    }
}
