//! Filters: SQL conditions, bound to a track's columns.
//!
//! `parse` reads `tokens` and, through `bind`, builds a `condition`: a tree whose leaves each
//! `check` a `term`, such as a column. The tree is evaluated on rows, or on zone maps for an
//! `estimate`.

mod bind;
mod check;
mod condition;
mod estimate;
mod lexer;
mod like;
mod literal;
mod names;
mod parse;
mod ranges;
mod term;
mod tokens;

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_buffer::BooleanBuffer;
use arrow_schema::Schema;

pub use estimate::Estimate;
pub use literal::Param;
pub use names::find_column;

use crate::{Bounds, Error, Result};
use condition::Condition;
use ranges::Comparison;
use term::Term;

/// How deep parentheses, `NOT`, calls and arithmetic may nest.
const MAX_DEPTH: usize = 100;

fn too_deep() -> Error {
    Error::Filter(format!("it nests more than {MAX_DEPTH} deep"))
}

/// A condition on rows, checked against a schema. Cheap to clone, and usable as a cache key.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Filter {
    condition: Arc<Condition>,
    columns: Arc<[String]>,
}

impl Filter {
    /// Parses a `WHERE` clause, without the keyword. Each `?`, or `$1`, `$2` and so on, is a
    /// parameter.
    pub fn parse(sql: &str, params: &[Param], schema: &Schema) -> Result<Self> {
        parse::parse(sql, params, schema).map(Self::new)
    }

    /// Keeps the rows whose `column` is at or after `since`, and before `until`.
    pub fn time_range(
        column: &str,
        since: Option<Param>,
        until: Option<Param>,
        schema: &Schema,
    ) -> Result<Self> {
        let column = Term::column(schema.field(find_column(column, schema)?));
        let bounds = [(Comparison::GreaterOrEqual, since), (Comparison::Less, until)];
        let bounds = bounds.into_iter().filter_map(|(comparison, time)| {
            Some(bind::compare(&column, comparison, &Term::constant((&time?).into())))
        });
        Ok(Self::new(Condition::all(bounds.collect::<Result<_>>()?)))
    }

    fn new(condition: Condition) -> Self {
        let mut columns = Vec::new();
        condition.for_each_column(&mut |source| {
            if !columns.contains(&source.column) {
                columns.push(source.column.clone());
            }
        });
        Self { condition: Arc::new(condition), columns: columns.into() }
    }

    /// Keeps the rows that both filters keep.
    #[must_use]
    pub fn and(self, other: Self) -> Self {
        let both = [self, other].map(|filter| Arc::unwrap_or_clone(filter.condition));
        Self::new(Condition::all(both.into()))
    }

    /// The columns that the filter reads, as the schema spells them, each once.
    pub fn columns(&self) -> &[String] {
        &self.columns
    }

    /// The rows for which the condition is true. A column that the batch lacks is null.
    ///
    /// Fails only if a column of the batch does not [`conform`](crate::conform) to the schema.
    pub fn evaluate(&self, batch: &RecordBatch) -> Result<BooleanBuffer> {
        let rows = batch.num_rows();
        let all = BooleanBuffer::new_set(rows);
        let test = |test: &check::Test| test.run(rows, &|source| source.read(batch));
        Ok(self.condition.truth(&all, &test)?.yes)
    }

    /// How much of a stripe the filter keeps, given each column's [zone
    /// map](crate::build_zone_map).
    ///
    /// Nothing is assumed of a column whose zone map is missing or malformed.
    pub fn estimate<'a>(&self, zone_map: impl Fn(&str) -> Option<&'a [u8]>) -> Estimate {
        let test = |test: &check::Test| Ok(estimate::of_test(test, &zone_map));
        let Ok(truth) = self.condition.truth::<_, std::convert::Infallible>(&Estimate::All, &test);
        truth.yes
    }

    /// Whether the filter keeps all of some rows or none of them, if their columns' bounds prove
    /// either.
    pub fn decide<'a>(&self, bounds: impl Fn(&str) -> Option<&'a Bounds>) -> Option<bool> {
        let test = |test: &check::Test| Ok(estimate::of_bounds(test, &bounds));
        let Ok(truth) = self.condition.truth::<_, std::convert::Infallible>(&Estimate::All, &test);
        match truth.yes {
            Estimate::All => Some(true),
            Estimate::None => Some(false),
            Estimate::Some(_) => None,
        }
    }
}
