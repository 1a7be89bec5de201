//! Splitting JSON into rows and rows into cells. `serde_json` parses each row. This finds where
//! rows end, so that an array of any size can stream, and a broken line affects only its own row.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fmt;
use std::io::BufRead;

use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::encoding::Lines;
use super::row::{Row, RowReader, Tag, check_column_count};
use crate::{Error, Result, VECTOR};

/// How a file's rows are laid out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Framing {
    /// One value a line.
    Lines,
    /// One array of rows, with any line breaks.
    Array,
    /// Values one after another, with any line breaks.
    Sequence,
}

impl Framing {
    /// Detects the framing of text that begins with `sample`. `named` says that the format is known
    /// to be JSON. Otherwise there is a result only if `guess` is set and the text looks like JSON.
    pub fn detect(sample: &str, named: bool, guess: bool) -> Option<Self> {
        let mut lines =
            sample.split(['\n', '\r']).map(str::trim).filter(|line| !is_ignorable(line));
        let first = lines.next().unwrap_or_default();
        let second = lines.next().unwrap_or_default();
        let mut marks = first.chars().chain(second.chars()).filter(|c| !c.is_whitespace());
        let closed = first.trim_end_matches(',').ends_with(['}', ']']);
        let framing = match (marks.next(), marks.next()) {
            (Some('['), Some('{' | '[' | ']')) => Some(Self::Array),
            (Some('{'), Some('"' | '}')) | (Some('['), Some('-' | '0'..='9')) => {
                // A first line that is merely broken is followed by the start of another row.
                let one_a_line = closed || second.starts_with('{') && !first.ends_with('[');
                Some(if one_a_line { Self::Lines } else { Self::Sequence })
            }
            _ => None,
        };
        let is_csv =
            first.starts_with('[') && !closed && first.contains(']') && !first.contains('{');
        if named { framing.or(Some(Self::Lines)) } else { framing.filter(|_| guess && !is_csv) }
    }
}

/// A line to skip: blank, a comment, or a Markdown code block's marker, as pasted from a chat.
fn is_ignorable(line: &str) -> bool {
    line.is_empty() || line.starts_with("//") || line.starts_with("```")
}

pub(super) struct JsonRows {
    lines: Lines,
    framing: Framing,
    inside_array: bool,
    met_keys: bool,
    text: String,
    names: Vec<String>,
    columns: HashMap<String, usize>,
}

impl JsonRows {
    pub fn new(lines: Lines, framing: Framing) -> Self {
        let (text, names, columns) = Default::default();
        Self { lines, framing, inside_array: false, met_keys: false, text, names, columns }
    }

    /// Puts the next row's text in `self.text`, and the line it begins on in `line`.
    fn next_line(&mut self, line: &mut u64) -> Result<bool> {
        loop {
            self.text.clear();
            *line = self.lines.ended + 1;
            if !self.lines.append_line(&mut self.text)? {
                return Ok(false);
            } else if !is_ignorable(self.text.trim()) {
                return Ok(true);
            }
        }
    }

    /// As `next_line`, for a value that ends where its brackets balance.
    fn next_value(&mut self, line: &mut u64) -> Result<bool> {
        let cut_short = || Error::invalid("the JSON is cut short: a bracket is never closed");
        loop {
            self.text.clear();
            *line = self.lines.ended + 1;
            match self.lines.stream.fill_buf()?.first() {
                None if self.inside_array => return Err(cut_short()),
                None => return Ok(false),
                Some(b'[') if self.framing == Framing::Array && !self.inside_array => {
                    self.inside_array = true;
                }
                Some(b']') if self.inside_array => self.inside_array = false,
                Some(b'{' | b'[') => break,
                Some(b'\n') => self.lines.ended += 1,
                Some(b',' | b' ' | b'\t' | b'\r') => {}
                Some(b'/' | b'`') => {
                    self.lines.append_line(&mut self.text)?;
                    if is_ignorable(&self.text) {
                        continue;
                    }
                    return Ok(true);
                }
                // Not a row. Take the text up to the next comma, so that it is reported as a bad
                // row.
                Some(_) => {
                    let end = |bytes: &[u8]| memchr::memchr3(b',', b']', b'\n', bytes);
                    if !self.lines.append_until(&mut self.text, end)? || self.text.is_empty() {
                        self.lines.append_line(&mut self.text)?;
                    }
                    return Ok(true);
                }
            }
            self.lines.stream.consume(1);
        }
        let (mut depth, mut strings) = (0_usize, Strings::default());
        let mut closes = |&byte: &u8| {
            match byte {
                _ if strings.holds(byte) => {}
                b'{' | b'[' => depth += 1,
                b'}' | b']' => depth -= 1,
                _ => {}
            }
            depth == 0
        };
        let end = |bytes: &[u8]| bytes.iter().position(&mut closes).map(|at| at + 1);
        if !self.lines.append_until(&mut self.text, end)? {
            return Err(cut_short());
        }
        self.lines.ended += memchr::memchr_iter(b'\n', self.text.as_bytes()).count() as u64;
        Ok(true)
    }

