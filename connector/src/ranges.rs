//! Splits a large range into concurrent requests. No I/O.

use std::ops::Range;

/// The size of a piece of a large read: about what an open connection delivers in the time that
/// opening another takes.
const PIECE: u64 = 4 << 20;
const MAX_PIECES: u64 = 32;

/// Splits a large range into pieces of about equal size, to be fetched in parallel.
pub(crate) fn split(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let len = range.end.saturating_sub(range.start);
    let pieces = len.div_ceil(PIECE).min(MAX_PIECES);
    let cut = move |piece: u64| {
        range.start + (u128::from(len) * u128::from(piece) / u128::from(pieces)) as u64
    };
    (0..pieces).map(move |piece| cut(piece)..cut(piece + 1))
}
