//! The few operations of a scan that need instructions of their own, and their scalar reference.
//!
//! The rest is plain Rust over fixed-size arrays, inlined into one function for each instruction
//! set, where the compiler vectorises it. All the arithmetic here is on integers, so every kernel
//! gives the same result.

use super::{GROUP, Line};
use crate::kernel::{Kernel, Level};

/// The lookup tables for eight dimensions: one for the low nibble of a code's byte and one for the
/// high. No entry is above 127.
pub(super) type IndexTables = [[u8; 16]; 2];

/// Weights are fixed-point: this is the weight that adds 1 to a lookup table's entry.
pub(super) const WEIGHT_UNIT: f32 = 256.0;

/// For each of four dimensions, its sign in each of the sixteen nibbles.
pub(super) const SIGNS: [[i16; 16]; 4] = {
    let mut signs = [[-1; 16]; 4];
    let mut at = 0;
    while at < 64 {
        if (at % 16) >> (at / 16) & 1 == 1 {
            signs[at / 16][at % 16] = 1;
        }
        at += 1;
    }
    signs
};

/// The SIMD operations of one instruction set. A value proves that the processor supports it.
pub(super) trait Lanes: Copy {
    /// Builds lookup tables. Each entry is the high byte of `start` plus four weights, each added
    /// or subtracted according to a bit of the entry's index.
    #[inline(always)]
    fn tabulate(self, start: i16, weights: &[[i16; 8]], tables: &mut [IndexTables]) {
        let quads = weights.as_flattened().as_chunks::<4>().0;
        for (table, weights) in tables.as_flattened_mut().iter_mut().zip(quads) {
            let mut sums = [start; 16];
            for (signs, &weight) in SIGNS.iter().zip(weights) {
                sums =
                    std::array::from_fn(|at| sums[at].wrapping_add(signs[at].wrapping_mul(weight)));
            }
            *table = sums.map(|sum| (sum >> 8) as u8);
        }
    }

    /// For each row of a group, the sum of the entries that its bits select, modulo 2¹⁶.
    fn look_up(self, tables: &[IndexTables], lines: &[Line]) -> [u16; GROUP];

    /// A mask with a bit set for each value that is not below `threshold`.
    fn at_least(self, values: &[f32; GROUP], threshold: f32) -> u64;

    /// The dot product of `query` and the numbers whose bits are `planes`, highest plane first.
    fn dot_planes(self, planes: &[u8], query: &[[i8; 64]]) -> i32;
}

/// Starts to bring these items into the processor's cache.
#[inline(always)]
pub fn prefetch<T>(items: &[T]) {
    let (start, skew) = (items.as_ptr().cast::<u8>(), items.as_ptr().addr() % 64);
    for line in 0..(skew + size_of_val(items)).div_ceil(64) {
        prefetch_at(start.wrapping_sub(skew).wrapping_add(64 * line));
    }
}

/// Prefetches the cache line at an address, which may dangle. Does nothing except on x86, where
/// alone Rust has a stable intrinsic.
#[inline(always)]
pub fn prefetch_at<T>(address: *const T) {
    let _address = address.cast::<i8>();
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch cannot fault.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_address)
    }
}

/// Work that is written once, and compiled for every instruction set.
pub(super) trait Job {
    /// Must be `#[inline(always)]`, as must all that it calls.
    fn run<L: Lanes>(self, lanes: L);
}

pub(super) fn run(kernel: Kernel, job: impl Job) {
    match kernel.level() {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a `Kernel` holds only a level whose features were detected.
        Level::Avx512 => unsafe { super::x86::run_avx512(job) },
        #[cfg(target_arch = "x86_64")]
        // SAFETY: as above.
        Level::Avx2 => unsafe { super::x86::run_avx2(job) },
        #[cfg(target_arch = "aarch64")]
        Level::Neon => job.run(super::arm::Neon),
        _ => job.run(Scalar),
    }
}

#[derive(Clone, Copy)]
struct Scalar;

impl Lanes for Scalar {
    fn look_up(self, tables: &[IndexTables], lines: &[Line]) -> [u16; GROUP] {
        std::array::from_fn(|lane| {
            tables.iter().zip(lines).fold(0u16, |sum, ([low, high], line)| {
                let byte = usize::from(line.0[Line::byte_of(lane)]);
                sum.wrapping_add(u16::from(low[byte & 15]) + u16::from(high[byte >> 4]))
            })
        })
    }

    fn at_least(self, values: &[f32; GROUP], threshold: f32) -> u64 {
        let below =
            values.iter().rev().fold(0, |mask, &value| mask << 1 | u64::from(value < threshold));
        !below
    }

    fn dot_planes(self, planes: &[u8], query: &[[i8; 64]]) -> i32 {
        let query = query.as_flattened();
        planes.chunks_exact(query.len() / 8).fold(0, |higher, plane| {
            let bit = |at: usize| i32::from(plane[at / 8] >> (at % 8) & 1);
            2 * higher
                + query.iter().enumerate().map(|(at, &q)| bit(at) * i32::from(q)).sum::<i32>()
        })
    }
}
