//! The four kinds of search.

use std::collections::HashSet;
use std::str::FromStr;

use hashlake_protocol::Id;
use serde::Serialize;

use crate::graph::{Found, Graph};
use crate::{Error, Result, Soft};

/// The most hits for one query, and the widest beam.
pub const MAX_K: usize = 10_000;
const MAX_DEPTH: usize = 8;
/// A subgraph grows no further once it has this many nodes.
const MAX_SUBGRAPH: usize = 100_000;
/// A soft result blends this many candidates for each hit.
const BLENDED: usize = 4;

/// What a search does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Mode {
    /// Finds the nearest rows by the track's metric.
    Vector,
    /// Ranks the nearest rows again by what the network has learned, if anything.
    #[default]
    Neural,
    /// The same, with the weighted edges around the hits.
    Subgraph,
    /// Finds the nearest rows, and a blend of their vectors that has a gradient.
    Soft,
}

impl FromStr for Mode {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        Ok(match name.to_ascii_lowercase().as_str() {
            "vector" => Self::Vector,
            "neural" => Self::Neural,
            "subgraph" => Self::Subgraph,
            "soft" => Self::Soft,
            _ => {
                let why = format!("unknown mode {name:?}: use vector, neural, subgraph or soft");
                return Err(Error::Invalid(why));
            }
        })
    }
}

/// All of a search but what it looks for.
#[derive(Clone, Copy, Debug)]
pub struct Search {
    /// What it does.
    pub mode: Mode,
    /// How many hits it gets.
    pub k: usize,
    /// The width of its beam, in place of `hnsw_ef_search`.
    pub ef: Option<usize>,
    /// How many hops a subgraph reaches beyond the hits.
    pub depth: usize,
    /// That of a soft result's softmax, in place of the setting.
    pub temperature: Option<f32>,
    /// Whether to return attention weights.
    pub attention: bool,
}

impl Default for Search {
    fn default() -> Self {
        Self { mode: Mode::Neural, k: 10, ef: None, depth: 1, temperature: None, attention: false }
    }
}

/// What one query found.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Answer {
    /// The hits, best first.
    pub ids: Vec<Id>,
    /// The score of each. A trained network adds to the track's own.
    pub scores: Vec<f32>,
    /// On request: the rows that a trained network attended to, or that a soft result blends, and
    /// the weight of each.
    pub attention: Vec<(Id, f32)>,
    /// In subgraph mode, every edge among the hits and the rows within reach of them.
    pub edges: Vec<Edge>,
    /// In soft mode, the blend.
    pub soft: Option<Soft>,
}

/// An edge of a subgraph.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Edge {
    /// The row that it leaves.
    pub source: Id,
    /// The row that it leads to.
    pub target: Id,
    /// From 0 to 1, after any decay.
    pub weight: f32,
}

impl Search {
    /// Refuses settings that are out of range.
    pub fn check(&self) -> Result<()> {
        let Self { k, ef, depth, temperature, .. } = *self;
        Err(Error::Invalid(if !(1..=MAX_K).contains(&k) {
            format!("k is {k}, and must be from 1 to {MAX_K}")
        } else if ef.is_some_and(|ef| !(1..=MAX_K).contains(&ef)) {
            format!("ef must be from 1 to {MAX_K}")
        } else if depth > MAX_DEPTH {
            format!("the depth is {depth}, and must be at most {MAX_DEPTH}")
        } else if temperature.is_some_and(|it| !it.is_normal() || it < 0.0) {
            "the temperature must be above 0".to_owned()
        } else {
            return Ok(());
        }))
    }
}

impl Graph {
    /// Searches for a vector. It returns `k` hits, or every row if those are fewer.
    pub fn search(&self, query: &[f32], search: &Search, now: u32) -> Result<Answer> {
        search.check()?;
        let Search { mode, k, .. } = *search;
        let (found, mut attention) = self.candidates(query, search)?;
        self.count_reads(&found, k);
        let (hits, mut answer) = (&found[..k.min(found.len())], Answer::default());
        for hit in hits {
            answer.ids.push(self.id(hit.node)?.to_id());
            answer.scores.push(hit.score);
        }
        if mode == Mode::Subgraph {
            answer.edges = self.subgraph(hits, search.depth, now)?;
        } else if mode == Mode::Soft {
            let blended = &found[..found.len().min(BLENDED * k)];
            let temperature = search.temperature.unwrap_or(self.settings().temperature as f32);
            let soft = answer.soft.insert(Soft::new(self, query, blended, k, temperature)?);
            attention.extend(
                blended.iter().zip(soft.weights()).map(|(it, score)| Found { score, ..*it }),
            );
        }
        for it in attention.into_iter().filter(|_| search.attention) {
            answer.attention.push((self.id(it.node)?.to_id(), it.score));
        }
        Ok(answer)
    }

    /// The vector of a row, as well as its tier has it, and of unit length under cosine.
    pub fn vector_of(&self, id: &Id) -> Result<Option<Vec<f32>>> {
        self.find(id)?.map(|node| Ok(self.vector(node)?.into_owned())).transpose()
    }

    /// The hits and their runners-up, and the network's attention if it took part.
    pub(crate) fn candidates(
        &self,
        query: &[f32],
        search: &Search,
    ) -> Result<(Vec<Found>, Vec<Found>)> {
        let query =
            self.admit(query).map_err(|fault| Error::Invalid(format!("the query {fault}")))?;
        let ef = search.ef.unwrap_or(self.settings().hnsw_ef_search);
        let wanted = match search.mode {
            Mode::Neural | Mode::Subgraph if self.is_trained() => {
                return self.neural_search(query, search.k, ef);
            }
            Mode::Soft => search.k * BLENDED,
            _ => search.k,
        };
        // Up to a tenth of a beam may be removed nodes.
        let spare = if self.state.removed > 0 { wanted / 4 + 8 } else { 0 };
        let levels =
            self.descend(&query, |level| if level == 0 { ef.max(wanted + spare) } else { 1 })?;
        Ok((self.finish(&query, &levels[0], wanted)?, Vec::new()))
    }

    fn subgraph(&self, hits: &[Found], depth: usize, now: u32) -> Result<Vec<Edge>> {
        let mut frontier: Vec<_> = hits.iter().map(|hit| hit.node).collect();
        let (mut within, mut edges) =
            (HashSet::<u32>::from_iter(frontier.iter().copied()), Vec::new());
        for hop in 0..=depth {
            for source in std::mem::take(&mut frontier) {
                for (target, weight) in self.weighted_edges(source, now)? {
                    if hop < depth && within.len() < MAX_SUBGRAPH && within.insert(target) {
                        frontier.push(target);
                    }
                    if within.contains(&target) {
                        let (source, target) = (self.id(source)?.to_id(), self.id(target)?.to_id());
                        edges.push(Edge { source, target, weight });
                    }
                }
            }
        }
        Ok(edges)
    }
}
