//! Steps that move only the embeddings and edges of the nodes that some examples name.
//!
//! A node can appear in many examples of a batch. Its gradients gather in the file's accumulator,
//! and are then applied once.

use super::examples::Example;
use super::{EDGES, Feedback, Learned};
use crate::Result;
use crate::graph::{Graph, NONE};
use crate::image::Section;

/// One step moves an element of an embedding by at most this, in the root mean square.
const LONGEST_STEP: f32 = 0.5;

impl Graph {
    /// Learns from some feedback at once, in a few steps. Nothing is held out.
    pub fn learn(&mut self, feedback: &[Feedback], now: u32) -> Result<()> {
        let examples = self.judged_examples(feedback)?;
        if !examples.is_empty() {
            self.start_network(now)?;
            self.learn_locally(&examples, now)?;
        }
        Ok(())
    }

    pub(super) fn learn_locally(&mut self, examples: &[Example], now: u32) -> Result<()> {
        self.state.learned = self.state.learned.max(Learned::Locally);
        let examples: Vec<_> = examples.iter().collect();
        for batch in examples.chunks(self.settings().batch_size) {
            let mut moved = Vec::new();
            for _ in 0..self.settings().local_steps {
                moved = self.local_step(batch, now)?;
            }
            if self.settings().propagate_updates {
                for at in 0..moved.len() {
                    let edges = self.edges(moved[at], now)?;
                    moved.extend(edges.iter().map(|it| it.to).filter(|&to| to != NONE));
                }
                moved.sort_unstable();
                moved.dedup();
            }
            self.refresh_keys(&moved, now)?;
        }
        Ok(())
    }

    /// Takes one step, and returns the nodes that it moved. Their keys are then out of date.
    pub(super) fn local_step(&mut self, batch: &[&Example], now: u32) -> Result<Vec<u32>> {
        let mut nodes = self.accumulate(batch, now)?;
        nodes.sort_unstable();
        nodes.dedup();
        nodes.iter().try_for_each(|&node| self.apply(node, now))?;
        Ok(nodes)
    }

    /// Adds a batch's gradients to the accumulator, and returns the nodes that they are for.
    pub(super) fn accumulate(&mut self, batch: &[&Example], now: u32) -> Result<Vec<u32>> {
        let (loss, nodes, pass) = self.loss(self.network()?, batch, now, None, true)?;
        let gradients = loss.backward()?;
        let missing = (self.count() * (self.hidden() + EDGES))
            .saturating_sub(self.image.count::<f32>(Section::Gradients));
        self.image.fill(Section::Gradients, 0f32, missing)?;
        for (start, tensor) in [(0, Some(pass.embeddings)), (self.hidden(), pass.edges)] {
            let Some(gradient) = tensor.and_then(|it| gradients.get(&it)) else { continue };
            for (&node, row) in nodes.iter().zip(gradient.to_vec2::<f32>()?) {
                let sums = &mut self.gradients(node)?[start..];
                sums.iter_mut().zip(row).for_each(|(sum, more)| *sum += more);
            }
        }
        Ok(nodes)
    }

    /// A node's accumulated gradients: its embedding's, and then its edges'.
    pub(super) fn gradients(&mut self, node: u32) -> Result<&mut [f32]> {
        let width = self.hidden() + EDGES;
        self.image.write(Section::Gradients, node as usize * width, width)
    }

