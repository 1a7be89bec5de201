//! Hamming distances on the widest population count that this processor has.

#![allow(unsafe_code)]

use bytemuck::{Pod, Zeroable};
use hashlake_protocol::kernel::{Kernel, Level};

/// One cache line of a hypervector.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(64))]
pub(crate) struct Line([u64; 8]);

impl Line {
    pub(crate) const BITS: usize = 512;
    pub(crate) const ZERO: Self = Self([0; 8]);
}

/// The number of bits in which two equally long hypervectors differ.
pub(crate) fn distance(a: &[Line], b: &[Line]) -> u32 {
    let mut out = [0];
    distances(Kernel::best(), a, b, &mut out);
    out[0]
}

/// Fills `out` with the distance from `cue` to each of `rows`, which lie end to end.
pub(crate) fn distances(kernel: Kernel, cue: &[Line], rows: &[Line], out: &mut [u32]) {
    debug_assert_eq!(rows.len(), cue.len() * out.len());
    match kernel.level() {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a `Kernel` proves that the processor has its level's instructions.
        Level::Avx512 => unsafe { x86::avx512(cue, rows, out) },
        #[cfg(target_arch = "x86_64")]
        // SAFETY: as above.
        Level::Avx2 => unsafe { x86::avx2(cue, rows, out) },
        #[cfg(target_arch = "aarch64")]
        // SAFETY: as above.
        Level::Neon => unsafe { arm::neon(cue, rows, out) },
        _ => scalar(cue, rows, out),
    }
}

fn scalar(cue: &[Line], rows: &[Line], out: &mut [u32]) {
    let cue: &[u64] = bytemuck::cast_slice(cue);
    for (row, out) in bytemuck::cast_slice::<_, u64>(rows).chunks_exact(cue.len()).zip(out) {
        *out = cue.iter().zip(row).map(|(a, b)| (a ^ b).count_ones()).sum();
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use bytemuck::cast;

    use super::Line;

    #[target_feature(enable = "avx512f,avx512vpopcntdq")]
    pub(super) fn avx512(cue: &[Line], rows: &[Line], out: &mut [u32]) {
        // SAFETY: a line is 64 initialised bytes, aligned as this load requires.
        let load = |line: &Line| unsafe { _mm512_load_si512(line.0.as_ptr().cast()) };
        for (row, out) in rows.chunks_exact(cue.len()).zip(out) {
            let mut sums = _mm512_setzero_si512();
            for (a, b) in cue.iter().zip(row) {
                let differing = _mm512_xor_si512(load(a), load(b));
                sums = _mm512_add_epi64(sums, _mm512_popcnt_epi64(differing));
            }
            *out = _mm512_reduce_add_epi64(sums) as u32;
        }
    }

    /// AVX2 has no population count, so each nibble's is looked up with a shuffle.
    #[target_feature(enable = "avx2")]
    pub(super) fn avx2(cue: &[Line], rows: &[Line], out: &mut [u32]) {
        let counts: __m256i = cast([[0u8, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4]; 2]);
        let (nibble, zero) = (_mm256_set1_epi8(0x0f), _mm256_setzero_si256());
        let look_up = |bits| _mm256_shuffle_epi8(counts, _mm256_and_si256(bits, nibble));
        let count = |a, b| {
            let differing = _mm256_xor_si256(a, b);
            _mm256_add_epi8(look_up(differing), look_up(_mm256_srli_epi16::<4>(differing)))
        };
        for (row, out) in rows.chunks_exact(cue.len()).zip(out) {
            let mut sums = zero;
            for (a, b) in cue.iter().zip(row) {
                let [a, b]: [[__m256i; 2]; 2] = [cast(*a), cast(*b)];
                let bytes = _mm256_add_epi8(count(a[0], b[0]), count(a[1], b[1]));
                sums = _mm256_add_epi64(sums, _mm256_sad_epu8(bytes, zero));
            }
            *out = cast::<_, [u64; 4]>(sums).iter().sum::<u64>() as u32;
        }
    }
}

#[cfg(target_arch = "aarch64")]
mod arm {
    use std::arch::aarch64::*;

    use super::Line;

    #[target_feature(enable = "neon")]
    pub(super) fn neon(cue: &[Line], rows: &[Line], out: &mut [u32]) {
        // SAFETY: a line is 64 initialised bytes, which is what this loads.
        let load = |line: &Line| unsafe { vld1q_u8_x4(line.0.as_ptr().cast()) };
        let count = |a, b| vcntq_u8(veorq_u8(a, b));
        for (row, out) in rows.chunks_exact(cue.len()).zip(out) {
            let mut sums = vdupq_n_u32(0);
            for (a, b) in cue.iter().zip(row) {
                let (a, b) = (load(a), load(b));
                let low = vaddq_u8(count(a.0, b.0), count(a.1, b.1));
                let high = vaddq_u8(count(a.2, b.2), count(a.3, b.3));
                sums = vpadalq_u16(sums, vpaddlq_u8(vaddq_u8(low, high)));
            }
            *out = vaddvq_u32(sums);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Hypervector;

    #[test]
    fn every_kernel_counts_the_bits_that_differ() {
        for dimension in [1, 511, 512, 1029, 10_000, 70_000] {
            let cue = Hypervector::expand(b"cue", dimension);
            let ones = Hypervector::filled(dimension, |bytes| bytes.fill(0xff));
            let other = Hypervector::expand(b"other", dimension);
            let rows = [cue.clone(), cue.bind(&ones).unwrap(), other];
            let lines: Vec<Line> = rows.iter().flat_map(|row| row.lines()).copied().collect();
            let expected =
                rows.map(|row| row.bits().zip(cue.bits()).filter(|(a, b)| a != b).count() as u32);
            for kernel in Kernel::available() {
                let mut found = [u32::MAX; 3];
                distances(kernel, cue.lines(), &lines, &mut found);
                assert_eq!(found, expected, "{kernel} at {dimension} bits");
            }
        }
    }
}
