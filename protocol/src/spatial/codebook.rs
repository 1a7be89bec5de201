//! A set of centroids: which one a row belongs to, and which ones a query should visit.

use std::sync::OnceLock;

use rayon::prelude::*;

use super::kmeans::TASK_ROWS;
use crate::{
    Metric,
    kernel::{Kernel, Measure, Panel, Sketch, fold, normalize},
};

/// How far past its centroid a cell's best row is expected to lie, in standard deviations.
const REACH: f32 = 3.0;

/// The least dimension and number of centroids at which a sketch assigns rows faster than a panel.
const SKETCH_FROM: (usize, usize) = (16, 64);

/// A centroid and its score. Sorts best first, then by id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ranked(u64);

impl Ranked {
    pub fn new(id: u32, score: f32) -> Self {
        Self(u64::from(descending((score + 0.0).to_bits())) << 32 | u64::from(id))
    }

    pub fn id(self) -> u32 {
        self.0 as u32
    }

    pub fn score(self) -> f32 {
        f32::from_bits(descending((self.0 >> 32) as u32))
    }
}

/// Maps the bits of floats to integers that sort the other way. It is its own inverse.
fn descending(bits: u32) -> u32 {
    if bits >> 31 == 0 { bits ^ 0x7fff_ffff } else { bits }
}

/// Centroids, with the layouts that writers and readers each build on first use.
#[derive(Debug)]
pub struct Codebook {
    metric: Metric,
    dim: usize,
    centroids: Vec<f32>,
    /// Under dot, what a cell's spread adds to its score for a unit query. Otherwise empty.
    bonuses: Vec<f32>,
    /// An upper bound on the dot product of a unit vector with a centroid.
    longest: f32,
    panel: OnceLock<Panel>,
    sketch: OnceLock<Sketch>,
    /// Under dot, queries rank cells by a different score than rows do, so need their own sketch.
    query_sketch: OnceLock<Sketch>,
}

impl Codebook {
    /// `radii` has one element for each centroid under dot, and none otherwise.
    pub fn new(metric: Metric, dim: usize, mut centroids: Vec<f32>, radii: &[f32]) -> Self {
        let mut longest = 1.0;
        match metric {
            Metric::Cosine => {
                centroids.chunks_mut(dim).for_each(|centroid| _ = normalize(centroid))
            }
            Metric::Dot => {
                longest =
                    centroids.chunks(dim).map(|it| fold::dot(it, it).sqrt()).fold(0.0, f32::max)
            }
            Metric::L2 => {}
        }
        let bonuses = radii.iter().map(|radius| radius * (REACH / (dim as f32).sqrt())).collect();
        let (panel, sketch, query_sketch) = Default::default();
        Self { metric, dim, centroids, bonuses, longest, panel, sketch, query_sketch }
    }

    pub fn len(&self) -> usize {
        self.centroids.len() / self.dim
    }

    pub fn centroid(&self, id: usize) -> &[f32] {
        &self.centroids[id * self.dim..][..self.dim]
    }

    /// The id of each row's cell, exactly as [`fold`] gives it. Under cosine no row may be longer
    /// than 1.
    pub fn assign(&self, kernel: Kernel, rows: &[f32]) -> Vec<u32> {
        let measure = assignment_measure(self.metric);
        if self.dim < SKETCH_FROM.0 || self.len() < SKETCH_FROM.1 {
            let panel = self.panel.get_or_init(|| Panel::new(&self.centroids, self.dim, measure));
            return panel.nearest(kernel, rows).iter().map(|nearest| nearest.id).collect();
        }
        let (mut cells, mut scores) = (Vec::with_capacity(rows.len() / self.dim), Vec::new());
        self.sketch(kernel).contenders(kernel, rows, |row, ids| {
            cells.push(if let [only] = *ids {
                only
            } else {
                self.break_ties(kernel, row, ids, &mut scores)
            });
        });
        cells
    }

    /// Picks the best of `ids` by SIMD sums, and breaks near ties with the exact [`fold`].
    fn break_ties(&self, kernel: Kernel, row: &[f32], ids: &[u32], scores: &mut Vec<f32>) -> u32 {
        let measure = assignment_measure(self.metric);
        scores.clear();
        scores.extend(ids.iter().map(|&id| measure.fast(kernel, row, self.centroid(id as usize))));
        let best = scores.iter().copied().fold(f32::NEG_INFINITY, f32::max);
        // The error bound: two scores, each summed two ways, each off by half an epsilon of its
        // terms at every step.
        let terms = if measure == Measure::L2 { -best } else { 1.0 };
        let tolerance = (2 * self.dim + 16) as f32 * (f32::EPSILON * terms + f32::MIN_POSITIVE);
        let close = ids.iter().zip(&*scores).filter(|(_, score)| **score >= best - tolerance);
        let mut close = close.map(|(&id, _)| id);
        if close.clone().count() < 2 {
            return close.next().unwrap_or(0);
        }
        let exact = close.map(|id| Ranked::new(id, measure.fold(row, self.centroid(id as usize))));
        exact.min().map_or(0, Ranked::id)
    }

