//! The scan's operations in AVX2 and AVX-512.

use std::arch::x86_64::*;
use std::mem::transmute;

use super::lanes::{IndexTables, Job, Lanes, SIGNS};
use super::{GROUP, Line};

#[target_feature(enable = "avx2,bmi2,popcnt")]
pub(super) fn run_avx2(job: impl Job) {
    job.run(Avx2);
}

#[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl,avx512vbmi,avx512vnni,bmi2,popcnt")]
pub(super) fn run_avx512(job: impl Job) {
    job.run(Avx512);
}

#[derive(Clone, Copy)]
struct Avx512;

impl Lanes for Avx512 {
    #[inline(always)]
    fn tabulate(self, start: i16, weights: &[[i16; 8]], tables: &mut [IndexTables]) {
        Avx2.tabulate(start, weights, tables);
    }

    #[inline(always)]
    fn look_up(self, tables: &[IndexTables], lines: &[Line]) -> [u16; GROUP] {
        // SAFETY: `self` proves the features, and each transmute is between plain data of one size.
        unsafe {
            let (mut both, mut odd) = (_mm512_setzero_si512(), _mm512_setzero_si512());
            for (&tables, &line) in tables.iter().zip(lines) {
                // The lookup table is repeated in all four quarters, so an index's bits 4 and 5 do
                // not matter.
                let [low, high] = transmute::<IndexTables, [__m128i; 2]>(tables);
                let bytes = transmute::<Line, __m512i>(line);
                let sums = _mm512_add_epi8(
                    _mm512_permutexvar_epi8(bytes, _mm512_broadcast_i32x4(low)),
                    _mm512_permutexvar_epi8(
                        _mm512_srli_epi16::<4>(bytes),
                        _mm512_broadcast_i32x4(high),
                    ),
                );
                both = _mm512_add_epi16(both, sums);
                odd = _mm512_add_epi16(odd, _mm512_srli_epi16::<8>(sums));
            }
            let even = _mm512_sub_epi16(both, _mm512_slli_epi16::<8>(odd));
            transmute::<[__m512i; 2], [u16; GROUP]>([even, odd])
        }
    }

    #[inline(always)]
    fn at_least(self, values: &[f32; GROUP], threshold: f32) -> u64 {
        let mut mask = 0;
        // SAFETY: as above.
        unsafe {
            for (at, values) in transmute::<[f32; GROUP], [__m512; 4]>(*values).iter().enumerate() {
                let bits = _mm512_cmp_ps_mask::<_CMP_NLT_UQ>(*values, _mm512_set1_ps(threshold));
                mask |= u64::from(bits) << (16 * at);
            }
        }
        mask
    }

    #[inline(always)]
    fn dot_planes(self, planes: &[u8], query: &[[i8; 64]]) -> i32 {
        let words = planes.as_chunks::<8>().0;
        // SAFETY: as above.
        unsafe {
            let (mut sums, one) = (_mm512_setzero_si512(), _mm512_set1_epi8(1));
            for (mut at, &elements) in query.iter().enumerate() {
                let mut levels = _mm512_setzero_si512();
                while let Some(&word) = words.get(at) {
                    levels = _mm512_add_epi8(levels, levels);
                    levels = _mm512_mask_add_epi8(levels, u64::from_le_bytes(word), levels, one);
                    at += query.len();
                }
                sums = _mm512_dpbusd_epi32(sums, levels, transmute::<[i8; 64], __m512i>(elements));
            }
            _mm512_reduce_add_epi32(sums)
        }
    }
}

#[derive(Clone, Copy)]
struct Avx2;

impl Lanes for Avx2 {
    #[inline(always)]
    fn tabulate(self, start: i16, weights: &[[i16; 8]], tables: &mut [IndexTables]) {
        // SAFETY: `self` proves the features, and each transmute is between plain data of one size.
        unsafe {
            let signs = transmute::<[[i16; 16]; 4], [__m256i; 4]>(SIGNS);
            for (tables, weights) in tables.iter_mut().zip(weights) {
                let mut sums = [_mm256_set1_epi16(start); 2];
                for (at, &weight) in weights.iter().enumerate() {
                    let signed = _mm256_sign_epi16(_mm256_set1_epi16(weight), signs[at % 4]);
                    sums[at / 4] = _mm256_add_epi16(sums[at / 4], signed);
                }
                let (low, high) =
                    (_mm256_srli_epi16::<8>(sums[0]), _mm256_srli_epi16::<8>(sums[1]));
                // Packing interleaves the two by halves.
                let bytes =
                    _mm256_permute4x64_epi64::<0b11_01_10_00>(_mm256_packus_epi16(low, high));
                *tables = transmute::<__m256i, IndexTables>(bytes);
            }
        }
    }

