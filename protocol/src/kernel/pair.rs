//! The dot product or squared distance of two vectors, as fast as it can be summed.

use super::simd::{Job, Simd};

/// Independent sums, to hide the latency of an addition.
const CHAINS: usize = 4;

/// The sum of squared differences if `L2`, and of products otherwise.
pub struct Sum<'a, const L2: bool>(pub &'a [f32], pub &'a [f32]);

impl<const L2: bool> Job for Sum<'_, L2> {
    type Output = f32;

    #[inline(always)]
    fn run<S: Simd>(self, simd: S) -> f32 {
        let Self(mut a, mut b) = self;
        assert_eq!(a.len(), b.len(), "vectors of different lengths");
        let mut sums = [simd.splat(0.0); CHAINS];
        while a.len() >= CHAINS * S::LANES {
            for sum in &mut sums {
                *sum = Self::step(simd, &mut a, &mut b, *sum);
            }
        }
        let mut sum = simd.add(simd.add(sums[0], sums[1]), simd.add(sums[2], sums[3]));
        while a.len() >= S::LANES {
            sum = Self::step(simd, &mut a, &mut b, sum);
        }
        simd.sum(sum) + if L2 { super::fold::l2(a, b) } else { super::fold::dot(a, b) }
    }
}

impl<const L2: bool> Sum<'_, L2> {
    /// Takes one register off the front of both vectors.
    #[inline(always)]
    fn step<S: Simd>(simd: S, a: &mut &[f32], b: &mut &[f32], sum: S::Floats) -> S::Floats {
        let (x, y) = (simd.load(a), simd.load(b));
        (*a, *b) = (&a[S::LANES..], &b[S::LANES..]);
        if L2 {
            let difference = simd.sub(x, y);
            simd.mul_add(difference, difference, sum)
        } else {
            simd.mul_add(x, y, sum)
        }
    }
}
