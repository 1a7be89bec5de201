//! The tree of a filter, and SQL's three-valued logic over it.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_buffer::BooleanBuffer;

use super::check::{Check, Test};
use super::ranges::Ranges;
use super::term::{ColumnRef, Term};

/// A set of rows: either a bitmap, or an estimate of its size.
pub(super) trait RowSet: Clone {
    fn and(&self, other: &Self) -> Self;
    fn or(&self, other: &Self) -> Self;
    fn not(&self) -> Self;
}

impl RowSet for BooleanBuffer {
    fn and(&self, other: &Self) -> Self {
        self & other
    }

    fn or(&self, other: &Self) -> Self {
        self | other
    }

    fn not(&self) -> Self {
        !self
    }
}

/// The rows where a condition is true, and those where it is false. In the rest it is null.
pub(super) struct Truth<R> {
    pub yes: R,
    pub no: R,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Condition {
    Constant(Option<bool>),
    Test(Test),
    Not(Box<Condition>),
    /// `IS TRUE`, `IS FALSE` or `IS NULL`, which are never null themselves.
    Is(Box<Condition>, Option<bool>),
    All(Vec<Condition>),
    Any(Vec<Condition>),
}

impl Condition {
    pub const NULL: Self = Self::Constant(None);

    pub fn negated(self, negate: bool) -> Self {
        if negate { Self::Not(Box::new(self)) } else { self }
    }

    pub fn all(parts: Vec<Self>) -> Self {
        let flat = parts.into_iter().flat_map(|part| match part {
            Self::All(parts) => parts,
            other => vec![other],
        });
        Self::join(flat, Self::All, |sets| sets)
    }

    pub fn any(parts: Vec<Self>) -> Self {
        let flat = parts.into_iter().flat_map(|part| match part {
            Self::Any(parts) => parts,
            other => vec![other],
        });
        Self::join(flat, Self::Any, |_| 1)
    }

    /// Builds an AND or an OR. The ranges on each term are merged, so that a long chain costs one
    /// binary search for each row.
    fn join(
        parts: impl Iterator<Item = Self>,
        node: fn(Vec<Self>) -> Self,
        quorum: fn(usize) -> usize,
    ) -> Self {
        let (mut joined, mut places) = (Vec::new(), HashMap::new());
        let mut ranged: Vec<(Arc<Term>, Vec<Ranges>)> = Vec::new();
        for part in parts {
            let Self::Test(Test::Check(term, Check::Within(ranges))) = part else {
                if joined.last() != Some(&part) {
                    joined.push(part);
                }
                continue;
            };
            let place = *places.entry(term.clone()).or_insert(ranged.len());
            if place == ranged.len() {
                ranged.push((term, Vec::new()));
            }
            ranged[place].1.push(ranges);
        }
        joined.extend(ranged.into_iter().map(|(term, sets)| {
            let quorum = quorum(sets.len());
            Self::Test(Test::Check(term, Check::Within(Ranges::overlap(sets, quorum))))
        }));
        if joined.len() == 1 { joined.remove(0) } else { node(joined) }
    }

    pub fn for_each_column<'a>(&'a self, visit: &mut impl FnMut(&'a ColumnRef)) {
        match self {
            Self::Constant(_) => {}
            Self::Test(test) => test.for_each_column(visit),
            Self::Not(inner) | Self::Is(inner, _) => inner.for_each_column(visit),
            Self::All(parts) | Self::Any(parts) => {
                parts.iter().for_each(|part| part.for_each_column(visit));
            }
        }
    }

    pub fn truth<R: RowSet, E>(
        &self,
        all: &R,
        run: &impl Fn(&Test) -> Result<Truth<R>, E>,
    ) -> Result<Truth<R>, E> {
        let constant = |value: Option<bool>| {
            let rows = |holds| if holds { all.clone() } else { all.not() };
            Truth { yes: rows(value == Some(true)), no: rows(value == Some(false)) }
        };
        match self {
            Self::Constant(value) => Ok(constant(*value)),
            Self::Test(test) => run(test),
            Self::Not(inner) => inner.truth(all, run).map(|t| Truth { yes: t.no, no: t.yes }),
            Self::Is(inner, value) => inner.truth(all, run).map(|Truth { yes, no }| {
                let yes = match value {
                    Some(true) => yes,
                    Some(false) => no,
                    None => yes.or(&no).not(),
                };
                Truth { no: yes.not(), yes }
            }),
            Self::All(parts) => parts.iter().try_fold(constant(Some(true)), |a, part| {
                part.truth(all, run).map(|b| Truth { yes: a.yes.and(&b.yes), no: a.no.or(&b.no) })
            }),
            Self::Any(parts) => parts.iter().try_fold(constant(Some(false)), |a, part| {
                part.truth(all, run).map(|b| Truth { yes: a.yes.or(&b.yes), no: a.no.and(&b.no) })
            }),
        }
    }
}
