//! The leaves of a condition, run on arrays.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef};
use arrow_buffer::{BooleanBuffer, NullBuffer};

use super::condition::Truth;
use super::like::Pattern;
use super::ranges::{Comparison, Ranges};
use super::term::{ColumnRef, Read, Term, both_valid, rescaling, text};
use crate::Result;
use crate::key::{Kind, float_key, floats, keys};
use crate::lists::Lists;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Test {
    Check(Arc<Term>, Check),
    Compare(Arc<Term>, Comparison, Arc<Term>),
}

/// A predicate on one value.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Check {
    Null,
    Within(Ranges),
    Like(Pattern),
    /// Whether the check is true of one of a list's items.
    AnyItem(Box<Check>),
}

impl Test {
    pub fn for_each_column<'a>(&'a self, visit: &mut impl FnMut(&'a ColumnRef)) {
        let (Self::Check(term, _) | Self::Compare(term, ..)) = self;
        term.for_each_column(visit);
        if let Self::Compare(.., other) = self {
            other.for_each_column(visit);
        }
    }

    pub fn run(&self, rows: usize, read: Read) -> Result<Truth<BooleanBuffer>> {
        Ok(match self {
            Self::Check(term, check) => check.run(&term.compute(rows, read)?),
            Self::Compare(left, comparison, right) => {
                let (left, right) = (left.compute(rows, read)?, right.compute(rows, read)?);
                known(compare(&left, *comparison, &right), both_valid(&left, &right))
            }
        })
    }
}

impl Check {
    pub fn run(&self, array: &ArrayRef) -> Truth<BooleanBuffer> {
        let (rows, nulls) = (array.len(), array.logical_nulls());
        let holds = match (self, array.as_any_dictionary_opt()) {
            (Self::Null, _) => {
                let valid = nulls.map_or(BooleanBuffer::new_set(rows), NullBuffer::into_inner);
                return known(!&valid, None);
            }
            _ if array.logical_null_count() == rows => BooleanBuffer::new_unset(rows),
            (_, Some(dictionary)) => {
                let (holds, places) = (self.run(dictionary.values()), dictionary.normalized_keys());
                BooleanBuffer::collect_bool(rows, |row| holds.yes.value(places[row]))
            }
            (Self::Within(ranges), _) => ranges.select(array),
            (Self::Like(pattern), _) => {
                let key = keys(array);
                BooleanBuffer::collect_bool(rows, |row| pattern.matches(text(&key(row))))
            }
            (Self::AnyItem(check), _) => {
                Lists::of(array).map_or(BooleanBuffer::new_unset(rows), |lists| {
                    let items = check.run(&lists.items).yes;
                    BooleanBuffer::collect_bool(rows, |row| {
                        lists.range(row).any(|i| items.value(i))
                    })
                })
            }
        };
        known(holds, nulls)
    }
}

/// The three-valued result: `holds` for the valid rows, and unknown for the nulls.
fn known(holds: BooleanBuffer, valid: Option<NullBuffer>) -> Truth<BooleanBuffer> {
    match valid {
        None => Truth { no: !&holds, yes: holds },
        Some(valid) => Truth { no: &!&holds & valid.inner(), yes: &holds & valid.inner() },
    }
}

fn compare(left: &ArrayRef, comparison: Comparison, right: &ArrayRef) -> BooleanBuffer {
    let each = |order: &dyn Fn(usize) -> std::cmp::Ordering| {
        BooleanBuffer::collect_bool(left.len(), |row| comparison.holds(order(row)))
    };
    let units = match (Kind::of(left.data_type()), Kind::of(right.data_type())) {
        (Kind::Float, _) | (_, Kind::Float) => {
            let (a, b) = (floats(left), floats(right));
            return each(&|row| float_key(a.value(row)).cmp(&float_key(b.value(row))));
        }
        (Kind::Exact(a), Kind::Exact(b)) => {
            Some([left, right].map(|side| rescaling(side, a.max(b)).unwrap_or(i128::MAX)))
        }
        (Kind::Time(_, a), Kind::Time(_, b)) => Some([a, b]),
        _ => None,
    };
    let (a, b) = (keys(left), keys(right));
    match units {
        Some([unit_a, unit_b]) => each(&|row| {
            a(row).int().saturating_mul(unit_a).cmp(&b(row).int().saturating_mul(unit_b))
        }),
        None => each(&|row| a(row).cmp(&b(row))),
    }
}
