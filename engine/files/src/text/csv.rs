//! Splitting delimited text into fields.
//!
//! This is RFC 4180, plus three things in real exports that the `csv` crate cannot handle: spaces
//! around a field, quoted or not; a vector in brackets with no quotes; and the difference between
//! `""` and an empty field.

use std::ops::Range;

use super::dialect::Dialect;
use super::encoding::Lines;
use super::row::{Row, RowReader, Tag, check_column_count};
use crate::write::unescape_formula;
use crate::{Error, Result};

/// One record's fields, as spans of its text.
#[derive(Default)]
pub(super) struct Record {
    pub line: u64,
    text: String,
    fields: Vec<Field>,
}

struct Field {
    span: Range<usize>,
    quoted: bool,
}

impl Record {
    /// Reads the next record that is not blank, or returns false at the end.
    pub fn read(&mut self, lines: &mut Lines, delimiter: u8) -> Result<bool> {
        loop {
            self.text.clear();
            self.fields.clear();
            self.line = lines.ended + 1;
            if !lines.append_line(&mut self.text)? {
                return Ok(false);
            }
            self.split(lines, delimiter)?;
            let is_code_block_marker = self.fields.len() == 1 && self.text.starts_with("```");
            if !is_code_block_marker && self.fields.iter().any(|field| !field.span.is_empty()) {
                return Ok(true);
            }
        }
    }

    fn split(&mut self, lines: &mut Lines, delimiter: u8) -> Result<()> {
        let mut at = 0;
        loop {
            at += self.text[at..].bytes().take_while(|&b| b == b' ').count();
            let start = at;
            let closed = match self.text.as_bytes().get(at) {
                Some(b'"') => Some(self.closing_quote(at + 1, lines)?),
                _ => None,
            };
            at = closed.map_or_else(|| at + bracketed(&self.text[at..]), |quote| quote + 1);
            let rest = &self.text.as_bytes()[at..];
            let next = memchr::memchr(delimiter, rest);
            let end = at + next.unwrap_or(rest.len());
            self.fields.push(match closed {
                Some(quote) if self.text[at..end].trim_ascii().is_empty() => {
                    Field { span: start + 1..quote, quoted: true }
                }
                // Text such as `"Hi" she said` merely begins with a quote.
                _ => {
                    let len = self.text[start..end].trim_ascii_end().len();
                    Field { span: start..start + len, quoted: false }
                }
            });
            check_column_count(self.fields.len())?;
            if next.is_none() {
                return Ok(());
            }
            at = end + 1;
        }
    }

    /// Finds the quote that ends a field, reading further lines until there is one.
    fn closing_quote(&mut self, mut at: usize, lines: &mut Lines) -> Result<usize> {
        loop {
            let rest = &self.text.as_bytes()[at..];
            match memchr::memchr(b'"', rest) {
                Some(quote) if rest.get(quote + 1) == Some(&b'"') => at += quote + 2,
                Some(quote) => return Ok(at + quote),
                None => {
                    at = self.text.len();
                    if !lines.append_line(&mut self.text)? {
                        return Err(Error::invalid(
                            "a quote is never closed; is the file cut short?",
                        ));
                    }
                }
            }
        }
    }

    /// Each field's text, and whether it was in quotes.
    pub fn fields(&self) -> impl Iterator<Item = (std::borrow::Cow<'_, str>, bool)> {
        self.fields.iter().map(|field| match &self.text[field.span.clone()] {
            text if field.quoted && text.contains('"') => (text.replace("\"\"", "\"").into(), true),
            text => (text.into(), field.quoted),
        })
    }
}

/// The length of the list of numbers in brackets with which `text` begins, or 0.
fn bracketed(text: &str) -> usize {
    let close = match text.bytes().next() {
        Some(b'[') => b']',
        Some(b'{') => b'}',
        _ => return 0,
    };
    let inside = text[1..].bytes().take_while(|b| b"0123456789.,+-eE ".contains(b)).count();
    if text.as_bytes().get(1 + inside) == Some(&close) { inside + 2 } else { 0 }
}

pub(super) struct CsvRows {
    lines: Lines,
    dialect: Dialect,
    record: Record,
}

impl CsvRows {
    pub fn new(mut lines: Lines, dialect: &Dialect) -> Result<Self> {
        let mut record = Record::default();
        for _ in 0..dialect.records_before_data {
            record.read(&mut lines, dialect.delimiter)?;
        }
        Ok(Self { lines, dialect: dialect.clone(), record })
    }
}

impl RowReader for CsvRows {
    fn read(&mut self, row: &mut Row) -> Result<bool> {
        row.clear();
        let more = self.record.read(&mut self.lines, self.dialect.delimiter);
        row.line = self.record.line;
        if !more? {
            return Ok(false);
        }
        let (names, fields) = (&self.dialect.names, &self.record.fields);
        let named = names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
        if fields.len() < named || fields.iter().skip(names.len()).any(|f| !f.span.is_empty()) {
            let problem = format!("the row has {} fields, and the header {named}", fields.len());
            row.fault = Some(Error::bad_row(problem));
            return Ok(true);
        }
        for (column, (text, quoted)) in self.record.fields().take(names.len()).enumerate() {
            if let Some(text) = unescape_formula(&text) {
                row.push(column, Tag::Text, text);
            } else if !text.is_empty() || quoted && !self.dialect.quotes_everything {
                row.push(column, Tag::Loose, &text);
            }
        }
        Ok(true)
    }

    fn names(&self) -> &[String] {
        &self.dialect.names
    }

    fn is_bare(&self) -> bool {
        self.dialect.records_before_data == 0
    }

    fn met_stray_bytes(&self) -> bool {
        self.lines.met_stray_bytes
    }
}
