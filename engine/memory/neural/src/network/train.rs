//! Training with some examples held out, which decide what is kept.
//!
//! The network is trained first, and the nodes' embeddings and edges afterwards. Those can memorise any
//! example, and would leave the network nothing to learn if the two went together.

use candle_core::backprop::GradStore;
use candle_nn::{AdamW, Optimizer, ParamsAdamW};
use hashlake_protocol::seeded::Rng;
use rayon::prelude::*;
use serde::Serialize;

use super::examples::Example;
use super::model::Dropout;
use super::{Feedback, Learned};
use crate::graph::{Found, Graph, Watch};
use crate::image::Section;
use crate::{Error, Result};

/// One example in this many is held out.
const HELD_OUT: usize = 10;
/// The nodes that stand as queries when there is no feedback.
const ANCHORS: usize = 4096;
/// Few examples are passed over several times in an epoch, to make this many steps.
const LEAST_STEPS: usize = 20;
/// A stage ends after this many epochs that were no better than its best.
const PATIENCE: usize = 3;
/// A batch is passed through the network in parts of this size, each on a thread.
const PART: usize = 16;
const WEIGHT_DECAY: f64 = 0.1;
/// The weights that are kept are a moving average, over about an epoch's steps divided by this.
const SMOOTHING: f32 = 2.0;
const LEARNED: [Section; 4] =
    [Section::Weights, Section::Edges, Section::Embeddings, Section::Keys];

/// What a training did.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Trained {
    /// Whether it found a better model. If not, the graph is as it was.
    pub improved: bool,
    /// The queries that it learned from.
    pub examples: usize,
    /// Those that it held out.
    pub held_out: usize,
    /// The mean average precision on the held-out queries, before.
    pub before: f64,
    /// The same for the model that the graph has now.
    pub after: f64,
    /// Its passes over the examples.
    pub epochs: usize,
}

/// How well some examples are ranked: by mean average precision, and of equals by the least loss.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Merit(f64, f64);

/// All that a graph has learned.
#[derive(Clone)]
struct Checkpoint {
    merit: Merit,
    learned: Learned,
    sections: Vec<Vec<u8>>,
}

struct Session<'a> {
    examples: Vec<&'a Example>,
    held_out: &'a [Example],
    now: u32,
    rng: Rng,
    epochs: usize,
    watch: Watch<'a>,
}

impl Graph {
    /// Trains on feedback, or with none on the graph's own links. If it fails or is stopped, the
    /// graph ranks as it did.
    pub fn train(&mut self, feedback: &[Feedback], now: u32, watch: Watch<'_>) -> Result<Trained> {
        let (mut examples, goal) = self.examples(feedback)?;
        // By a hash, so that a query that comes again is held out again.
        let hash = |it: &Example| *blake3::hash(bytemuck::cast_slice(&it.sight.vector)).as_bytes();
        examples.sort_by_cached_key(hash);
        let (held_out, rest) = examples.split_at(examples.len() / HELD_OUT);
        let rng = Rng::derive("neural training", 0);
        let mut session =
            Session { examples: rest.iter().collect(), held_out, now, rng, epochs: 0, watch };

        self.start_network(now)?;
        let before = self.checkpoint(held_out)?;
        let trained =
            self.train_network(&mut session, goal).and_then(|()| self.train_nodes(&mut session));
        let merit = trained.and_then(|()| self.merit(held_out));
        let better = merit.as_ref().ok().copied().filter(|merit| *merit > before.merit);
        if better.is_none() {
            self.restore(&before)?;
        }
        merit?;
        Ok(Trained {
            improved: better.is_some(),
            examples: rest.len(),
            held_out: held_out.len(),
            before: before.merit.0,
            after: better.unwrap_or(before.merit).0,
            epochs: session.epochs,
        })
    }

    fn examples(&self, feedback: &[Feedback]) -> Result<(Vec<Example>, Learned)> {
        let (examples, goal) = if !feedback.is_empty() {
            (self.judged_examples(feedback)?, Learned::Feedback)
        } else if self.state.learned == Learned::Feedback {
            return Err(Error::invalid(
                "the index has learned from feedback, and only feedback can show that more \
                 training does no harm: give some",
            ));
        } else {
            let mut anchors = self.live_nodes()?;
            Rng::derive("neural anchors", 0).shuffle(&mut anchors);
            anchors.truncate(ANCHORS);
            (self.structural_examples(&anchors)?, Learned::Structure)
        };
        if examples.len() < HELD_OUT {
            return Err(Error::invalid(format!(
                "training needs {HELD_OUT} queries that have both right and wrong rows, so as to \
                 hold one out, and there are {}",
                examples.len()
            )));
        }
        Ok((examples, goal))
    }

