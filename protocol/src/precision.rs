//! How many bits a stored vector has for each element.

use std::fmt;
use std::str::FromStr;

use half::f16;
use half::slice::HalfFloatSliceExt;
use serde::{Deserialize, Serialize};

use crate::Error;

/// The floats in which a column stores its vectors. They are always read as `f32`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Precision {
    /// IEEE 754 binary32.
    #[default]
    F32,
    /// IEEE 754 binary16: half the size, with three decimal digits and magnitudes up to 65,504.
    F16,
}

impl Precision {
    /// `f32` or `f16`.
    pub const fn name(self) -> &'static str {
        match self {
            Self::F32 => "f32",
            Self::F16 => "f16",
        }
    }

    /// The bytes of one element.
    #[doc(hidden)]
    pub const fn bytes(self) -> usize {
        match self {
            Self::F32 => 4,
            Self::F16 => 2,
        }
    }

    /// Appends the stored form of some elements. One that is too large becomes infinity.
    #[doc(hidden)]
    pub fn encode(self, elements: &[f32], out: &mut Vec<u8>) {
        match self {
            Self::F32 => out.extend_from_slice(bytemuck::cast_slice(elements)),
            Self::F16 => {
                let mut halves = vec![f16::ZERO; elements.len()];
                halves.convert_from_f32_slice(elements);
                out.extend_from_slice(bytemuck::cast_slice(&halves));
            }
        }
    }

    /// Appends the elements that [`encode`](Self::encode) stored.
    #[doc(hidden)]
    pub fn decode(self, bytes: &[u8], out: &mut Vec<f32>) {
        match self {
            Self::F32 => out.extend(bytes.as_chunks().0.iter().map(|it| f32::from_le_bytes(*it))),
            Self::F16 => widen(&bytemuck::pod_collect_to_vec(bytes), out),
        }
    }

    pub(crate) fn is_default(&self) -> bool {
        *self == Self::default()
    }
}

/// Appends half-precision elements as `f32`, with the processor's own conversion where it has one.
pub(crate) fn widen(halves: &[f16], out: &mut Vec<f32>) {
    let start = out.len();
    out.resize(start + halves.len(), 0.0);
    halves.convert_to_f32_slice(&mut out[start..]);
}

impl fmt::Display for Precision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Precision {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let known =
            [Self::F32, Self::F16].into_iter().find(|it| it.name().eq_ignore_ascii_case(name));
        known.ok_or_else(|| Error::Invalid(format!("unknown precision {name:?}: use f32 or f16")))
    }
}
