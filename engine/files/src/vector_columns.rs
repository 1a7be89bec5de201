//! The vector columns of a series of files: which there are, and what each file must agree on.

use arrow_array::RecordBatch;

use crate::error::{RowLocation, quoted};
use crate::roles::{self, Clues, Vectors};
use crate::{Error, ReadOptions, Result, VECTOR, VectorColumn};

/// The columns that were listed, or else those detected so far.
pub(crate) struct VectorColumns {
    /// Each one's dimension is filled in when its first vectors are read.
    pub columns: Vec<VectorColumn>,
    /// The first files with and without each column.
    sightings: Vec<Sightings>,
    mode: Mode,
}

#[derive(Clone, Default)]
struct Sightings {
    with: Option<String>,
    without: Option<(String, RowLocation)>,
}

#[derive(Clone, Copy)]
enum Mode {
    /// One column is detected in each file. `renamed` says that the column which the user named
    /// has been given the track's name.
    Detected { renamed: bool },
    /// The caller listed the columns.
    Listed,
    /// The track's column and then the one that the user named, since a file had both.
    Both,
}

/// Where one file has its vectors.
pub(crate) struct Sources {
    /// Each column that it has, by its index in [`VectorColumns::columns`].
    pub vectors: Vec<(usize, Vectors)>,
    /// The column to embed.
    pub text: Option<usize>,
}

impl VectorColumns {
    pub fn new(options: &ReadOptions) -> Self {
        let columns = options.vectors.clone().unwrap_or_default();
        let mode = match options.vectors {
            Some(_) => Mode::Listed,
            None => Mode::Detected { renamed: false },
        };
        Self { sightings: vec![Sightings::default(); columns.len()], columns, mode }
    }

    /// The names of the columns that some file has had.
    pub fn found(&self) -> impl Iterator<Item = &str> {
        let columns = self.columns.iter().zip(&self.sightings);
        columns.filter(|(_, seen)| seen.with.is_some()).map(|(column, _)| column.name.as_str())
    }

    /// The column that stands for them all. `has_rows` says that some file has been laid out.
    pub fn main<'a>(&'a self, has_rows: bool, options: &'a ReadOptions) -> Option<&'a str> {
        match self.mode {
            Mode::Both => self.found().last(),
            // The track's column counts even if its vectors are to be made from the track's text.
            Mode::Detected { .. } if !options.optional_vectors => {
                options.known_vector.as_deref().filter(|_| has_rows && options.embed.is_none())
            }
            _ => self.found().next(),
        }
    }

    /// Finds the vectors in the first batch of `file`, which begins at `first_row`.
    pub fn locate(
        &mut self,
        batch: &RecordBatch,
        clues: &Clues,
        (file, first_row): (&str, RowLocation),
        options: &mut ReadOptions,
    ) -> Result<Sources> {
        let names = roles::names_of(batch);
        if let Mode::Detected { renamed } = self.mode {
            let Some(second) = second_column(batch, options) else {
                return self.detect(batch, clues, file, options);
            };
            let first = self.first(VECTOR, options);
            if renamed {
                let (first, second) = (quoted(first), quoted(&second.name));
                let problem = format!(
                    "the file has both {first} and {second}, and in the files before it {second} \
                     stood for {first}"
                );
                return Err(Error::invalid(problem).with_hint("ingest them one at a time"));
            }
            self.push(second);
            self.mode = Mode::Both;
        }

        let places = roles::find_listed(batch, &self.columns, clues, options)?;
        let lacks_one = self.columns.iter().zip(&places).any(|(c, at)| !c.optional && at.is_none());
        let text = roles::find_text(&names, lacks_one, options)?;
        // The track's text stands in for a vector, and only the caller knows for which.
        let excused = text.is_some() && options.embed.is_none();
        for ((column, seen), place) in self.columns.iter().zip(&mut self.sightings).zip(&places) {
            if place.is_some() {
                seen.with.get_or_insert_with(|| file.to_owned());
            } else if !column.optional && !excused {
                seen.without.get_or_insert_with(|| (file.to_owned(), first_row));
            }
            if let (Some(with), Some((without, row))) = (&seen.with, &seen.without) {
                let problem =
                    format!("the vector is missing: the file lacks this column, and {with} has it");
                return Err(Error::invalid(problem)
                    .in_file(without)
                    .at(*row)
                    .in_column(&column.name)
                    .with_hint(
                        "add the column, or allow rows without it with --optional-vectors",
                    ));
            }
        }
        let vectors = places.into_iter().enumerate().filter_map(|(at, place)| Some((at, place?)));
        Ok(Sources { vectors: vectors.collect(), text })
    }

    fn detect(
        &mut self,
        batch: &RecordBatch,
        clues: &Clues,
        file: &str,
        options: &mut ReadOptions,
    ) -> Result<Sources> {
        let names = roles::names_of(batch);
        let needs_text = options.vector.is_none() && roles::named_vector(&names, options).is_none();
        let text = roles::find_text(&names, needs_text, options)?;
        let place = if text.is_none() { roles::find_vector(batch, clues, options)? } else { None };
        let Some(place) = place else { return Ok(Sources { vectors: Vec::new(), text }) };
        let own_name = match place {
            Vectors::Column(index) => names[index],
            Vectors::Run(_) => VECTOR,
        };
        let is_run = matches!(place, Vectors::Run(_));
        if !roles::same_name(self.first(own_name, options), own_name) || is_run {
            self.mode = Mode::Detected { renamed: true };
        }
        self.sightings[0].with.get_or_insert_with(|| file.to_owned());
        Ok(Sources { vectors: vec![(0, place)], text })
    }

    /// The name of the first detected column, which is `name` unless the track or an earlier file
    /// has given it one.
    fn first(&mut self, name: &str, options: &mut ReadOptions) -> &str {
        if self.columns.is_empty() {
            self.push(VectorColumn {
                name: options.known_vector.get_or_insert_with(|| name.to_owned()).clone(),
                dimension: options.dimension,
                refuse_zero: options.refuse_zero_vectors,
                optional: options.optional_vectors,
            });
        }
        &self.columns[0].name
    }

    fn push(&mut self, column: VectorColumn) {
        self.columns.push(column);
        self.sightings.push(Sightings::default());
    }
}

/// The column that the user named, if the batch has it beside the track's.
fn second_column(batch: &RecordBatch, options: &ReadOptions) -> Option<VectorColumn> {
    let names = roles::names_of(batch);
    roles::displaced_vector(&names, options)?;
    let wanted = options.vector.as_deref()?;
    let name = match roles::position(&names, wanted) {
        Some(index) => names[index],
        None => roles::find_run(batch, wanted, true).map(|_| wanted)?,
    };
    Some(VectorColumn { name: name.to_owned(), optional: true, ..VectorColumn::default() })
}