    /// The best `count` cells for a query, which must be normalised unless the metric is L2.
    /// The order is that of the folded scores, though the scores given may differ in their last
    /// bits.
    pub fn rank(&self, kernel: Kernel, query: &[f32], count: usize) -> Vec<Ranked> {
        let sketch = match self.metric {
            Metric::Dot => self
                .query_sketch
                .get_or_init(|| Sketch::with_bonuses(kernel, &self.centroids, &self.bonuses)),
            _ => self.sketch(kernel),
        };
        let ids = sketch.shortlist(kernel, query, count);
        let mut ranked: Vec<_> = ids.into_iter().map(|id| self.quick(kernel, query, id)).collect();
        ranked.sort_unstable();

        // How far two orders of summation can be expected to differ, relative to the terms.
        let noise = 4.0 * (self.dim as f32).sqrt() * f32::EPSILON;
        let is_close = |a: &Ranked, b: &Ranked| {
            let terms = if self.metric == Metric::L2 { -b.score() } else { self.longest };
            a.score() - b.score() <= noise * terms
        };
        let mut settled = 0;
        for run in ranked.chunk_by_mut(is_close) {
            if settled >= count {
                break;
            }
            if run.len() > 1 {
                run.iter_mut().for_each(|cell| *cell = self.exact(query, cell.id()));
                run.sort_unstable();
            }
            settled += run.len();
        }
        ranked.truncate(count);
        ranked
    }

    /// As [`Self::rank`], with the folded scores.
    pub fn rank_exactly(&self, kernel: Kernel, query: &[f32], count: usize) -> Vec<Ranked> {
        let mut ranked = self.rank(kernel, query, count);
        ranked.iter_mut().for_each(|cell| *cell = self.exact(query, cell.id()));
        ranked
    }

    /// The best `count` cells of each query, in no order, from the exact score of every cell.
    /// Training uses this, since the result is the same on every kernel.
    pub fn best_of_all(&self, kernel: Kernel, queries: &[f32], count: usize) -> Vec<Vec<usize>> {
        let panel = Panel::new(&self.centroids, self.dim, self.ranking());
        let best = |scores: &[f32]| {
            let cells =
                (0..).zip(scores).map(|(id, score)| Ranked::new(id, score + self.bonus(id)));
            let mut cells: Vec<_> = cells.collect();
            if count < cells.len() {
                cells.select_nth_unstable(count);
            }
            cells.iter().take(count).map(|cell| cell.id() as usize).collect()
        };
        let task = |queries| {
            panel.scores(kernel, queries).chunks(self.len()).map(best).collect::<Vec<_>>()
        };
        queries.par_chunks(TASK_ROWS * self.dim).flat_map_iter(task).collect()
    }

    fn ranking(&self) -> Measure {
        if self.metric == Metric::L2 { Measure::L2 } else { Measure::Dot }
    }

    fn quick(&self, kernel: Kernel, query: &[f32], id: u32) -> Ranked {
        let score = self.ranking().fast(kernel, query, self.centroid(id as usize));
        Ranked::new(id, score + self.bonus(id))
    }

    fn exact(&self, query: &[f32], id: u32) -> Ranked {
        Ranked::new(id, self.ranking().fold(query, self.centroid(id as usize)) + self.bonus(id))
    }

    fn bonus(&self, id: u32) -> f32 {
        self.bonuses.get(id as usize).copied().unwrap_or(0.0)
    }

    fn sketch(&self, kernel: Kernel) -> &Sketch {
        self.sketch.get_or_init(|| {
            Sketch::new(kernel, &self.centroids, self.dim, assignment_measure(self.metric))
        })
    }
}

/// The measure that assigns a row to a cell. Under dot it is distance, so that a cell's rows agree
/// in length as well as direction; by product, every row would join one of the longest centroids.
fn assignment_measure(metric: Metric) -> Measure {
    if metric == Metric::Cosine { Measure::Dot } else { Measure::L2 }
}
