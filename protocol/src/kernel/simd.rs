//! The few operations that the kernels are written in, so that each is written once.

/// Vectors in one line of a sketch.
pub const QUAD_LANES: usize = 16;

/// How many rows are scored against a line of a sketch while it is in a register.
pub const TILE: usize = 8;

/// A vector of bytes, as an even number of groups of four, and their sum. No byte is -128.
pub type Bytes<'a> = (&'a [[i8; 4]], i32);

/// Four consecutive elements of each of sixteen vectors. No element is -128.
#[derive(Clone, Copy, Debug)]
#[repr(C, align(64))]
pub struct Quads(pub [[i8; 4]; QUAD_LANES]);

/// A register of floats and its operations. A value proves that the processor supports them.
///
/// Every method must be inlined into [`Job::run`], which is where the instructions are enabled.
pub trait Simd: Copy {
    type Floats: Copy;
    const LANES: usize;
    /// The greatest magnitude of a byte in a query to [`Self::tile_dots`].
    const TILE_RANGE: i8 = i8::MAX;

    fn splat(self, x: f32) -> Self::Floats;
    /// Reads the first `LANES` elements.
    fn load(self, from: &[f32]) -> Self::Floats;
    /// Writes the first `LANES` elements.
    fn store(self, a: Self::Floats, to: &mut [f32]);
    fn add(self, a: Self::Floats, b: Self::Floats) -> Self::Floats;
    fn sub(self, a: Self::Floats, b: Self::Floats) -> Self::Floats;
    fn mul(self, a: Self::Floats, b: Self::Floats) -> Self::Floats;
    /// `a * b + c`, rounded once or twice.
    fn mul_add(self, a: Self::Floats, b: Self::Floats, c: Self::Floats) -> Self::Floats;
    /// In each lane the greater, or either if one is NaN.
    fn max(self, a: Self::Floats, b: Self::Floats) -> Self::Floats;
    /// The sum of the lanes, in any order.
    fn sum(self, a: Self::Floats) -> f32;
    /// In each lane, `if a > b { x } else { y }`.
    fn if_greater(self, a_b: [Self::Floats; 2], x_y: [Self::Floats; 2]) -> Self::Floats;
    /// One bit for each lane, lowest first, set where `a < b`.
    fn less(self, a: Self::Floats, b: Self::Floats) -> u32;
    /// The dot products of `query` with sixteen vectors of the same length.
    fn quad_dots(self, lines: &[Quads], query: Bytes) -> [f32; QUAD_LANES];

    /// [`Self::quad_dots`] for several queries.
    #[inline(always)]
    fn tile_dots(self, lines: &[Quads], queries: &[Bytes; TILE]) -> [[f32; QUAD_LANES]; TILE] {
        let mut dots = [[0.0; QUAD_LANES]; TILE];
        for (dots, &query) in dots.iter_mut().zip(queries) {
            *dots = self.quad_dots(lines, query);
        }
        dots
    }
}

/// A computation that runs on any [`Simd`].
pub trait Job {
    type Output;
    fn run<S: Simd>(self, simd: S) -> Self::Output;
}

/// A register of one float.
#[derive(Clone, Copy)]
pub struct Scalar;

impl Simd for Scalar {
    type Floats = f32;
    const LANES: usize = 1;

    #[inline(always)]
    fn splat(self, x: f32) -> f32 {
        x
    }

    #[inline(always)]
    fn load(self, from: &[f32]) -> f32 {
        from[0]
    }

    #[inline(always)]
    fn store(self, a: f32, to: &mut [f32]) {
        to[0] = a;
    }

    #[inline(always)]
    fn add(self, a: f32, b: f32) -> f32 {
        a + b
    }

    #[inline(always)]
    fn sub(self, a: f32, b: f32) -> f32 {
        a - b
    }

    #[inline(always)]
    fn mul(self, a: f32, b: f32) -> f32 {
        a * b
    }

    #[inline(always)]
    fn mul_add(self, a: f32, b: f32, c: f32) -> f32 {
        a * b + c
    }

    #[inline(always)]
    fn max(self, a: f32, b: f32) -> f32 {
        a.max(b)
    }

    #[inline(always)]
    fn sum(self, a: f32) -> f32 {
        a
    }

    #[inline(always)]
    fn if_greater(self, [a, b]: [f32; 2], [x, y]: [f32; 2]) -> f32 {
        if a > b { x } else { y }
    }

    #[inline(always)]
    fn less(self, a: f32, b: f32) -> u32 {
        u32::from(a < b)
    }

    fn quad_dots(self, lines: &[Quads], (query, _): Bytes) -> [f32; QUAD_LANES] {
        let mut sums = [0; QUAD_LANES];
        for (line, quad) in lines.iter().zip(query) {
            for (sum, own) in sums.iter_mut().zip(&line.0) {
                *sum += (0..4).map(|i| i32::from(own[i]) * i32::from(quad[i])).sum::<i32>();
            }
        }
        sums.map(|sum| sum as f32)
    }
}

/// The first `N` elements. Unlike a load through a pointer, this is as quick in a debug build.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub fn first<const N: usize>(from: &[f32]) -> [f32; N] {
    *from.first_chunk().expect("a whole register")
}

/// The first `N` elements, for a store.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub fn first_mut<const N: usize>(to: &mut [f32]) -> &mut [f32; N] {
    to.first_chunk_mut().expect("a whole register")
}

/// Writes the methods of [`Simd`] whose body is a line of intrinsics.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
macro_rules! intrinsics {
    ($(fn $name:ident($($arg:ident: $type:ty),*) $(-> $output:ty)? $body:block)*) => {$(
        #[inline(always)]
        fn $name(self, $($arg: $type),*) $(-> $output)? {
            // SAFETY: `self` proves that the processor has the instructions, and every pointer
            // comes from a slice that was cut to the width of the register.
            unsafe { $body }
        }
    )*};
}
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub(super) use intrinsics;
