//! Similarity metrics.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::Error;
use crate::kernel::Kernel;

/// Squared lengths stay within these, so that no score overflows or loses all its digits.
const SQUARES: Range<f32> = 1e-36..1e36;

/// How a track scores a pair of vectors. Under every metric, a higher score means more similar.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Metric {
    /// Cosine similarity, from -1 to 1.
    #[default]
    Cosine,
    /// The squared Euclidean distance, negated.
    L2,
    /// The dot product, or inner product.
    Dot,
}

impl Metric {
    /// `cosine`, `l2` or `dot`.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Cosine => "cosine",
            Self::L2 => "l2",
            Self::Dot => "dot",
        }
    }

    /// Why a vector cannot be scored, as the end of a sentence about it.
    #[doc(hidden)]
    pub fn fault(self, vector: &[f32]) -> Option<&'static str> {
        let square = Kernel::best().dot(vector, vector);
        Some(match vector {
            _ if SQUARES.contains(&square) => return None,
            _ if vector.iter().any(|element| element.is_nan()) => "holds NaN",
            _ if vector.iter().any(|element| element.is_infinite()) => "holds infinity",
            _ if square >= SQUARES.end => "is too large: its length must be below 1e18",
            _ if self != Self::Cosine => return None,
            _ => "is zero, which has no direction under the cosine metric",
        })
    }

    /// The exact score of a stored vector. Under cosine, `query` must have unit length.
    #[inline]
    #[doc(hidden)]
    pub fn score(self, kernel: Kernel, query: &[f32], row: &[f32]) -> f32 {
        match self {
            Self::Cosine => (kernel.dot(query, row) / kernel.dot(row, row).sqrt()).clamp(-1.0, 1.0),
            Self::L2 => 0.0 - kernel.l2(query, row),
            Self::Dot => kernel.dot(query, row),
        }
    }
}

impl fmt::Display for Metric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Metric {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        [Self::Cosine, Self::L2, Self::Dot]
            .into_iter()
            .find(|metric| metric.name().eq_ignore_ascii_case(name))
            .ok_or_else(|| {
                Error::Invalid(format!("unknown metric {name:?}: use cosine, l2 or dot"))
            })
    }
}
