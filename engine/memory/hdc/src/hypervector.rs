//! Packed binary hypervectors, and the operations on one or two of them.

use std::fmt;

use crate::error::{Error, Result, same_dimension};
use crate::popcount::{self, Line};

/// The most bits that a hypervector may have.
pub const MAX_DIMENSION: usize = 1 << 20;

/// A vector of bits, packed with the most significant bit of each byte first.
#[derive(Clone, PartialEq, Eq)]
pub struct Hypervector {
    dimension: usize,
    /// Every bit past `dimension` is zero, so kernels work on whole lines.
    lines: Vec<Line>,
}

impl Hypervector {
    /// The hypervector that `seed` stands for: the first `dimension` bits of its BLAKE3 stream.
    pub fn random(seed: &[u8], dimension: usize) -> Result<Self> {
        check_dimension(dimension)?;
        Ok(Self::expand(seed, dimension))
    }

    /// Reads `dimension` bits from `dimension.div_ceil(8)` bytes. Spare bits are ignored.
    pub fn from_bytes(packed: &[u8], dimension: usize) -> Result<Self> {
        check_dimension(dimension)?;
        if packed.len() != dimension.div_ceil(8) {
            same_dimension("the hypervector", dimension, packed.len() * 8)?;
        }
        Ok(Self::unpack(packed, dimension))
    }

    /// The number of bits.
    pub fn dimension(&self) -> usize {
        self.dimension
    }

    /// The packed bits. Spare bits in the last byte are zero.
    pub fn as_bytes(&self) -> &[u8] {
        packed(&self.lines, self.dimension)
    }

    /// The bits in order.
    pub fn bits(&self) -> impl Iterator<Item = bool> + '_ {
        let bytes = self.as_bytes();
        (0..self.dimension).map(|i| bytes[i / 8] & mask(i) != 0)
    }

    /// Ties two hypervectors together by XOR. The result resembles neither.
    pub fn bind(&self, other: &Self) -> Result<Self> {
        same_dimension("the second hypervector", self.dimension, other.dimension)?;
        let mut bound = self.clone();
        bound.xor(other);
        Ok(bound)
    }

    /// Recovers `b` from `a.bind(b)`, given `a`.
    pub fn unbind(&self, other: &Self) -> Result<Self> {
        self.bind(other)
    }

    /// Moves bit `i` to `(i + by) mod dimension`.
    #[must_use]
    pub fn permute(&self, by: i64) -> Self {
        let by = by.rem_euclid(self.dimension as i64);
        let wrapped = self.dimension as i64 - by;
        let mut permuted = Self::zero(self.dimension);
        for (word, start) in permuted.words_mut().iter_mut().zip((0..).step_by(64)) {
            *word = (self.window(start - by) | self.window(start + wrapped)).to_be();
        }
        permuted.clear_spare_bits();
        permuted
    }

    /// The share of bits that agree: 1 for equal hypervectors, about 0.5 for unrelated ones.
    pub fn similarity(&self, other: &Self) -> Result<f64> {
        same_dimension("the second hypervector", self.dimension, other.dimension)?;
        Ok(similarity(popcount::distance(&self.lines, &other.lines), self.dimension))
    }

    pub(crate) fn zero(dimension: usize) -> Self {
        Self { dimension, lines: vec![Line::ZERO; dimension.div_ceil(Line::BITS)] }
    }

    pub(crate) fn expand(seed: &[u8], dimension: usize) -> Self {
        Self::filled(dimension, |bytes| {
            blake3::Hasher::new().update(seed).finalize_xof().fill(bytes)
        })
    }

    pub(crate) fn unpack(packed: &[u8], dimension: usize) -> Self {
        Self::filled(dimension, |bytes| bytes.copy_from_slice(packed))
    }

    /// A hypervector whose packed bytes, zero at first, are written by `fill`.
    pub(crate) fn filled(dimension: usize, fill: impl FnOnce(&mut [u8])) -> Self {
        let mut filled = Self::zero(dimension);
        fill(&mut filled.padded_mut()[..dimension.div_ceil(8)]);
        filled.clear_spare_bits();
        filled
    }

    pub(crate) fn from_lines(lines: &[Line], dimension: usize) -> Self {
        Self { dimension, lines: lines.to_vec() }
    }

    pub(crate) fn lines(&self) -> &[Line] {
        &self.lines
    }

    pub(crate) fn words(&self) -> &[u64] {
        bytemuck::cast_slice(&self.lines)
    }

    pub(crate) fn words_mut(&mut self) -> &mut [u64] {
        bytemuck::cast_slice_mut(&mut self.lines)
    }

    pub(crate) fn xor(&mut self, other: &Self) {
        for (word, other) in self.words_mut().iter_mut().zip(other.words()) {
            *word ^= other;
        }
    }

    pub(crate) fn flip(&mut self, bit: usize) {
        self.padded_mut()[bit / 8] ^= mask(bit);
    }

    /// The positions of the bits that are set, in order.
    pub(crate) fn ones(&self) -> impl Iterator<Item = usize> + '_ {
        self.words().iter().enumerate().flat_map(|(index, word)| {
            let mut rest = u64::from_be(*word).reverse_bits();
            std::iter::from_fn(move || {
                let bit = (rest != 0).then(|| rest.trailing_zeros() as usize)?;
                rest &= rest - 1;
                Some(index * 64 + bit)
            })
        })
    }

    fn padded_mut(&mut self) -> &mut [u8] {
        bytemuck::cast_slice_mut(&mut self.lines)
    }

    /// The 64 bits from position `start`, first bit highest, with zeros beyond either end.
    fn window(&self, start: i64) -> u64 {
        let word = |index: i64| {
            let word = usize::try_from(index).ok().and_then(|index| self.words().get(index));
            u128::from(word.map_or(0, |word| u64::from_be(*word)))
        };
        let index = start.div_euclid(64);
        ((word(index) << 64 | word(index + 1)) << start.rem_euclid(64) >> 64) as u64
    }

    fn clear_spare_bits(&mut self) {
        let dimension = self.dimension;
        if let Some((partial, rest)) = self.padded_mut()[dimension / 8..].split_first_mut() {
            *partial &= !(0xff >> (dimension % 8));
            rest.fill(0);
        }
    }
}

impl fmt::Debug for Hypervector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Hypervector({} bits, ", self.dimension)?;
        self.as_bytes().iter().take(8).try_for_each(|byte| write!(f, "{byte:02x}"))?;
        f.write_str("..)")
    }
}

pub(crate) fn packed(lines: &[Line], dimension: usize) -> &[u8] {
    &bytemuck::cast_slice(lines)[..dimension.div_ceil(8)]
}

/// Every similarity is computed here, so that equal distances give equal floats.
pub(crate) fn similarity(distance: u32, dimension: usize) -> f64 {
    1.0 - f64::from(distance) / dimension as f64
}

pub(crate) fn check_dimension(dimension: usize) -> Result<()> {
    if (1..=MAX_DIMENSION).contains(&dimension) {
        return Ok(());
    }
    Err(Error::invalid(format!("a hypervector has 1 to {MAX_DIMENSION} bits, not {dimension}")))
}

fn mask(bit: usize) -> u8 {
    0x80 >> (bit % 8)
}
