//! Sets of keys as sorted ranges. Comparisons, `IN`, `BETWEEN` and prefixes all compile to these.

use std::cmp::Ordering;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef};
use arrow_buffer::{ArrowNativeType, BooleanBuffer, ScalarBuffer};

use crate::key::{Key, OnIntegers, keys, on_integers};

/// Up to this many cuts, one vectorised pass for each beats a search for each row.
const MAX_PASSES: usize = 12;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

impl Comparison {
    /// The comparison that says the same with its sides swapped.
    pub fn mirrored(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::LessOrEqual => Self::GreaterOrEqual,
            Self::Greater => Self::Less,
            Self::GreaterOrEqual => Self::LessOrEqual,
            Self::Equal | Self::NotEqual => self,
        }
    }

    pub fn holds(self, order: Ordering) -> bool {
        match self {
            Self::Equal => order.is_eq(),
            Self::NotEqual => order.is_ne(),
            Self::Less => order.is_lt(),
            Self::LessOrEqual => order.is_le(),
            Self::Greater => order.is_gt(),
            Self::GreaterOrEqual => order.is_ge(),
        }
    }
}

/// The least key at or above a literal, and the least above it. The two are the same if no key
/// equals the literal, as with 1.5 in an integer column.
pub(super) struct KeyBounds {
    pub at_or_above: Key<'static>,
    pub above: Key<'static>,
}

impl From<Key<'static>> for KeyBounds {
    fn from(key: Key<'static>) -> Self {
        Self { above: key.next(), at_or_above: key }
    }
}

/// A set of keys, as the ascending boundaries (*cuts*) of half-open ranges. A key is in the set if
/// an odd number of cuts are at or below it.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Ranges {
    cuts: Vec<Key<'static>>,
}

impl Ranges {
    /// The keys for which a comparison with a literal is true.
    pub fn comparing(comparison: Comparison, KeyBounds { at_or_above, above }: KeyBounds) -> Self {
        Self::toggling(match comparison {
            Comparison::Equal => vec![at_or_above, above],
            Comparison::NotEqual => vec![Key::LEAST, at_or_above, above],
            Comparison::Less => vec![Key::LEAST, at_or_above],
            Comparison::LessOrEqual => vec![Key::LEAST, above],
            Comparison::Greater => vec![above],
            Comparison::GreaterOrEqual => vec![at_or_above],
        })
    }

    pub fn starting_with(prefix: &[u8]) -> Self {
        let first = Key::Bytes(prefix.to_vec().into());
        Self { cuts: [first].into_iter().chain(Key::past(prefix)).collect() }
    }

    fn toggling(ascending: Vec<Key<'static>>) -> Self {
        let mut cuts = Vec::with_capacity(ascending.len());
        for cut in ascending {
            if cuts.pop_if(|last| *last == cut).is_none() {
                cuts.push(cut);
            }
        }
        Self { cuts }
    }

    /// The keys that are in at least `quorum` of the sets.
    pub fn overlap(sets: Vec<Self>, quorum: usize) -> Self {
        let steps = |set: Self| set.cuts.into_iter().zip([true, false].into_iter().cycle());
        let mut steps: Vec<_> = sets.into_iter().flat_map(steps).collect();
        steps.sort_unstable();
        let mut depth = 0;
        let crossings = steps.into_iter().filter_map(|(cut, enters)| {
            let before = depth >= quorum;
            depth = if enters { depth + 1 } else { depth - 1 };
            (before != (depth >= quorum)).then_some(cut)
        });
        Self::toggling(crossings.collect())
    }

    fn rank(&self, key: &Key) -> usize {
        self.cuts.partition_point(|cut| cut <= key)
    }

    pub fn contains(&self, key: &Key) -> bool {
        self.rank(key) % 2 == 1
    }

    /// The cuts above `low` and at or below `high`.
    pub fn cuts_between(&self, low: &Key, high: Option<&Key>) -> &[Key<'static>] {
        let end = high.map_or(self.cuts.len(), |high| self.rank(high));
        &self.cuts[self.rank(low).min(end)..end]
    }

    /// Which rows are in the set. The answer for a null is arbitrary.
    pub fn select(&self, array: &ArrayRef) -> BooleanBuffer {
        if self.cuts.len() <= MAX_PASSES
            && let Some(selected) = on_integers(array, self)
        {
            return selected;
        }
        if let ([only, end], Some(text)) = (&self.cuts[..], array.as_string_opt::<i32>())
            && only.precedes(end)
        {
            let only = only.bytes();
            return BooleanBuffer::collect_bool(text.len(), |i| text.value(i).as_bytes() == only);
        }
        let key = keys(array);
        BooleanBuffer::collect_bool(array.len(), |row| self.contains(&key(row)))
    }
}

impl OnIntegers for &Ranges {
    type Output = BooleanBuffer;

    fn run<T: ArrowNativeType + TryFrom<i128>>(self, keys: ScalarBuffer<T>) -> BooleanBuffer {
        let mut words = vec![0u64; keys.len().div_ceil(64)];
        for cut in self.cuts.iter().map(Key::int) {
            match T::try_from(cut) {
                Ok(cut) => {
                    for (word, keys) in words.iter_mut().zip(keys.chunks(64)) {
                        *word ^= at_or_above(keys, cut);
                    }
                }
                Err(_) if cut < 0 => words.iter_mut().for_each(|word| *word = !*word),
                Err(_) => {}
            }
        }
        BooleanBuffer::new(words.into(), 0, keys.len())
    }
}

/// A bit for each of up to 64 keys. Comparing into bytes vectorises, and one multiplication then
/// gathers eight of those into bits.
fn at_or_above<T: PartialOrd + Copy>(keys: &[T], cut: T) -> u64 {
    let mut flags = [0u8; 64];
    flags.iter_mut().zip(keys).for_each(|(flag, &key)| *flag = u8::from(key >= cut));
    let gather = |eight: &[u8; 8]| u64::from_le_bytes(*eight).wrapping_mul(0x0102_0408_1020_4080);
    flags.as_chunks().0.iter().rev().fold(0, |word, eight| word << 8 | gather(eight) >> 56)
}
