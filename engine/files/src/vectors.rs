//! Parses and validates vectors in any notation, giving finite `f32`s, all of one length.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Float32Type;
use arrow_array::{Array, ArrayRef, FixedSizeListArray, Float32Array, NullArray, RecordBatch};
use arrow_buffer::{ArrowNativeType, NullBuffer, ScalarBuffer};
use arrow_cast::cast;
use arrow_schema::{DataType, Field};

use crate::chunk::Faults;
use crate::error::quoted;
use crate::{Error, MAX_DIMENSION, Result, VectorColumn};

/// Vectors of `dim` elements each, laid end to end, as a column.
///
/// # Panics
/// If `dim` is zero or does not divide the number of values.
pub fn vector_array(values: impl Into<ScalarBuffer<f32>>, dim: usize) -> ArrayRef {
    with_nulls(values.into(), dim, None)
}

fn with_nulls(values: ScalarBuffer<f32>, dim: usize, nulls: Option<NullBuffer>) -> ArrayRef {
    let item = Arc::new(Field::new_list_field(DataType::Float32, true));
    let values = Arc::new(Float32Array::new(values, None));
    Arc::new(FixedSizeListArray::new(item, dim as i32, values, nulls))
}

/// Reads `[1, 2]`, `{1,2}`, `(1, 2)`, NumPy's `[1. 2.]` and `array([1., 2.])`, or bare numbers.
pub fn parse_vector(text: &str) -> Result<Vec<f32>> {
    let mut values = Vec::new();
    parse_into(text, &mut values).map(|()| values)
}

/// Whether text is bracketed and begins with a number. It may still fail to parse.
pub(crate) fn looks_like_vector(text: &str) -> bool {
    let first = |inner: &str| inner.split([',', ';', ' ', '\n']).next().and_then(element);
    unwrapped(text).is_some_and(|inner| first(inner).is_some() || inner.starts_with("np."))
}

/// Whether text stands for no vector: it is blank, `null` or an empty list.
pub(crate) fn is_absent(text: &str) -> bool {
    let text = text.trim();
    text.eq_ignore_ascii_case("null") || unwrapped(text).unwrap_or(text).is_empty()
}

/// Whether each cell of one of a run's columns is empty.
pub(crate) fn empty_cells(column: &ArrayRef) -> Vec<bool> {
    if column.data_type().is_string()
        && let Ok(text) = cast(column, &DataType::Utf8)
    {
        return text.as_string::<i32>().iter().map(|text| text.is_none_or(is_absent)).collect();
    }
    let nulls = column.logical_nulls();
    (0..column.len()).map(|row| nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))).collect()
}

/// What is between the brackets.
fn unwrapped(text: &str) -> Option<&str> {
    let text = text.trim();
    let inner = if ["array(", "np.array(", "tensor("].iter().any(|call| text.starts_with(call)) {
        text.get(text.find('[')? + 1..text.rfind(']')?)?
    } else {
        let mut pairs = [('[', ']'), ('{', '}'), ('(', ')')].into_iter();
        pairs.find_map(|(open, close)| text.strip_prefix(open)?.strip_suffix(close))?
    };
    // A model's output for one text is often a matrix of one row.
    let inner = inner.trim();
    Some(inner.strip_prefix('[').and_then(|row| row.strip_suffix(']')).map_or(inner, str::trim))
}

fn element(word: &str) -> Option<f32> {
    lexical_core::parse(word.as_bytes()).ok().or_else(|| {
        // NumPy 2 prints a list of scalars as [np.float32(0.5), …].
        let scalar = word.strip_prefix("np.").and_then(|w| w.split_once('(')?.1.strip_suffix(')'));
        match scalar.unwrap_or(word).trim_matches(['"', '\'']) {
            "null" | "NULL" | "None" => Some(f32::NAN),
            number => number.replace(',', ".").replace('−', "-").parse().ok(),
        }
    })
}

