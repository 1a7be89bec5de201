//! The reader: turns many inputs into one stream of validated batches.

use std::collections::{HashMap, HashSet, VecDeque};

use arrow_array::{ArrayRef, BooleanArray, RecordBatch};
use arrow_schema::Field;

use crate::chunk::{Chunk, Chunks, Faults, Origin, assemble};
use crate::error::quoted;
use crate::roles::{self, Clues, Vectors};
use crate::text::{self, TextFile};
use crate::vector_columns::{Sources, VectorColumns};
use crate::vectors::{Ragged, declared_dimension};
use crate::{BATCH_BYTES, Error, Format, Input, ReadOptions, Result, binary, ids};

/// How many skipped rows a report describes.
const SKIPS_KEPT: usize = 100;
/// The most bytes of a batch that null vectors take. One is as large as any other vector, though it
/// is next to nothing in the file.
const NULL_BYTES: usize = 4 * BATCH_BYTES;

/// What a [`Reader`] has seen so far.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// Good rows.
    pub rows: u64,
    /// The total number of rows, good or bad, if that is known in advance for every input.
    pub expected_rows: Option<u64>,
    /// Bad rows that were left out.
    pub skipped: u64,
    /// What was wrong with the first hundred of them.
    pub skips: Vec<Error>,
    /// Guesses that the user should know of, each naming its file.
    pub warnings: Vec<String>,
}

/// Batches of good rows from a series of files. It ends at the first error.
///
/// Every batch has the same [id](Self::id) column and required [vectors](Self::vectors). The
/// other columns may differ from file to file.
pub struct Reader {
    /// The `known_` fields are filled in as the first rows are read.
    options: ReadOptions,
    vectors: VectorColumns,
    waiting: VecDeque<(Input, Plan)>,
    current: Option<OpenFile>,
    origin: Origin,
    /// Whether the rows have ids, once any have been read.
    has_ids: Option<bool>,
    /// Each column's first spelling, by its name in lower case.
    spellings: HashMap<String, String>,
    first: Option<RecordBatch>,
    report: Report,
}

enum Plan {
    Binary(Format),
    Text(Box<TextFile>),
}

struct OpenFile {
    chunks: Chunks,
    /// The parts of a chunk that was split, which come before the next chunk.
    parts: VecDeque<Chunk>,
    clues: Clues,
    rows_read: u64,
    layout: Option<Layout>,
}

/// What becomes of each column of one file.
struct Layout {
    id: Option<usize>,
    sources: Sources,
    /// The columns to keep, and their names. Numbered vector columns are represented by their
    /// first.
    kept: Vec<(usize, String)>,
}

impl Reader {
    /// Detects each input's format, scans text files to infer their types, and reads the first
    /// batch to find the id and vector columns.
    pub fn open(inputs: impl IntoIterator<Item = Input>, options: ReadOptions) -> Result<Self> {
        let mut report = Report { expected_rows: Some(0), ..Report::default() };
        let mut waiting = VecDeque::new();
        for mut input in inputs {
            let planned = plan(&mut input, &options, &mut report);
            let plan = planned.map_err(|error| error.in_file(input.name()))?;
            waiting.push_back((input, plan));
        }
        let texts = waiting.iter_mut().filter_map(|(_, plan)| match plan {
            Plan::Text(file) => Some(&mut **file),
            Plan::Binary(_) => None,
        });
        text::agree(texts.collect());

        let known = options.known_columns.iter().map(|field| field.name());
        let spellings = known.map(|name| (name.to_lowercase(), name.clone())).collect();
        let mut reader = Self {
            vectors: VectorColumns::new(&options),
            options,
            waiting,
            current: None,
            origin: Origin::default(),
            has_ids: None,
            spellings,
            first: None,
            report,
        };
        reader.first = reader.next().transpose()?;
        Ok(reader)
    }

    /// The id column, if the rows have one.
    pub fn id(&self) -> Option<&str> {
        self.options.known_id.as_deref().filter(|_| self.has_ids == Some(true))
    }

    /// The vector column, unless there are no rows, they have none, or their text is to be
    /// embedded. Of several, it is the one that [`ReadOptions::vector`] names, or else the first.
    pub fn vector(&self) -> Option<&str> {
        self.vectors.main(self.has_ids.is_some(), &self.options)
    }

    /// The vector columns found so far, in the order of [`ReadOptions::vectors`] if that is given.
    /// A later file may add an optional one.
    pub fn vectors(&self) -> Vec<&str> {
        self.vectors.found().collect()
    }

