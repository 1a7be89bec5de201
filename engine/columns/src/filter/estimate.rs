//! Selectivity estimation and pruning: how much of a stripe a filter keeps, from zone maps alone.

use arrow_array::ArrayRef;
use arrow_buffer::BooleanBuffer;
use arrow_schema::DataType;

use super::check::{Check, Test};
use super::condition::{RowSet, Truth};
use super::ranges::Ranges;
use super::term::{ColumnRef, Form};
use crate::key::Key;
use crate::lists::item_field;
use crate::zone_map::{Detail, ZoneMap, ceiling};
use crate::{Bounds, decode};

/// How much of a stripe a filter keeps.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Estimate {
    /// Certainly no row.
    None,
    /// Certainly every row.
    All,
    /// Probably about this share. It is only an estimate, even at 0 or 1.
    Some(f32),
}

impl Estimate {
    /// The share of the rows, from 0 to 1.
    pub fn share(self) -> f32 {
        match self {
            Self::None => 0.0,
            Self::All => 1.0,
            Self::Some(share) => share,
        }
    }

    fn of(count: u64, rows: u64) -> Self {
        match count {
            0 => Self::None,
            _ if count >= rows => Self::All,
            _ => Self::Some(count as f32 / rows as f32),
        }
    }
}

/// Conditions are taken to be independent.
impl RowSet for Estimate {
    fn and(&self, other: &Self) -> Self {
        match (self, other) {
            (Self::None, _) | (_, Self::None) => Self::None,
            (Self::All, Self::All) => Self::All,
            _ => Self::Some(self.share() * other.share()),
        }
    }

    fn or(&self, other: &Self) -> Self {
        self.not().and(&other.not()).not()
    }

    fn not(&self) -> Self {
        match self {
            Self::None => Self::All,
            Self::All => Self::None,
            Self::Some(share) => Self::Some(1.0 - share),
        }
    }
}

/// The default selectivity of a test, when the zone maps cannot tell.
const GUESS: Estimate = Estimate::Some(0.25);

pub(super) fn of_test<'a>(
    test: &Test,
    zone_map: &impl Fn(&str) -> Option<&'a [u8]>,
) -> Truth<Estimate> {
    let mut sources: Vec<&ColumnRef> = Vec::new();
    test.for_each_column(&mut |source| sources.push(source));
    sources.dedup();
    let informed = || {
        let [source] = sources[..] else { return None };
        let column = ZoneMap::decode(zone_map(&source.column)?)?;
        let zone_map = source.path.iter().try_fold(column, |outer, (i, _)| outer.field(*i))?;
        match test {
            Test::Check(term, check) if matches!(term.form, Form::Column(_)) => {
                of_check(check, &zone_map, &source.data_type)
            }
            _ => of_value_counts(&zone_map, &source.data_type, |values| {
                test.run(values.len(), &|_| Ok(values.clone())).ok()
            }),
        }
    };
    informed().unwrap_or(Truth { yes: GUESS, no: GUESS.not() })
}

/// What the bounds of a column prove about a test of it.
pub(super) fn of_bounds<'a>(
    test: &Test,
    bounds: &impl Fn(&str) -> Option<&'a Bounds>,
) -> Truth<Estimate> {
    let informed = || {
        let Test::Check(term, check) = test else { return None };
        let Form::Column(source) = &term.form else { return None };
        let bounds = bounds(&source.column).filter(|_| source.path.is_empty())?;
        let valid = match (bounds.has_nulls, bounds.ranges.is_empty()) {
            (_, true) => Estimate::None,
            (true, false) => GUESS,
            (false, false) => Estimate::All,
        };
        let within = |ranges: &Ranges| {
            let each = bounds.ranges.iter().map(|(least, most)| {
                ranges.cuts_between(least, most.as_ref()).is_empty().then(|| ranges.contains(least))
            });
            match each.reduce(|a, b| a.filter(|_| a == b)).flatten() {
                Some(holds) => Estimate::of(holds.into(), 1),
                None => GUESS,
            }
        };
        let holds = match check {
            Check::Null => return Some(Truth { yes: valid.not(), no: valid }),
            Check::Within(ranges) => within(ranges),
            Check::Like(pattern) => {
                within(&Ranges::starting_with(pattern.prefix().0.as_bytes())).and(&GUESS)
            }
            Check::AnyItem(_) => GUESS,
        };
        Some(Truth { yes: holds.and(&valid), no: holds.not().and(&valid) })
    };
    informed().unwrap_or(Truth { yes: GUESS, no: GUESS.not() })
}