fn parse_into(text: &str, values: &mut Vec<f32>) -> Result<()> {
    if text.strip_prefix('{').is_some_and(|rest| rest.trim_start().starts_with('"')) {
        return Err(Error::bad_row("the vector is a JSON object, not a list of numbers")
            .with_hint("from pandas, export with to_json(orient='records')"));
    }
    let mut rest = unwrapped(text).unwrap_or(text.trim());
    // If the separator is a semicolon, a comma is a decimal mark.
    let separator = if rest.contains(';') { b';' } else { b',' };
    let start = values.len();
    while !rest.is_empty() {
        let end = rest.bytes().position(|b| b == separator || b.is_ascii_whitespace());
        let (word, after) = rest.split_at(end.unwrap_or(rest.len()));
        let index = values.len() - start;
        values.push(element(word).ok_or_else(|| not_a_number(word, index))?);
        if index == MAX_DIMENSION {
            return Err(too_long(format!("more than {MAX_DIMENSION}")));
        }
        let after = after.trim_ascii_start();
        rest = after.strip_prefix(separator as char).unwrap_or(after).trim_ascii_start();
    }
    Ok(())
}

fn not_a_number(word: &str, index: usize) -> Error {
    if word.contains("...") || word.contains('…') {
        return Error::bad_row("the vector is abbreviated with \"...\": the export lost data")
            .with_hint(
                "export it again as Parquet or .npy, or call .tolist() on each vector first",
            );
    }
    if word.starts_with(['[', '{', '(']) && index == 0 {
        return Error::bad_row("the vector is not one closed list of numbers; was it cut short?");
    }
    Error::bad_row(format!("element {index} of the vector, {}, is not a number", quoted(word)))
}

pub(crate) fn too_long(dim: impl std::fmt::Display) -> Error {
    Error::bad_row(format!("the vector has {dim} dimensions, and the limit is {MAX_DIMENSION}"))
}

pub(crate) fn item_type(data_type: &DataType) -> Option<&DataType> {
    use DataType::*;
    match data_type {
        List(item)
        | LargeList(item)
        | ListView(item)
        | LargeListView(item)
        | FixedSizeList(item, _) => Some(item.data_type()),
        _ => None,
    }
}

/// The length that a type fixes for its lists, if a vector may be that long.
pub(crate) fn declared_dimension(data_type: &DataType) -> Option<usize> {
    let &DataType::FixedSizeList(_, len) = data_type else { return None };
    usize::try_from(len).ok().filter(|len| (1..=MAX_DIMENSION).contains(len))
}

/// Vectors as the file had them: of any length, or missing.
pub(crate) struct Ragged {
    values: ScalarBuffer<f32>,
    rows: Vec<Option<Range<usize>>>,
}

impl Ragged {
    pub fn from_column(
        name: &str,
        column: &ArrayRef,
        optional: bool,
        faults: &mut Faults,
    ) -> Result<Self> {
        fn spans<O: ArrowNativeType>(offsets: &[O]) -> Vec<Range<usize>> {
            offsets.windows(2).map(|pair| pair[0].as_usize()..pair[1].as_usize()).collect()
        }
        let via = |plain: &DataType, faults| {
            Self::from_column(name, &cast(column, plain)?, optional, faults)
        };
        let (items, spans) = match column.data_type() {
            DataType::Utf8 => {
                return Ok(Self::from_text(name, column.as_string::<i32>(), optional, faults));
            }
            DataType::LargeUtf8 | DataType::Utf8View | DataType::Null => {
                return via(&DataType::Utf8, faults);
            }
            DataType::Dictionary(_, values) => return via(values, faults),
            DataType::ListView(item) | DataType::LargeListView(item) => {
                return via(&DataType::LargeList(item.clone()), faults);
            }
            DataType::List(_) => {
                let list = column.as_list::<i32>();
                (list.values(), spans(list.offsets()))
            }
            DataType::LargeList(_) => {
                let list = column.as_list::<i64>();
                (list.values(), spans(list.offsets()))
            }
            &DataType::FixedSizeList(_, len) => {
                let span = |row| row * len as usize..(row + 1) * len as usize;
                (column.as_fixed_size_list().values(), (0..column.len()).map(span).collect())
            }
            other => return Err(not_vectors(name, other)),
        };
        // The column may be a small slice of a long one, so convert only the items that it uses.
        let start = spans.first().map_or(0, |span| span.start);
        let items = items.slice(start, spans.last().map_or(0, |span| span.end) - start);
        let present = |(row, span): (usize, Range<usize>)| {
            (column.is_valid(row) && !span.is_empty()).then(|| span.start - start..span.end - start)
        };
        let values = floats(&items).ok_or_else(|| not_vectors(name, column.data_type()))?;
        Ok(Self { values, rows: spans.into_iter().enumerate().map(present).collect() })
    }

