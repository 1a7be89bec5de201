//! Builds typed Arrow columns from rows of text cells.

use std::sync::Arc;

use arrow_array::builder::{Float64Builder, ListBuilder};
use arrow_array::types::{
    ArrowPrimitiveType, Date32Type, Float64Type, Int64Type, TimestampMicrosecondType,
    TimestampNanosecondType, UInt64Type,
};
use arrow_array::{ArrayRef, BooleanArray, NullArray, PrimitiveArray, StringArray};
use serde_json::Value;

use super::dates::Moment;
use super::nested::Shape;
use super::numbers::{Number, is_missing, parse_bool};
use super::row::{Row, RowReader};
use super::survey::{Column, Kind};
use crate::chunk::{Chunk, Faults, batch_of};
use crate::error::quoted;
use crate::{BATCH_BYTES, Error, Result};

/// The next rows as a chunk, or `None` at the end.
pub(super) fn chunk(rows: &mut dyn RowReader, columns: &[Option<Column>]) -> Result<Option<Chunk>> {
    let mut cells: Vec<Cells> = columns.iter().map(|_| Cells::default()).collect();
    let (mut row, mut lines, mut faults) = (Row::default(), Vec::new(), Faults::default());
    let mut bytes = 0;
    while bytes < 2 * BATCH_BYTES && rows.read(&mut row)? {
        if let Some(fault) = row.fault.take() {
            faults.0.insert(lines.len(), fault);
            row.clear();
        }
        for (index, cell) in row.cells() {
            let changed = || Error::invalid("the file changed while it was being read");
            cells.get_mut(index).ok_or_else(changed)?.set(lines.len(), cell.text);
        }
        lines.push(row.line);
        bytes += row.bytes() + 8 * (columns.len() + 1);
    }
    if lines.is_empty() {
        return Ok(None);
    }
    let mut arrays = Vec::new();
    for (column, mut cells) in columns.iter().zip(cells) {
        let Some(column) = column else { continue };
        cells.spans.resize(lines.len(), None);
        let array = Typing { column, cells: &cells, faults: &mut faults }.array()?;
        arrays.push((column.name.as_str(), array));
    }
    Ok(Some(Chunk { batch: batch_of(arrays, lines.len())?, lines, faults }))
}

/// One column's text.
#[derive(Default)]
struct Cells {
    text: String,
    spans: Vec<Option<(u32, u32)>>,
}

impl Cells {
    /// If a JSON object has a key twice, the last wins.
    fn set(&mut self, row: usize, text: &str) {
        self.spans.resize(row + 1, None);
        self.spans[row] = Some((self.text.len() as u32, (self.text.len() + text.len()) as u32));
        self.text.push_str(text);
    }

    fn iter(&self) -> impl Iterator<Item = Option<&str>> {
        self.spans
            .iter()
            .map(|span| span.map(|(start, end)| &self.text[start as usize..end as usize]))
    }
}

struct Typing<'a> {
    column: &'a Column,
    cells: &'a Cells,
    faults: &'a mut Faults,
}

impl Typing<'_> {
    fn array(mut self) -> Result<ArrayRef> {
        let Column { kind, mark, order, .. } = self.column;
        let number = |text: &str| Number::parse(text, *mark);
        let moment = |text: &str| Moment::parse(text, *order).map(|moment| moment.at);
        Ok(match kind {
            Kind::Null => Arc::new(NullArray::new(self.cells.spans.len())),
            Kind::Text => Arc::new(self.cells.iter().collect::<StringArray>()),
            Kind::Bool => {
                Arc::new(self.parsed("true or false", parse_bool).collect::<BooleanArray>())
            }
            Kind::Int => Arc::new(
                self.primitive::<Int64Type>("an integer", |text| number(text)?.as_integer()),
            ),
            Kind::UInt => Arc::new(
                self.primitive::<UInt64Type>("an unsigned integer", |t| number(t)?.as_integer()),
            ),
            Kind::Float => {
                Arc::new(self.primitive::<Float64Type>("a number", |text| number(text)?.as_f64()))
            }
            Kind::Date => Arc::new(self.primitive::<Date32Type>("a date", |text| {
                let midnight = moment(text).filter(|at| at.time() == chrono::NaiveTime::MIN)?;
                Some(Date32Type::from_naive_date(midnight.date()))
            })),
            Kind::Timestamp { zoned, nanos: false } => {
                let micros = |text: &str| Some(moment(text)?.and_utc().timestamp_micros());
                let times = self.primitive::<TimestampMicrosecondType>("a time", micros);
                Arc::new(times.with_timezone_opt(zoned.then_some("UTC")))
            }
            Kind::Timestamp { zoned, nanos: true } => {
                let nanos = |text: &str| moment(text)?.and_utc().timestamp_nanos_opt();
                let times = self.primitive::<TimestampNanosecondType>("a time", nanos);
                Arc::new(times.with_timezone_opt(zoned.then_some("UTC")))
            }
            Kind::Nested(Shape::List(item)) if **item == Shape::Float => {
                let mut lists = ListBuilder::new(Float64Builder::new());
                lists.extend(self.parsed("a list of numbers", float_list));
                Arc::new(lists.finish())
            }
            Kind::Nested(shape) => {
                let parse =
                    |text: &str| serde_json::from_str(text).ok().filter(|v| shape.admits(v));
                let values = self.parsed("a JSON list of the right type", parse);
                let values: Vec<Value> = values.map(Option::unwrap_or_default).collect();
                shape.build(&values.iter().collect::<Vec<_>>())?
            }
        })
    }

    fn primitive<T: ArrowPrimitiveType>(
        &mut self,
        what: &str,
        parse: impl Fn(&str) -> Option<T::Native>,
    ) -> PrimitiveArray<T> {
        self.parsed(what, parse).collect()
    }

    /// Parses each cell. One can fail to parse as `what` only if the type came from the track.
    fn parsed<T>(
        &mut self,
        what: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> impl Iterator<Item = Option<T>> {
        let (name, faults) = (&self.column.name, &mut *self.faults);
        self.cells.iter().enumerate().map(move |(row, text)| {
            let text = text?.trim();
            let value = parse(text);
            if value.is_none() && !is_missing(text) {
                let problem =
                    format!("{} is not {what}, as the rest of the column is", quoted(text));
                faults.add(row, name, Error::bad_row(problem));
            }
            value
        })
    }
}

/// A JSON list of numbers. Unlike `serde_json`, this reads one that overflows as infinite.
fn float_list(text: &str) -> Option<Vec<Option<f64>>> {
    let inner = text.strip_prefix('[')?.strip_suffix(']')?.trim_ascii();
    let number = |word: &str| match word.trim_ascii() {
        "null" => Some(None),
        digits => lexical_core::parse(digits.as_bytes()).ok().map(Some),
    };
    inner.split_terminator(',').map(number).collect()
}
