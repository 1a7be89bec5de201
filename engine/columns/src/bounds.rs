//! Bounds: a few ranges that hold all the values of a column in some rows.
//!
//! They are coarser than a zone map, but take a few dozen bytes and nanoseconds to test. So a
//! manifest can hold them for each segment, and a filter can test them for every stripe.

use arrow_array::{Array, ArrayRef};
use arrow_schema::DataType;

use crate::decode;
use crate::key::{Key, keys};
use crate::order::{BEFORE_ALL, is_sortable, put_sort_key};
use crate::value::frame::{put_varint, take_varint};
use crate::zone_map::{Detail, PREFIX, ZoneMap, ceiling, put_key, take_key, telling_prefix};

/// With several ranges, a few late or stray rows do not stretch the one that holds the rest.
const MAX_RANGES: usize = 4;
/// A gap is kept only if it is at least one part in this many of the whole span.
const MIN_GAP_SHARE: u128 = 16;
const HAS_NULLS: u8 = 1;
const IS_BYTES: u8 = 2;

/// Where a column's values lie.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Bounds {
    pub(crate) has_nulls: bool,
    /// Ascending, and inclusive at both ends. With no greatest key, a range has no end.
    pub(crate) ranges: Vec<(Key<'static>, Option<Key<'static>>)>,
}

impl Bounds {
    /// Those of an array, unless its type has no order.
    pub fn of(array: &ArrayRef) -> Option<Self> {
        if !is_sortable(array.data_type()) {
            return None;
        }
        let (key, nulls) = (keys(array), array.logical_nulls());
        let rows = (0..array.len()).filter(|&row| nulls.as_ref().is_none_or(|it| it.is_valid(row)));
        let mut sorted: Vec<_> = rows.map(key).collect();
        sorted.sort_unstable();
        sorted.dedup();
        let points = sorted.iter().map(|key| (key, Some(key))).collect();
        Some(Self::around(array.logical_null_count() > 0, points))
    }

    /// Those that a zone map of this type implies, if it implies any.
    pub fn of_zone_map(zone_map: &[u8], data_type: &DataType) -> Option<Self> {
        let ZoneMap { nulls, detail, .. } = ZoneMap::decode(zone_map)?;
        let ranges = match detail {
            Detail::ValueCounts(values) => {
                let ends =
                    Vec::from_iter(values.first().into_iter().chain(values.last()).map(|it| it.0));
                let ends = decode(data_type, &ends).ok()?;
                let key = keys(&ends);
                Vec::from_iter((ends.len() == 2).then(|| (key(0).owned(), Some(key(1).owned()))))
            }
            Detail::Quantiles { keys, .. } => vec![(keys[0].owned(), ceiling(keys.last()?))],
            _ => return None,
        };
        Some(Self { has_nulls: nulls > 0, ranges })
    }

    /// Those of the rows of both.
    #[must_use]
    pub fn union(&self, other: &Self) -> Self {
        let all = self.ranges.iter().chain(&other.ranges);
        let mut ranges: Vec<_> = all.map(|(least, most)| (least, most.as_ref())).collect();
        ranges.sort_unstable();
        Self::around(self.has_nulls || other.has_nulls, ranges)
    }

    /// Those of the same rows, if a null stands for a value within `fallback`.
    #[must_use]
    pub fn with_nulls_as(self, fallback: &Self) -> Self {
        if self.has_nulls { Self { has_nulls: false, ..self }.union(fallback) } else { self }
    }

    /// Appends a [sort key](crate::SortKeys) that none of its rows comes before.
    pub fn append_first(&self, descending: bool, out: &mut Vec<u8>) {
        match (descending, self.ranges.first(), self.ranges.last()) {
            (true, _, Some((_, None))) => out.push(BEFORE_ALL),
            (true, _, last) => put_sort_key(last.and_then(|it| it.1.as_ref()), true, out),
            (false, first, _) => put_sort_key(first.map(|it| &it.0), false, out),
        }
    }

    /// Appends a sort key that none of its rows comes after.
    pub fn append_last(&self, descending: bool, out: &mut Vec<u8>) {
        let key = match descending {
            true => self.ranges.first().map(|it| &it.0),
            false => self.ranges.last().and_then(|it| it.1.as_ref()),
        };
        put_sort_key(key.filter(|_| !self.has_nulls), descending, out);
    }

    /// The stored form, in which long byte strings are cut short.
    pub fn encode(&self) -> Vec<u8> {
        let is_bytes = matches!(self.ranges.first(), Some((Key::Bytes(_), _)));
        let mut out = vec![u8::from(self.has_nulls) * HAS_NULLS + u8::from(is_bytes) * IS_BYTES];
        put_varint(&mut out, self.ranges.len() as u64);
        let endless = Key::Bytes(vec![u8::MAX; PREFIX].into());
        for (least, most) in &self.ranges {
            let most = most.as_ref().unwrap_or(&endless);
            let len = telling_prefix(least, most);
            [least, most].into_iter().for_each(|key| put_key(&mut out, key, len));
        }
        out
    }

