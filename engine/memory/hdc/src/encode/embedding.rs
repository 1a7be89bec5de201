//! Embeddings as hypervectors.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::named;
use crate::error::{Error, Result};
use crate::hypervector::{Hypervector, check_dimension};

/// The most elements that an embedding may have.
pub const MAX_EMBEDDING_LENGTH: usize = 1 << 16;

const LEVELS: f64 = 100.0;
/// Shorter embeddings are padded to this, so that they too get many distinct hyperplanes.
const NARROWEST_ROTATION: usize = 256;
const ROUNDS: usize = 3;

/// How an embedding becomes a hypervector.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum EmbeddingEncoder {
    /// `projection`: signs of random rotations. Embeddings at an angle θ have similarity 1 - θ/π.
    #[default]
    Projection,
    /// `level`: the HDC draft's encoder. It matches only embeddings that are all but equal.
    Level,
}

impl EmbeddingEncoder {
    /// Encodes `embedding` as `dimension` bits, the same on every platform.
    pub fn encode(self, embedding: &[f32], dimension: usize) -> Result<Hypervector> {
        check_dimension(dimension)?;
        check_length(embedding.len())?;
        if let Some(at) = embedding.iter().position(|x| !x.is_finite()) {
            return Err(Error::invalid(format!(
                "element {at} of the embedding is {}",
                embedding[at]
            )));
        }
        match self {
            Self::Projection => project(embedding, dimension),
            Self::Level => Ok(level(embedding, dimension)),
        }
    }
}

fn check_length(length: usize) -> Result<()> {
    if (1..=MAX_EMBEDDING_LENGTH).contains(&length) {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "an embedding has 1 to {MAX_EMBEDDING_LENGTH} elements, not {length}"
    )))
}

fn level(embedding: &[f32], dimension: usize) -> Hypervector {
    let mut key = Hypervector::zero(dimension);
    for (i, x) in embedding.iter().enumerate() {
        let level = ((f64::from(*x).clamp(-1.0, 1.0) + 1.0) * (LEVELS - 1.0) / 2.0).round() as u8;
        key.xor(&named(&[&format!("lvl:{i}:{level}")], dimension));
    }
    key
}

/// One coordinate under eight rotations, whose signs make one byte of the key.
type Lanes = [f32; 8];

/// For each byte, the sign bits that negate the lanes whose bits are set in it.
static NEGATIONS: [[u32; 8]; 256] = {
    let mut signs = [[0; 8]; 256];
    let mut i = 0;
    while i < 256 * 8 {
        signs[i / 8][i % 8] = (i as u32 / 8) >> (7 - i % 8) << 31;
        i += 1;
    }
    signs
};

/// A rotation is three rounds of random sign flips and a Hadamard transform. Its hyperplanes are
/// orthogonal, which estimates angles better than independent ones do, and it needs no matrix.
fn project(embedding: &[f32], dimension: usize) -> Result<Hypervector> {
    let largest = embedding.iter().fold(0.0, |largest: f32, x| largest.max(x.abs()));
    if largest == 0.0 {
        return Err(Error::invalid("the embedding is all zeros, so it has no direction"));
    }
    let width = embedding.len().next_power_of_two().max(NARROWEST_ROTATION);
    let mut stream = blake3::Hasher::new().update(b"hashlake/hdc/projection").finalize_xof();
    let mut flips = vec![0; width];
    let mut rotated: Vec<Lanes> = Vec::with_capacity(width);
    Ok(Hypervector::filled(dimension, |key| {
        for bytes in key.chunks_mut(width) {
            rotated.clear();
            rotated.extend(embedding.iter().map(|x| [x / largest; 8]));
            rotated.resize(width, [0.0; 8]);
            for _ in 0..ROUNDS {
                stream.fill(&mut flips);
                negate(&mut rotated, &flips);
                hadamard(&mut rotated);
            }
            for (byte, lanes) in bytes.iter_mut().zip(&rotated) {
                *byte = lanes.iter().fold(0, |byte, x| byte << 1 | u8::from(*x > 0.0));
            }
        }
    }))
}

fn negate(coordinates: &mut [Lanes], flips: &[u8]) {
    for (lanes, flips) in coordinates.iter_mut().zip(flips) {
        for (x, sign) in lanes.iter_mut().zip(&NEGATIONS[usize::from(*flips)]) {
            *x = f32::from_bits(x.to_bits() ^ sign);
        }
    }
}

fn hadamard(coordinates: &mut [Lanes]) {
    for half in (0..coordinates.len().ilog2()).map(|stage| 1 << stage) {
        for pair in coordinates.chunks_exact_mut(2 * half) {
            let (low, high) = pair.split_at_mut(half);
            for (low, high) in low.iter_mut().zip(high) {
                let (a, b) = (*low, *high);
                *low = std::array::from_fn(|lane| a[lane] + b[lane]);
                *high = std::array::from_fn(|lane| a[lane] - b[lane]);
            }
        }
    }
}

impl fmt::Display for EmbeddingEncoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Projection => "projection",
            Self::Level => "level",
        })
    }
}

impl FromStr for EmbeddingEncoder {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name {
            "projection" => Ok(Self::Projection),
            "level" => Ok(Self::Level),
            _ => Err(Error::invalid(format!(
                "{name:?} is not an embedding encoder; use projection or level"
            ))),
        }
    }
}
