//! A search result that has a gradient.

use hashlake_protocol::Metric;
use hashlake_protocol::kernel::fold::dot;

use crate::graph::{Found, Graph};
use crate::{Error, Result};

/// The candidates' vectors, blended by the softmax of their scores.
///
/// Which rows are candidates has no gradient. For a straight-through estimate, go on with
/// [`hard`](Self::hard), and take [`gradient`](Self::gradient) on the way back.
#[derive(Clone, Debug, PartialEq)]
pub struct Soft {
    metric: Metric,
    temperature: f32,
    /// As it was given.
    query: Vec<f32>,
    /// Each one's weight and vector.
    candidates: Vec<(f32, Vec<f32>)>,
    vector: Vec<f32>,
    hard: Vec<f32>,
}

impl Soft {
    /// `found` is best first, and its first `k` are the hits.
    pub(crate) fn new(
        graph: &Graph,
        query: &[f32],
        found: &[Found],
        k: usize,
        temperature: f32,
    ) -> Result<Self> {
        let odds = |it: &Found| ((it.score - found[0].score) / temperature).exp();
        let total: f32 = found.iter().map(odds).sum();
        let candidate = |it: &Found| Ok((odds(it) / total, graph.vector(it.node)?.into_owned()));
        let candidates: Vec<_> = found.iter().map(candidate).collect::<Result<_>>()?;
        let hits = &candidates[..k.min(found.len())];
        let hard = blend(query.len(), hits.iter().map(|(_, it)| (1.0 / hits.len() as f32, it)));
        let vector = blend(query.len(), candidates.iter().map(|(weight, it)| (*weight, it)));
        let (metric, query) = (graph.source().metric, query.to_vec());
        Ok(Self { metric, temperature, query, candidates, vector, hard })
    }

    /// The blend. Under cosine it is of unit vectors.
    pub fn vector(&self) -> &[f32] {
        &self.vector
    }

    /// The plain mean of the hits' vectors.
    pub fn hard(&self) -> &[f32] {
        &self.hard
    }

    pub(crate) fn weights(&self) -> impl Iterator<Item = f32> {
        self.candidates.iter().map(|(weight, _)| *weight)
    }

    /// The gradient of a loss with respect to the query, from that with respect to the blend.
    pub fn gradient(&self, upstream: &[f32]) -> Result<Vec<f32>> {
        let dim = self.query.len();
        if upstream.len() != dim {
            let found = upstream.len();
            return Err(Error::invalid(format!("the gradient has {found} dimensions, not {dim}")));
        }
        // These sum to zero, so a term that all the scores' gradients share drops out.
        let mean = dot(upstream, &self.vector);
        let slopes = (self.candidates.iter())
            .map(|(weight, it)| (weight * (dot(upstream, it) - mean) / self.temperature, it));
        let pull = blend(dim, slopes);
        Ok(match self.metric {
            Metric::Dot => pull,
            Metric::L2 => pull.iter().map(|it| 2.0 * it).collect(),
            Metric::Cosine => {
                let square = dot(&self.query, &self.query);
                let along = dot(&pull, &self.query) / square;
                pull.iter()
                    .zip(&self.query)
                    .map(|(it, q)| (it - along * q) / square.sqrt())
                    .collect()
            }
        })
    }
}

/// A weighted sum of vectors.
pub(crate) fn blend(dim: usize, terms: impl Iterator<Item = (f32, impl AsRef<[f32]>)>) -> Vec<f32> {
    let mut sum = vec![0.0; dim];
    for (weight, vector) in terms {
        sum.iter_mut().zip(vector.as_ref()).for_each(|(sum, element)| *sum += weight * element);
    }
    sum
}
