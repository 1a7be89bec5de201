//! What the network learns from, and the loss that it learns by.

use candle_core::Tensor;
use hashlake_protocol::Id;
use hashlake_protocol::seeded::Rng;
use rayon::prelude::*;
use serde::Deserialize;

use super::model::Dropout;
use super::passes::{NodePass, Sight, matrix};
use super::product::Times;
use super::{EDGES, Network};
use crate::graph::{Found, Graph};
use crate::{Error, Result};

/// The most rows that one piece of feedback may name.
const MAX_RELEVANT: usize = 1000;
/// The most of those, and the most other rows, that one example takes.
const MAX_SIDE: usize = 100;
/// Whoever gave the feedback is taken to have seen at least this many hits.
const LEAST_SEEN: usize = 20;

/// A query, and the rows that were right for it.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct Feedback {
    /// The query.
    pub vector: Vec<f32>,
    /// The rows. Those that a search ranks about as high, and that are not named, count as wrong.
    pub relevant: Vec<Id>,
}

impl Feedback {
    /// Says that these rows were right for a query.
    pub fn new(vector: impl Into<Vec<f32>>, relevant: impl IntoIterator<Item: Into<Id>>) -> Self {
        Self { vector: vector.into(), relevant: relevant.into_iter().map(Into::into).collect() }
    }
}

/// A query and some nodes with their plain scores, of which the first `right` should win.
#[derive(Clone)]
pub(super) struct Example {
    pub sight: Sight,
    pub candidates: Vec<Found>,
    pub right: usize,
}

impl Graph {
    /// Feedback names only the right rows. The wrong ones are the others among the hits that were
    /// seen, and those are taken to go as deep as nine in ten queries' last right hit.
    pub(super) fn judged_examples(&self, feedback: &[Feedback]) -> Result<Vec<Example>> {
        let check = |(at, it): (usize, &Feedback)| {
            self.checked(it).map_err(|error| match error {
                Error::Invalid(why) => Error::Feedback(at, why),
                other => other,
            })
        };
        let checked = feedback.iter().enumerate().map(check).collect::<Result<Vec<_>>>()?;
        let search = |(vector, right): (Vec<f32>, Vec<u32>)| {
            let (sight, found) = self.look(vector, MAX_SIDE, self.settings().hnsw_ef_search)?;
            let last = found.iter().rposition(|it| right.contains(&it.node));
            Ok((sight, found, right, last.map_or(0, |last| last + 1)))
        };
        let wanted = checked.into_par_iter().filter(|(_, right)| !right.is_empty());
        let searched = wanted.map(search).collect::<Result<Vec<_>>>()?;
        let mut depths: Vec<_> = searched.iter().map(|(.., depth)| *depth).collect();
        depths.sort_unstable();
        let seen = depths.get(depths.len() * 9 / 10).map_or(0, |&it| it.max(LEAST_SEEN));

        let mut examples = Vec::new();
        for (sight, found, right, _) in searched {
            let mut candidates = self.rank(&sight.vector, &right)?;
            candidates.truncate(MAX_SIDE);
            let count = candidates.len();
            candidates.extend(found.iter().take(seen).filter(|it| !right.contains(&it.node)));
            if candidates.len() > count {
                examples.push(Example { sight, candidates, right: count });
            }
        }
        Ok(examples)
    }

    fn checked(&self, feedback: &Feedback) -> Result<(Vec<f32>, Vec<u32>)> {
        let vector = self.admit(&feedback.vector);
        let vector = vector.map_err(|fault| Error::Invalid(format!("the vector {fault}")))?;
        if feedback.relevant.len() > MAX_RELEVANT {
            return Err(Error::invalid(format!("at most {MAX_RELEVANT} rows can be relevant")));
        }
        let right = feedback.relevant.iter().map(|id| self.locate(id));
        let mut right = right.collect::<Result<Vec<_>>>()?;
        right.sort_unstable();
        right.dedup();
        Ok((vector, right))
    }

    /// Each node as a query: its nearest links are right, and some nodes drawn at random are wrong.
    pub(super) fn structural_examples(&self, anchors: &[u32]) -> Result<Vec<Example>> {
        let example = |&anchor: &u32| {
            let (sight, _) = self.look(self.vector(anchor)?.into_owned(), 1, 2 * EDGES)?;
            let (links, mut wrong) = (self.links(anchor, 0)?, Vec::new());
            let mut rng = Rng::derive("neural negatives", anchor.into());
            for _ in 0..self.settings().negative_samples {
                let node = rng.below(self.count() as u64) as u32;
                if node != anchor && !links.contains(&node) && self.is_live(node)? {
                    wrong.push(node);
                }
            }
            let mut candidates = self.rank(&sight.vector, links)?;
            candidates.truncate(EDGES);
            let right = candidates.len();
            candidates.extend(self.rank(&sight.vector, &wrong)?);
            Ok((right > 0 && !wrong.is_empty()).then_some(Example { sight, candidates, right }))
        };
        anchors.par_iter().map(example).filter_map(Result::transpose).collect()
    }

    /// InfoNCE, summed over the examples: each right node against all the wrong ones, and itself.
    /// Also returns the nodes that were passed through the network, and that pass.
    pub(super) fn loss(
        &self,
        network: &Network,
        batch: &[&Example],
        now: u32,
        mut dropout: Option<&mut Dropout>,
        tracks: bool,
    ) -> Result<(Tensor, Vec<u32>, NodePass)> {
        let (rows, width) =
            (batch.len(), batch.iter().map(|it| it.candidates.len()).max().unwrap_or(0));
        let (mut nodes, [mut plain, mut right, mut wrong]) =
            (Vec::new(), [const { Vec::new() }; 3]);
        for example in batch {
            // Spare slots repeat the last candidate, and count as neither right nor wrong.
            for slot in 0..width {
                let it = example.candidates[slot.min(example.candidates.len() - 1)];
                nodes.push(it.node);
                plain.push(it.score / self.state.unit);
                right.push(if slot < example.right { 1.0 / example.right as f32 } else { 0.0 });
                let is_wrong = (example.right..example.candidates.len()).contains(&slot);
                wrong.push(if is_wrong { 0.0 } else { -1e9 });
            }
        }
        let sights: Vec<_> = batch.iter().map(|example| &example.sight).collect();
        let (probes, _) = self.query_pass(network, &sights, dropout.as_deref_mut())?;
        let pass = self.node_pass(network, &nodes, now, dropout, tracks)?;
        let learned = pass.keys.reshape((rows, width, ()))?.times(&probes.unsqueeze(2)?)?;
        let logits = ((learned.squeeze(2)? + matrix(plain, rows)?)? / self.settings().temperature)?;

        let wrong = (&logits + matrix(wrong, rows)?)?;
        let most = wrong.max_keepdim(1)?.detach();
        let rivals = (wrong.broadcast_sub(&most)?.exp()?.sum_keepdim(1)?.log()? + most)?;
        let losses = softplus(&rivals.broadcast_sub(&logits)?)?;
        Ok(((losses * matrix(right, rows)?)?.sum_all()?, nodes, pass))
    }
}

/// `ln(1 + eˣ)`, which does not overflow.
fn softplus(x: &Tensor) -> candle_core::Result<Tensor> {
    let most = x.relu()?.detach();
    ((x - &most)?.exp()? + most.neg()?.exp()?)?.log()? + most
}
