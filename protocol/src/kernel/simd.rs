//! The few operations that the kernels are written in, so that each is written once.

/// Vectors in one line of a sketch.
pub const QUAD_LANES: usize = 16;

/// Four consecutive elements of each of sixteen vectors. No element is -128.
#[derive(Clone, Copy, Debug)]
#[repr(C, align(64))]
pub struct Quads(pub [[i8; 4]; QUAD_LANES]);

/// A register of floats and what can be done with it. A value proves that the processor can.
///
/// Every method must be inlined into [`Job::run`], which is where the instructions are enabled.
pub trait Simd: Copy {
    type Floats: Copy;
    const LANES: usize;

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
    /// The sum of the lanes, in any order.
    fn sum(self, a: Self::Floats) -> f32;
    /// In each lane, `if a > b { x } else { y }`.
    fn if_greater(self, a_b: [Self::Floats; 2], x_y: [Self::Floats; 2]) -> Self::Floats;
    /// One bit for each lane, lowest first, set where `a < b`.
    fn less(self, a: Self::Floats, b: Self::Floats) -> u32;
    /// The dot products of `query`, whose elements add up to `total`, with sixteen vectors.
    /// Both slices have the same length, which is even.
    fn quad_dots(self, lines: &[Quads], query: &[[i8; 4]], total: i32) -> [i32; QUAD_LANES];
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

    fn quad_dots(self, lines: &[Quads], query: &[[i8; 4]], _: i32) -> [i32; QUAD_LANES] {
        let mut sums = [0; QUAD_LANES];
        for (line, quad) in lines.iter().zip(query) {
            for (sum, own) in sums.iter_mut().zip(&line.0) {
                *sum += (0..4).map(|i| i32::from(own[i]) * i32::from(quad[i])).sum::<i32>();
            }
        }
        sums
    }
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
