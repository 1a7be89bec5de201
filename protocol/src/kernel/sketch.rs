//! Vectors at one byte an element, to find quickly the few that are worth scoring properly.

use super::{
    Kernel,
    simd::{Job, QUAD_LANES, Quads, Simd},
};

/// How many standard deviations of rounding error a shortlist allows for on each score.
const SIGMAS: f32 = 4.0;

/// Vectors `y` and a bias for each, ranked for a query `x` by `<x, y> + bias`.
#[derive(Debug)]
pub struct Sketch {
    /// For each sixteen vectors, `quads` lines.
    lines: Vec<Quads>,
    quads: usize,
    count: usize,
    /// These two are padded to whole lines, with a bias that never wins.
    scales: Vec<f32>,
    biases: Vec<f32>,
    /// The greatest length of a vector, and of its rounding error.
    length: f32,
    error: f32,
}

/// A vector as `scale * quads`.
struct Rounded {
    quads: Vec<[i8; 4]>,
    scale: f32,
    length: f32,
    error: f32,
}

impl Sketch {
    /// Rounds vectors given row by row, one for each bias.
    pub fn new(kernel: Kernel, vectors: &[f32], mut biases: Vec<f32>) -> Self {
        let count = biases.len();
        let dim = vectors.len() / count;
        let (padded, quads) = (count.next_multiple_of(QUAD_LANES), quads_for(dim));
        biases.resize(padded, f32::NEG_INFINITY);
        let lines = vec![Quads([[0; 4]; QUAD_LANES]); padded / QUAD_LANES * quads];
        let scales = vec![0.0; padded];
        let mut sketch = Self { lines, quads, count, scales, biases, length: 0.0, error: 0.0 };
        for (id, vector) in vectors.chunks(dim).enumerate() {
            let rounded = kernel.run(Round(vector));
            let lines = &mut sketch.lines[id / QUAD_LANES * quads..];
            for (line, quad) in lines.iter_mut().zip(rounded.quads) {
                line.0[id % QUAD_LANES] = quad;
            }
            sketch.scales[id] = rounded.scale;
            sketch.length = sketch.length.max(rounded.length);
            sketch.error = sketch.error.max(rounded.error);
        }
        sketch
    }

    /// In order of id, the best `count` vectors, and all that may be within `slack` of them.
    ///
    /// Where a byte is too coarse to tell vectors apart, the list just grows longer.
    pub fn shortlist(&self, kernel: Kernel, query: &[f32], count: usize, slack: f32) -> Vec<u32> {
        if count.saturating_mul(4) < self.count {
            let ids = kernel.run(Shortlist { sketch: self, query, count: count.max(1), slack });
            // It is short only if the arithmetic overflowed.
            if ids.len() >= count {
                return ids;
            }
        }
        (0..self.count as u32).collect()
    }
}

fn quads_for(dim: usize) -> usize {
    dim.div_ceil(4).next_multiple_of(2)
}

struct Round<'a>(&'a [f32]);

impl Job for Round<'_> {
    type Output = Rounded;

    #[inline(always)]
    fn run<S: Simd>(self, simd: S) -> Rounded {
        // Adding this leaves the nearest integer in the low bits of the sum.
        const ROUNDER: f32 = 12_582_912.0;
        let vector = self.0;
        // Positive floats order as their bits do, and a maximum of integers vectorises.
        let largest = vector.iter().map(|x| x.abs().to_bits()).fold(0, u32::max);
        let scale = (f32::from_bits(largest) / 127.0).max(f32::MIN_POSITIVE);
        let mut quads = vec![[0; 4]; quads_for(vector.len())];
        let mut restored = vec![0.0; vector.len()];
        let inverse = scale.recip();
        for ((byte, restored), x) in
            quads.as_flattened_mut().iter_mut().zip(&mut restored).zip(vector)
        {
            let shifted = x * inverse + ROUNDER;
            *byte = (shifted.to_bits() as i8).max(-127);
            *restored = (shifted - ROUNDER) * scale;
        }
        let length = super::pair::Sum::<false>(vector, vector).run(simd).sqrt();
        let error = super::pair::Sum::<true>(vector, &restored).run(simd).sqrt();
        Rounded { quads, scale, length, error }
    }
}

struct Shortlist<'a> {
    sketch: &'a Sketch,
    query: &'a [f32],
    count: usize,
    slack: f32,
}

impl Job for Shortlist<'_> {
    type Output = Vec<u32>;

    #[inline(always)]
    fn run<S: Simd>(self, simd: S) -> Vec<u32> {
        let Self { sketch, query, count, slack } = self;
        let rounded = Round(query).run(simd);
        let scores = estimate(simd, sketch, &rounded);

        // The error is at most `worst`, and typically that over the root of the dimension.
        let worst = rounded.error * sketch.length + (rounded.length + rounded.error) * sketch.error;
        let likely = worst * (SIGMAS / (query.len() as f32).sqrt()).min(1.0);
        let rounding = 8.0 * f32::EPSILON * (rounded.length + sketch.length) * sketch.length;
        let floor = simd.splat(reached_by(&scores, count) - 2.0 * (likely + rounding) - slack);

        let mut ids = Vec::with_capacity(4 * count);
        for (first, scores) in (0..).step_by(64).zip(scores.chunks(64)) {
            let mut below = 0;
            for (i, scores) in scores.chunks_exact(S::LANES).enumerate() {
                below |= u64::from(simd.less(simd.load(scores), floor)) << (i * S::LANES);
            }
            let mut kept = !below & u64::MAX >> (64 - (sketch.count - first).min(64));
            while kept != 0 {
                ids.push(first as u32 + kept.trailing_zeros());
                kept &= kept - 1;
            }
        }
        ids
    }
}

#[inline(always)]
fn estimate<S: Simd>(simd: S, sketch: &Sketch, query: &Rounded) -> Vec<f32> {
    let total = query.quads.as_flattened().iter().map(|&x| i32::from(x)).sum();
    let mut scores = sketch.biases.clone();
    let blocks =
        sketch.lines.chunks_exact(sketch.quads).zip(sketch.scales.as_chunks::<QUAD_LANES>().0);
    for (scores, (lines, scales)) in scores.as_chunks_mut::<QUAD_LANES>().0.iter_mut().zip(blocks) {
        let dots = simd.quad_dots(lines, &query.quads, total);
        for i in 0..QUAD_LANES {
            scores[i] += dots[i] as f32 * (scales[i] * query.scale);
        }
    }
    scores
}

/// A score that at least `count` of `scores` reach, and few more do.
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
    if piles > 128 {
        return *bests.select_nth_unstable_by(count - 1, |a, b| b.total_cmp(a)).1;
    }
    // Among so few, counting without branches is quicker than selecting.
    let mut floor = f32::NEG_INFINITY;
    for &best in &bests {
        let reach: u32 = bests.iter().map(|&other| u32::from(other >= best)).sum();
        floor = floor.max(if reach as usize >= count { best } else { f32::NEG_INFINITY });
    }
    floor
}
