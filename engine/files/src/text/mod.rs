//! CSV and JSON. A file is read twice: once to infer its columns' types from every row (the
//! *survey*), and once to build the columns. So a type never depends on where an odd value is.

mod build;
mod csv;
mod dates;
mod dialect;
mod encoding;
mod json;
mod lines;
mod nested;
mod numbers;
mod row;
mod survey;

use std::collections::HashMap;

pub use nested::batch_from_json;
pub(crate) use numbers::whole;

use crate::chunk::Chunks;
use crate::error::{RowLocation, quoted};
use crate::input::HEAD_BYTES;
use crate::roles::{Clues, Sample};
use crate::vectors::is_absent;
use crate::{Error, Format, Input, ReadOptions, Result, roles};
use dialect::Dialect;
use encoding::Charset;
use json::Framing;
use row::{Row, RowReader};
use survey::{Column, Evidence, Kind};

/// A text file whose dialect and column types are known.
pub(crate) struct TextFile {
    charset: Charset,
    syntax: Syntax,
    /// `None` for a column that is dropped.
    columns: Vec<Option<Column>>,
    pub rows: u64,
    pub clues: Clues,
}

enum Syntax {
    Csv(Dialect),
    Json(Framing),
}

impl TextFile {
    pub fn survey(
        input: &mut Input,
        format: Format,
        head: &[u8],
        options: &ReadOptions,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        input.keep()?;
        let mut notes = Vec::new();
        let charset = Charset::declared(head, options.encoding.as_deref())?;
        let file = match Self::survey_as(charset, input, format, head, options, &mut notes)? {
            Some(file) => file,
            None => {
                let charset = Charset::detect(input.open()?)?;
                notes = vec![format!("{}; if that is wrong, use --encoding", charset.warning())];
                Self::survey_as(charset, input, format, head, options, &mut notes)?
                    .ok_or_else(|| Error::invalid("the file is not text"))?
            }
        };
        warnings.extend(
            notes.iter().map(|note| Error::invalid(note).in_file(input.name()).to_string()),
        );
        Ok(file)
    }

    /// Returns `None` if the file was assumed to be UTF-8 and is not.
    fn survey_as(
        charset: Charset,
        input: &mut Input,
        format: Format,
        head: &[u8],
        options: &ReadOptions,
        notes: &mut Vec<String>,
    ) -> Result<Option<Self>> {
        let sample = charset.sample(head)?;
        let named_json = matches!(format, Format::Json | Format::JsonLines);
        let syntax = match Framing::detect(&sample, named_json, options.format.is_none()) {
            Some(framing) => Syntax::Json(framing),
            None => Syntax::Csv(Dialect::detect(&sample, head.len() < HEAD_BYTES, format, notes)?),
        };
        let mut file =
            Self { charset, syntax, columns: Vec::new(), rows: 0, clues: Clues::default() };
        let mut rows = file.open(input)?;
        let mut evidence: Vec<Evidence> = Vec::new();
        let mut samples: Vec<Sample> = Vec::new();
        let takes_samples = options.optional_vectors && options.vectors.is_none();
        let (mut row, mut required) = (Row::default(), Vec::new());
        loop {
            let more = rows.read(&mut row);
            if charset == Charset::Utf8 && rows.met_stray_bytes() {
                return Ok(None);
            }
            let place = RowLocation { row: file.rows + 1, line: Some(row.line) };
            let more = more.map_err(|error| error.at(place))?;
            if evidence.len() < rows.names().len() {
                evidence.resize_with(rows.names().len(), Evidence::default);
                samples.resize_with(rows.names().len(), Sample::default);
                let vectors = roles::named_vectors(&borrowed(rows.names()), options).into_iter();
                required = vectors.filter(|(_, optional)| !optional).map(|(at, _)| at).collect();
            }
            if !more {
                break;
            }
            file.rows += 1;
            // A row that lacks a required vector, such as a line of totals, will be rejected, so
            // infer nothing from it.
            if row.fault.is_some() || !required.iter().all(|&at| row.cells().any(|(i, _)| i == at))
            {
                continue;
            }
            for (index, cell) in row.cells() {
                evidence[index].add(cell, place);
                if takes_samples && !is_absent(cell.text) {
                    samples[index].add(cell.text);
                }
            }
        }
        file.columns = file.infer(&borrowed(rows.names()), &evidence, options, notes)?;
        file.clues.bare = rows.is_bare();
        if takes_samples {
            let columns = file.columns.iter().zip(samples);
            let named = columns
                .filter_map(|(column, sample)| Some((column.as_ref()?.name.clone(), sample)));
            file.clues.samples = named.collect();
        }
        Ok(Some(file))
    }