/// Runs the test on each distinct value and on null, which gives an exact answer.
fn of_value_counts(
    zone_map: &ZoneMap,
    data_type: &DataType,
    run: impl Fn(&ArrayRef) -> Option<Truth<BooleanBuffer>>,
) -> Option<Truth<Estimate>> {
    let Detail::ValueCounts(value_counts) = &zone_map.detail else { return None };
    let (values, counts): (Vec<_>, Vec<_>) =
        value_counts.iter().copied().chain([(None, zone_map.nulls)]).unzip();
    if counts.iter().try_fold(0u64, |sum, &count| sum.checked_add(count))? != zone_map.rows {
        return None;
    }
    let Truth { yes, no } = run(&decode(data_type, &values).ok()?)?;
    let weigh = |bits: BooleanBuffer| {
        Estimate::of(bits.set_indices().map(|i| counts[i]).sum(), zone_map.rows)
    };
    Some(Truth { yes: weigh(yes), no: weigh(no) })
}

fn of_check(check: &Check, zone_map: &ZoneMap, data_type: &DataType) -> Option<Truth<Estimate>> {
    let valid = Estimate::of(zone_map.rows - zone_map.nulls, zone_map.rows);
    let holds = match (check, &zone_map.detail) {
        (_, Detail::ValueCounts(_)) => {
            return of_value_counts(zone_map, data_type, |v| Some(check.run(v)));
        }
        (Check::Null, _) => return Some(Truth { yes: valid.not(), no: valid }),
        (Check::Within(ranges), Detail::Quantiles { distinct, keys }) => {
            of_quantiles(ranges, keys, *distinct)
        }
        (Check::Like(pattern), Detail::Quantiles { distinct, keys }) => {
            let prefix = Ranges::starting_with(pattern.prefix().0.as_bytes());
            of_quantiles(&prefix, keys, *distinct).and(&GUESS)
        }
        (Check::AnyItem(check), Detail::List(items)) => {
            let items = ZoneMap::decode(items)?;
            match of_check(check, &items, item_field(data_type)?.data_type())?.yes {
                _ if items.rows == 0 => Estimate::None,
                Estimate::None => Estimate::None,
                some => Estimate::Some(
                    (some.share() * items.rows as f32 / zone_map.rows as f32).min(1.0),
                ),
            }
        }
        _ => GUESS,
    };
    Some(Truth { yes: holds.and(&valid), no: holds.not().and(&valid) })
}

fn of_quantiles(ranges: &Ranges, keys: &[Key], distinct: u64) -> Estimate {
    let (least, greatest) = (&keys[0], &keys[keys.len() - 1]);
    let ceiling = ceiling(greatest);
    if ranges.cuts_between(least, ceiling.as_ref()).is_empty() {
        return if ranges.contains(least) { Estimate::All } else { Estimate::None };
    }
    let parts = (keys.len() - 1) as f32;
    let one_value = parts / distinct.max(1) as f32;
    let share = |part: &[Key]| share_of_bin(ranges, &part[0], &part[1], one_value);
    Estimate::Some(keys.windows(2).map(share).sum::<f32>() / parts)
}

/// The estimated share of one histogram bin, from `low` to `high`, that the ranges cover.
fn share_of_bin(ranges: &Ranges, low: &Key, high: &Key, one_value: f32) -> f32 {
    let end = high.next();
    let inner = ranges.cuts_between(low, Some(high));
    let bounds = || [low].into_iter().chain(inner).chain([&end]);
    let weight = |(from, to): (&Key, &Key)| match (from, to) {
        _ if from.precedes(to) => one_value,
        (Key::Int(from), Key::Int(to)) => {
            to.abs_diff(*from) as f32 / (end.int().abs_diff(low.int()) as f32).max(1.0)
        }
        _ => 1.0 / (inner.len() + 1) as f32,
    };
    let mut weights = [f32::MIN_POSITIVE; 2];
    for (i, stretch) in bounds().zip(bounds().skip(1)).enumerate() {
        weights[(i + usize::from(ranges.contains(low))) % 2] += weight(stretch);
    }
    weights[1] / (weights[0] + weights[1])
}
