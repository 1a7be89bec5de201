//! A *sketch* is centroids quantised to int8, for shortlisting the few that are worth scoring
//! exactly.
//!
//! Let `x` be a vector and `y` a centroid, each less the mean centroid. Every score then ranks as
//! `<x, y> + bias` does, and a common offset costs no precision. Where int8 is too coarse to tell
//! centroids apart, the shortlists just grow longer.

use super::{
    Kernel, Measure,
    pair::Sum,
    simd::{Job, QUAD_LANES, Quads, Simd, TILE},
};

/// How many standard deviations of rounding error a shortlist allows for on each score.
const SIGMAS: f32 = 4.0;

/// Centroids quantised to int8.
#[derive(Debug)]
pub struct Sketch {
    /// For each sixteen centroids, one line for each four dimensions.
    lines: Vec<Quads>,
    count: usize,
    /// These two are padded to whole lines, with a bias that never wins.
    scales: Vec<f32>,
    biases: Vec<f32>,
    /// What is subtracted from a vector before it is quantised.
    origin: Vec<f32>,
    /// The greatest length of a `y`, and of its rounding error.
    length: f32,
    error: f32,
    /// Added to the length of `x` and squared, this bounds every term in a sum of floats.
    magnitude: f32,
}

impl Sketch {
    /// Ranks centroids, given row by row, by `measure`.
    pub fn new(kernel: Kernel, centroids: &[f32], dim: usize, measure: Measure) -> Self {
        let mut sketch = Self::build(kernel, centroids, dim, |mean, y| match measure {
            Measure::Dot => kernel.dot(mean, y),
            Measure::L2 => -0.5 * kernel.dot(y, y),
        });
        if measure == Measure::L2 {
            sketch.magnitude = sketch.length;
        }
        sketch
    }

    /// Ranks centroids of any length by their dot product with a unit vector, plus a bonus each.
    pub fn with_bonuses(kernel: Kernel, centroids: &[f32], bonuses: &[f32]) -> Self {
        let mut sketch =
            Self::build(kernel, centroids, centroids.len() / bonuses.len(), |_, _| 0.0);
        sketch.biases[..bonuses.len()].copy_from_slice(bonuses);
        sketch.origin.fill(0.0);
        sketch.magnitude = sketch.magnitude.sqrt();
        sketch
    }

    fn build(
        kernel: Kernel,
        centroids: &[f32],
        dim: usize,
        bias: impl Fn(&[f32], &[f32]) -> f32,
    ) -> Self {
        let count = centroids.len() / dim;
        let (mut origin, share) = (vec![0.0; dim], (count as f32).recip());
        for centroid in centroids.chunks(dim) {
            origin.iter_mut().zip(centroid).for_each(|(mean, x)| *mean += x * share);
        }
        let mut y = Rounded::new(dim);
        let (padded, quads) = (count.next_multiple_of(QUAD_LANES), y.quads.len());
        let mut lines = vec![Quads([[0; 4]; QUAD_LANES]); padded / QUAD_LANES * quads];
        let (mut scales, mut biases) = (vec![0.0; padded], vec![f32::NEG_INFINITY; padded]);
        let (mut length, mut error) = (0.0_f32, 0.0_f32);
        for (id, vector) in centroids.chunks(dim).enumerate() {
            kernel.run(Round { vector, origin: &origin, range: i8::MAX, into: &mut y });
            for (line, &quad) in lines[id / QUAD_LANES * quads..].iter_mut().zip(&y.quads) {
                line.0[id % QUAD_LANES] = quad;
            }
            (scales[id], biases[id]) = (y.scale, bias(&origin, &y.centred));
            (length, error) = (length.max(y.length), error.max(y.error));
        }
        let magnitude = length + kernel.dot(&origin, &origin).sqrt();
        Self { lines, count, scales, biases, origin, length, error, magnitude }
    }

    /// In order of id, a few centroids that all but surely include the best `count`.
    pub fn shortlist(&self, kernel: Kernel, query: &[f32], count: usize) -> Vec<u32> {
        if count.saturating_mul(4) < self.count {
            let ids = kernel.run(Shortlist { sketch: self, query, count: count.max(1) });
            // Too few ids means that the arithmetic overflowed, so fall back to all centroids.
            if ids.len() >= count {
                return ids;
            }
        }
        (0..self.count as u32).collect()
    }

