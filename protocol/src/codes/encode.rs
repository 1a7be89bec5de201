//! Quantises a row group's vectors into RaBitQ codes. Every kernel gives the same bytes.

use super::lanes::{Job, Lanes, run};
use super::{Bf16, Rotation, dot, round_to_byte};
use crate::Metric;
use crate::kernel::Kernel;

/// For one to four bits, the step between levels that best fits a unit Gaussian (Max, 1960).
const STEPS: [f32; 4] = [1.596, 0.9957, 0.5860, 0.3352];

/// The RaBitQ encoder for the vectors of one track.
#[derive(Clone, Debug)]
pub struct Quantiser {
    kernel: Kernel,
    metric: Metric,
    bits: usize,
    rotation: Rotation,
}

impl Quantiser {
    /// An encoder with the bits that suit the dimension.
    pub fn new(kernel: Kernel, metric: Metric, dim: usize) -> Self {
        Self { kernel, metric, bits: bits_for(dim), rotation: Rotation::new(dim) }
    }

    /// The same with one more bit a dimension, if there is room for it. Half as many candidates then
    /// lie within the error of the estimates.
    #[must_use]
    pub fn finer(self) -> Self {
        Self { bits: (self.bits + 1).min(STEPS.len()), ..self }
    }

    /// The bytes that each row of this dimension adds to a block: its bit planes and its correction
    /// factors.
    pub fn row_bytes(dim: usize) -> usize {
        bits_for(dim) * Rotation::width_for(dim) / 8 + if bits_for(dim) > 1 { 6 } else { 4 }
    }

    /// Appends the codes of `vectors`, which lie row after row.
    pub fn encode(&self, vectors: &[f32], out: &mut Vec<u8>) {
        run(self.kernel, Encode { quantiser: self, vectors, out });
    }

    /// Pads a vector with zeros and, under cosine, brings it to unit length.
    #[inline(always)]
    fn prepare(&self, vector: &[f32], padded: &mut [f32]) {
        let (head, tail) = padded.split_at_mut(vector.len());
        head.copy_from_slice(vector);
        tail.fill(0.0);
        if self.metric == Metric::Cosine {
            let scale = ratio(1.0, dot(padded, padded).sqrt());
            padded.iter_mut().for_each(|element| *element *= scale);
        }
    }

    #[inline(always)]
    fn centre(&self, vectors: &[f32], padded: &mut [f32]) -> Vec<f32> {
        let mut sums = vec![0.0f64; padded.len()];
        for vector in vectors.chunks_exact(self.rotation.dim()) {
            self.prepare(vector, padded);
            sums.iter_mut().zip(&*padded).for_each(|(sum, &element)| *sum += f64::from(element));
        }
        let rows = (vectors.len() / self.rotation.dim()).max(1) as f64;
        sums.iter().map(|sum| (sum / rows) as f32).collect()
    }
}

/// A long vector's errors average out, so it needs fewer bits for each dimension.
fn bits_for(dim: usize) -> usize {
    match dim {
        0..=64 => 4,
        65..=320 => 3,
        321..=640 => 2,
        _ => 1,
    }
}

struct Encode<'a> {
    quantiser: &'a Quantiser,
    vectors: &'a [f32],
    out: &'a mut Vec<u8>,
}

impl Job for Encode<'_> {
    #[inline(always)]
    fn run<L: Lanes>(self, _: L) {
        let Self { quantiser, vectors, out } = self;
        let (rotation, bits) = (&quantiser.rotation, quantiser.bits);
        let width = rotation.width();
        let (mut residual, mut spare) = (vec![0.0; width], vec![0.0; width]);
        let mut levels = vec![0u8; width];
        let centre = quantiser.centre(vectors, &mut residual);
        let mut rotated = centre.clone();
        rotation.apply(&mut rotated, &mut spare);
        out.push(bits as u8);
        out.extend_from_slice(bytemuck::cast_slice(&rotated));

        let (mut pairs, mut rest) = (Vec::new(), Vec::new());
        for vector in vectors.chunks_exact(rotation.dim()) {
            quantiser.prepare(vector, &mut residual);
            residual.iter_mut().zip(&centre).for_each(|(element, centre)| *element -= centre);
            let square = dot(&residual, &residual);
            let bias = match quantiser.metric {
                Metric::Dot => dot(&residual, &centre),
                Metric::Cosine | Metric::L2 => -0.5 * square,
            };
            rotation.apply(&mut residual, &mut spare);

            let per_step = ratio(1.0, STEPS[bits - 1] * (square / width as f32).sqrt());
            let middle = ((1 << bits) - 1) as f32 / 2.0;
            for (level, element) in levels.iter_mut().zip(&residual) {
                *level = round_to_byte((element * per_step + middle).clamp(0.0, 2.0 * middle));
            }
            let mut scale_without = |low_bits: usize| {
                let middle = ((1 << (bits - low_bits)) - 1) as f32 / 2.0;
                for (value, level) in spare.iter_mut().zip(&levels) {
                    *value = f32::from(level >> low_bits) - middle;
                }
                ratio(square, dot(&residual, &spare))
            };
            pairs.extend([bias, scale_without(bits - 1)].map(Bf16::bytes_of));
            put_plane(out, &levels, bits - 1);
            if bits > 1 {
                (0..bits - 1).rev().for_each(|bit| put_plane(&mut rest, &levels, bit));
                rest.extend_from_slice(&Bf16::bytes_of(scale_without(0)));
            }
        }
        out.extend_from_slice(pairs.as_flattened());
        out.extend_from_slice(&rest);
    }
}

/// Appends one bit of every level, the first dimension in the lowest bit.
#[inline(always)]
fn put_plane(out: &mut Vec<u8>, levels: &[u8], bit: usize) {
    out.extend(levels.as_chunks::<8>().0.iter().map(|&eight| {
        let ones = (u64::from_le_bytes(eight) >> bit) & 0x0101_0101_0101_0101;
        (ones.wrapping_mul(0x0102_0408_1020_4080) >> 56) as u8
    }));
}

/// `above / below`, or zero if that is not finite, as for a row whose residual is zero.
#[inline(always)]
pub(super) fn ratio(above: f32, below: f32) -> f32 {
    Some(above / below).filter(|quotient| quotient.is_finite()).unwrap_or(0.0)
}