    /// Where the rows of the latest batch came from.
    pub fn origin(&self) -> &Origin {
        &self.origin
    }

    /// What has been read, skipped and guessed so far.
    pub fn report(&self) -> &Report {
        &self.report
    }

    fn read(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            let Some(mut file) = self.current.take() else {
                let Some((input, plan)) = self.waiting.pop_front() else { return Ok(None) };
                self.origin.file = input.name().to_owned();
                let (clues, chunks) = match plan {
                    Plan::Binary(format) => {
                        let bare = matches!(format, Format::Npy | Format::Fvecs | Format::Bvecs);
                        (Clues { bare, ..Clues::default() }, binary::read(input, format)?)
                    }
                    Plan::Text(text) => (text.clues.clone(), text.read(input)?),
                };
                let parts = VecDeque::new();
                self.current = Some(OpenFile { chunks, parts, clues, rows_read: 0, layout: None });
                continue;
            };
            let chunk = file.parts.pop_front().map(Ok).or_else(|| file.chunks.next());
            let Some(chunk) = chunk.transpose()? else { continue };
            let batch = self.check(chunk, &mut file)?;
            self.current = Some(file);
            if let Some(batch) = batch {
                self.report.rows += batch.num_rows() as u64;
                return Ok(Some(batch));
            }
        }
    }

    /// The good rows of a chunk, if it has any and need not be split.
    fn check(&mut self, chunk: Chunk, file: &mut OpenFile) -> Result<Option<RecordBatch>> {
        let Chunk { batch, lines, mut faults } = chunk;
        (self.origin.rows_before, self.origin.lines) = (file.rows_read, lines);
        if faults.0.len() == batch.num_rows() {
            file.rows_read += batch.num_rows() as u64;
            return self.reject(faults).map(|()| None);
        }
        let layout = match &mut file.layout {
            Some(layout) => layout,
            empty => empty.insert(self.lay_out(&batch, &file.clues)?),
        };

        let name = |index: usize| batch.schema_ref().field(index).name().as_str();
        let mut columns = batch.columns().to_vec();
        let (mut vectors, mut null_bytes, mut row_bytes) = (Vec::new(), 0, 0);
        for (at, place) in &layout.sources.vectors {
            let (column, index) = (&mut self.vectors.columns[*at], place.columns()[0]);
            let ragged = match place {
                Vectors::Column(_) => {
                    Ragged::from_column(name(index), &columns[index], column.optional, &mut faults)?
                }
                Vectors::Run(run) => Ragged::from_run(&batch, run, column.optional, &mut faults)?,
            };
            let declared = || declared_dimension(columns[index].data_type());
            column.dimension =
                column.dimension.or_else(|| ragged.usual_dimension().or_else(declared));
            ragged.check(name(index), column, &mut faults);
            if let (true, Some(dim)) = (column.optional, column.dimension) {
                null_bytes += ragged.missing() * dim * size_of::<f32>();
                row_bytes += dim * size_of::<f32>();
            }
            vectors.push((index, ragged, column.dimension));
        }
        if null_bytes > NULL_BYTES && batch.num_rows() > 1 {
            let chunk = Chunk { batch, lines: std::mem::take(&mut self.origin.lines), faults };
            let later = std::mem::take(&mut file.parts);
            file.parts = chunk.split((NULL_BYTES / row_bytes).max(1)).chain(later).collect();
            return Ok(None);
        }
        file.rows_read += batch.num_rows() as u64;
        if let Some(index) = layout.id {
            columns[index] = ids::checked(name(index), &columns[index], &mut faults)?;
        }
        let needs_text = self.options.vectors.is_some() || !self.options.optional_vectors;
        if let Some((index, nulls)) = layout
            .sources
            .text
            .filter(|_| needs_text)
            .and_then(|i| Some((i, columns[i].logical_nulls()?)))
        {
            for row in (0..nulls.len()).filter(|&row| nulls.is_null(row)) {
                faults.add(row, name(index), Error::bad_row("there is no text to embed"));
            }
        }

        let good = batch.num_rows() - faults.0.len();
        let mask: Option<BooleanArray> = (!faults.0.is_empty())
            .then(|| (0..batch.num_rows()).map(|row| Some(!faults.0.contains_key(&row))).collect());
        let vectors: HashMap<usize, ArrayRef> = vectors
            .into_iter()
            .map(|(index, ragged, dim)| (index, ragged.into_array(dim, &faults)))
            .collect();
        self.reject(faults)?;
        if good == 0 {
            return Ok(None);
        }
        let keep = |(index, name): &(usize, String)| -> Result<(Field, ArrayRef)> {
            let array = match (vectors.get(index), &mask) {
                (Some(vectors), _) => vectors.clone(),
                (_, Some(mask)) => arrow_select::filter::filter(&columns[*index], mask)?,
                (_, None) => columns[*index].clone(),
            };
            let field = batch.schema_ref().field(*index);
            let field = match field.data_type() == array.data_type() {
                true => field.clone().with_name(name),
                false => Field::new(name, array.data_type().clone(), true),
            };
            Ok((field, array))
        };
        assemble(layout.kept.iter().map(keep).collect::<Result<Vec<_>>>()?, good).map(Some)
    }

    /// Fails at the first bad row, or notes them all as skipped.
    fn reject(&mut self, faults: Faults) -> Result<()> {
        self.origin.left_out = faults.0.keys().copied().collect();
        for (row, error) in faults.0 {
            let error = error.at(self.origin.place(row)).in_file(&self.origin.file);
            if self.options.vectors_only {
                return Err(error);
            } else if !self.options.skip_bad_rows {
                return Err(
                    error.with_hint("fix the row, or leave such rows out with --skip-bad-rows")
                );
            }
            self.report.skipped += 1;
            if self.report.skips.len() < SKIPS_KEPT {
                self.report.skips.push(error);
            }
        }
        Ok(())
    }

    fn lay_out(&mut self, batch: &RecordBatch, clues: &Clues) -> Result<Layout> {
        let (options, names) = (&mut self.options, roles::names_of(batch));
        let id = if options.vectors_only { None } else { roles::find_id(&names, options)? };
        let start = (self.origin.file.as_str(), self.origin.place(0));
        let sources = self.vectors.locate(batch, clues, start, options)?;
        if *self.has_ids.get_or_insert(id.is_some()) != id.is_some() {
            let (this, those) = if id.is_some() { ("an", "none") } else { ("no", "one") };
            let problem =
                format!("the file has {this} id column, and the files before it had {those}");
            return Err(Error::invalid(problem).with_hint("ingest them one at a time"));
        }

        let (mut vector_names, mut absorbed) = (HashMap::new(), HashSet::<usize>::new());
        for (at, place) in &sources.vectors {
            vector_names.insert(place.columns()[0], self.vectors.columns[*at].name.as_str());
            absorbed.extend(&place.columns()[1..]);
        }
        let own_names: HashSet<&str> = names.iter().copied().collect();
        let (mut kept, mut taken) = (Vec::new(), HashSet::new());
        for (index, &name) in names.iter().enumerate().filter(|(i, _)| !absorbed.contains(i)) {
            let name = match vector_names.get(&index) {
                Some(&name) => name,
                _ if options.vectors_only => continue,
                _ if id == Some(index) => options.known_id.get_or_insert(name.into()),
                _ => match &*self.spellings.entry(name.to_lowercase()).or_insert(name.into()) {
                    first if own_names.contains(first.as_str()) => name,
                    first => first.as_str(),
                },
            };
            if !taken.insert(name.to_owned()) {
                let problem = format!("two columns would both be called {}", quoted(name));
                return Err(Error::invalid(problem).with_hint("rename one of them"));
            }
            kept.push((index, name.to_owned()));
        }
        Ok(Layout { id, sources, kept })
    }
}

impl Iterator for Reader {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = self.first.take().map(Ok).or_else(|| self.read().transpose())?;
        Some(next.map_err(|error| {
            self.waiting.clear();
            error.in_file(&self.origin.file)
        }))
    }
}

fn plan(input: &mut Input, options: &ReadOptions, report: &mut Report) -> Result<Plan> {
    let head = input.head()?;
    if head.is_empty() {
        return Err(Error::invalid("the file is empty"));
    }
    let format = options.format.map_or_else(|| Format::detect(input.name(), &head), Ok)?;
    let (rows, plan) = if format.is_text() {
        let file = TextFile::survey(input, format, &head, options, &mut report.warnings)?;
        (Some(file.rows), Plan::Text(Box::new(file)))
    } else {
        (binary::count_rows(input, format, &head)?, Plan::Binary(format))
    };
    report.expected_rows = report.expected_rows.zip(rows).map(|(a, b)| a.saturating_add(b));
    Ok(plan)
}
