//! How nearness is measured.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::Error;
use crate::kernel::Kernel;

/// How a track scores a pair of vectors. Under each, a higher score is nearer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Metric {
    /// The cosine of the angle between them.
    #[default]
    Cosine,
    /// Their squared distance, negated.
    L2,
    /// Their dot product.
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

    /// The exact score of a stored vector. Under cosine, `query` must have unit length.
    #[inline]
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