    /// Calls `each` with every row and, in order of id, every centroid that exact scoring by
    /// [`fold`](super::fold) could rank first.
    pub fn contenders(&self, kernel: Kernel, rows: &[f32], each: impl FnMut(&[f32], &[u32])) {
        kernel.run(Contenders { sketch: self, rows, each });
    }

    /// Bounds on the error in a score of `x`: from quantisation, and from float rounding.
    fn worst_errors(&self, x: &Rounded) -> (f32, f32) {
        let bytes = x.error * self.length + (x.length + x.error) * self.error;
        let terms = (x.length + self.magnitude).powi(2) * f32::EPSILON + f32::MIN_POSITIVE;
        (1.01 * bytes, (self.origin.len() + 8) as f32 * terms)
    }

    #[inline(always)]
    fn blocks(&self) -> impl Iterator<Item = (usize, &[Quads])> {
        let quads = self.lines.len() / self.scales.len().div_ceil(QUAD_LANES);
        (0..).step_by(QUAD_LANES).zip(self.lines.chunks_exact(quads))
    }

    /// Writes the scores of the sixteen centroids from `first`.
    #[inline(always)]
    fn score<S: Simd>(
        &self,
        simd: S,
        first: usize,
        dots: &[f32; QUAD_LANES],
        scale: f32,
        scores: &mut [f32],
    ) {
        let [scales, biases] =
            [&self.scales[first..][..QUAD_LANES], &self.biases[first..][..QUAD_LANES]];
        let scores = &mut scores[first..][..QUAD_LANES];
        for register in 0..QUAD_LANES / S::LANES {
            let at = register * S::LANES;
            let scale = simd.mul(simd.load(&scales[at..]), simd.splat(scale));
            let score = simd.mul_add(simd.load(&dots[at..]), scale, simd.load(&biases[at..]));
            simd.store(score, &mut scores[at..]);
        }
    }

    /// Replaces `ids` by the centroids whose score is not below `floor`.
    #[inline(always)]
    fn keep<S: Simd>(&self, simd: S, scores: &[f32], floor: f32, ids: &mut Vec<u32>) {
        ids.clear();
        let floor = simd.splat(if floor.is_finite() { floor } else { f32::NAN });
        for (first, scores) in (0..).step_by(64).zip(scores.chunks(64)) {
            let mut below = 0;
            for (i, scores) in scores.chunks_exact(S::LANES).enumerate() {
                below |= u64::from(simd.less(simd.load(scores), floor)) << (i * S::LANES);
            }
            let mut kept = !below & (u64::MAX >> (64 - (self.count - first).min(64)));
            while kept != 0 {
                ids.push(first as u32 + kept.trailing_zeros());
                kept &= kept - 1;
            }
        }
    }
}

/// A vector less an origin, and its quantisation as `scale * quads`.
#[derive(Clone)]
struct Rounded {
    centred: Vec<f32>,
    restored: Vec<f32>,
    quads: Vec<[i8; 4]>,
    scale: f32,
    /// The sum of the bytes.
    total: i32,
    length: f32,
    error: f32,
}

impl Rounded {
    fn new(dim: usize) -> Self {
        let (centred, restored) = (vec![0.0; dim], vec![0.0; dim]);
        let quads = vec![[0; 4]; dim.div_ceil(4).next_multiple_of(2)];
        Self { centred, restored, quads, scale: 0.0, total: 0, length: 0.0, error: 0.0 }
    }
}

struct Round<'a> {
    vector: &'a [f32],
    origin: &'a [f32],
    range: i8,
    into: &'a mut Rounded,
}

impl Job for Round<'_> {
    type Output = ();

    #[inline(always)]
    fn run<S: Simd>(self, simd: S) {
        // Adding this leaves the nearest integer in the low bits of the sum.
        const ROUNDER: f32 = 12_582_912.0;
        let Rounded { centred, restored, quads, .. } = self.into;
        // Positive floats order as their bits do, and a maximum of integers vectorises.
        let mut largest = 0;
        for ((centred, x), origin) in centred.iter_mut().zip(self.vector).zip(self.origin) {
            *centred = x - origin;
            largest = largest.max(centred.abs().to_bits());
        }
        let scale = (f32::from_bits(largest) / f32::from(self.range)).max(f32::MIN_POSITIVE);
        let (inverse, mut total) = (scale.recip(), 0_i32);
        for ((byte, restored), x) in
            quads.as_flattened_mut().iter_mut().zip(&mut *restored).zip(&*centred)
        {
            let shifted = x * inverse + ROUNDER;
            *byte = (shifted.to_bits() as i8).clamp(-self.range, self.range);
            *restored = (shifted - ROUNDER) * scale;
            total = total.wrapping_add((*byte).into());
        }
        let length = Sum::<false>(centred, centred).run(simd).sqrt();
        self.into.error = Sum::<true>(centred, restored).run(simd).sqrt();
        (self.into.scale, self.into.total, self.into.length) = (scale, total, length);
    }
}

