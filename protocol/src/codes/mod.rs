//! RaBitQ codes: 1 to 4 bits a dimension, which give an estimate of a score and its error.
//!
//! A row's residual `r` from its row group's centre `c` is rotated, and each element is rounded to
//! one of `2^bits` levels, giving `y`. For any `u`, RaBitQ estimates `<r, u>` as `scale · <y, u>`,
//! where `scale = |r|² / <r, y>`. With `u = q - pull · c` for a query `q`, every metric is then
//!
//! ```text
//! score = base + pull · bias + scale · <y, u>
//! ```
//!
//! where `base` and `pull` belong to the row group, and `bias` and `scale` to the row. The top bit
//! of each level is a code in its own right, so a scan reads only those until a row looks
//! promising.

#![allow(unsafe_code)]

#[cfg(target_arch = "aarch64")]
mod arm;
mod encode;
mod lanes;
mod rotation;
mod scan;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
mod x86;

pub use encode::Quantiser;
pub use lanes::{prefetch, prefetch_at};
pub use rotation::Rotation;
pub use scan::{Candidate, Caution, Scanner};

use crate::Result;
use crate::wire::Reader;

/// The rows in a SIMD group, which are scanned side by side as in FastScan.
const GROUP: usize = 64;
/// A scan is bound by RAM, so it prefetches this many groups ahead.
const AHEAD: usize = 3;
const MAX_BITS: usize = 4;

/// One byte of the top bit plane for each row of a group: rows 0 to 31 in the even bytes, and the
/// rest in the odd, so that widening to 16 bits leaves the rows in order.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Line([u8; GROUP]);

/// The correction factors that the first pass needs, for each row of a group.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Factors {
    bias: [Bf16; GROUP],
    top_scale: [Bf16; GROUP],
}

/// A bfloat16: the top half of a float. It is within 0.4%, which is far less than a code's error.
#[derive(Clone, Copy, Default)]
struct Bf16(u16);

impl Bf16 {
    /// The greatest relative error.
    const ERROR: f32 = 1.0 / 256.0;

    #[inline(always)]
    fn bytes_of(value: f32) -> [u8; 2] {
        ((value.to_bits().wrapping_add(0x8000) >> 16) as u16).to_le_bytes()
    }

    #[inline(always)]
    fn from_bytes(bytes: [u8; 2]) -> Self {
        Self(u16::from_le_bytes(bytes))
    }

    #[inline(always)]
    fn get(self) -> f32 {
        f32::from_bits(u32::from(self.0) << 16)
    }
}

/// One row group's RaBitQ codes, transposed for scanning.
pub struct Codes {
    rows: usize,
    /// The row group's centre, rotated.
    centre: Vec<f32>,
    /// For each group, a line for every eight dimensions.
    top: Vec<Line>,
    factors: Vec<Factors>,
    /// The bytes of `rest` that belong to one row. Zero if there is only the top plane.
    stride: usize,
    /// For each row, its lower planes, highest first, and then its scale.
    rest: Vec<u8>,
}

impl Codes {
    /// Reads what [`Quantiser::encode`] appended for `rows` rows.
    pub fn read(reader: &mut Reader<'_>, dim: usize, rows: usize) -> Result<Self> {
        let bits = usize::from(reader.u8()?);
        if !(1..=MAX_BITS).contains(&bits) {
            return Err(reader.malformed(format_args!("codes cannot have {bits} bits")));
        }
        let plane = Rotation::width_for(dim) / 8;
        let stride = if bits == 1 { 0 } else { (bits - 1) * plane + 2 };
        let centre = reader.f32s(plane * 8)?;
        let top_rows = reader.take(rows.saturating_mul(plane))?;
        let pairs = reader.take(rows.saturating_mul(4))?.as_chunks::<2>().0;
        let rest = reader.take(rows.saturating_mul(stride))?.to_vec();

        let groups = rows.div_ceil(GROUP);
        let mut top = vec![Line([0; GROUP]); groups * plane];
        let zeros = [Bf16::default(); GROUP];
        let mut factors = vec![Factors { bias: zeros, top_scale: zeros }; groups];
        for (row, (bytes, pair)) in top_rows.chunks(plane).zip(pairs.chunks(2)).enumerate() {
            let (group, lane) = (row / GROUP, row % GROUP);
            for (line, &byte) in top[group * plane..].iter_mut().zip(bytes) {
                line.0[Line::byte_of(lane)] = byte;
            }
            (factors[group].bias[lane], factors[group].top_scale[lane]) =
                (Bf16::from_bytes(pair[0]), Bf16::from_bytes(pair[1]));
        }
        Ok(Self { rows, centre, top, factors, stride, rest })
    }

    /// Prefetches the first groups into the processor's cache, ahead of a scan.
    pub fn prefetch(&self) {
        lanes::prefetch(&self.centre);
        (0..AHEAD).for_each(|group| self.prefetch_group(group));
    }

    #[inline(always)]
    fn prefetch_group(&self, group: usize) {
        let lines = self.centre.len() / 8;
        if let Some(factors) = self.factors.get(group..=group) {
            lanes::prefetch(&self.top[group * lines..][..lines]);
            lanes::prefetch(factors);
        }
    }

    /// Their size in RAM, in bytes.
    pub fn size(&self) -> usize {
        size_of_val(&self.top[..])
            + size_of_val(&self.factors[..])
            + size_of_val(&self.centre[..])
            + self.rest.len()
    }
}

impl Line {
    const fn byte_of(lane: usize) -> usize {
        lane % (GROUP / 2) * 2 + lane / (GROUP / 2)
    }
}

/// A dot product whose order of summing is fixed, so that every processor gives the same bits.
#[inline(always)]
pub(crate) fn dot(a: &[f32], b: &[f32]) -> f32 {
    let ((a, a_tail), (b, b_tail)) = (a.as_chunks::<16>(), b.as_chunks::<16>());
    let mut sums = [0.0f32; 16];
    for (a, b) in a.iter().zip(b) {
        sums = std::array::from_fn(|lane| sums[lane] + a[lane] * b[lane]);
    }
    a_tail.iter().zip(b_tail).fold(reduce(sums, |a, b| a + b), |sum, (a, b)| sum + a * b)
}

#[inline(always)]
fn reduce(lanes: [f32; 16], join: impl Fn(f32, f32) -> f32) -> f32 {
    let eight: [f32; 8] = std::array::from_fn(|lane| join(lanes[lane], lanes[lane + 8]));
    let four: [f32; 4] = std::array::from_fn(|lane| join(eight[lane], eight[lane + 4]));
    join(join(four[0], four[2]), join(four[1], four[3]))
}

/// The low byte of the nearest integer. Unlike `as`, this compiles to vector instructions.
#[inline(always)]
fn round_to_byte(value: f32) -> u8 {
    round_to_short(value) as u8
}

/// The nearest integer, modulo 2¹⁶.
#[inline(always)]
fn round_to_short(value: f32) -> i16 {
    (value + 12_582_912.0).to_bits() as i16
}
