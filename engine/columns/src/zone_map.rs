//! Zone maps: a few hundred bytes of statistics on one stripe of a column, so that a filter can
//! skip it. Each has exact value counts if they fit, and otherwise an equi-depth histogram.

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef};
use arrow_schema::DataType;

use crate::Encoder;
use crate::key::{Key, Kind, keys};
use crate::lists::{Lists, struct_field};
use crate::value::frame::{self, put_varint, take_varint};

/// A stripe's distinct values are all listed while they fit in this many bytes.
const VALUE_COUNTS_BYTES: usize = 768;
/// Otherwise the histogram has this many bins.
const BINS: usize = 8;
/// A byte string at the boundary of a bin is truncated to this length, or to a greater one.
pub(crate) const PREFIX: usize = 24;
/// The most leading bytes, common to all the keys, that do not count towards that length.
const MAX_SHARED_PREFIX: usize = 104;
/// Later fields of a struct get no zone map.
const MAX_FIELDS: usize = 16;
/// Lists longer than this on average are data such as vectors, and not worth sorting.
const MAX_ITEMS: usize = 64;

const OPAQUE: u8 = 0;
const VALUE_COUNTS: u8 = 1;
const INTEGERS: u8 = 2;
const BYTES: u8 = 3;
const LIST: u8 = 4;
const STRUCT: u8 = 5;

/// Builds the zone map of one stripe of a column, for
/// [`Filter::estimate`](crate::Filter::estimate).
pub fn build_zone_map(array: &ArrayRef) -> Vec<u8> {
    let mut out = Vec::new();
    write(array, false, &mut out);
    out
}

/// The same for a column that rows are ordered by. Neighbouring values then have much in common,
/// such as URLs do, so it keeps enough of each to tell them apart.
pub fn build_key_zone_map(array: &ArrayRef) -> Vec<u8> {
    let mut out = Vec::new();
    write(array, true, &mut out);
    out
}

fn write(array: &ArrayRef, is_key: bool, out: &mut Vec<u8>) {
    put_varint(out, array.len() as u64);
    put_varint(out, array.logical_null_count() as u64);
    match (array.data_type(), Lists::of(array)) {
        _ if array.logical_null_count() == array.len() => out.push(VALUE_COUNTS),
        (DataType::Struct(fields), _) => {
            out.push(STRUCT);
            for place in 0..fields.len().min(MAX_FIELDS) {
                let field = struct_field(array.as_struct(), place);
                frame::put(out, |out| field.map(|field| write(&field, false, out)).is_ok());
            }
        }
        (_, Some(Lists { items, .. })) if items.len() <= MAX_ITEMS * array.len() => {
            out.push(LIST);
            write(&items, false, out);
        }
        (other, _) if Kind::of(other) == Kind::Unordered => out.push(OPAQUE),
        _ => write_ordered(array, is_key, out),
    }
}

fn write_ordered(array: &ArrayRef, is_key: bool, out: &mut Vec<u8>) {
    let (key, nulls) = (keys(array), array.logical_nulls());
    let rows = (0..array.len()).filter(|&row| nulls.as_ref().is_none_or(|n| n.is_valid(row)));
    let mut sorted: Vec<_> = rows.map(|row| (key(row), row)).collect();
    sorted.sort_by(|a, b| a.0.cmp(&b.0));
    let runs = || sorted.chunk_by(|a, b| a.0 == b.0);

    let mut counts = vec![VALUE_COUNTS];
    let fits = Encoder::new(array).is_ok_and(|encoder| {
        runs().all(|run| {
            let (key, row) = &run[0];
            if key.bytes().len() > VALUE_COUNTS_BYTES {
                return false;
            }
            put_varint(&mut counts, run.len() as u64);
            frame::put(&mut counts, |out| encoder.encode(*row, out));
            counts.len() <= VALUE_COUNTS_BYTES
        })
    });
    if fits {
        return out.extend(counts);
    }

    out.push(if matches!(sorted[0].0, Key::Int(_)) { INTEGERS } else { BYTES });
    put_varint(out, runs().count() as u64);
    let len =
        if is_key { telling_prefix(&sorted[0].0, &sorted[sorted.len() - 1].0) } else { PREFIX };
    (0..=BINS).for_each(|part| put_key(out, &sorted[part * (sorted.len() - 1) / BINS].0, len));
}

