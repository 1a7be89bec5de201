//! NEON.

use std::{arch::aarch64::*, mem::transmute};

use super::simd::{Bytes, Job, QUAD_LANES, Quads, Simd, intrinsics};

#[target_feature(enable = "neon")]
pub fn run_neon<J: Job>(job: J) -> J::Output {
    job.run(Neon)
}

/// Made only by [`run_neon`].
#[derive(Clone, Copy)]
struct Neon;

type Floats = float32x4_t;

impl Simd for Neon {
    type Floats = Floats;
    const LANES: usize = 4;

    intrinsics! {
        fn splat(x: f32) -> Floats { vdupq_n_f32(x) }
        fn load(from: &[f32]) -> Floats { vld1q_f32(from[..4].as_ptr()) }
        fn store(a: Floats, to: &mut [f32]) { vst1q_f32(to[..4].as_mut_ptr(), a) }
        fn add(a: Floats, b: Floats) -> Floats { vaddq_f32(a, b) }
        fn sub(a: Floats, b: Floats) -> Floats { vsubq_f32(a, b) }
        fn mul(a: Floats, b: Floats) -> Floats { vmulq_f32(a, b) }
        fn mul_add(a: Floats, b: Floats, c: Floats) -> Floats { vfmaq_f32(c, a, b) }
        fn max(a: Floats, b: Floats) -> Floats { vmaxq_f32(a, b) }
        fn sum(a: Floats) -> f32 { vaddvq_f32(a) }
        fn if_greater(a_b: [Floats; 2], x_y: [Floats; 2]) -> Floats {
            vbslq_f32(vcgtq_f32(a_b[0], a_b[1]), x_y[0], x_y[1])
        }
        fn less(a: Floats, b: Floats) -> u32 {
            vaddvq_u32(vandq_u32(vcltq_f32(a, b), vld1q_u32([1, 2, 4, 8].as_ptr())))
        }
    }

    #[inline(always)]
    fn quad_dots(self, lines: &[Quads], (query, _): Bytes) -> [f32; QUAD_LANES] {
        // SAFETY: `self` proves NEON, and the transmutes are between plain numbers.
        unsafe {
            // Each register holds two partial sums for each of two vectors. Two lines are taken
            // at once, as two products fit in 16 bits.
            let mut sums = [vdupq_n_s32(0); 8];
            for (lines, quads) in lines.as_chunks::<2>().0.iter().zip(query.as_chunks::<2>().0) {
                let [first, second] = transmute::<[Quads; 2], [[int8x8_t; 8]; 2]>(*lines);
                let a = vreinterpret_s8_s32(vdup_n_s32(bytemuck::cast(quads[0])));
                let b = vreinterpret_s8_s32(vdup_n_s32(bytemuck::cast(quads[1])));
                for i in 0..8 {
                    sums[i] = vpadalq_s16(sums[i], vmlal_s8(vmull_s8(first[i], a), second[i], b));
                }
            }
            let sums = [0, 2, 4, 6].map(|i| vcvtq_f32_s32(vpaddq_s32(sums[i], sums[i + 1])));
            transmute::<[Floats; 4], [f32; QUAD_LANES]>(sums)
        }
    }
}
