//! Terms: the typed values that a filter tests, and how to compute them for a batch.

use std::fmt;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{
    Array, ArrayRef, BooleanArray, Date32Array, Decimal128Array, Float64Array, Int64Array,
    LargeBinaryArray, LargeStringArray, RecordBatch, UInt64Array, new_null_array,
};
use arrow_buffer::NullBuffer;
use arrow_schema::{ArrowError, DataType, Field, TimeUnit};
use arrow_select::take::take;

use super::literal::{Literal, scaled};
use super::ranges::Ranges;
use crate::key::{Key, Kind, floats, keys};
use crate::lists::{Lists, struct_field};
use crate::temporal::{Clock, DAY};
use crate::{Error, Result, conform, describe_type};

/// Exact arithmetic keeps this many digits. A result with more is null.
pub(super) const DIGITS: u8 = 38;

/// A column, or a field within one.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct ColumnRef {
    pub column: String,
    /// The index and name of each field on the path, from the outermost struct inwards.
    pub path: Vec<(usize, String)>,
    pub data_type: DataType,
}

impl ColumnRef {
    pub fn read(&self, batch: &RecordBatch) -> Result<ArrayRef> {
        let mut array = batch.column_by_name(&self.column).cloned();
        for (_, name) in &self.path {
            let parent = array.as_ref().and_then(|array| array.as_struct_opt());
            let field = parent.and_then(|p| Some(struct_field(p, p.fields().find(name)?.0)));
            array = field.transpose().map_err(failed)?;
        }
        match array {
            Some(array) => conform(&self.column, &array, &self.data_type),
            None => Ok(new_null_array(&self.data_type, batch.num_rows())),
        }
    }
}

fn failed(error: ArrowError) -> Error {
    Error::Filter(error.to_string())
}