    fn from_text(
        name: &str,
        column: &arrow_array::StringArray,
        optional: bool,
        faults: &mut Faults,
    ) -> Self {
        let mut values = Vec::new();
        let parse = |(row, text): (usize, Option<&str>)| {
            let text = text.filter(|text| !(optional && is_absent(text)));
            let start = values.len();
            let parsed = parse_into(text?, &mut values).map_err(|error| {
                values.truncate(start);
                faults.add(row, name, error);
            });
            parsed.ok().map(|()| start..values.len())
        };
        let rows = column.iter().enumerate().map(parse).collect();
        Self { values: values.into(), rows }
    }

    /// The vectors whose elements are the given columns of `batch`.
    pub fn from_run(
        batch: &RecordBatch,
        run: &[usize],
        optional: bool,
        faults: &mut Faults,
    ) -> Result<Self> {
        let dim = run.len();
        let mut absent = vec![optional; batch.num_rows()];
        for &index in run {
            if !absent.contains(&true) {
                break;
            }
            let empty = empty_cells(batch.column(index));
            absent.iter_mut().zip(empty).for_each(|(absent, empty)| *absent &= empty);
        }
        let mut values = vec![0.0; batch.num_rows() * dim];
        for (at, &index) in run.iter().enumerate() {
            let (name, column) = (batch.schema_ref().field(index).name(), batch.column(index));
            let elements = floats(column).ok_or_else(|| not_vectors(name, column.data_type()))?;
            for (row, &element) in elements.iter().enumerate() {
                values[row * dim + at] = element;
                if !element.is_finite() && !absent[row] {
                    faults.add(row, name, not_finite(at, element));
                }
            }
        }
        let rows = (0..batch.num_rows())
            .map(|row| (!absent[row]).then(|| row * dim..(row + 1) * dim))
            .collect();
        Ok(Self { values: values.into(), rows })
    }

    /// The most common length, so that an odd first row gets the error instead of all the others.
    pub fn usual_dimension(&self) -> Option<usize> {
        let mut counts = BTreeMap::new();
        for (row, span) in self.rows.iter().flatten().enumerate() {
            if (1..=MAX_DIMENSION).contains(&span.len()) {
                counts.entry(span.len()).or_insert((0, std::cmp::Reverse(row))).0 += 1;
            }
        }
        counts.into_iter().max_by_key(|&(_, rank)| rank).map(|(dim, _)| dim)
    }

    /// How many rows have no vector.
    pub fn missing(&self) -> usize {
        self.rows.iter().filter(|span| span.is_none()).count()
    }

    /// Adds the rows that `column` does not allow to `faults`, under the file's `name` for it.
    pub fn check(&self, name: &str, column: &VectorColumn, faults: &mut Faults) {
        for (row, span) in self.rows.iter().enumerate() {
            if span.is_none() && column.optional {
                continue;
            }
            let vector = span.clone().map_or(&[][..], |span| &self.values[span]);
            if let Err(error) = check_vector(vector, column.dimension, column.refuse_zero) {
                faults.add(row, name, error);
            }
        }
    }

