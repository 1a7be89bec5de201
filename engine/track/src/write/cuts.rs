//! Where a segment's row groups and its packs of rows begin. No I/O.

use std::ops::Range;

use hashlake_protocol::segment::MAX_ROW_GROUP_ROWS;

use super::sort::{NO_CELL, Sorted};
use super::spool::SpoolRow;

/// The most rows in a row group that is not a cell of an index. Reading one row reads the ids and
/// the codes of all.
const MAX_PLAIN_ROWS: usize = 8192;
/// In key order, a row group ends at a change of key once it has the first many rows, and a key is
/// split among several only if it has over the second.
const KEYED_ROWS: Range<usize> = 512..1024;
/// A key with this many bytes of rows has packs of its own, which deleting it frees. Storing so
/// much for a month costs about as much as the further PUT.
pub(crate) const OWN_PACK_BYTES: usize = 256 << 10;
/// In a large segment, such a key also has at least one part in this many of its bytes.
const MAX_OWN_PACKS: usize = 1024;
/// Rows in key order fill about this many packs, so that deleting a range of keys frees most of it.
const KEYED_PACKS: usize = 32;
const MIN_KEYED_PACK: usize = 1 << 20;

/// One row group.
#[derive(Clone, Debug)]
pub(super) struct Cut {
    /// Its range of the sorted rows.
    pub rows: Range<usize>,
    pub bytes: usize,
    /// Its cell, or in key order its number.
    pub cell: u64,
    /// Whether its rows tie in the segment's order, and so may be stored in any.
    pub may_move: bool,
    pub starts_pack: bool,
}

/// Cuts sorted rows, whose sizes are given, into row groups of at most `max_bytes`.
pub(super) fn cut(
    sorted: &Sorted,
    size_of: &dyn Fn(SpoolRow) -> usize,
    has_index: bool,
    max_bytes: usize,
) -> Vec<Cut> {
    let mut cutter = Cutter { sorted, size_of, max_bytes, cuts: Vec::new() };
    if sorted.is_keyed() {
        cutter.by_key();
    } else {
        for cell in sorted.rows.chunk_by(|a, b| a.0 == b.0) {
            let is_cell = has_index && cell[0].0 != NO_CELL;
            cutter.split(cell.len(), if is_cell { MAX_ROW_GROUP_ROWS } else { MAX_PLAIN_ROWS });
        }
    }
    cutter.cuts
}

struct Cutter<'a> {
    sorted: &'a Sorted,
    size_of: &'a dyn Fn(SpoolRow) -> usize,
    max_bytes: usize,
    cuts: Vec<Cut>,
}

impl Cutter<'_> {
    fn by_key(&mut self) {
        let (sorted, size_of) = (self.sorted, self.size_of);
        let bytes_of =
            |rows: &[(u64, SpoolRow)]| rows.iter().map(|it| size_of(it.1)).sum::<usize>();
        let total = bytes_of(&sorted.rows);
        let own_pack = OWN_PACK_BYTES.max(total / MAX_OWN_PACKS);
        let mut was_large = false;
        for key in sorted.rows.chunk_by(|a, b| sorted.leading_key(a.1) == sorted.leading_key(b.1)) {
            let (bytes, first) = (bytes_of(key), self.cuts.len());
            let is_apart = std::mem::replace(&mut was_large, bytes >= own_pack) || was_large;
            let has_room = |open: &&mut Cut| {
                open.rows.len() < KEYED_ROWS.start
                    && open.rows.len() + key.len() <= KEYED_ROWS.end
                    && open.bytes + bytes <= self.max_bytes
            };
            match self.cuts.last_mut().filter(|_| !is_apart).filter(has_room) {
                Some(open) => {
                    (open.rows.end, open.bytes) = (open.rows.end + key.len(), open.bytes + bytes)
                }
                None => {
                    self.split(key.len(), key.len().div_ceil(key.len().div_ceil(KEYED_ROWS.end)));
                    self.cuts[first].starts_pack = is_apart;
                }
            }
        }
        let (pack_bytes, mut in_pack) = ((total / KEYED_PACKS).max(MIN_KEYED_PACK), 0);
        for (number, cut) in (0..).zip(&mut self.cuts) {
            cut.starts_pack |= in_pack >= pack_bytes;
            in_pack = cut.bytes + if cut.starts_pack { 0 } else { in_pack };
            let [first, last] =
                [cut.rows.start, cut.rows.end - 1].map(|at| sorted.key(sorted.rows[at].1));
            (cut.cell, cut.may_move) = (number, first == last);
        }
    }

    /// Makes row groups of the next `count` rows.
    fn split(&mut self, count: usize, max_rows: usize) {
        let mut start = self.cuts.last().map_or(0, |it| it.rows.end);
        let end = start + count;
        while start < end {
            let (mut rows, mut bytes) = (start..start, 0);
            for &(_, spot) in &self.sorted.rows[start..end.min(start + max_rows)] {
                let size = (self.size_of)(spot);
                if !rows.is_empty() && bytes + size > self.max_bytes {
                    break;
                }
                (rows.end, bytes) = (rows.end + 1, bytes + size);
            }
            let cell = self.sorted.rows[std::mem::replace(&mut start, rows.end)].0;
            self.cuts.push(Cut { rows, bytes, cell, may_move: true, starts_pack: false });
        }
    }
}