    #[inline(always)]
    fn look_up(self, tables: &[IndexTables], lines: &[Line]) -> [u16; GROUP] {
        // SAFETY: `self` proves the features, and each transmute is between plain data of one size.
        unsafe {
            let nibble = _mm256_set1_epi8(15);
            let (mut both, mut odd) = ([_mm256_setzero_si256(); 2], [_mm256_setzero_si256(); 2]);
            for (&tables, &line) in tables.iter().zip(lines) {
                let [low, high] = transmute::<IndexTables, [__m128i; 2]>(tables);
                let (low, high) =
                    (_mm256_broadcastsi128_si256(low), _mm256_broadcastsi128_si256(high));
                for (half, &bytes) in transmute::<Line, [__m256i; 2]>(line).iter().enumerate() {
                    let upper = _mm256_srli_epi16::<4>(bytes);
                    let sums = _mm256_add_epi8(
                        _mm256_shuffle_epi8(low, _mm256_and_si256(bytes, nibble)),
                        _mm256_shuffle_epi8(high, _mm256_and_si256(upper, nibble)),
                    );
                    both[half] = _mm256_add_epi16(both[half], sums);
                    odd[half] = _mm256_add_epi16(odd[half], _mm256_srli_epi16::<8>(sums));
                }
            }
            let first = _mm256_sub_epi16(both[0], _mm256_slli_epi16::<8>(odd[0]));
            let second = _mm256_sub_epi16(both[1], _mm256_slli_epi16::<8>(odd[1]));
            transmute::<[__m256i; 4], [u16; GROUP]>([first, second, odd[0], odd[1]])
        }
    }

    #[inline(always)]
    fn at_least(self, values: &[f32; GROUP], threshold: f32) -> u64 {
        let mut mask = 0;
        // SAFETY: as above.
        unsafe {
            for (at, values) in transmute::<[f32; GROUP], [__m256; 8]>(*values).iter().enumerate() {
                let lanes = _mm256_cmp_ps::<_CMP_NLT_UQ>(*values, _mm256_set1_ps(threshold));
                mask |= (_mm256_movemask_ps(lanes) as u64) << (8 * at);
            }
        }
        mask
    }

    #[inline(always)]
    fn dot_planes(self, planes: &[u8], query: &[[i8; 64]]) -> i32 {
        let (words, query) = (planes.as_chunks::<4>().0, query.as_flattened().as_chunks::<32>().0);
        // SAFETY: as above.
        unsafe {
            let ones = 0x0101_0101_0101_0101;
            let byte_of_lane = _mm256_setr_epi64x(0, ones, 2 * ones, 3 * ones);
            let bit_of_lane = _mm256_set1_epi64x(0x8040_2010_0804_0201_u64 as i64);
            let mut sums = _mm256_setzero_si256();
            for (mut at, &elements) in query.iter().enumerate() {
                let mut levels = _mm256_setzero_si256();
                while let Some(&word) = words.get(at) {
                    let word = _mm256_set1_epi32(i32::from_le_bytes(word));
                    let bits =
                        _mm256_and_si256(_mm256_shuffle_epi8(word, byte_of_lane), bit_of_lane);
                    let minus_one = _mm256_cmpeq_epi8(bits, bit_of_lane);
                    levels = _mm256_sub_epi8(_mm256_add_epi8(levels, levels), minus_one);
                    at += query.len();
                }
                let pairs = _mm256_maddubs_epi16(levels, transmute::<[i8; 32], __m256i>(elements));
                sums = _mm256_add_epi32(sums, _mm256_madd_epi16(pairs, _mm256_set1_epi16(1)));
            }
            transmute::<__m256i, [i32; 8]>(sums).iter().sum()
        }
    }
}
