//! A fixed pseudo-random rotation in `O(n log n)`: rounds of sign flips and Hadamard transforms.

use crate::seeded::Rng;

/// Spreads any vector's energy evenly over a multiple of 64 dimensions, keeping lengths and angles.
#[derive(Clone, Debug)]
pub struct Rotation {
    dim: usize,
    /// For each round, ±1 for each dimension.
    signs: Vec<f32>,
}

impl Rotation {
    /// The rotation for vectors of this length. Every track shares it, so a query is rotated once.
    pub fn new(dim: usize) -> Self {
        let width = Self::width_for(dim);
        let rounds = if width.is_power_of_two() { 2 } else { 4 };
        let mut bits = vec![0; rounds * width / 8];
        Rng::derive("hashlake/rotation", width as u64).fill(&mut bits);
        let sign = |at: usize| if bits[at / 8] >> (at % 8) & 1 == 1 { -1.0 } else { 1.0 };
        Self { dim, signs: (0..rounds * width).map(sign).collect() }
    }

    /// The length of a rotated vector.
    pub(super) fn width_for(dim: usize) -> usize {
        dim.max(1).next_multiple_of(64)
    }

    pub(super) fn dim(&self) -> usize {
        self.dim
    }

    pub(super) fn width(&self) -> usize {
        Self::width_for(self.dim)
    }

    /// Rotates a zero-padded vector in place. `spare` is scratch space of the same length.
    #[inline(always)]
    pub(super) fn apply(&self, vector: &mut [f32], spare: &mut [f32]) {
        let width = vector.len();
        let span = 1 << width.ilog2();
        for (round, signs) in self.signs.chunks_exact(width).enumerate() {
            vector.iter_mut().zip(signs).for_each(|(element, sign)| *element *= sign);
            // The transform needs a power of two, so it takes the two ends in turn, and a butterfly
            // between the halves carries energy from one end to the other.
            let start = if round % 2 == 0 { 0 } else { width - span };
            hadamard(&mut vector[start..start + span], &mut spare[..span]);
            if span < width {
                let (low, high) = vector.split_at_mut(width / 2);
                for (a, b) in low.iter_mut().zip(high) {
                    let half = std::f32::consts::FRAC_1_SQRT_2;
                    (*a, *b) = ((*a + *b) * half, (*a - *b) * half);
                }
            }
        }
    }
}

/// The orthonormal Walsh-Hadamard transform, in the form whose passes are all alike.
#[inline(always)]
fn hadamard(vector: &mut [f32], spare: &mut [f32]) {
    let passes = vector.len().ilog2();
    let scale = (vector.len() as f32).sqrt().recip();
    for _ in 0..passes / 2 {
        pass(vector, spare);
        pass(spare, vector);
    }
    if passes % 2 == 1 {
        pass(vector, spare);
        vector.iter_mut().zip(spare).for_each(|(element, sum)| *element = *sum * scale);
    } else {
        vector.iter_mut().for_each(|element| *element *= scale);
    }
}

/// Sums of neighbours fill the first half of `to`, and their differences the second.
#[inline(always)]
fn pass(from: &[f32], to: &mut [f32]) {
    let (sums, differences) = to.split_at_mut(from.len() / 2);
    let halves = sums.as_chunks_mut::<16>().0.iter_mut().zip(differences.as_chunks_mut::<16>().0);
    for (pairs, (sums, differences)) in from.as_chunks::<32>().0.iter().zip(halves) {
        let even: [f32; 16] = std::array::from_fn(|i| pairs[2 * i]);
        let odd: [f32; 16] = std::array::from_fn(|i| pairs[2 * i + 1]);
        *sums = std::array::from_fn(|i| even[i] + odd[i]);
        *differences = std::array::from_fn(|i| even[i] - odd[i]);
    }
}