    fn train_network(&mut self, session: &mut Session<'_>, goal: Learned) -> Result<()> {
        let (settings, nodes) = (self.settings().clone(), self.live_nodes()?);
        self.state.learned = goal;
        self.refresh_keys(&nodes, session.now)?;
        let (network, variables) = self.network()?.trainable(&settings)?;
        let parameters = ParamsAdamW {
            lr: settings.learning_rate,
            weight_decay: WEIGHT_DECAY,
            ..Default::default()
        };
        let mut optimiser = AdamW::new(variables.clone(), parameters)?;
        let steps = session.examples.len().div_ceil(settings.batch_size);
        let passes = LEAST_STEPS.div_ceil(steps);
        let share = SMOOTHING / (passes * steps) as f32;
        let mut average = network.weights()?;

        self.run_epochs(session, None, |graph, session| {
            for _ in 0..passes {
                session.rng.shuffle(&mut session.examples);
                for batch in session.examples.chunks(settings.batch_size) {
                    session.go_on(settings.epochs)?;
                    let seed = session.rng.u64();
                    let gradients = |(at, part): (usize, &[&Example])| {
                        let rng = Rng::derive("neural dropout", seed.wrapping_add(at as u64));
                        let dropout = &mut Dropout { share: settings.gnn_dropout, rng };
                        let (loss, ..) =
                            graph.loss(&network, part, session.now, Some(dropout), false)?;
                        Ok((loss / batch.len() as f64)?.backward()?)
                    };
                    let parts = batch.par_chunks(PART).enumerate().map(gradients);
                    optimiser.step(&sum(parts.collect::<Result<_>>()?, &variables)?)?;
                    average
                        .iter_mut()
                        .zip(network.weights()?)
                        .for_each(|(mean, it)| *mean += share * (it - *mean));
                }
            }
            graph.set_weights(&average)?;
            graph.refresh_keys(&nodes, session.now)
        })
    }

    fn train_nodes(&mut self, session: &mut Session<'_>) -> Result<()> {
        let (settings, nodes) = (self.settings().clone(), self.live_nodes()?);
        let start = self.checkpoint(session.held_out)?;
        self.run_epochs(session, Some(start), |graph, session| {
            for batch in session.examples.chunks(settings.batch_size) {
                session.go_on(settings.epochs)?;
                graph.local_step(batch, session.now)?;
            }
            graph.refresh_keys(&nodes, session.now)
        })
    }

    /// Runs epochs until they stop helping, and goes back to the best.
    fn run_epochs(
        &mut self,
        session: &mut Session<'_>,
        mut best: Option<Checkpoint>,
        mut epoch: impl FnMut(&mut Self, &mut Session<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut failures = 0;
        for _ in 0..self.settings().epochs {
            epoch(self, session)?;
            session.epochs += 1;
            let merit = self.merit(session.held_out)?;
            tracing::debug!(
                "epoch {}: precision {:.4}, loss {:.4}",
                session.epochs,
                merit.0,
                -merit.1
            );
            if best.as_ref().is_none_or(|best| merit > best.merit) {
                (best, failures) = (Some(self.checkpoint(session.held_out)?), 0);
            } else if failures + 1 == PATIENCE {
                break;
            } else {
                failures += 1;
            }
        }
        best.map_or(Ok(()), |best| self.restore(&best))
    }

    /// Ranks the examples as a query would.
    fn merit(&self, examples: &[Example]) -> Result<Merit> {
        let (mut precision, mut loss) = (0.0, 0.0);
        let scale = self.state.unit * self.settings().temperature as f32;
        for batch in examples.chunks(256) {
            let sights: Vec<_> = batch.iter().map(|example| &example.sight).collect();
            let probes = self.query_pass(self.network()?, &sights, None)?.0.to_vec2()?;
            for (example, probe) in batch.iter().zip(probes) {
                let mut scored = example.candidates.clone();
                self.rescore(&probe, &mut scored)?;
                if scored.iter().any(|it| !it.score.is_finite()) {
                    return Ok(Merit(0.0, f64::NEG_INFINITY));
                }
                let (right, wrong) = scored.split_at_mut(example.right);
                Found::sort(right);
                for (before, it) in right.iter().enumerate() {
                    let rivals = wrong.iter().filter(|rival| rival.score >= it.score).count();
                    precision +=
                        (before + 1) as f64 / (before + 1 + rivals) as f64 / right.len() as f64;
                    let odds =
                        wrong.iter().map(|rival| f64::from((rival.score - it.score) / scale).exp());
                    loss += odds.sum::<f64>().ln_1p() / right.len() as f64;
                }
            }
        }
        Ok(Merit(precision / examples.len() as f64, -loss / examples.len() as f64))
    }

    fn checkpoint(&self, held_out: &[Example]) -> Result<Checkpoint> {
        let sections = LEARNED.iter().map(|&section| Ok(self.image.all(section)?.to_vec()));
        let sections = sections.collect::<Result<_>>()?;
        Ok(Checkpoint { merit: self.merit(held_out)?, learned: self.state.learned, sections })
    }

    fn restore(&mut self, checkpoint: &Checkpoint) -> Result<()> {
        self.state.learned = checkpoint.learned;
        self.network.take();
        let mut sections = LEARNED.iter().zip(&checkpoint.sections);
        sections.try_for_each(|(&section, bytes)| self.image.set(section, bytes))
    }
}

impl Session<'_> {
    fn go_on(&self, epochs_a_stage: usize) -> Result<()> {
        if (self.watch)(self.epochs, 2 * epochs_a_stage) { Ok(()) } else { Err(Error::Stopped) }
    }
}

/// Adds up the gradients of a batch's parts, of which there is at least one.
fn sum(mut parts: Vec<GradStore>, variables: &[candle_core::Var]) -> Result<GradStore> {
    let mut total = parts.remove(0);
    for (part, variable) in parts.iter().flat_map(|part| variables.iter().map(move |it| (part, it)))
    {
        if let (Some(so_far), Some(more)) = (total.get(variable), part.get(variable)) {
            total.insert(variable, (so_far + more)?);
        }
    }
    Ok(total)
}