    /// Reads the stored form. Nothing is known of a column whose bounds are malformed.
    pub fn decode(mut bytes: &[u8]) -> Option<Self> {
        let flags = *bytes.split_off_first()?;
        let (count, is_bytes) = (take_varint(&mut bytes)?, flags & IS_BYTES != 0);
        let range = |_| {
            let least = take_key(&mut bytes, is_bytes)?.owned();
            Some((least, ceiling(&take_key(&mut bytes, is_bytes)?)))
        };
        let ranges = (0..count).map(range).collect::<Option<_>>()?;
        // Keys that were cut short can make neighbouring ranges overlap.
        let read = Self { has_nulls: flags & HAS_NULLS != 0, ranges };
        bytes.is_empty().then(|| read.union(&Self::default()))
    }

    /// Joins ranges, which are sorted by their least keys, across all but the widest gaps.
    fn around(has_nulls: bool, ranges: Vec<(&Key, Option<&Key>)>) -> Self {
        let mut apart: Vec<(&Key, Option<&Key>)> = Vec::with_capacity(ranges.len());
        for (least, most) in ranges {
            match apart.last_mut().filter(|last| last.1.is_none_or(|end| least <= end)) {
                Some(last) => last.1 = last.1.zip(most).map(|(ours, theirs)| ours.max(theirs)),
                None => apart.push((least, most)),
            }
        }
        let (Some(&(first, _)), Some(&(last, end))) = (apart.first(), apart.last()) else {
            return Self { has_nulls, ranges: Vec::new() };
        };
        let shared = first.shared_prefix(last);
        let distance = |low: &Key, high: &Key| high.scale(shared).abs_diff(low.scale(shared));
        let least_gap = (distance(first, end.unwrap_or(last)) / MIN_GAP_SHARE).max(2);
        let gap = |at: usize| Some((distance(apart[at - 1].1?, apart[at].0), at));
        let mut gaps: Vec<_> =
            (1..apart.len()).filter_map(gap).filter(|it| it.0 >= least_gap).collect();
        gaps.sort_unstable_by(|a, b| b.cmp(a));
        let mut cuts: Vec<_> = gaps.iter().take(MAX_RANGES - 1).map(|it| it.1).collect();
        cuts.extend([0, apart.len()]);
        cuts.sort_unstable();
        let range = |cut: &[usize]| (apart[cut[0]].0.owned(), apart[cut[1] - 1].1.map(Key::owned));
        Self { has_nulls, ranges: cuts.windows(2).map(range).collect() }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow_array::{BinaryArray, Float64Array, Int64Array, StringArray};

    use super::*;
    use crate::SortKeys;

    fn written(write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
        let mut out = Vec::new();
        write(&mut out);
        out
    }

    #[test]
    fn stored_bounds_enclose_the_sort_keys_of_their_rows() {
        let long = "x".repeat(200);
        let ascending: [ArrayRef; 4] = [
            Arc::new(Int64Array::from(vec![Some(i64::MIN), Some(-1), Some(i64::MAX), None])),
            Arc::new(Float64Array::from(vec![f64::NEG_INFINITY, -0.5, 1e300, f64::NAN])),
            Arc::new(StringArray::from(vec!["", "a", "a\0", &long, &format!("{long}y")])),
            Arc::new(BinaryArray::from(vec![&[0][..], &[255; 100], &[255; 101]])),
        ];
        for (array, descending) in ascending.iter().flat_map(|it| [(it, false), (it, true)]) {
            let bounds = Bounds::decode(&Bounds::of(array).unwrap().encode()).unwrap();
            let first = written(|out| bounds.append_first(descending, out));
            let last = written(|out| bounds.append_last(descending, out));
            let keys = SortKeys::new(array, descending);
            let mut keys: Vec<_> =
                (0..array.len()).map(|row| written(|out| keys.append(row, out))).collect();
            if descending {
                keys[..array.len() - array.null_count()].reverse();
            }
            assert!(keys.is_sorted_by(|a, b| a < b), "{array:?}");
            assert!(keys.iter().all(|key| (&first..=&last).contains(&key)), "{array:?}");
        }
    }

    #[test]
    fn only_the_widest_gaps_are_kept() {
        let ranges = |values: Vec<i64>| {
            Bounds::of(&(Arc::new(Int64Array::from(values)) as ArrayRef)).unwrap().ranges.len()
        };
        assert_eq!(ranges((0..1000).map(|n| 10 * n).collect()), 1);
        assert_eq!(ranges((0..1000).chain([-50_000]).collect()), 2);
        assert_eq!(ranges((0..10).map(|n| n << 20).collect()), MAX_RANGES);
    }
}