struct Contenders<'a, F> {
    sketch: &'a Sketch,
    rows: &'a [f32],
    each: F,
}

impl<F: FnMut(&[f32], &[u32])> Job for Contenders<'_, F> {
    type Output = ();

    #[inline(always)]
    fn run<S: Simd>(self, simd: S) {
        let Self { sketch, rows, mut each } = self;
        let dim = sketch.origin.len();
        let mut tile: [_; TILE] = std::array::from_fn(|_| Rounded::new(dim));
        let mut scores: [_; TILE] = std::array::from_fn(|_| sketch.biases.clone());
        let mut ids = Vec::new();
        for rows in rows.chunks(TILE * dim) {
            for (vector, into) in rows.chunks(dim).zip(&mut tile) {
                Round { vector, origin: &sketch.origin, range: S::TILE_RANGE, into }.run(simd);
            }
            let queries = tile.each_ref().map(|x| (&x.quads[..], x.total));
            for (first, lines) in sketch.blocks() {
                let dots = simd.tile_dots(lines, &queries);
                for row in 0..TILE {
                    sketch.score(simd, first, &dots[row], tile[row].scale, &mut scores[row]);
                }
            }
            for ((row, x), scores) in rows.chunks(dim).zip(&tile).zip(&scores) {
                let (bytes, floats) = sketch.worst_errors(x);
                sketch.keep(
                    simd,
                    scores,
                    greatest(simd, scores) - 2.0 * (bytes + floats),
                    &mut ids,
                );
                each(row, &ids);
            }
        }
    }
}

struct Shortlist<'a> {
    sketch: &'a Sketch,
    query: &'a [f32],
    count: usize,
}

impl Job for Shortlist<'_> {
    type Output = Vec<u32>;

    #[inline(always)]
    fn run<S: Simd>(self, simd: S) -> Vec<u32> {
        let Self { sketch, query, count } = self;
        let mut x = Rounded::new(query.len());
        Round { vector: query, origin: &sketch.origin, range: i8::MAX, into: &mut x }.run(simd);
        let mut scores = vec![0.0; sketch.scales.len()];
        for (first, lines) in sketch.blocks() {
            sketch.score(
                simd,
                first,
                &simd.quad_dots(lines, (&x.quads, x.total)),
                x.scale,
                &mut scores,
            );
        }
        // Independent errors add up to about the worst case divided by √dim.
        let (bytes, floats) = sketch.worst_errors(&x);
        let likely = (bytes + floats) * (SIGMAS / (query.len() as f32).sqrt()).min(1.0);
        let mut ids = Vec::with_capacity(4 * count);
        sketch.keep(simd, &scores, reached_by(&scores, count) - 2.0 * likely, &mut ids);
        ids
    }
}

#[inline(always)]
fn greatest<S: Simd>(simd: S, scores: &[f32]) -> f32 {
    let mut greatest = simd.splat(f32::NEG_INFINITY);
    for scores in scores.chunks_exact(S::LANES) {
        greatest = simd.max(simd.load(scores), greatest);
    }
    let mut lanes = [f32::NEG_INFINITY; QUAD_LANES];
    simd.store(greatest, &mut lanes);
    lanes.into_iter().fold(f32::NEG_INFINITY, f32::max)
}

/// A cheap lower bound on the `count`-th best of `scores`.
///
/// The scores are dealt into piles, and the piles are ranked by their best. Near cells have
/// consecutive ids, so the best scores mostly fall into different piles.
#[inline(always)]
fn reached_by(scores: &[f32], count: usize) -> f32 {
    let piles = (2 * count).next_multiple_of(64).min(scores.len());
    let mut bests = scores[..piles].to_vec();
    for round in scores[piles..].chunks(piles) {
        for (best, &score) in bests.iter_mut().zip(round) {
            *best = if score > *best { score } else { *best };
        }
    }
    *bests.select_nth_unstable_by(count - 1, |a, b| b.total_cmp(a)).1
}
