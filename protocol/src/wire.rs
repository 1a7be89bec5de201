//! The building blocks of our binary formats: varints, frames, bit-packed integers and zstd.

use std::fmt::Display;
use std::io::Read;

use crate::{Error, Result};

/// Appends a LEB128 number.
pub fn put_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// Appends a signed number, zigzagged into a varint.
pub fn put_signed(out: &mut Vec<u8>, value: i64) {
    put_varint(out, ((value << 1) ^ (value >> 63)) as u64);
}

/// Appends a length, then the bytes.
pub fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_varint(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// Appends a frame: 0 for null, or else one more than the length, then the bytes.
pub fn put_frame(out: &mut Vec<u8>, value: Option<&[u8]>) {
    put_varint(out, value.map_or(0, |bytes| bytes.len() as u64 + 1));
    out.extend_from_slice(value.unwrap_or_default());
}

/// Appends a width of at least one bit, then each value in that many bits, lowest bit first.
pub fn put_packed(out: &mut Vec<u8>, values: impl Iterator<Item = u64> + Clone) {
    let width = 64 - values.clone().fold(1, |all, value| all | value).leading_zeros();
    out.push(width as u8);
    let (mut pending, mut filled) = (0u128, 0);
    for value in values {
        pending |= u128::from(value) << filled;
        filled += width;
        while filled >= 8 {
            out.push(pending as u8);
            (pending, filled) = (pending >> 8, filled - 8);
        }
    }
    out.extend((filled > 0).then_some(pending as u8));
}

/// One zstd frame.
pub fn compress(bytes: &[u8]) -> Vec<u8> {
    zstd::bulk::compress(bytes, 1).expect("any bytes compress")
}

/// Undoes [`compress`], giving up past `limit` bytes. Memory grows only as the output does.
pub fn decompress(what: &'static str, bytes: &[u8], limit: usize) -> Result<Vec<u8>> {
    let mut out = Vec::new();
    zstd::stream::read::Decoder::with_buffer(bytes)
        .and_then(|decoder| decoder.take(limit as u64 + 1).read_to_end(&mut out))
        .map_err(|why| Error::malformed(what, why))?;
    if out.len() > limit {
        return Err(Error::malformed(what, format!("it unpacks to more than {limit} bytes")));
    }
    Ok(out)
}

/// A cursor over untrusted bytes. Every length is checked against what remains.
#[derive(Clone, Debug)]
pub struct Reader<'a> {
    what: &'static str,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    /// Starts reading. `what` names the object in errors.
    pub fn new(what: &'static str, bytes: &'a [u8]) -> Self {
        Self { what, rest: bytes }
    }

    /// An error about what is being read.
    pub fn malformed(&self, why: impl Display) -> Error {
        Error::malformed(self.what, why)
    }

    /// The bytes not yet read.
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    /// Whether all has been read.
    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    /// Checks that all has been read.
    pub fn finish(self) -> Result<()> {
        if self.is_empty() { Ok(()) } else { Err(self.malformed("it has trailing bytes")) }
    }

    /// The next `len` bytes.
    #[inline]
    pub fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..len).ok_or_else(|| self.malformed("it is cut short"))
    }

    /// The next `N` bytes.
    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.take(N)?.try_into().expect("N bytes were taken"))
    }

    /// One byte.
    #[inline]
    pub fn u8(&mut self) -> Result<u8> {
        Ok(self.array::<1>()?[0])
    }

    /// `count` little-endian floats.
    pub fn f32s(&mut self, count: usize) -> Result<Vec<f32>> {
        Ok(bytemuck::pod_collect_to_vec(self.take(count.saturating_mul(4))?))
    }

    /// What [`put_varint`] wrote.
    #[inline]
    pub fn varint(&mut self) -> Result<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.u8()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(self.malformed("a number is too long"))
    }

    /// A varint that must fit a narrower type.
    #[inline]
    pub fn number<T: TryFrom<u64>>(&mut self) -> Result<T> {
        T::try_from(self.varint()?).map_err(|_| self.malformed("a number is too large"))
    }

    /// What [`put_signed`] wrote.
    pub fn signed(&mut self) -> Result<i64> {
        let value = self.varint()?;
        Ok((value >> 1) as i64 ^ -((value & 1) as i64))
    }

    /// A count of items that follow, each of at least `item_bytes`: safe to allocate for.
    pub fn count(&mut self, item_bytes: usize) -> Result<usize> {
        let count: usize = self.number()?;
        if count.saturating_mul(item_bytes.max(1)) > self.rest.len() {
            return Err(self.malformed("an item count exceeds the bytes that remain"));
        }
        Ok(count)
    }

    /// What [`put_bytes`] wrote.
    #[inline]
    pub fn bytes(&mut self) -> Result<&'a [u8]> {
        let len = self.number()?;
        self.take(len)
    }

    /// What [`put_bytes`] wrote, as UTF-8.
    pub fn text(&mut self) -> Result<&'a str> {
        std::str::from_utf8(self.bytes()?).map_err(|why| self.malformed(why))
    }

    /// What [`put_frame`] wrote.
    #[inline]
    pub fn frame(&mut self) -> Result<Option<&'a [u8]>> {
        self.number::<usize>()?.checked_sub(1).map(|len| self.take(len)).transpose()
    }

    /// The `count` values that [`put_packed`] wrote.
    pub fn packed(&mut self, count: usize) -> Result<impl ExactSizeIterator<Item = u64> + use<'a>> {
        let width = u32::from(self.u8()?);
        if !(1..=64).contains(&width) {
            return Err(self.malformed(format_args!("numbers cannot be {width} bits wide")));
        }
        let mut bytes = self.take(count.saturating_mul(width as usize).div_ceil(8))?.iter();
        let (mut pending, mut filled) = (0u128, 0);
        Ok((0..count).map(move |_| {
            while filled < width {
                pending |= u128::from(bytes.next().copied().unwrap_or(0)) << filled;
                filled += 8;
            }
            let value = pending as u64 & (u64::MAX >> (64 - width));
            (pending, filled) = (pending >> width, filled - width);
            value
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::seeded::Rng;

    #[test]
    fn numbers_of_every_width_come_back() {
        let mut rng = Rng::derive("wire", 1);
        for width in 1..=64 {
            let values: Vec<u64> = (0..19).map(|_| rng.u64() >> (64 - width)).collect();
            let mut bytes = Vec::new();
            put_packed(&mut bytes, values.iter().copied());
            put_varint(&mut bytes, values[0]);
            put_signed(&mut bytes, (values[1] as i64).wrapping_neg());

            let mut reader = Reader::new("sample", &bytes);
            assert_eq!(reader.packed(19).unwrap().collect::<Vec<_>>(), values);
            assert_eq!(reader.varint(), Ok(values[0]));
            assert_eq!(reader.signed(), Ok((values[1] as i64).wrapping_neg()));
            assert_eq!(reader.finish(), Ok(()));
        }
    }

    #[test]
    fn lengths_are_checked_before_use() {
        let huge = [0xff, 0xff, 0xff, 0xff, 0x7f, 1];
        assert!(Reader::new("sample", &huge).count(1).is_err());
        assert!(Reader::new("sample", &huge).bytes().is_err());
        assert!(Reader::new("sample", &[7]).packed(usize::MAX).is_err());
        assert!(decompress("sample", &compress(&[0; 1000]), 999).is_err());
    }
}
