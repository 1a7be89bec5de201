//! Adds rows: first their vectors, then their links.
//!
//! Nodes are linked in batches. Every node of a batch searches the graph as it stood before, on any
//! thread, and then one thread writes the links. So there is no lock, and the graph does not depend
//! on the number of threads.

use std::borrow::Cow;

use hashlake_protocol::IdRef;
use hashlake_protocol::seeded::Rng;
use rayon::prelude::*;

use super::{Found, Graph, NONE, Node, Status, Watch};
use crate::image::Section;
use crate::tiers::{Tier, Usage};
use crate::{Error, Result};

const BATCH: usize = 64;
/// A batch adds at most one node for this many that are linked.
const GROWTH: usize = 16;
const MAX_LEVEL: f64 = 16.0;

/// A node and a level.
type List = (u32, usize);

impl Graph {
    /// Makes room for so many more rows, so that staging them moves nothing.
    pub fn reserve(&mut self, rows: usize) -> Result<()> {
        let upper = (Section::Upper, 2 * size_of::<u32>());
        let sizes = self.columns().chain([(Section::Hot, self.dim() * 4), upper]);
        self.image.reserve(&Vec::from_iter(sizes.map(|(section, size)| (section, size * rows))))
    }

    /// Adds or replaces rows, which searches find once they are [linked](Self::link). Returns how
    /// many it took: a row that the graph has, with the same vector, is left alone.
    pub fn stage<'a>(
        &mut self,
        rows: impl IntoIterator<Item = (IdRef<'a>, &'a [f32])>,
        now: u32,
    ) -> Result<usize> {
        let (mut taken, mut replaced) = (0, Vec::new());
        let mut rng = Rng::derive("neural levels", self.count() as u64);
        let staged = rows.into_iter().try_for_each(|(id, vector)| {
            let hash = blake3::hash(bytemuck::cast_slice(vector));
            let fingerprint = *hash.as_bytes().first_chunk().expect("a hash has 32 bytes");
            let old = self.find(&id.to_id())?;
            if old
                .map(|old| self.node(old))
                .transpose()?
                .is_some_and(|it| it.fingerprint == fingerprint)
            {
                return Ok(());
            }
            let blame = |fault| format!("the vector of the row {} {fault}", id.to_id());
            let vector = self.admit(vector).map_err(|fault| Error::Invalid(blame(fault)))?;
            if old.is_none() && self.rows() >= self.settings().max_nodes {
                return Err(Error::invalid("the track has more rows than max_nodes"));
            }
            let node = self.append(id, fingerprint, &vector, self.draw_level(&mut rng), now)?;
            self.by_id_mut()?.insert(id.to_id(), node);
            replaced.extend(old);
            taken += 1;
            Ok(())
        });
        self.state.inserts_since_codebooks += taken as u64;
        self.widen_tally();
        self.bury(&replaced)?;
        staged.map(|()| taken)
    }

    fn draw_level(&self, rng: &mut Rng) -> u8 {
        let settings = self.settings();
        let scale = settings.hnsw_ml.unwrap_or_else(|| (settings.hnsw_m as f64).ln().recip());
        (-(1.0 - rng.unit()).ln() * scale).min(MAX_LEVEL) as u8
    }

    fn append(
        &mut self,
        id: IdRef<'_>,
        fingerprint: [u8; 8],
        vector: &[f32],
        level: u8,
        now: u32,
    ) -> Result<u32> {
        // A row that joins a graph in use counts as read once, so that it is not archived at once.
        let usage = Usage { count: f32::from(u8::from(self.state.entry != NONE)), time: now };
        self.store_vector(Tier::Hot, bytemuck::cast_slice(vector))?;
        self.image.extend(Section::Usage, &[usage])?;
        self.append_unlearned()?;
        self.append_node(id, fingerprint, level, Status::STAGED)
    }

    /// Adds a node's record, and its lists, with no links.
    pub(super) fn append_node(
        &mut self,
        id: IdRef<'_>,
        fingerprint: [u8; 8],
        level: u8,
        status: Status,
    ) -> Result<u32> {
        let ((id, id_len), widths) = (self.store_id(id)?, [self.width(0), self.width(1)]);
        self.image.fill(Section::Ground, NONE, widths[0])?;
        let upper = self.image.fill(Section::Upper, NONE, usize::from(level) * widths[1])?;
        let node =
            Node { id, fingerprint, upper: (upper / widths[1]) as u32, id_len, level, status };
        Ok(self.image.extend(Section::Nodes, &[node])? as u32)
    }

    /// Links every staged node. If it is stopped, the next call does the rest.
    pub fn link(&mut self, now: u32, watch: Watch<'_>) -> Result<()> {
        let staged = self.nodes(self.state.linked, |status| status == Status::STAGED)?;
        let (order, mut done) = (self.order(&staged)?, 0);
        while done < order.len() {
            if !watch(done, order.len()) {
                return Err(Error::Stopped);
            }
            let linked = self.rows().saturating_sub(order.len() - done);
            let size = (linked / GROWTH).clamp(1, BATCH).min(order.len() - done);
            self.link_batch(&order[done..][..size])?;
            done += size;
        }
        let count = self.count() as u32;
        let first = std::mem::replace(&mut self.state.linked, count);
        self.welcome(&self.nodes(first, |status| status == Status::LIVE)?, now)
    }

    /// The upper levels first, so that they guide the rest. A track gives its rows cell by cell, so
    /// a batch takes the next node of each of many runs: its nodes lie far apart, and near to those
    /// of the batch before, whose pages are still in the processor's cache.
    fn order(&self, staged: &[u32]) -> Result<Vec<u32>> {
        let (mut upper, mut ground) = (Vec::new(), Vec::new());
        for &node in staged {
            match self.node(node)?.level {
                0 => ground.push(node),
                level => upper.push((std::cmp::Reverse(level), node)),
            }
        }
        Rng::derive("neural order", 0).shuffle(&mut upper);
        upper.sort_by_key(|(level, _)| *level);
        let run = ground.len().div_ceil(BATCH);
        let runs = (0..run).flat_map(|step| ground[step..].iter().copied().step_by(run));
        Ok(upper.into_iter().map(|(_, node)| node).chain(runs).collect())
    }

    fn link_batch(&mut self, batch: &[u32]) -> Result<()> {
        let plan = |at| self.choose_links(batch[at], &batch[..at]);
        let plans = (0..batch.len()).into_par_iter().map(plan).collect::<Result<Vec<_>>>()?;
        let mut back: Vec<(List, u32)> = Vec::new();
        for (&node, lists) in batch.iter().zip(plans) {
            for (level, links) in lists.iter().enumerate() {
                self.set_links(node, level, links)?;
                back.extend(links.iter().map(|&link| ((link, level), node)));
            }
            self.set_status(node, Status::LIVE)?;
            if self.top()? < Some(self.node(node)?.level.into()) {
                self.state.entry = node;
            }
        }
        back.sort_unstable();
        let groups: Vec<_> = back.chunk_by(|a, b| a.0 == b.0).collect();
        let widen = |group: &[(List, u32)]| {
            let list @ (node, level) = group[0].0;
            let mut links = self.links(node, level)?.to_vec();
            links.extend(group.iter().map(|(_, from)| from));
            if links.len() > self.width(level) {
                let candidates = self.rank(&self.rough(node)?, &links)?;
                links = self.spread_out(&candidates, self.width(level))?;
            }
            Ok((list, links))
        };
        let lists = groups.into_par_iter().map(widen).collect::<Result<Vec<_>>>()?;
        lists.iter().try_for_each(|((node, level), links)| self.set_links(*node, *level, links))
    }

    /// A node's links on each level. `mates` are the rest of its batch, which no search finds yet.
    fn choose_links(&self, node: u32, mates: &[u32]) -> Result<Vec<Vec<u32>>> {
        let (vector, own) = (self.rough(node)?, usize::from(self.node(node)?.level));
        let width = self.settings().hnsw_ef_construction.max(self.settings().hnsw_m);
        let mut levels = self.descend(&vector, |level| if level > own { 1 } else { width })?;
        levels.truncate(own + 1);
        let floor = levels[0].get(width - 1).map_or(f32::NEG_INFINITY, |worst| worst.score);
        levels[0].extend(self.rank(&vector, mates)?.into_iter().filter(|it| it.score > floor));
        let choose = |mut found: Vec<Found>| {
            Found::sort(&mut found);
            self.spread_out(&found, self.settings().hnsw_m)
        };
        levels.into_iter().map(choose).collect()
    }

    /// Some nodes, the nearest to a vector first.
    pub(crate) fn rank(&self, vector: &[f32], nodes: &[u32]) -> Result<Vec<Found>> {
        let score = |&node: &u32| Ok(Found { score: self.score(vector, &self.rough(node)?), node });
        let mut found = nodes.iter().map(score).collect::<Result<Vec<_>>>()?;
        Found::sort(&mut found);
        Ok(found)
    }

    /// Takes candidates, nearest first, but none that is nearer to one already taken than to the
    /// node itself: a search will reach it through that one.
    fn spread_out(&self, candidates: &[Found], most: usize) -> Result<Vec<u32>> {
        let mut taken: Vec<(Found, Cow<'_, [f32]>)> = Vec::with_capacity(most);
        for &candidate in candidates {
            let vector = self.rough(candidate.node)?;
            // Identical vectors never shadow each other, and would take every link.
            let ties = taken.iter().rev().take_while(|(it, _)| it.score == candidate.score).count();
            let is_shadowed = |(_, it): &(_, Cow<_>)| self.score(&vector, it) > candidate.score;
            if ties <= most / 4 && !taken.iter().any(is_shadowed) {
                taken.push((candidate, vector));
                if taken.len() == most {
                    break;
                }
            }
        }
        Ok(taken.into_iter().map(|(it, _)| it.node).collect())
    }
}
