//! AVX2 and AVX-512.

use std::{arch::x86_64::*, mem::transmute};

use super::simd::{Bytes, Job, QUAD_LANES, Quads, Simd, TILE, first, first_mut, intrinsics};

pub fn has_avx2() -> bool {
    is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("fma")
        && is_x86_feature_detected!("bmi2")
        && is_x86_feature_detected!("popcnt")
}

pub fn has_avx512() -> bool {
    has_avx2()
        && is_x86_feature_detected!("avx512f")
        && is_x86_feature_detected!("avx512bw")
        && is_x86_feature_detected!("avx512dq")
        && is_x86_feature_detected!("avx512vl")
        && is_x86_feature_detected!("avx512vbmi")
        && is_x86_feature_detected!("avx512vnni")
        && is_x86_feature_detected!("avx512vpopcntdq")
}

#[target_feature(enable = "avx2,fma,bmi2,popcnt")]
pub fn run_avx2<J: Job>(job: J) -> J::Output {
    job.run(Avx2)
}

#[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl,avx512vnni,bmi2,popcnt")]
pub fn run_avx512<J: Job>(job: J) -> J::Output {
    job.run(Avx512)
}

#[inline(always)]
fn word(quad: [i8; 4]) -> i32 {
    // SAFETY: any four bytes are an integer.
    unsafe { transmute::<[i8; 4], i32>(quad) }
}

/// Made only by [`run_avx2`].
#[derive(Clone, Copy)]
struct Avx2;

impl Simd for Avx2 {
    type Floats = __m256;
    const LANES: usize = 8;
    /// `maddubs` adds two products in 16 bits, and 2 * 255 * 63 fits.
    const TILE_RANGE: i8 = 63;

    intrinsics! {
        fn splat(x: f32) -> __m256 { _mm256_set1_ps(x) }
        fn load(from: &[f32]) -> __m256 { transmute::<[f32; 8], __m256>(first(from)) }
        fn store(a: __m256, to: &mut [f32]) { *first_mut(to) = transmute::<__m256, [f32; 8]>(a) }
        fn add(a: __m256, b: __m256) -> __m256 { _mm256_add_ps(a, b) }
        fn sub(a: __m256, b: __m256) -> __m256 { _mm256_sub_ps(a, b) }
        fn mul(a: __m256, b: __m256) -> __m256 { _mm256_mul_ps(a, b) }
        fn mul_add(a: __m256, b: __m256, c: __m256) -> __m256 { _mm256_fmadd_ps(a, b, c) }
        fn max(a: __m256, b: __m256) -> __m256 { _mm256_max_ps(a, b) }
        fn sum(a: __m256) -> f32 {
            let four = _mm_add_ps(_mm256_castps256_ps128(a), _mm256_extractf128_ps::<1>(a));
            let two = _mm_add_ps(four, _mm_movehl_ps(four, four));
            _mm_cvtss_f32(_mm_add_ss(two, _mm_movehdup_ps(two)))
        }
        fn if_greater(a_b: [__m256; 2], x_y: [__m256; 2]) -> __m256 {
            _mm256_blendv_ps(x_y[1], x_y[0], _mm256_cmp_ps::<_CMP_GT_OQ>(a_b[0], a_b[1]))
        }
        fn less(a: __m256, b: __m256) -> u32 {
            _mm256_movemask_ps(_mm256_cmp_ps::<_CMP_LT_OQ>(a, b)).cast_unsigned()
        }
    }

    #[inline(always)]
    fn quad_dots(self, lines: &[Quads], (query, _): Bytes) -> [f32; QUAD_LANES] {
        // SAFETY: `self` proves AVX2, and the transmutes are between plain numbers.
        unsafe {
            let mut sums = [_mm256_setzero_si256(); 2];
            for (&line, &quad) in lines.iter().zip(query) {
                // `maddubs` wants one side unsigned, so the query's signs move to the other. It
                // cannot saturate: two products are at most 2 * 127 * 127.
                let quad = _mm256_set1_epi32(word(quad));
                let size = _mm256_abs_epi8(quad);
                for (sum, half) in sums.iter_mut().zip(transmute::<Quads, [__m256i; 2]>(line)) {
                    let pairs = _mm256_maddubs_epi16(size, _mm256_sign_epi8(half, quad));
                    *sum = _mm256_add_epi32(*sum, _mm256_madd_epi16(pairs, _mm256_set1_epi16(1)));
                }
            }
            let sums = [_mm256_cvtepi32_ps(sums[0]), _mm256_cvtepi32_ps(sums[1])];
            transmute::<[__m256; 2], [f32; QUAD_LANES]>(sums)
        }
    }

