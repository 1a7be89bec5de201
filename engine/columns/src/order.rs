//! Values as byte strings that sort as SQL's `ORDER BY` does, with nulls last.

use arrow_array::{Array, ArrayRef};
use arrow_buffer::NullBuffer;
use arrow_schema::DataType;

use crate::key::{Key, Keys, Kind, keys};

/// The first byte of a sort key: below every value, that of a value, and that of a null.
pub(crate) const BEFORE_ALL: u8 = 0;
const VALUE: u8 = 1;
const NULL: u8 = 2;

/// Whether values of this type have an order. Lists, structs, maps and intervals do not.
pub fn is_sortable(data_type: &DataType) -> bool {
    Kind::of(data_type) != Kind::Unordered
}

/// Writes the sort keys of one [sortable](is_sortable) array. No key is a prefix of another, so
/// those of several columns can be joined.
pub struct SortKeys<'a> {
    key: Keys<'a>,
    nulls: Option<NullBuffer>,
    descending: bool,
}

impl<'a> SortKeys<'a> {
    /// Nulls come last in either direction.
    pub fn new(array: &'a ArrayRef, descending: bool) -> Self {
        Self { key: keys(array), nulls: array.logical_nulls(), descending }
    }

    /// Appends the key of a row.
    pub fn append(&self, row: usize, out: &mut Vec<u8>) {
        let is_null = self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
        put_sort_key((!is_null).then(|| (self.key)(row)).as_ref(), self.descending, out);
    }
}

pub(crate) fn put_sort_key(key: Option<&Key>, descending: bool, out: &mut Vec<u8>) {
    let Some(key) = key else { return out.push(NULL) };
    out.push(VALUE);
    let start = out.len();
    match key {
        // The sign and the length come first, so that a small number is short.
        Key::Int(n) => {
            let len = (128 - (n ^ (n >> 127)).leading_zeros()).div_ceil(8) as u8;
            out.push(if *n < 0 { 0x7f - len } else { 0x80 + len });
            out.extend_from_slice(&n.to_be_bytes()[16 - usize::from(len)..]);
        }
        Key::Bytes(bytes) => {
            for part in bytes.split_inclusive(|&byte| byte == 0) {
                out.extend_from_slice(part);
                out.extend(part.ends_with(&[0]).then_some(u8::MAX));
            }
            out.extend([0, 0]);
        }
    }
    if descending {
        out[start..].iter_mut().for_each(|byte| *byte = !*byte);
    }
}
