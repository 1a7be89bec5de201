//! The scan's operations in NEON, which every 64-bit ARM target has.

use std::arch::aarch64::*;
use std::mem::transmute;

use super::lanes::{IndexTables, Lanes};
use super::{GROUP, Line};

#[derive(Clone, Copy)]
pub(super) struct Neon;

impl Lanes for Neon {
    #[inline(always)]
    fn look_up(self, tables: &[IndexTables], lines: &[Line]) -> [u16; GROUP] {
        // SAFETY: the target has NEON, and each transmute is between plain data of one size.
        unsafe {
            let (mut both, mut odd) = ([vdupq_n_u16(0); 4], [vdupq_n_u16(0); 4]);
            for (&tables, &line) in tables.iter().zip(lines) {
                let [low, high] = transmute::<IndexTables, [uint8x16_t; 2]>(tables);
                for (at, &bytes) in transmute::<Line, [uint8x16_t; 4]>(line).iter().enumerate() {
                    let sums = vreinterpretq_u16_u8(vaddq_u8(
                        vqtbl1q_u8(low, vandq_u8(bytes, vdupq_n_u8(15))),
                        vqtbl1q_u8(high, vshrq_n_u8::<4>(bytes)),
                    ));
                    both[at] = vaddq_u16(both[at], sums);
                    odd[at] = vsraq_n_u16::<8>(odd[at], sums);
                }
            }
            let even = std::array::from_fn(|at| vsubq_u16(both[at], vshlq_n_u16::<8>(odd[at])));
            transmute::<[[uint16x8_t; 4]; 2], [u16; GROUP]>([even, odd])
        }
    }

    #[inline(always)]
    fn at_least(self, values: &[f32; GROUP], threshold: f32) -> u64 {
        let mut below = 0;
        // SAFETY: as above.
        unsafe {
            let bit_of_lane = transmute::<[u32; 4], uint32x4_t>([1, 2, 4, 8]);
            let quads = transmute::<[f32; GROUP], [float32x4_t; 16]>(*values);
            for (at, &quad) in quads.iter().enumerate() {
                let bits = vandq_u32(vcltq_f32(quad, vdupq_n_f32(threshold)), bit_of_lane);
                below |= u64::from(vaddvq_u32(bits)) << (4 * at);
            }
        }
        !below
    }

    #[inline(always)]
    fn dot_planes(self, planes: &[u8], query: &[[i8; 64]]) -> i32 {
        let (words, query) = (planes.as_chunks::<2>().0, query.as_flattened().as_chunks::<16>().0);
        // SAFETY: as above.
        unsafe {
            let bit_of_lane = vreinterpretq_u8_u64(vdupq_n_u64(0x8040_2010_0804_0201));
            let mut sums = vdupq_n_s32(0);
            for (mut at, &elements) in query.iter().enumerate() {
                let mut levels = vdupq_n_u8(0);
                while let Some(&[low, high]) = words.get(at) {
                    let bytes = vcombine_u8(vdup_n_u8(low), vdup_n_u8(high));
                    levels = vsubq_u8(vaddq_u8(levels, levels), vtstq_u8(bytes, bit_of_lane));
                    at += query.len();
                }
                let levels = vreinterpretq_s8_u8(levels);
                let elements = transmute::<[i8; 16], int8x16_t>(elements);
                let low = vmull_s8(vget_low_s8(levels), vget_low_s8(elements));
                sums = vpadalq_s16(sums, vmlal_high_s8(low, levels, elements));
            }
            vaddvq_s32(sums)
        }
    }
}