    fn split(&mut self, text: &str, row: &mut Row) -> Result<()> {
        let members = match text.starts_with('[') {
            true => serde_json::from_str(text).map(|all| vec![(Key(VECTOR.into()), all)]),
            false => serde_json::from_str(text).map(|Members(members)| members),
        };
        let members = members.map_err(not_json)?;
        self.met_keys |= text.starts_with('{') && !members.is_empty();
        for (guess, (Key(name), value)) in members.into_iter().enumerate() {
            let column = match self.names.get(guess) {
                Some(same) if *same == name => guess,
                _ => self.column(&name)?,
            };
            match value.get() {
                "null" => {}
                nested if nested.starts_with(['[', '{']) => row.push(column, Tag::Nested, nested),
                string if string.starts_with('"') => {
                    let parsed = serde_json::from_str(string);
                    let Key(text) = parsed.map_err(|error| not_json(error).in_column(&name))?;
                    row.push(column, Tag::Text, &text);
                }
                literal => row.push(column, Tag::Literal, literal),
            }
        }
        Ok(())
    }

    fn column(&mut self, name: &str) -> Result<usize> {
        if let Some(&column) = self.columns.get(name) {
            return Ok(column);
        }
        check_column_count(self.names.len() + 1)?;
        self.columns.insert(name.to_owned(), self.names.len());
        self.names.push(name.to_owned());
        Ok(self.names.len() - 1)
    }
}

impl RowReader for JsonRows {
    fn read(&mut self, row: &mut Row) -> Result<bool> {
        row.clear();
        let more = match self.framing {
            Framing::Lines => self.next_line(&mut row.line)?,
            Framing::Array | Framing::Sequence => self.next_value(&mut row.line)?,
        };
        if !more {
            return Ok(false);
        }
        let whole = std::mem::take(&mut self.text);
        let text = whole.trim().trim_start_matches('\u{feff}').trim_end_matches(',');
        let outcome = self.split(text, row).or_else(|_| {
            row.clear();
            self.split(&repaired(text), row)
        });
        self.text = whole;
        match outcome {
            Err(error) if error.kind() == crate::ErrorKind::BadRow => row.fault = Some(error),
            outcome => outcome?,
        }
        Ok(true)
    }

    fn names(&self) -> &[String] {
        &self.names
    }

    fn is_bare(&self) -> bool {
        !self.met_keys
    }

    fn met_stray_bytes(&self) -> bool {
        self.lines.met_stray_bytes
    }
}

fn not_json(error: serde_json::Error) -> Error {
    let message = error.to_string();
    let cause = message.split(" at line ").next().unwrap_or_default();
    Error::bad_row(format!(
        "the row is not a JSON object: {cause:.100} at character {}",
        error.column()
    ))
}

/// Tracks whether a stream of JSON bytes is inside a string.
#[derive(Default)]
struct Strings {
    inside: bool,
    escaped: bool,
}

impl Strings {
    /// Whether the next byte belongs to a string, quotes included.
    fn holds(&mut self, byte: u8) -> bool {
        let was_inside = self.inside;
        self.inside ^= byte == b'"' && !self.escaped;
        self.escaped = self.inside && byte == b'\\' && !self.escaped;
        was_inside || self.inside
    }
}

/// Repairs Python's `NaN` and `Infinity`, which are not JSON, and drops trailing commas.
fn repaired(text: &str) -> String {
    let (mut fixed, mut copied) = (String::with_capacity(text.len()), 0);
    let mut strings = Strings::default();
    for (at, byte) in text.bytes().enumerate() {
        let (len, replacement) = match byte {
            _ if strings.holds(byte) => continue,
            b'N' if text[at..].starts_with("NaN") => (3, "null"),
            b'I' if text[at..].starts_with("Infinity") => (8, "1e999"),
            b',' if text[at + 1..].trim_start().starts_with([']', '}']) => (1, " "),
            _ => continue,
        };
        fixed.extend([&text[copied.min(at)..at], replacement]);
        copied = at + len;
    }
    fixed + &text[copied..]
}

/// A string that is borrowed unless it has escapes.
#[derive(Deserialize)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

/// An object's members in order, with their values unparsed.
struct Members<'a>(Vec<(Key<'a>, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
