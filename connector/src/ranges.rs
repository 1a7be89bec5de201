//! Splits a large range into concurrent requests. No I/O.

use std::ops::Range;

/// A new connection costs about as long as this takes to arrive on one that is open.
const PIECE: u64 = 4 << 20;
const MAX_PIECES: u64 = 32;

/// Cuts a large range into pieces of about equal size, to be fetched side by side.
pub(crate) fn split(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let len = range.end.saturating_sub(range.start);
    let pieces = len.div_ceil(PIECE).min(MAX_PIECES);
    let cut = move |piece: u64| {
        range.start + (u128::from(len) * u128::from(piece) / u128::from(pieces)) as u64
    };
    (0..pieces).map(move |piece| cut(piece)..cut(piece + 1))
}
