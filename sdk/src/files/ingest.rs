//! Files into a transaction.

use std::sync::mpsc::sync_channel;
use std::{fmt, panic, thread};

use arrow_array::RecordBatch;
use arrow_schema::{Field, Schema};
use hashlake_columns::decode_type;
use hashlake_files::{Origin, ReadOptions, Reader};
use hashlake_protocol::track::Shape;

use super::{Files, vectors};
use crate::blocking::{Transaction, wait};
use crate::{Error, ErrorKind, Result, WriteOptions};

/// Embedding is slow, so text goes in parts of this many rows, to report progress often.
const EMBEDDED_ROWS: usize = 2048;

/// Files to add to a track, and how.
#[must_use]
pub struct Ingest {
    files: Files,
    options: WriteOptions,
    progress: Box<dyn FnMut(u64, Option<u64>) + Send>,
}

impl Ingest {
    /// An ingest with the defaults: it detects the id and vector columns, and fails at a bad row.
    pub fn new(files: Files) -> Self {
        Self { files, options: WriteOptions::new(), progress: Box::new(|_, _| {}) }
    }

    /// Sets the write options: column roles, the metric, the index, and whether to skip bad rows.
    pub fn options(self, options: WriteOptions) -> Self {
        Self { options, ..self }
    }

    /// Sets a callback that gets the rows read so far, and the total if the files give one.
    pub fn progress(self, callback: impl FnMut(u64, Option<u64>) + Send + 'static) -> Self {
        Self { progress: Box::new(callback), ..self }
    }
}

impl fmt::Debug for Ingest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ingest")
            .field("files", &self.files)
            .field("options", &self.options)
            .finish_non_exhaustive()
    }
}

/// What was found in the files. The commit's [`Written`](crate::Written) counts their good rows.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Ingested {
    /// The id column, unless the rows had none and are numbered.
    pub id: Option<String>,
    /// The first of `vectors`.
    pub vector: Option<String>,
    /// The vector columns that were read. Those made from text are not among them.
    pub vectors: Vec<String>,
    /// The bad rows that were left out, apart from any that the commit reports.
    pub skipped: u64,
    /// The reasons for the first hundred skipped rows, each with its file, row and column.
    pub skip_reasons: Vec<String>,
    /// Guesses that the user should know of, such as a file's encoding. They are also logged.
    pub warnings: Vec<String>,
}

impl Transaction {
    /// Adds the rows of files, replacing any with the same ids. After an error, some of them may
    /// be in the transaction, so drop it.
    pub fn ingest(&mut self, ingest: Ingest) -> Result<Ingested> {
        let ingested = self.take_files(ingest);
        wait(self.0.checkout.refresh_if_refused(ingested))
    }

    fn take_files(&mut self, ingest: Ingest) -> Result<Ingested> {
        let Ingest { files: Files { inputs, options: read }, options: mut write, mut progress } =
            ingest;
        let context = wait(self.0.context())?;
        let track = wait(context.supported_track(&self.0.checkout.track))?;
        let shape = track.as_ref().map(|track| &track.shape);
        let read = read_options(read, &write, shape)?;
        let is_listed = read.vectors.is_some();
        let mut reader = Reader::open(inputs, read)?;
        reader.report().warnings.iter().for_each(|warning| tracing::warn!("{warning}"));

        // The reader gives the columns that it finds the track's names.
        write.id = reader.id().map(str::to_owned);
        let mut known = shape.into_iter().flat_map(|shape| &shape.vectors);
        let embeds = known.any(|it| it.embedding.is_some())
            || write.vectors.iter().chain([&write.common]).any(|it| it.embed.is_some());

        // One thread decodes while this one stores. It ends when the channel closes.
        let expected = reader.report().expected_rows;
        let (sender, batches) = sync_channel(1);
        let decoder = thread::Builder::new().name("hashlake-files".into()).spawn(move || {
            while let Some(batch) = reader.next() {
                let found = reader.vector().filter(|_| !is_listed).map(str::to_owned);
                if sender
                    .send((batch, found, reader.origin().clone(), reader.report().skipped))
                    .is_err()
                {
                    break;
                }
            }
            (
                reader.report().clone(),
                Vec::from_iter(reader.vectors().into_iter().map(str::to_owned)),
            )
        });
        let decoder = decoder.map_err(|why| Error::new(ErrorKind::Unavailable, why))?;
        let mut done = 0;
        for (batch, found, origin, skipped) in batches {
            let batch = batch?;
            self.options(vectors::options_for(&batch, &write, found.as_deref()));
            let step = if embeds { EMBEDDED_ROWS } else { batch.num_rows() };
            for start in (0..batch.num_rows()).step_by(step) {
                let part = batch.slice(start, step.min(batch.num_rows() - start));
                done += part.num_rows() as u64;
                self.upsert(part).map_err(|error| located(error, &origin, start))?;
                progress(done + skipped, expected);
            }
        }
        let (report, found) = decoder.join().unwrap_or_else(|cause| panic::resume_unwind(cause));
        if done > 0 {
            vectors::check_found(&write, shape, &found, is_listed)?;
        } else if let Some(key) = write.cluster_by.as_ref().filter(|_| shape.is_some()) {
            self.options(WriteOptions::new().cluster_by(key));
            self.upsert(RecordBatch::new_empty(Schema::empty().into()))?;
        }
        (write.vector, write.vectors) =
            (found.first().filter(|_| !is_listed && !embeds).cloned(), Vec::new());
        let id = write.id.clone();
        self.options(write);
        let skip_reasons: Vec<_> = report.skips.iter().map(ToString::to_string).collect();
        self.0.skipped_in_files.0 += report.skipped;
        self.0.skipped_in_files.1.extend(skip_reasons.iter().cloned());
        Ok(Ingested {
            id,
            vector: found.first().cloned(),
            vectors: found,
            skipped: report.skipped,
            skip_reasons,
            warnings: report.warnings,
        })
    }
}

/// Rewrites an error to name the file and its row, in place of the row's number in the transaction.
fn located(error: Error, origin: &Origin, first_row: usize) -> Error {
    let text = error.to_string();
    match (error.row(), text.find([',', ':'])) {
        (Some(row), Some(end)) => {
            Error::invalid(origin.describe(Some(first_row + row)) + &text[end..])
        }
        _ if error.kind() == ErrorKind::InvalidInput => error.context(origin.describe(None)),
        _ => error,
    }
}

/// Tells the reader what the write and the track expect, so that it can name the row that differs.
fn read_options(
    mut read: ReadOptions,
    write: &WriteOptions,
    shape: Option<&Shape>,
) -> Result<ReadOptions> {
    read.id.clone_from(&write.id);
    read.text_columns.extend(write.keywords.clone());
    read.skip_bad_rows = write.skip_bad_rows;
    vectors::describe(&mut read, write, shape);
    if let Some(shape) = shape {
        let field = |column: &hashlake_protocol::track::Column| {
            Ok(Field::new(&column.name, decode_type(&column.data_type)?, true))
        };
        read.known_columns = shape.columns.iter().map(field).collect::<Result<Vec<_>>>()?.into();
        read.known_id = Some(shape.id.clone());
    }
    Ok(read)
}
