//! What a graph learns, and where it keeps it.
//!
//! A node's *key* is its state from the [`Network`], plus an embedding of its own. A neural query
//! adds, to each candidate's score, the product of its own state with the candidate's key. Keys
//! start at zero, so an untrained network changes nothing.

mod edges;
mod examples;
mod local;
mod model;
mod passes;
mod product;
mod train;

use edges::{EDGES, Link};
pub use examples::Feedback;
use hashlake_protocol::Metric;
pub(crate) use model::Network;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
pub use train::Trained;

use crate::Result;
use crate::graph::{Graph, NONE};
use crate::image::Section;
use crate::tiers::average;

/// The nodes that the data's mean and spread are taken from.
const SAMPLE: usize = 2048;

/// How far training has come. Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Learned {
    /// Every key is zero.
    Nothing,
    /// Only embeddings and edges have moved, and a key is its embedding alone.
    Locally,
    /// The network has been trained on the graph.
    Structure,
    /// It has been trained on feedback.
    Feedback,
}

impl Graph {
    pub(crate) fn has_network(&self) -> bool {
        self.image.count::<u8>(Section::Weights) > 0
    }

    pub(crate) fn is_trained(&self) -> bool {
        self.has_network() && self.state.learned > Learned::Nothing
    }

    pub(crate) fn network(&self) -> Result<&Network> {
        if let Some(known) = self.network.get() {
            return Ok(known);
        }
        let read = Network::read(self.image.all(Section::Weights)?, self.dim(), self.settings())?;
        Ok(self.network.get_or_init(|| read))
    }

    fn set_weights(&mut self, weights: &[f32]) -> Result<()> {
        self.network.take();
        self.image.set(Section::Weights, weights)
    }

    fn hidden(&self) -> usize {
        self.settings().gnn_hidden_dim
    }

    /// A node's embedding or key.
    fn row(&self, section: Section, node: u32) -> Result<&[f32]> {
        self.image.read(section, node as usize * self.hidden(), self.hidden())
    }

    fn row_mut(&mut self, section: Section, node: u32) -> Result<&mut [f32]> {
        self.image.write(section, node as usize * self.hidden(), self.hidden())
    }

    fn network_columns(&self) -> [(Section, usize); 3] {
        let row = self.hidden() * size_of::<f32>();
        [
            (Section::Edges, size_of::<[Link; EDGES]>()),
            (Section::Embeddings, row),
            (Section::Keys, row),
        ]
    }

    /// The sections that a network gives every node a record in, and its size.
    pub(crate) fn learned_columns(&self) -> impl Iterator<Item = (Section, usize)> + use<> {
        self.has_network().then(|| self.network_columns()).into_iter().flatten()
    }

    /// Adds the records of a node that has learned nothing.
    pub(crate) fn append_unlearned(&mut self) -> Result<()> {
        if self.has_network() {
            self.image.extend(Section::Edges, &[Link::EMPTY; EDGES])?;
            self.image.fill(Section::Embeddings, 0f32, self.hidden())?;
            self.image.fill(Section::Keys, 0f32, self.hidden())?;
        }
        Ok(())
    }

    /// Adds the records of another graph's node, whose neighbours have other numbers here.
    pub(crate) fn append_learned(&mut self, from: &Self, node: u32, numbers: &[u32]) -> Result<()> {
        if self.has_network() {
            let number = |to: u32| numbers.get(to as usize).copied().unwrap_or(NONE);
            let edges = from.edges(node, 0)?.map(|edge| Link { to: number(edge.to), ..edge });
            self.image.extend(Section::Edges, &edges)?;
            self.image.extend(Section::Embeddings, from.row(Section::Embeddings, node)?)?;
            self.image.extend(Section::Keys, from.row(Section::Keys, node)?)?;
        }
        Ok(())
    }

    /// Makes an untrained network, unless there is one.
    fn start_network(&mut self, now: u32) -> Result<()> {
        if self.has_network() {
            return Ok(());
        }
        let ((mean, variance), count) = (self.measure()?, self.count());
        let weights = Network::initial(&mean, variance, self.settings())?;
        let sizes = self.network_columns().map(|(section, size)| (section, size * count));
        let own = (Section::Weights, size_of_val(&weights[..]));
        self.image.reserve(&Vec::from_iter(sizes.into_iter().chain([own])))?;
        self.set_weights(&weights)?;
        (0..count).try_for_each(|_| self.append_unlearned())?;
        self.refresh_edges(&self.live_nodes()?, now)
    }

    /// Sets the graph's unit from a sample, and returns its mean and the variance of an element.
    fn measure(&mut self) -> Result<(Vec<f32>, f32)> {
        let (dim, mut sample) = (self.dim(), Vec::new());
        for node in (0..self.count() as u32).step_by(self.count().div_ceil(SAMPLE).max(1)) {
            sample.extend_from_slice(&self.rough(node)?);
        }
        let usable = |size: f32| if size.is_normal() { size } else { 1.0 };
        let mean = average(&sample, dim, |_, element| element);
        let spread: f32 = average(&sample, dim, |at, it| (it - mean[at]).powi(2)).iter().sum();
        self.state.unit = usable(match self.source().metric {
            Metric::Cosine => 1.0,
            Metric::L2 => spread,
            Metric::Dot => spread + self.kernel.dot(&mean, &mean),
        });
        Ok((mean, usable(spread / dim as f32)))
    }

    /// Gives nodes that have just been linked, and their neighbours, edges and keys.
    pub(crate) fn welcome(&mut self, nodes: &[u32], now: u32) -> Result<()> {
        if !self.has_network() {
            let is_much = nodes.len() * 8 >= self.count();
            return if is_much { self.measure().map(drop) } else { Ok(()) };
        }
        let mut touched = nodes.to_vec();
        for &node in nodes {
            touched.extend(self.links(node, 0)?);
        }
        touched.sort_unstable();
        touched.dedup();
        self.refresh_edges(&touched, now)?;
        self.refresh_keys(&touched, now)?;
        if self.settings().learn_on_insert && self.is_trained() {
            self.learn_locally(&self.structural_examples(nodes)?, now)?;
        }
        Ok(())
    }

    fn refresh_edges(&mut self, nodes: &[u32], now: u32) -> Result<()> {
        let choose = |&node: &u32| self.choose_edges(node, &self.edges(node, now)?, now);
        let chosen = nodes.par_iter().map(choose).collect::<Result<Vec<_>>>()?;
        for (&node, edges) in nodes.iter().zip(chosen) {
            *self.edges_mut(node)? = edges;
        }
        Ok(())
    }

    /// Works out the keys of some nodes again, from those that their neighbours have now.
    fn refresh_keys(&mut self, nodes: &[u32], now: u32) -> Result<()> {
        const NODES_A_TASK: usize = 256;
        for part in nodes.chunks(256 * NODES_A_TASK) {
            let network = self.network()?;
            let keys = |nodes: &[u32]| {
                let keys = self.node_pass(network, nodes, now, None, false)?.keys;
                Ok(keys.flatten_all()?.to_vec1()?)
            };
            let keys: Vec<Vec<f32>> =
                part.par_chunks(NODES_A_TASK).map(keys).collect::<Result<_>>()?;
            for (&node, key) in part.iter().zip(keys.concat().chunks(self.hidden())) {
                self.row_mut(Section::Keys, node)?.copy_from_slice(key);
            }
        }
        Ok(())
    }
}