/// Fetches the values of a column or field.
pub(super) type Read<'a> = &'a dyn Fn(&ColumnRef) -> Result<ArrayRef>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Function {
    Lower,
    Upper,
    Length,
    Date,
    /// A list's item, from 1 or, counting back, from -1.
    Item(i64),
    /// The value of a map's first entry with one of these keys.
    Entry(Ranges),
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Form {
    Column(ColumnRef),
    Constant(Literal),
    Call(Function, Arc<Term>),
    Arithmetic(Arc<Term>, Arithmetic, Arc<Term>),
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Term {
    pub form: Form,
    pub data_type: DataType,
    pub depth: usize,
}

impl Term {
    pub fn column(field: &Field) -> Arc<Self> {
        let (column, data_type) = (field.name().clone(), field.data_type().clone());
        Self::source(ColumnRef { column, path: Vec::new(), data_type })
    }

    pub fn source(source: ColumnRef) -> Arc<Self> {
        Arc::new(Self { data_type: source.data_type.clone(), form: Form::Column(source), depth: 0 })
    }

    pub fn constant(literal: Literal) -> Arc<Self> {
        let data_type = match &literal {
            Literal::Null => DataType::Null,
            Literal::Bool(_) => DataType::Boolean,
            Literal::Number(text) => {
                let places = text.split_once('.').map_or(0, |(_, fraction)| fraction.len());
                let is_plain = text.bytes().all(|b| b.is_ascii_digit() || b"-.".contains(&b));
                match is_plain && text.len() <= DIGITS.into() {
                    true => DataType::Decimal128(DIGITS, places as i8),
                    false => DataType::Float64,
                }
            }
            Literal::Text(_) => DataType::LargeUtf8,
            Literal::Binary(_) => DataType::LargeBinary,
            Literal::Time(Clock::Instant, _) => DataType::Timestamp(TimeUnit::Microsecond, None),
            Literal::Time(Clock::TimeOfDay, _) => DataType::Time64(TimeUnit::Microsecond),
            Literal::Time(Clock::Duration, _) => DataType::Duration(TimeUnit::Microsecond),
            Literal::List(_) => DataType::new_list(DataType::Null, true),
        };
        Arc::new(Self { form: Form::Constant(literal), data_type, depth: 0 })
    }

    pub fn kind(&self) -> Kind {
        Kind::of(&self.data_type)
    }

    pub fn literal(&self) -> Option<&Literal> {
        match &self.form {
            Form::Constant(literal) => Some(literal),
            _ => None,
        }
    }

    pub fn for_each_column<'a>(&'a self, visit: &mut impl FnMut(&'a ColumnRef)) {
        match &self.form {
            Form::Column(source) => visit(source),
            Form::Constant(_) => {}
            Form::Call(_, argument) => argument.for_each_column(visit),
            Form::Arithmetic(left, _, right) => {
                left.for_each_column(visit);
                right.for_each_column(visit);
            }
        }
    }

    pub fn compute(&self, rows: usize, read: Read) -> Result<ArrayRef> {
        match &self.form {
            Form::Column(source) => read(source),
            Form::Constant(literal) => self.repeat(literal, rows).map_err(failed),
            Form::Call(function, argument) => {
                call(function, &argument.compute(rows, read)?).map_err(failed)
            }
            Form::Arithmetic(left, operator, right) => {
                let (left, right) = (left.compute(rows, read)?, right.compute(rows, read)?);
                Ok(match self.kind() {
                    Kind::Exact(scale) => exact_arithmetic(&left, *operator, &right, scale),
                    _ => float_arithmetic(&left, *operator, &right),
                })
            }
        }
    }

    fn repeat(&self, literal: &Literal, rows: usize) -> Result<ArrayRef, ArrowError> {
        Ok(match (literal, self.kind()) {
            (Literal::Null, _) => new_null_array(&self.data_type, rows),
            (Literal::Bool(value), _) => Arc::new(BooleanArray::from(vec![*value; rows])),
            (Literal::Number(text), Kind::Exact(scale)) => {
                let value = scaled(text, scale).map(|(value, _)| value);
                Arc::new(
                    Decimal128Array::from(vec![value; rows]).with_data_type(self.data_type.clone()),
                )
            }
            (Literal::Number(text), _) => {
                Arc::new(Float64Array::from(vec![text.parse().ok(); rows]))
            }
            (Literal::Text(text), _) => Arc::new(LargeStringArray::new_repeated(text, rows)),
            (Literal::Binary(bytes), _) => Arc::new(LargeBinaryArray::new_repeated(bytes, rows)),
            (Literal::Time(_, nanos), _) => {
                let micros = i64::try_from(nanos.div_euclid(1000)).ok();
                arrow_cast::cast(&Int64Array::from(vec![micros; rows]), &self.data_type)?
            }
            // Only `IS NULL` computes a list, as every other test takes it apart.
            (Literal::List(_), _) => Arc::new(BooleanArray::from(vec![true; rows])),
        })
    }
}

impl fmt::Display for Term {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let data_type = describe_type(&self.data_type);
        match &self.form {
            Form::Constant(literal) => literal.fmt(f),
            Form::Column(ColumnRef { column, path, .. }) => {
                write!(f, "column {column:?}")?;
                path.iter().try_for_each(|(_, name)| write!(f, ".{name:?}"))?;
                write!(f, " ({data_type})")
            }
            _ if self.kind().is_number() => f.write_str("a computed number"),
            _ => write!(f, "a computed {data_type}"),
        }
    }
}

/// Changes the case of each character that has a single counterpart.
pub(super) fn recase(text: &str, function: &Function) -> String {
    let recase = |c: char| match function {
        Function::Upper if c == 'ß' => Some('ẞ'),
        Function::Upper => Some(c.to_uppercase()).filter(|upper| upper.len() == 1)?.next(),
        _ => c.to_lowercase().next(),
    };
    text.chars().map(|c| recase(c).unwrap_or(c)).collect()
}

pub(super) fn text<'a>(key: &'a Key) -> &'a str {
    str::from_utf8(key.bytes()).unwrap_or_default()
}

