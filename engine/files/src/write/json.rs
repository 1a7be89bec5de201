//! Formats Arrow values as JSON, which CSV and terminal tables also use for all but text.

use std::fmt::Write as _;
use std::io::Write as _;
use std::ops::Range;

use arrow_array::cast::AsArray;
use arrow_array::types::{Float32Type, Float64Type, Int64Type};
use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_cast::base64::{BASE64_STANDARD, Engine};
use arrow_cast::cast;
use arrow_cast::display::{ArrayFormatter, FormatOptions};
use arrow_schema::{DataType, Fields, TimeUnit};
use chrono::DateTime;
use serde_json::Value;

use super::escape::is_active;
use super::{Output, Sink};
use crate::Result;

/// A JSON value on one line, with no character that a terminal would act on.
pub fn json_line(value: &Value) -> String {
    let mut line = String::new();
    // `serde_json` has escaped the C0 controls. Other unsafe characters occur only inside strings.
    value.to_string().chars().for_each(|c| push_char(c, &mut line));
    line
}

/// Each value of a column, as it appears in JSON output.
pub fn column_to_json(column: &ArrayRef) -> Result<Vec<Value>> {
    let formatter = ValueFormatter::new(column)?;
    let value = |row| {
        let mut text = String::new();
        formatter.json(row, &mut text);
        // What nests too deeply to be parsed stays text.
        serde_json::from_str(&text).unwrap_or(Value::String(text))
    };
    Ok((0..column.len()).map(value).collect())
}

fn push_char(c: char, out: &mut String) {
    if is_active(c) { _ = write!(out, "\\u{:04x}", u32::from(c)) } else { out.push(c) }
}

fn push_string(text: &str, out: &mut String) {
    out.push('"');
    for c in text.chars() {
        match c {
            '"' | '\\' | '\n' | '\r' | '\t' => out.extend(c.escape_default()),
            _ => push_char(c, out),
        }
    }
    out.push('"');
}

/// A column prepared for formatting, value by value.
pub(super) struct ValueFormatter {
    array: ArrayRef,
    nulls: Option<arrow_buffer::NullBuffer>,
    form: Form,
}

enum Form {
    /// Users' text, as `LargeUtf8`.
    Text,
    /// A value that we format as `LargeUtf8` and JSON quotes: a time, or bytes in base64.
    Word,
    /// A number or a boolean, as `LargeUtf8`.
    Literal,
    F32,
    F64,
    List(Box<ValueFormatter>),
    Map(Box<[ValueFormatter; 2]>),
    Struct(Vec<(String, ValueFormatter)>),
}

impl ValueFormatter {
    pub fn new(array: &ArrayRef) -> Result<Self> {
        use DataType::*;
        let words = |spell: &mut dyn FnMut(usize) -> Option<String>| -> ArrayRef {
            let words = (0..array.len()).map(|row| array.is_valid(row).then(|| spell(row))?);
            std::sync::Arc::new(words.collect::<arrow_array::LargeStringArray>())
        };
        let (array, form) = match array.data_type() {
            Dictionary(_, values) => return Self::new(&cast(array, values)?),
            RunEndEncoded(_, values) => return Self::new(&cast(array, values.data_type())?),
            Float16 | Float32 => (cast(array, &Float32)?, Form::F32),
            Float64 => (array.clone(), Form::F64),
            List(item)
            | LargeList(item)
            | ListView(item)
            | LargeListView(item)
            | FixedSizeList(item, _) => {
                let lists = cast(array, &LargeList(item.clone()))?;
                let items = Self::new(lists.as_list::<i64>().values())?;
                (lists, Form::List(Box::new(items)))
            }
            Map(..) => {
                let map = array.as_map();
                (
                    array.clone(),
                    Form::Map(Box::new([Self::new(map.keys())?, Self::new(map.values())?])),
                )
            }
            Struct(fields) => (array.clone(), Self::members(fields, array.as_struct().columns())?),
            // Arrow's formatter needs a time zone database. Formatting in UTC needs none.
            Timestamp(unit, zone) => {
                let ticks = cast(array, &Int64)?;
                let ticks = ticks.as_primitive::<Int64Type>();
                (
                    words(&mut |row| Some(instant(ticks.value(row), *unit, zone.is_some()))),
                    Form::Word,
                )
            }
            bytes if bytes.is_binary() => {
                let bytes = cast(array, &LargeBinary)?;
                let bytes = bytes.as_binary::<i64>();
                (words(&mut |row| Some(BASE64_STANDARD.encode(bytes.value(row)))), Form::Word)
            }
            text if text.is_string() || text.is_null() => (cast(array, &LargeUtf8)?, Form::Text),
            plain if plain.is_numeric() || *plain == Boolean => {
                (cast(array, &LargeUtf8)?, Form::Literal)
            }
            _ => {
                let formatter = ArrayFormatter::try_new(array, &FormatOptions::new())?;
                (words(&mut |row| formatter.value(row).try_to_string().ok()), Form::Word)
            }
        };
        Ok(Self { nulls: array.logical_nulls(), array, form })
    }