    /// The vectors of the rows that have no fault, which must have been checked against `dim`.
    pub fn into_array(self, dim: Option<usize>, faults: &Faults) -> ArrayRef {
        let good = self.rows.iter().enumerate().filter(|(row, _)| !faults.0.contains_key(row));
        let good: Vec<_> = good.map(|(_, span)| span.clone()).collect();
        let Some(dim) = dim else { return Arc::new(NullArray::new(good.len())) };
        if good.contains(&None) {
            let zeros = vec![0.0; dim];
            let vector = |span: &Option<_>| {
                span.clone().map_or(&zeros[..], |span: Range<usize>| &self.values[span])
            };
            let values = good.iter().map(vector).collect::<Vec<_>>().concat();
            return with_nulls(
                values.into(),
                dim,
                Some(good.iter().map(Option::is_some).collect()),
            );
        }
        let spans: Vec<Range<usize>> = good.into_iter().flatten().collect();
        let start = spans.first().map_or(0, |span| span.start);
        if spans.last().is_none_or(|last| last.end - start == spans.len() * dim) {
            return vector_array(self.values.slice(start, spans.len() * dim), dim);
        }
        let kept: Vec<&[f32]> = spans.into_iter().map(|span| &self.values[span]).collect();
        vector_array(kept.concat(), dim)
    }
}

fn check_vector(vector: &[f32], dim: Option<usize>, refuse_zero: bool) -> Result<()> {
    match (vector.len(), dim) {
        (0, _) => {
            return Err(Error::bad_row("the vector is missing").with_hint(
                "allow that with --optional-vectors, or leave such rows out with --skip-bad-rows",
            ));
        }
        (len, _) if len > MAX_DIMENSION => return Err(too_long(len)),
        (len, Some(dim)) if len != dim => {
            return Err(Error::bad_row(format!("the vector has dimension {len}, not {dim}")));
        }
        _ => {}
    }
    // Branch-free, so that it vectorises: only an exponent of all ones carries into the top bit.
    let (any, carry) = vector.iter().fold((0, 0), |(any, carry), x| {
        let magnitude = x.to_bits() & 0x7fff_ffff;
        (any | magnitude, carry | (magnitude + 0x0080_0000))
    });
    if carry >> 31 != 0 {
        let index = vector.iter().take_while(|x| x.is_finite()).count();
        return Err(not_finite(index, vector[index]));
    }
    if any == 0 && refuse_zero {
        return Err(Error::bad_row("the vector is all zeros, so it has no cosine with any other")
            .with_hint("leave such rows out with --skip-bad-rows, or use --metric l2 or dot"));
    }
    Ok(())
}

fn not_finite(index: usize, element: f32) -> Error {
    let what =
        if element.is_nan() { "NaN or missing" } else { "infinite, or too large for float32" };
    Error::bad_row(format!("element {index} of the vector is {what}"))
}

fn not_vectors(name: &str, data_type: &DataType) -> Error {
    Error::invalid(format!("a vector is a list of numbers, and this column holds {data_type}"))
        .in_column(name)
        .with_hint("choose another with --vector")
}

/// Numbers, or text that spells them, with NaN for any that is null or no number.
fn floats(items: &ArrayRef) -> Option<ScalarBuffer<f32>> {
    let data_type = items.data_type();
    if data_type.is_string() {
        let text = cast(items, &DataType::Utf8).ok()?;
        let words = text.as_string::<i32>().iter();
        return Some(words.map(|word| word.and_then(element).unwrap_or(f32::NAN)).collect());
    }
    let convertible = data_type.is_numeric() || data_type.is_null();
    let floats = cast(items, &DataType::Float32).ok().filter(|_| convertible)?;
    let floats = floats.as_primitive::<Float32Type>();
    Some(match floats.null_count() {
        0 => floats.values().clone(),
        _ => floats.iter().map(|x| x.unwrap_or(f32::NAN)).collect(),
    })
}