    fn apply(&mut self, node: u32, now: u32) -> Result<()> {
        let (hidden, rate) = (self.hidden(), self.settings().node_learning_rate as f32);
        let sums = self.gradients(node)?;
        let gradient = sums.to_vec();
        sums.fill(0.0);
        let size = (self.kernel.dot(&gradient, &gradient) / hidden as f32).sqrt();
        if !size.is_normal() {
            return Ok(());
        }
        let rate = rate.min(LONGEST_STEP / size);
        let embedding = self.row_mut(Section::Embeddings, node)?;
        embedding.iter_mut().zip(&gradient).for_each(|(it, slope)| *it -= rate * slope);
        for (edge, slope) in self.edges_mut(node)?.iter_mut().zip(&gradient[hidden..]) {
            (edge.learned, edge.time) = (edge.learned - rate * slope, now);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use hashlake_protocol::seeded::Rng;
    use hashlake_protocol::{IdKind, IdRef, Metric};

    use super::*;
    use crate::network::Network;
    use crate::{Config, Source};

    /// The slope of a loss, measured by moving one parameter there and back.
    fn slope(mut loss_after: impl FnMut(f32) -> f32) -> f32 {
        let (up, down) = (loss_after(0.004), loss_after(-0.008));
        loss_after(0.004);
        (up - down) / 0.008
    }

    #[test]
    fn every_kind_of_gradient_agrees_with_finite_differences() {
        let (track, commit) = (String::new(), String::new());
        let source = Source {
            vector: None,
            track,
            commit,
            dim: 4,
            metric: Metric::Cosine,
            ids: IdKind::Integer,
        };
        let config = "[neural]\nhnsw_m = 3\ngnn_hidden_dim = 4\ngnn_heads = 2\ntemperature = 0.2";
        let mut graph = Graph::new(source, Config::from_toml(config).unwrap()).unwrap();
        let mut rng = Rng::derive("rows", 0);
        let rows: Vec<f32> = (0..30 * 4).map(|_| rng.signed()).collect();
        graph.stage((0..).map(IdRef::Integer).zip(rows.chunks(4)), 0).unwrap();
        graph.link(0, &|_, _| true).unwrap();
        graph.start_network(0).unwrap();
        graph.state.learned = Learned::Feedback;
        graph.refresh_keys(&graph.live_nodes().unwrap(), 0).unwrap();
        let examples = graph.judged_examples(&[Feedback::new(&rows[..4], [0, 9])]).unwrap();
        let batch = [&examples[0]];
        let loss = |graph: &Graph, network: &Network| {
            graph.loss(network, &batch, 0, None, false).unwrap().0
        };
        let value = |graph: &Graph| loss(graph, graph.network().unwrap()).to_scalar().unwrap();
        let agree = |found: f32, measured: f32| {
            assert!(
                (found - measured).abs() < 5e-4 + 0.03 * found.abs(),
                "{found} against {measured}"
            );
        };

        let (network, _) = graph.network().unwrap().trainable(graph.settings()).unwrap();
        let (gradients, mut weights) =
            (loss(&graph, &network).backward().unwrap(), network.weights().unwrap());
        let (mut start, mut sizeable) = (0, 0);
        for tensor in &network.tensors {
            if tensor.is_variable() {
                let own: Vec<f32> =
                    gradients.get(tensor).unwrap().flatten_all().unwrap().to_vec1().unwrap();
                let at =
                    (0..own.len()).max_by(|&a, &b| own[a].abs().total_cmp(&own[b].abs())).unwrap();
                sizeable += usize::from(own[at].abs() > 2e-3);
                let measured = slope(|step| {
                    weights[start + at] += step;
                    graph.set_weights(&weights).unwrap();
                    value(&graph)
                });
                agree(own[at], measured);
            }
            start += tensor.elem_count();
        }
        assert!(sizeable >= 20, "{sizeable}");

        graph.accumulate(&batch, 0).unwrap();
        let found = graph.gradients(9).unwrap().to_vec();
        assert!(found[0] != 0.0 && found[4] != 0.0);
        let by_embedding = slope(|step| {
            graph.row_mut(Section::Embeddings, 9).unwrap()[0] += step;
            value(&graph)
        });
        let by_edge = slope(|step| {
            graph.edges_mut(9).unwrap()[0].learned += step;
            value(&graph)
        });
        agree(found[0], by_embedding);
        agree(found[4], by_edge);
    }
}