    fn members(fields: &Fields, columns: &[ArrayRef]) -> Result<Form> {
        let member = |(field, column): (&arrow_schema::FieldRef, _)| {
            let mut key = String::new();
            push_string(field.name(), &mut key);
            Ok((key + ":", Self::new(column)?))
        };
        fields.iter().zip(columns).map(member).collect::<Result<_>>().map(Form::Struct)
    }

    pub fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
    }

    /// Whether the column's values are strings in JSON: text, times or bytes.
    pub fn is_text(&self) -> bool {
        matches!(self.form, Form::Text | Form::Word)
    }

    fn word(&self, row: usize) -> &str {
        self.array.as_string::<i64>().value(row)
    }

    /// The items of a list, and where this row's are among them.
    pub fn list(&self, row: usize) -> Option<(&Self, Range<usize>)> {
        let Form::List(items) = &self.form else { return None };
        let offsets = self.array.as_list::<i64>().offsets();
        Some((items, offsets[row] as usize..offsets[row + 1] as usize))
    }

    pub fn float(&self, row: usize) -> Option<f64> {
        match self.form {
            Form::F32 => Some(self.array.as_primitive::<Float32Type>().value(row).into()),
            Form::F64 => Some(self.array.as_primitive::<Float64Type>().value(row)),
            _ => None,
        }
    }

    /// Appends a value for CSV or a terminal table: text without quotes, and null as nothing.
    pub fn plain(&self, row: usize, out: &mut String) {
        match (&self.form, self.float(row)) {
            _ if self.is_null(row) => {}
            (Form::Text | Form::Word, _) => out.push_str(self.word(row)),
            (_, Some(float)) if !float.is_finite() => _ = write!(out, "{float}"),
            _ => self.json(row, out),
        }
    }

    /// Appends a value as JSON, in which NaN and infinity become null.
    pub fn json(&self, row: usize, out: &mut String) {
        if self.is_null(row) || self.float(row).is_some_and(|float| !float.is_finite()) {
            return out.push_str("null");
        }
        match &self.form {
            Form::Text | Form::Word => push_string(self.word(row), out),
            Form::Literal => out.push_str(self.word(row)),
            Form::F32 => push_float(self.array.as_primitive::<Float32Type>().value(row), out),
            Form::F64 => push_float(self.array.as_primitive::<Float64Type>().value(row), out),
            Form::List(items) => {
                let span = self.list(row).map_or(0..0, |(_, span)| span);
                joined(out, "[]", span, |item, out| items.json(item, out));
            }
            Form::Map(pair) => {
                let offsets = self.array.as_map().offsets();
                joined(
                    out,
                    "{}",
                    offsets[row] as usize..offsets[row + 1] as usize,
                    |entry, out| {
                        let mut key = String::new();
                        pair[0].plain(entry, &mut key);
                        push_string(&key, out);
                        out.push(':');
                        pair[1].json(entry, out);
                    },
                );
            }
            Form::Struct(members) => joined(out, "{}", 0..members.len(), |index, out| {
                out.push_str(&members[index].0);
                members[index].1.json(row, out);
            }),
        }
    }
}

fn joined(
    out: &mut String,
    brackets: &str,
    span: Range<usize>,
    mut item: impl FnMut(usize, &mut String),
) {
    out.push_str(&brackets[..1]);
    for index in span.clone() {
        if index > span.start {
            out.push(',');
        }
        item(index, out);
    }
    out.push_str(&brackets[1..]);
}

/// The shortest digits that read back as the same number.
fn push_float(float: impl lexical_core::ToLexical, out: &mut String) {
    let mut digits = [0; lexical_core::BUFFER_SIZE];
    out.extend(lexical_core::write(float, &mut digits).iter().map(|&digit| char::from(digit)));
}

fn instant(ticks: i64, unit: TimeUnit, zoned: bool) -> String {
    let time = match unit {
        TimeUnit::Second => DateTime::from_timestamp(ticks, 0),
        TimeUnit::Millisecond => DateTime::from_timestamp_millis(ticks),
        TimeUnit::Microsecond => DateTime::from_timestamp_micros(ticks),
        TimeUnit::Nanosecond => Some(DateTime::from_timestamp_nanos(ticks)),
    };
    let zone = if zoned { "Z" } else { "" };
    time.map_or_else(|| ticks.to_string(), |time| format!("{:?}{zone}", time.naive_utc()))
}

/// One object a line, alone or as the items of one array.
pub(super) struct JsonSink {
    output: Output,
    as_array: bool,
    is_empty: bool,
}

impl JsonSink {
    pub fn new(output: Output, as_array: bool) -> Self {
        Self { output, as_array, is_empty: true }
    }
}

impl Sink for JsonSink {
    fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        let rows: ArrayRef = std::sync::Arc::new(arrow_array::StructArray::from(batch.clone()));
        let rows = ValueFormatter::new(&rows)?;
        let mut line = String::new();
        for row in 0..batch.num_rows() {
            line.clear();
            if self.as_array {
                line.push_str(if self.is_empty { "[\n" } else { ",\n" });
            }
            rows.json(row, &mut line);
            if !self.as_array {
                line.push('\n');
            }
            self.output.write_all(line.as_bytes())?;
            self.is_empty = false;
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> Result<Output> {
        if self.as_array {
            self.output.write_all(if self.is_empty { b"[]\n" } else { b"\n]\n" })?;
        }
        Ok(self.output)
    }
}
