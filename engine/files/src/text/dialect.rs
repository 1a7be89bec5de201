//! Finding a delimited file's delimiter and header from its first records.

use std::collections::{BTreeMap, HashSet};
use std::io::Cursor;

use super::csv::Record;
use super::encoding::Lines;
use crate::error::quoted;
use crate::vectors::{looks_like_vector, parse_vector};
use crate::write::unescape_formula;
use crate::{Error, Format, Result};

const SAMPLE_RECORDS: usize = 64;

#[derive(Clone, Debug)]
pub(super) struct Dialect {
    pub delimiter: u8,
    pub names: Vec<String>,
    /// The header and whatever is above it.
    pub records_before_data: usize,
    /// Whether even the header is all quoted, in which case `""` means null.
    pub quotes_everything: bool,
}

/// A record of the sample.
struct Sampled {
    line: u64,
    fields: Vec<String>,
    all_quoted: bool,
}

impl Dialect {
    /// `complete` says that the sample is the whole file.
    pub fn detect(
        text: &str,
        complete: bool,
        format: Format,
        notes: &mut Vec<String>,
    ) -> Result<Self> {
        let told = match text.trim_start_matches('"').as_bytes() {
            [b's', b'e', b'p', b'=', delimiter, ..] if delimiter.is_ascii() => Some(*delimiter),
            _ => None,
        };
        // On a tie the last wins, so `,` comes before `;` and tab: it is likelier to be in a value.
        let delimiters = told.map_or(b"|,;\t".to_vec(), |delimiter| vec![delimiter]);
        let split = delimiters.into_iter().map(|d| (d, sample(text, complete, d)));
        let best = split.max_by_key(|(delimiter, records)| {
            let (width, agreeing) = usual_width(records);
            let header = find_header(records).map(|at| records[at].fields.len());
            let splits = header.unwrap_or(width) > 1;
            let named = *delimiter == if format == Format::Tsv { b'\t' } else { b',' };
            (splits && header.is_some(), splits, agreeing, width.min(2), named && width == 1)
        });
        let (delimiter, records) =
            best.filter(|(_, records)| !records.is_empty()).ok_or_else(|| {
                Error::invalid(match text.trim().is_empty() {
                    true => "the file is empty",
                    false => "no header can be read; is a quote never closed?",
                })
            })?;

        let Some(at) = find_header(&records) else {
            let first = &records[0].fields;
            let all_numbers = first.iter().all(|field| is_number(field));
            let name = |i: usize| if all_numbers { i.to_string() } else { column_name(i) };
            if !all_numbers && first.len() > 1 {
                notes.push(
                    "there is no header, so the columns are called column_a, column_b, …".into(),
                );
            }
            let names = (0..first.len()).map(name).collect();
            return Ok(Self { delimiter, names, records_before_data: 0, quotes_everything: false });
        };
        if at > usize::from(told.is_some()) {
            let line = records[at].line;
            notes.push(format!("the header is on line {line}; what is above it was left out"));
        }
        let names = distinct(&records[at].fields, notes);
        let quotes_everything = records[at].all_quoted;
        Ok(Self { delimiter, names, records_before_data: at + 1, quotes_everything })
    }
}

/// `column_a` to `column_z`, `column_aa` and so on, as in a spreadsheet.
pub(super) fn column_name(index: usize) -> String {
    let stem = if index < 26 { "column_".to_owned() } else { column_name(index / 26 - 1) };
    format!("{stem}{}", char::from(b'a' + (index % 26) as u8))
}

fn sample(text: &str, complete: bool, delimiter: u8) -> Vec<Sampled> {
    let mut lines = Lines::new(Box::new(Cursor::new(text.to_owned())));
    let (mut record, mut records) = (Record::default(), Vec::new());
    while records.len() < SAMPLE_RECORDS && record.read(&mut lines, delimiter).unwrap_or(false) {
        records.push(Sampled {
            line: record.line,
            fields: record.fields().map(|(text, _)| text.trim().to_owned()).collect(),
            all_quoted: record.fields().all(|(_, quoted)| quoted),
        });
    }
    if !complete && records.len() > 1 {
        records.pop();
    }
    records
}