/// The length to which the keys between these two can be truncated and still mostly differ.
pub(crate) fn telling_prefix(least: &Key, greatest: &Key) -> usize {
    least.shared_prefix(greatest).min(MAX_SHARED_PREFIX) + PREFIX
}

/// Appends a frame with an integer in zigzag form, or with up to `len` bytes of a byte string.
pub(crate) fn put_key(out: &mut Vec<u8>, key: &Key, len: usize) {
    let zigzag;
    let bytes = match key {
        Key::Bytes(bytes) => &bytes[..bytes.len().min(len)],
        Key::Int(n) => {
            zigzag = ((n << 1) ^ (n >> 127)).to_le_bytes();
            &zigzag[..zigzag.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]
        }
    };
    put_varint(out, bytes.len() as u64 + 1);
    out.extend_from_slice(bytes);
}

pub(crate) fn take_key<'a>(bytes: &mut &'a [u8], is_bytes: bool) -> Option<Key<'a>> {
    let key = frame::take(bytes)??;
    if is_bytes {
        return Some(Key::Bytes(key.into()));
    }
    let mut zigzag = [0; 16];
    zigzag.get_mut(..key.len())?.copy_from_slice(key);
    let zigzag = u128::from_le_bytes(zigzag);
    Some(Key::Int((zigzag >> 1) as i128 ^ -((zigzag & 1) as i128)))
}

/// A key at or above whatever a stored one may have been truncated from, if there is such a key.
pub(crate) fn ceiling(stored: &Key) -> Option<Key<'static>> {
    match stored.bytes() {
        shortened if shortened.len() >= PREFIX => Key::past(shortened),
        _ => Some(stored.owned()),
    }
}

/// A decoded zone map.
pub(crate) struct ZoneMap<'a> {
    pub rows: u64,
    pub nulls: u64,
    pub detail: Detail<'a>,
}

pub(crate) enum Detail<'a> {
    Opaque,
    /// Every distinct value, with its number of rows.
    ValueCounts(Vec<(Option<&'a [u8]>, u64)>),
    /// Evenly spaced keys, from the least to the greatest.
    Quantiles {
        distinct: u64,
        keys: Vec<Key<'a>>,
    },
    /// The zone map of the items.
    List(&'a [u8]),
    /// The zone maps of the leading fields.
    Struct(Vec<Option<&'a [u8]>>),
}

impl<'a> ZoneMap<'a> {
    pub fn decode(mut bytes: &'a [u8]) -> Option<Self> {
        let (rows, nulls) = (take_varint(&mut bytes)?, take_varint(&mut bytes)?);
        let detail = match *bytes.split_off_first()? {
            VALUE_COUNTS => Detail::ValueCounts(repeat(bytes, |bytes| {
                let count = take_varint(bytes)?;
                Some((frame::take(bytes)?, count))
            })?),
            tag @ (INTEGERS | BYTES) => {
                let distinct = take_varint(&mut bytes)?;
                let keys = repeat(bytes, |bytes| take_key(bytes, tag == BYTES));
                Detail::Quantiles { distinct, keys: keys.filter(|k| k.len() > 1 && k.is_sorted())? }
            }
            LIST => Detail::List(bytes),
            STRUCT => Detail::Struct(repeat(bytes, frame::take)?),
            _ => Detail::Opaque,
        };
        (nulls <= rows).then_some(Self { rows, nulls, detail })
    }

    /// The zone map of a struct's field.
    pub fn field(self, place: usize) -> Option<Self> {
        match self.detail {
            Detail::Struct(fields) => Self::decode((*fields.get(place)?)?),
            _ => (self.nulls == self.rows).then_some(self),
        }
    }
}

fn repeat<'a, T>(mut bytes: &'a [u8], read: impl Fn(&mut &'a [u8]) -> Option<T>) -> Option<Vec<T>> {
    std::iter::from_fn(|| (!bytes.is_empty()).then(|| read(&mut bytes))).collect()
}