    #[inline(always)]
    fn tile_dots(self, lines: &[Quads], queries: &[Bytes; TILE]) -> [[f32; QUAD_LANES]; TILE] {
        /// The rows whose sums stay in registers.
        const ROWS: usize = 4;
        let mut dots = [[0.0; QUAD_LANES]; TILE];
        for (dots, queries) in dots.chunks_exact_mut(ROWS).zip(queries.as_chunks::<ROWS>().0) {
            // SAFETY: as above.
            unsafe {
                // The lines are raised by 128 to be unsigned, and the sums start lower for that.
                let (mut sums, mut rows) = ([[_mm256_setzero_si256(); 2]; ROWS], [&[][..]; ROWS]);
                for row in 0..ROWS {
                    sums[row] = [_mm256_set1_epi32(queries[row].1.wrapping_mul(-128)); 2];
                    rows[row] = &queries[row].0[..lines.len()];
                }
                let (sign, ones) = (_mm256_set1_epi8(i8::MIN), _mm256_set1_epi16(1));
                for at in 0..lines.len() {
                    let [low, high] = transmute::<Quads, [__m256i; 2]>(lines[at]);
                    let raised = [_mm256_xor_si256(low, sign), _mm256_xor_si256(high, sign)];
                    for row in 0..ROWS {
                        let quad = _mm256_set1_epi32(word(rows[row][at]));
                        for (sum, half) in sums[row].iter_mut().zip(raised) {
                            let pairs = _mm256_maddubs_epi16(half, quad);
                            *sum = _mm256_add_epi32(*sum, _mm256_madd_epi16(pairs, ones));
                        }
                    }
                }
                for (dots, [low, high]) in dots.iter_mut().zip(sums) {
                    self.store(_mm256_cvtepi32_ps(low), dots);
                    self.store(_mm256_cvtepi32_ps(high), &mut dots[Self::LANES..]);
                }
            }
        }
        dots
    }
}

/// Made only by [`run_avx512`].
#[derive(Clone, Copy)]
struct Avx512;

impl Simd for Avx512 {
    type Floats = __m512;
    const LANES: usize = 16;

    intrinsics! {
        fn splat(x: f32) -> __m512 { _mm512_set1_ps(x) }
        fn load(from: &[f32]) -> __m512 { transmute::<[f32; 16], __m512>(first(from)) }
        fn store(a: __m512, to: &mut [f32]) { *first_mut(to) = transmute::<__m512, [f32; 16]>(a) }
        fn add(a: __m512, b: __m512) -> __m512 { _mm512_add_ps(a, b) }
        fn sub(a: __m512, b: __m512) -> __m512 { _mm512_sub_ps(a, b) }
        fn mul(a: __m512, b: __m512) -> __m512 { _mm512_mul_ps(a, b) }
        fn mul_add(a: __m512, b: __m512, c: __m512) -> __m512 { _mm512_fmadd_ps(a, b, c) }
        fn max(a: __m512, b: __m512) -> __m512 { _mm512_max_ps(a, b) }
        fn sum(a: __m512) -> f32 { _mm512_reduce_add_ps(a) }
        fn if_greater(a_b: [__m512; 2], x_y: [__m512; 2]) -> __m512 {
            _mm512_mask_blend_ps(_mm512_cmp_ps_mask::<_CMP_GT_OQ>(a_b[0], a_b[1]), x_y[1], x_y[0])
        }
        fn less(a: __m512, b: __m512) -> u32 { _mm512_cmp_ps_mask::<_CMP_LT_OQ>(a, b).into() }
    }

    #[inline(always)]
    fn quad_dots(self, lines: &[Quads], (query, total): Bytes) -> [f32; QUAD_LANES] {
        // SAFETY: `self` proves AVX-512 with VNNI, and the transmutes are between plain numbers.
        unsafe {
            // `dpbusd` wants one side unsigned, so the lines are raised by 128, and the sum
            // starts lower by what that adds.
            let mut sums = [_mm512_set1_epi32(-128 * total), _mm512_setzero_si512()];
            for (lines, quads) in lines.as_chunks::<2>().0.iter().zip(query.as_chunks::<2>().0) {
                for i in 0..2 {
                    let line = transmute::<Quads, __m512i>(lines[i]);
                    let raised = _mm512_xor_si512(line, _mm512_set1_epi8(i8::MIN));
                    let quad = _mm512_set1_epi32(word(quads[i]));
                    sums[i] = _mm512_dpbusd_epi32(sums[i], raised, quad);
                }
            }
            let sums = _mm512_cvtepi32_ps(_mm512_add_epi32(sums[0], sums[1]));
            transmute::<__m512, [f32; QUAD_LANES]>(sums)
        }
    }

    #[inline(always)]
    fn tile_dots(self, lines: &[Quads], queries: &[Bytes; TILE]) -> [[f32; QUAD_LANES]; TILE] {
        // SAFETY: as above.
        unsafe {
            let (mut sums, mut rows) = ([_mm512_setzero_si512(); TILE], [&[][..]; TILE]);
            for row in 0..TILE {
                sums[row] = _mm512_set1_epi32(queries[row].1.wrapping_mul(-128));
                rows[row] = &queries[row].0[..lines.len()];
            }
            for at in 0..lines.len() {
                let line = transmute::<Quads, __m512i>(lines[at]);
                let raised = _mm512_xor_si512(line, _mm512_set1_epi8(i8::MIN));
                for row in 0..TILE {
                    let quad = _mm512_set1_epi32(word(rows[row][at]));
                    sums[row] = _mm512_dpbusd_epi32(sums[row], raised, quad);
                }
            }
            let mut dots = [[0.0; QUAD_LANES]; TILE];
            for row in 0..TILE {
                self.store(_mm512_cvtepi32_ps(sums[row]), &mut dots[row]);
            }
            dots
        }
    }
}