/// The commonest number of fields, and how many records have it.
fn usual_width(records: &[Sampled]) -> (usize, usize) {
    let mut counts = BTreeMap::new();
    records.iter().for_each(|record| *counts.entry(record.fields.len()).or_insert(0) += 1);
    counts.into_iter().max_by_key(|&(_, count)| count).unwrap_or_default()
}

/// The index of the header: the first record that names every column in use, which a title or a row
/// of group names does not.
fn find_header(records: &[Sampled]) -> Option<usize> {
    let (width, _) = usual_width(records);
    let usual = || records.iter().filter(|record| record.fields.len() == width);
    // pandas leaves its index, the first column, unnamed.
    let in_use: Vec<usize> =
        (1..width).filter(|&i| usual().any(|r| !r.fields[i].is_empty())).collect();
    let names_all = |record: &Sampled| {
        in_use.iter().all(|&i| record.fields.get(i).is_some_and(|name| !name.is_empty()))
    };
    let names_some = |record: &Sampled| {
        2 * record.fields.iter().filter(|name| !name.is_empty()).count() > in_use.len().max(2)
    };
    // A header is never below data. A note such as "Rows,3" has a number, but is no data.
    let is_data = |record: &Sampled| {
        record.fields.len() == width && names_some(record) && !is_header(&record.fields)
    };
    let above = || records.iter().take_while(|record| !is_data(record));
    let find =
        |fits: &dyn Fn(&Sampled) -> bool| above().position(|r| fits(r) && is_header(&r.fields));
    // A record of the usual width with few blanks is probably a header that lacks some names.
    let nearly_all = |record: &Sampled| {
        let blank = in_use.iter().filter(|&&i| record.fields.get(i).is_none_or(String::is_empty));
        record.fields.len() == width && 4 * blank.count() <= in_use.len()
    };
    match width {
        1 => records.first().filter(|first| is_header(&first.fields)).map(|_| 0),
        _ => find(&|record| names_all(record) || nearly_all(record))
            .or_else(|| find(&names_some))
            .or_else(|| find(&|record| record.fields.len() > 1)),
    }
}

fn is_number(field: &str) -> bool {
    field.bytes().any(|b| b.is_ascii_digit()) && field.replace(',', ".").parse::<f64>().is_ok()
}

/// Whether the fields could be column names. Numbers can be only if they are years, or count up
/// from 0 or 1.
fn is_header(fields: &[String]) -> bool {
    let numbers: Vec<&String> = fields.iter().filter(|field| is_number(field)).collect();
    let counts_from = |first: usize| {
        numbers.len() > 1 && numbers.iter().zip(first..).all(|(name, n)| **name == n.to_string())
    };
    let years =
        numbers.iter().all(|name| name.parse().is_ok_and(|y: u32| (1900..2100).contains(&y)));
    let is_vector = |field: &String| {
        looks_like_vector(field)
            || !is_number(field) && parse_vector(field).is_ok_and(|v| v.len() > 1)
    };
    let counts =
        counts_from(0) || counts_from(1) && (numbers.len() > 3 || numbers.len() < fields.len());
    (years || counts) && !fields.iter().any(is_vector)
}

fn distinct(header: &[String], notes: &mut Vec<String>) -> Vec<String> {
    let mut taken = HashSet::new();
    let name = |(index, name): (usize, &String)| {
        let name = unescape_formula(name).unwrap_or(name);
        if name.is_empty() || taken.insert(name.to_owned()) {
            return name.to_owned();
        }
        let other = format!("{name} ({})", index + 1);
        notes.push(format!("a second column {} is read as {}", quoted(name), quoted(&other)));
        other
    };
    header.iter().enumerate().map(name).collect()
}
