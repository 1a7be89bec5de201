//! A set of centroids: which one a row belongs to, and which ones a query should visit.

use std::sync::OnceLock;

use crate::{
    Metric,
    kernel::{Kernel, Measure, Panel, Sketch, normalize},
};

/// How far past its centroid a cell's best row is expected to lie, in standard deviations.
const REACH: f32 = 3.0;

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
    panel: OnceLock<Panel>,
    coarse: OnceLock<Coarse>,
}

/// The centroids less their mean, so that a common offset costs the sketch no precision.
#[derive(Debug)]
struct Coarse {
    mean: Vec<f32>,
    sketch: Sketch,
    /// The greatest dot product that a unit query can have with a centroid.
    longest: f32,
}

impl Codebook {
    /// `radii` has one element for each centroid under dot, and none otherwise.
    pub fn new(metric: Metric, dim: usize, mut centroids: Vec<f32>, radii: &[f32]) -> Self {
        if metric == Metric::Cosine {
            centroids.chunks_mut(dim).for_each(|centroid| _ = normalize(centroid));
        }
        let bonuses = radii.iter().map(|radius| radius * (REACH / (dim as f32).sqrt())).collect();
        Self { metric, dim, centroids, bonuses, panel: OnceLock::new(), coarse: OnceLock::new() }
    }

    pub fn len(&self) -> usize {
        self.centroids.len() / self.dim
    }

    pub fn centroid(&self, id: usize) -> &[f32] {
        &self.centroids[id * self.dim..][..self.dim]
    }

    /// The id of each row's cell. Under cosine the rows must be normalised.
    pub fn assign(&self, kernel: Kernel, rows: &[f32]) -> impl Iterator<Item = u32> + use<> {
        self.panel().nearest(kernel, rows).into_iter().map(|nearest| nearest.id)
    }

    /// The best `count` cells for a query, which must be normalised unless the metric is L2.
    /// The order is that of the folded scores, though the scores given may differ in their last bits.
    pub fn rank(&self, kernel: Kernel, query: &[f32], count: usize) -> Vec<Ranked> {
        let coarse = self.coarse.get_or_init(|| self.sketch(kernel));
        // How far two orders of summation can be expected to differ, relative to the terms.
        let noise = 4.0 * (self.dim as f32).sqrt() * f32::EPSILON;
        let ids = if self.metric == Metric::Dot {
            coarse.sketch.shortlist(kernel, query, count, noise * coarse.longest)
        } else {
            let centred: Vec<f32> = query.iter().zip(&coarse.mean).map(|(x, m)| x - m).collect();
            let terms =
                if self.metric == Metric::L2 { kernel.dot(&centred, &centred) } else { 1.0 };
            coarse.sketch.shortlist(kernel, &centred, count, noise * terms)
        };
        let mut ranked: Vec<_> = ids.into_iter().map(|id| self.quick(kernel, query, id)).collect();
        ranked.sort_unstable();

        let is_close = |a: &Ranked, b: &Ranked| {
            let terms = if self.metric == Metric::L2 { -b.score() } else { coarse.longest };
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

    fn quick(&self, kernel: Kernel, query: &[f32], id: u32) -> Ranked {
        let centroid = self.centroid(id as usize);
        let score = match self.metric {
            Metric::L2 => -kernel.l2(query, centroid),
            _ => kernel.dot(query, centroid),
        };
        Ranked::new(id, score + self.bonus(id))
    }

    fn exact(&self, query: &[f32], id: u32) -> Ranked {
        let measure = if self.metric == Metric::L2 { Measure::L2 } else { Measure::Dot };
        Ranked::new(id, measure.fold(query, self.centroid(id as usize)) + self.bonus(id))
    }

    fn bonus(&self, id: u32) -> f32 {
        self.bonuses.get(id as usize).copied().unwrap_or(0.0)
    }

    fn panel(&self) -> &Panel {
        self.panel.get_or_init(|| Panel::new(&self.centroids, self.dim, placing(self.metric)))
    }

    fn sketch(&self, kernel: Kernel) -> Coarse {
        let mut mean = vec![0.0; self.dim];
        let share = (self.len() as f32).recip();
        let mut longest = 0.0_f32;
        for centroid in self.centroids.chunks(self.dim) {
            mean.iter_mut().zip(centroid).for_each(|(m, x)| *m += x * share);
            longest = longest.max(kernel.dot(centroid, centroid));
        }
        let mut centred = self.centroids.clone();
        for centroid in centred.chunks_mut(self.dim) {
            centroid.iter_mut().zip(&mean).for_each(|(x, m)| *x -= m);
        }
        // Among unit centroids, cosine ranks as distance does.
        let biases = match self.metric {
            Metric::Dot => self.bonuses.clone(),
            _ => centred.chunks(self.dim).map(|y| -0.5 * kernel.dot(y, y)).collect(),
        };
        Coarse { mean, sketch: Sketch::new(kernel, &centred, biases), longest: longest.sqrt() }
    }
}

/// What decides a row's cell. Under dot it is distance, so that a cell's rows agree in length as
/// well as direction; by product, every row would join one of the few longest centroids.
pub fn placing(metric: Metric) -> Measure {
    if metric == Metric::Cosine { Measure::Dot } else { Measure::L2 }
}
