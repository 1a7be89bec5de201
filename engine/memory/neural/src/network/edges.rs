//! The weighted edges that messages pass along: a few of each node's links, and any that were added.

use bytemuck::{Pod, Zeroable};

use crate::Result;
use crate::graph::{Graph, NONE};
use crate::image::Section;

/// The edges of one node.
pub(crate) const EDGES: usize = 8;

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Link {
    pub to: u32,
    /// The score of its two ends, in the graph's unit.
    pub similarity: f32,
    /// What training has added to its weight's logit.
    pub learned: f32,
    /// When it was made, or last trained.
    pub time: u32,
}

impl Link {
    pub const EMPTY: Self = Self { to: NONE, similarity: 0.0, learned: 0.0, time: 0 };
}

impl Graph {
    /// A node's edges. Before there is a network, they are its nearest links.
    pub(crate) fn edges(&self, node: u32, now: u32) -> Result<[Link; EDGES]> {
        match self.has_network() {
            true => Ok(self.image.read(Section::Edges, node as usize, 1)?[0]),
            false => self.choose_edges(node, &[], now),
        }
    }

    pub(super) fn edges_mut(&mut self, node: u32) -> Result<&mut [Link; EDGES]> {
        Ok(&mut self.image.write(Section::Edges, node as usize, 1)?[0])
    }

    /// The nearest live nodes among a node's links and its `old` edges, which keep what they learned.
    pub(super) fn choose_edges(&self, node: u32, old: &[Link], now: u32) -> Result<[Link; EDGES]> {
        let mut candidates = Vec::new();
        for &to in self.links(node, 0)?.iter().chain(old.iter().map(|it| &it.to)) {
            if to != NONE && to != node && !candidates.contains(&to) && self.is_live(to)? {
                candidates.push(to);
            }
        }
        let mut edges = [Link::EMPTY; EDGES];
        for (edge, found) in edges.iter_mut().zip(self.rank(&self.rough(node)?, &candidates)?) {
            let similarity = found.score / self.state.unit;
            let new = Link { to: found.node, similarity, learned: 0.0, time: now };
            *edge = old.iter().find(|it| it.to == found.node).copied().unwrap_or(new);
        }
        Ok(edges)
    }

    /// Gives a node edges to these others, ahead of those that it has.
    pub(crate) fn add_edges(&mut self, node: u32, others: &[u32], now: u32) -> Result<()> {
        self.start_network(now)?;
        let new = self.rank(&self.rough(node)?, others)?.into_iter().map(|found| Link {
            to: found.node,
            similarity: found.score / self.state.unit,
            learned: 0.0,
            time: now,
        });
        let old = self.edges(node, now)?.into_iter().filter(|it| !others.contains(&it.to));
        let mut edges = [Link::EMPTY; EDGES];
        edges.iter_mut().zip(new.chain(old)).for_each(|(slot, edge)| *slot = edge);
        *self.edges_mut(node)? = edges;
        self.refresh_keys(&[node], now)
    }

    /// An edge's decay factor, from 1 down to 0. It is 0 for an edge that leads nowhere.
    pub(super) fn presence(&self, edge: &Link, now: u32) -> Result<f32> {
        if edge.to == NONE || !self.is_live(edge.to)? {
            return Ok(0.0);
        }
        let (age, half_life) =
            (now.saturating_sub(edge.time), self.settings().edge_decay_halflife_s);
        Ok(half_life.map_or(1.0, |half_life| (-f64::from(age) / half_life).exp2() as f32))
    }

    /// Where each of a node's edges leads, and its weight.
    pub(crate) fn weighted_edges(&self, node: u32, now: u32) -> Result<Vec<(u32, f32)>> {
        let [alpha, beta] =
            if self.has_network() { self.network()?.edge_factors()? } else { [1.0, 0.0] };
        let mut weighted = Vec::new();
        for edge in self.edges(node, now)? {
            let presence = self.presence(&edge, now)?;
            if presence > 0.0 {
                let level = f32::from(self.node(edge.to)?.level);
                let logit = alpha * edge.similarity + beta * level + edge.learned;
                weighted.push((edge.to, presence / (1.0 + (-logit).exp())));
            }
        }
        Ok(weighted)
    }
}
