//! The reference arithmetic that defines spatial keys: a left fold in `f32`, one element at a time.
//!
//! Rust neither reorders nor fuses float operations, so these give the same bits on every target.

/// The dot product.
pub fn dot(a: &[f32], b: &[f32]) -> f32 {
    a.iter().zip(b).fold(0.0, |sum, (x, y)| sum + x * y)
}

/// The squared distance.
pub fn l2(a: &[f32], b: &[f32]) -> f32 {
    a.iter().zip(b).fold(0.0, |sum, (x, y)| sum + (x - y) * (x - y))
}

/// Scales `vector` to length 1. Returns false, and leaves it alone, if it is zero or not finite.
pub fn normalize(vector: &mut [f32]) -> bool {
    let mut squares = dot(vector, vector);
    if !squares.is_normal() {
        // The squares may have left the range of `f32` though the vector has a direction.
        let largest = vector.iter().fold(0.0, |largest, x| x.abs().max(largest));
        if largest == 0.0 || largest.is_infinite() || squares.is_nan() {
            return false;
        }
        divide(vector, largest);
        squares = dot(vector, vector);
    }
    divide(vector, squares.sqrt());
    true
}

fn divide(vector: &mut [f32], divisor: f32) {
    vector.iter_mut().for_each(|x| *x /= divisor);
}