    fn infer(
        &self,
        names: &[&str],
        evidence: &[Evidence],
        options: &ReadOptions,
        notes: &mut Vec<String>,
    ) -> Result<Vec<Option<Column>>> {
        let delimiter = match &self.syntax {
            Syntax::Csv(dialect) => dialect.delimiter,
            Syntax::Json(_) => b',',
        };
        let conventions = survey::Conventions::of(evidence, delimiter, options);
        let id = roles::find_id(names, options).ok().flatten();
        let texts = options.text_columns.iter().chain(&options.embed);
        let mut texts: Vec<usize> = texts.filter_map(|name| roles::position(names, name)).collect();
        // Vectors are parsed later, straight from their text.
        texts.extend(roles::named_vectors(names, options).into_iter().map(|(index, _)| index));
        let needs_vector = match &options.vectors {
            Some(list) => list.iter().any(|column| !column.optional),
            None => !options.optional_vectors,
        };
        let known = options.known_columns.iter();
        let known: HashMap<_, _> =
            known.map(|f| (f.name().to_lowercase(), f.data_type())).collect();

        let column = |(index, (&name, evidence)): (usize, (&&str, &Evidence))| {
            if name.is_empty() && evidence.is_empty() {
                return Ok(None);
            }
            let name = if name.is_empty() { dialect::column_name(index) } else { name.into() };
            let stored_as =
                options.known_id.as_ref().filter(|_| id == Some(index)).unwrap_or(&name);
            let wanted = match known.get(&stored_as.to_lowercase()) {
                _ if texts.contains(&index) => Some(Kind::Text),
                Some(data_type) => Kind::for_type(data_type),
                None => None,
            };
            // If rows need no vector, a line of totals is kept, and its label makes the ids text.
            let may_warn = wanted.is_none() && (id != Some(index) || !needs_vector);
            let wanted = wanted.or_else(|| (id == Some(index)).then(|| evidence.as_ids()));
            let column = match evidence.infer(name.clone(), wanted, &conventions) {
                Err(_) if options.vectors_only && evidence.holds_dates() => return Ok(None),
                settled => settled?,
            };
            if let (true, Kind::Text, Some((place, odd))) =
                (may_warn, &column.kind, evidence.odd_one())
            {
                let (name, odd) = (quoted(&name), quoted(odd));
                notes.push(format!("column {name} is read as text because {place} holds {odd}"));
            }
            Ok(Some(column))
        };
        names.iter().zip(evidence).enumerate().map(column).collect()
    }

    fn open(&self, input: &mut Input) -> Result<Box<dyn RowReader>> {
        let text = self.charset.to_utf8(input.open()?);
        Ok(match &self.syntax {
            Syntax::Csv(dialect) => Box::new(csv::CsvRows::new(text, dialect)?),
            Syntax::Json(framing) => Box::new(json::JsonRows::new(text, *framing)),
        })
    }

    pub fn read(self, mut input: Input) -> Result<Chunks> {
        let mut rows = self.open(&mut input)?;
        Ok(Box::new(std::iter::from_fn(move || {
            build::chunk(&mut *rows, &self.columns).transpose()
        })))
    }
}

/// Gives a column one type in all of the files that have it.
pub(crate) fn agree(mut files: Vec<&mut TextFile>) {
    let mut kinds = HashMap::<String, Kind>::new();
    for column in files.iter().flat_map(|file| file.columns.iter().flatten()) {
        kinds.entry(column.name.to_lowercase()).or_insert(Kind::Null).join(&column.kind);
    }
    if files.len() > 1 {
        for column in files.iter_mut().flat_map(|file| file.columns.iter_mut().flatten()) {
            column.kind = kinds[&column.name.to_lowercase()].clone();
        }
    }
}

fn borrowed(names: &[String]) -> Vec<&str> {
    names.iter().map(String::as_str).collect()
}
