//! The number types of binary vector files, and their conversion to `f32`.

use arrow_array::types::{ArrowPrimitiveType, Float16Type};

type F16 = <Float16Type as ArrowPrimitiveType>::Native;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Element {
    /// NumPy's letter: `f`, `i`, `u` or `b`.
    class: u8,
    pub width: usize,
    big_endian: bool,
}

impl Element {
    pub const F32: Self = Self { class: b'f', width: 4, big_endian: false };
    pub const U8: Self = Self { class: b'u', width: 1, big_endian: false };

    /// Reads a NumPy type string such as `<f4`.
    pub fn from_descr(descr: &str) -> Option<Self> {
        let &[order @ (b'<' | b'>' | b'|' | b'='), class, width] = descr.as_bytes() else {
            return None;
        };
        let known = matches!(
            (class, width),
            (b'f' | b'i' | b'u', b'2' | b'4' | b'8') | (b'i' | b'u' | b'b', b'1')
        );
        known.then(|| Self { class, width: usize::from(width - b'0'), big_endian: order == b'>' })
    }

    /// Appends the numbers in `bytes` to `values`.
    pub fn decode(self, bytes: &[u8], values: &mut Vec<f32>) {
        match (self.class, self.width) {
            (b'f', 2) => self.each(bytes, values, |b| F16::from_le_bytes(b).to_f32()),
            (b'f', 4) => self.each(bytes, values, f32::from_le_bytes),
            (b'f', _) => self.each(bytes, values, |b| f64::from_le_bytes(b) as f32),
            (b'i', 1) => self.each(bytes, values, |b| i8::from_le_bytes(b).into()),
            (b'i', 2) => self.each(bytes, values, |b| i16::from_le_bytes(b).into()),
            (b'i', 4) => self.each(bytes, values, |b| i32::from_le_bytes(b) as f32),
            (b'i', _) => self.each(bytes, values, |b| i64::from_le_bytes(b) as f32),
            (_, 1) => self.each(bytes, values, |[b]| b.into()),
            (_, 2) => self.each(bytes, values, |b| u16::from_le_bytes(b).into()),
            (_, 4) => self.each(bytes, values, |b| u32::from_le_bytes(b) as f32),
            (_, _) => self.each(bytes, values, |b| u64::from_le_bytes(b) as f32),
        }
    }

    fn each<const N: usize>(
        self,
        bytes: &[u8],
        values: &mut Vec<f32>,
        from_le: impl Fn([u8; N]) -> f32,
    ) {
        let numbers = bytes.as_chunks::<N>().0.iter().copied();
        if self.big_endian {
            values.extend(numbers.map(|mut number| {
                number.reverse();
                from_le(number)
            }));
        } else {
            values.extend(numbers.map(from_le));
        }
    }
}