fn call(function: &Function, array: &ArrayRef) -> Result<ArrayRef, ArrowError> {
    let (key, nulls) = (keys(array), array.logical_nulls());
    let is_valid = |row: &usize| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(*row));
    let rows = (0..array.len()).map(|row| Some(row).filter(is_valid));
    Ok(match (function, Lists::of(array), Kind::of(array.data_type())) {
        (Function::Length, Some(lists), _) => {
            Arc::new(Int64Array::from_iter(rows.map(|row| Some(lists.range(row?).len() as i64))))
        }
        (Function::Length, None, kind) => {
            let length = |key: Key| match kind {
                Kind::Text => text(&key).chars().count(),
                _ => key.bytes().len(),
            };
            Arc::new(Int64Array::from_iter(rows.map(|row| Some(length(key(row?)) as i64))))
        }
        (Function::Date, _, Kind::Time(_, tick)) => {
            let day = |row| i32::try_from((key(row).int() * tick).div_euclid(DAY)).ok();
            Arc::new(Date32Array::from_iter(rows.map(|row| day(row?))))
        }
        (Function::Item(number), Some(lists), _) => {
            let skip = usize::try_from(number.unsigned_abs()).ok().and_then(|n| n.checked_sub(1));
            let item = |row| match *number > 0 {
                true => lists.range(row).nth(skip?),
                false => lists.range(row).nth_back(skip?),
            };
            take(
                &lists.items,
                &UInt64Array::from_iter(rows.map(|row| Some(item(row?)? as u64))),
                None,
            )?
        }
        (Function::Entry(wanted), Some(lists), _) => {
            let entries = lists.items.as_struct();
            let found = wanted.select(entries.column(0));
            let entry = |row| lists.range(row).find(|&entry| found.value(entry));
            let places = UInt64Array::from_iter(rows.map(|row| Some(entry(row?)? as u64)));
            take(entries.column(1), &places, None)?
        }
        _ => {
            let recased = rows.map(|row| Some(recase(text(&key(row?)), function)));
            Arc::new(LargeStringArray::from_iter(recased))
        }
    })
}

/// The rows where neither array is null.
pub(super) fn both_valid(left: &ArrayRef, right: &ArrayRef) -> Option<NullBuffer> {
    NullBuffer::union(left.logical_nulls().as_ref(), right.logical_nulls().as_ref())
}

/// What to multiply an exact array's keys by, to give them `scale` decimal places.
pub(super) fn rescaling(array: &ArrayRef, scale: i8) -> Option<i128> {
    let Kind::Exact(own) = Kind::of(array.data_type()) else { return None };
    10i128.checked_pow(u32::try_from(i32::from(scale) - i32::from(own)).ok()?)
}

fn exact_arithmetic(
    left: &ArrayRef,
    operator: Arithmetic,
    right: &ArrayRef,
    scale: i8,
) -> ArrayRef {
    let (valid, a, b) = (both_valid(left, right), keys(left), keys(right));
    let (scale_a, scale_b) = (rescaling(left, scale), rescaling(right, scale));
    let result = |row| {
        let (a, b) = (a(row).int(), b(row).int());
        let aligned = || a.checked_mul(scale_a?).zip(b.checked_mul(scale_b?));
        match operator {
            Arithmetic::Multiply => a.checked_mul(b),
            Arithmetic::Add => aligned().and_then(|(a, b)| a.checked_add(b)),
            Arithmetic::Subtract => aligned().and_then(|(a, b)| a.checked_sub(b)),
            _ => aligned().and_then(|(a, b)| a.checked_rem(b)),
        }
        .filter(|n| n.unsigned_abs() < const { 10u128.pow(DIGITS as u32) })
        .filter(|_| valid.as_ref().is_none_or(|valid| valid.is_valid(row)))
    };
    let results: Decimal128Array = (0..left.len()).map(result).collect();
    Arc::new(results.with_data_type(DataType::Decimal128(DIGITS, scale)))
}

fn float_arithmetic(left: &ArrayRef, operator: Arithmetic, right: &ArrayRef) -> ArrayRef {
    let (a, b) = (floats(left), floats(right));
    let results = a.values().iter().zip(b.values()).map(|(a, b)| match operator {
        Arithmetic::Add => a + b,
        Arithmetic::Subtract => a - b,
        Arithmetic::Multiply => a * b,
        // A zone map records only one of 0 and -0, so they must divide alike.
        Arithmetic::Divide => a / (b + 0.0),
        Arithmetic::Remainder => a % b,
    });
    Arc::new(Float64Array::new(results.collect(), both_valid(left, right)))
}
