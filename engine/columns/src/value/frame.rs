//! Frames: a varint that is 0 for null or else one more than a length, then that many bytes.

pub(crate) fn put_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

pub(crate) fn take_varint(bytes: &mut &[u8]) -> Option<u64> {
    let len = bytes.iter().take(9).position(|&byte| byte < 0x80)? + 1;
    let digits = bytes.split_off(..len)?;
    Some(digits.iter().rev().fold(0, |value, &byte| value << 7 | u64::from(byte & 0x7f)))
}

/// Frames what `write` appends; it returns false for null.
pub(crate) fn put(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>) -> bool) {
    let start = out.len();
    out.push(0);
    if !write(out) {
        return;
    }
    let header = out.len() - start;
    if header < 0x80 {
        out[start] = header as u8;
        return;
    }
    // One byte was too few: append the rest of the varint and rotate it into place.
    out[start] = header as u8 | 0x80;
    let end = out.len();
    put_varint(out, header as u64 >> 7);
    let extra = out.len() - end;
    out[start + 1..].rotate_right(extra);
}

/// The next frame's value, or `None` if the frame is cut short.
pub(crate) fn take<'a>(bytes: &mut &'a [u8]) -> Option<Option<&'a [u8]>> {
    match usize::try_from(take_varint(bytes)?).ok()? {
        0 => Some(None),
        header => bytes.split_off(..header - 1).map(Some),
    }
}
