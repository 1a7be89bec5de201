//! Vector arithmetic on the widest instructions that this processor has.
//!
//! There are two kinds of result. [`Kernel::dot`] and [`Kernel::l2`] sum in whatever order is
//! fastest, so their last bits depend on the kernel. [`fold`], [`normalize`] and [`Panel`] sum from
//! left to right with no fused operation, and give the same bits everywhere.

#![allow(unsafe_code)]
#![allow(clippy::needless_range_loop, reason = "counted loops unroll, and keep sums in registers")]

#[cfg(target_arch = "aarch64")]
mod arm;
pub mod fold;
mod pair;
mod panel;
mod simd;
mod sketch;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::{fmt, sync::LazyLock};

pub use fold::normalize;
pub use panel::{Measure, Nearest, Panel};
use simd::Job;
pub(crate) use sketch::Sketch;

/// The environment variable that makes [`Kernel::best`] choose a kernel by name.
const OVERRIDE: &str = "HASHLAKE_KERNEL";

/// A family of instructions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Level {
    /// Plain Rust, for any processor.
    Scalar,
    /// `avx2`, `fma`, `bmi2` and `popcnt`: Haswell, Zen and later.
    Avx2,
    /// All of [`Level::Avx2`], and `avx512` `f`, `bw`, `dq`, `vl`, `vbmi`, `vnni` and `vpopcntdq`:
    /// Ice Lake, Zen 4 and later.
    Avx512,
    /// The vector instructions of every 64-bit ARM processor.
    Neon,
}

impl Level {
    fn is_supported(self) -> bool {
        match self {
            Self::Scalar => true,
            #[cfg(target_arch = "x86_64")]
            Self::Avx2 => x86::has_avx2(),
            #[cfg(target_arch = "x86_64")]
            Self::Avx512 => x86::has_avx512(),
            #[cfg(target_arch = "aarch64")]
            Self::Neon => std::arch::is_aarch64_feature_detected!("neon"),
            _ => false,
        }
    }
}

/// The SIMD instruction set that vector arithmetic uses. A value exists only if this processor
/// supports it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Kernel(Level);

impl Kernel {
    /// The reference that every other kernel is tested against.
    pub const SCALAR: Self = Self(Level::Scalar);

    /// The fastest kernel, or the one that the environment variable `HASHLAKE_KERNEL` names if this
    /// processor supports it.
    pub fn best() -> Self {
        static BEST: LazyLock<Kernel> =
            LazyLock::new(|| Kernel::choose(std::env::var(OVERRIDE).ok().as_deref()));
        *BEST
    }

    fn choose(name: Option<&str>) -> Self {
        let named = Self::available().find(|kernel| Some(kernel.name()) == name);
        named.or_else(|| Self::available().last()).unwrap_or(Self::SCALAR)
    }

    /// Every kernel that this processor runs, slowest first.
    pub fn available() -> impl Iterator<Item = Self> + Clone {
        let levels = [Level::Scalar, Level::Neon, Level::Avx2, Level::Avx512];
        levels.into_iter().filter(|level| level.is_supported()).map(Self)
    }

    /// The instructions that this kernel may use.
    #[doc(hidden)]
    pub fn level(self) -> Level {
        self.0
    }

    /// One of `scalar`, `avx2`, `avx512` and `neon`.
    pub fn name(self) -> &'static str {
        match self.0 {
            Level::Scalar => "scalar",
            Level::Avx2 => "avx2",
            Level::Avx512 => "avx512",
            Level::Neon => "neon",
        }
    }

    /// The dot product. Panics if the lengths differ.
    pub fn dot(self, a: &[f32], b: &[f32]) -> f32 {
        self.run(pair::Sum::<false>(a, b))
    }

    /// The squared distance, exactly 0 from a vector to itself. Panics if the lengths differ.
    pub fn l2(self, a: &[f32], b: &[f32]) -> f32 {
        self.run(pair::Sum::<true>(a, b))
    }

    fn run<J: Job>(self, job: J) -> J::Output {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            // SAFETY: a `Kernel` holds only a level whose features were detected.
            Level::Avx2 => unsafe { x86::run_avx2(job) },
            #[cfg(target_arch = "x86_64")]
            // SAFETY: as above.
            Level::Avx512 => unsafe { x86::run_avx512(job) },
            #[cfg(target_arch = "aarch64")]
            // SAFETY: as above.
            Level::Neon => unsafe { arm::run_neon(job) },
            _ => job.run(simd::Scalar),
        }
    }
}

impl fmt::Display for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
