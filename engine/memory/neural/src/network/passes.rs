//! Passes of the network over a graph's nodes, and over queries.

use candle_core::{Device, Tensor, Var};

use super::model::{Dropout, Field};
use super::{EDGES, Learned, Link, Network};
use crate::Result;
use crate::graph::{Descent, Found, Graph};
use crate::image::Section;

/// The nodes that a query attends to on each level.
const CONTEXT: usize = 16;

/// Some nodes' keys, and the tensors of their own that those came from.
pub(super) struct NodePass {
    pub keys: Tensor,
    pub embeddings: Tensor,
    /// What their edges have learned, if the keys depend on that.
    pub edges: Option<Tensor>,
}

/// A query as the network sees it.
#[derive(Clone)]
pub(super) struct Sight {
    pub vector: Vec<f32>,
    /// The nearest nodes of each level that has a layer, from level 0.
    pub levels: Descent,
}

impl Graph {
    /// With `tracks`, gradients reach the nodes' embeddings and edges.
    pub(super) fn node_pass(
        &self,
        network: &Network,
        nodes: &[u32],
        now: u32,
        dropout: Option<&mut Dropout>,
        tracks: bool,
    ) -> Result<NodePass> {
        let own =
            |it: Tensor| if tracks { Var::from_tensor(&it).map(Var::into_inner) } else { Ok(it) };
        let mut embeddings = Vec::with_capacity(nodes.len() * self.hidden());
        for &node in nodes {
            embeddings.extend_from_slice(self.row(Section::Embeddings, node)?);
        }
        let embeddings = own(matrix(embeddings, nodes.len())?)?;
        if self.state.learned < Learned::Structure {
            return Ok(NodePass { keys: embeddings.clone(), embeddings, edges: None });
        }
        let (mut vectors, mut edges) = (Vec::with_capacity(nodes.len() * self.dim()), Vec::new());
        for &node in nodes {
            vectors.extend_from_slice(&self.vector(node)?);
            edges.extend(self.edges(node, now)?);
        }
        let mut field = self.field(&edges, EDGES, now)?;
        field.learned = own(field.learned)?;
        let edges = Some(field.learned.clone());
        let (states, _) = network.states(&matrix(vectors, nodes.len())?, &[field], dropout)?;
        Ok(NodePass { keys: (states + &embeddings)?, embeddings, edges })
    }

    /// Each query's probe, and its attention on level 0. The layers run from coarse to fine.
    pub(super) fn query_pass(
        &self,
        network: &Network,
        queries: &[&Sight],
        dropout: Option<&mut Dropout>,
    ) -> Result<(Tensor, Option<Tensor>)> {
        let field = |level: usize| {
            let mut edges = vec![Link::EMPTY; queries.len() * CONTEXT];
            for (edges, query) in edges.chunks_mut(CONTEXT).zip(queries) {
                for (edge, found) in
                    edges.iter_mut().zip(query.levels.get(level).into_iter().flatten())
                {
                    (edge.to, edge.similarity) = (found.node, found.score / self.state.unit);
                }
            }
            self.field(&edges, CONTEXT, 0)
        };
        let fields = (0..self.settings().gnn_layers).map(field).collect::<Result<Vec<_>>>()?;
        let vectors = queries.iter().flat_map(|query| &query.vector).copied().collect();
        let (states, attention) =
            network.states(&matrix(vectors, queries.len())?, &fields, dropout)?;
        Ok((network.probe(&states)?, attention))
    }

    /// The field of states that have `slots` edges each.
    fn field(&self, edges: &[Link], slots: usize, now: u32) -> Result<Field> {
        let (rows, hidden) = (edges.len() / slots, self.hidden());
        let mut keys = vec![0.0; edges.len() * hidden];
        let (mut level, mut presence) = (vec![0.0; edges.len()], vec![0.0; edges.len()]);
        for (at, edge) in edges.iter().enumerate() {
            presence[at] = self.presence(edge, now)?;
            if presence[at] > 0.0 {
                level[at] = self.node(edge.to)?.level.into();
                keys[at * hidden..][..hidden].copy_from_slice(self.row(Section::Keys, edge.to)?);
            }
        }
        Ok(Field {
            keys: Tensor::from_vec(keys, (rows, slots, hidden), &Device::Cpu)?,
            similarity: matrix(edges.iter().map(|edge| edge.similarity).collect(), rows)?,
            learned: matrix(edges.iter().map(|edge| edge.learned).collect(), rows)?,
            level: matrix(level, rows)?,
            presence: matrix(presence, rows)?,
        })
    }

    /// Searches for a query's `depth` best candidates, and for what it attends to on the way.
    pub(super) fn look(
        &self,
        vector: Vec<f32>,
        depth: usize,
        ef: usize,
    ) -> Result<(Sight, Vec<Found>)> {
        let layers = self.settings().gnn_layers;
        let width = |level| match level {
            0 => ef.max(depth),
            _ if level < layers => CONTEXT,
            _ => 1,
        };
        let mut levels = self.descend(&vector, width)?;
        let mut found = self.finish(&vector, &levels[0], depth)?;
        levels[0] = found.iter().take(CONTEXT).copied().collect();
        levels.truncate(layers);
        found.truncate(depth);
        Ok((Sight { vector, levels }, found))
    }

    /// Adds to each candidate's score what the network makes of it.
    pub(super) fn rescore(&self, probe: &[f32], candidates: &mut [Found]) -> Result<()> {
        for it in candidates {
            it.score += self.kernel.dot(probe, self.row(Section::Keys, it.node)?) * self.state.unit;
        }
        Ok(())
    }

    /// At least `k` nodes in the network's order, and the query's attention to its nearest.
    pub(crate) fn neural_search(
        &self,
        vector: Vec<f32>,
        k: usize,
        ef: usize,
    ) -> Result<(Vec<Found>, Vec<Found>)> {
        let (sight, mut found) = self.look(vector, k.max(self.settings().rerank_depth), ef)?;
        let (probe, attention) = self.query_pass(self.network()?, &[&sight], None)?;
        self.rescore(&probe.flatten_all()?.to_vec1()?, &mut found)?;
        Found::sort(&mut found);
        let weights = attention.map(|it| it.flatten_all()?.to_vec1()).transpose()?;
        let attended = sight.levels.first().into_iter().flatten().zip(weights.unwrap_or_default());
        Ok((found, attended.map(|(it, score)| Found { score, node: it.node }).collect()))
    }
}

pub(super) fn matrix(elements: Vec<f32>, rows: usize) -> Result<Tensor> {
    Ok(Tensor::from_vec(elements, (rows, ()), &Device::Cpu)?)
}
