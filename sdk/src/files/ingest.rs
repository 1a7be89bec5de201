//! Files into a transaction.

use std::sync::mpsc::sync_channel;
use std::{fmt, panic, thread};

use arrow_schema::Field;
use hashlake_columns::decode_type;
use hashlake_files::{Origin, ReadOptions, Reader};
use hashlake_protocol::track::Shape;

use super::Files;
use crate::blocking::{Transaction, wait};
use crate::{Error, ErrorKind, Metric, Result, WriteOptions};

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
    /// The vector column, unless text was embedded.
    pub vector: Option<String>,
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
        let mut reader = Reader::open(inputs, read_options(read, &write, shape)?)?;
        reader.report().warnings.iter().for_each(|warning| tracing::warn!("{warning}"));

        // The reader has given these columns the track's names.
        (write.id, write.vector) =
            (reader.id().map(str::to_owned), reader.vector().map(str::to_owned));
        let (id, vector) = (write.id.clone(), write.vector.clone());
        let embeds = write.embed.is_some() || shape.is_some_and(|shape| shape.embedding.is_some());
        write.vector.take_if(|_| embeds);
        self.options(write);

        // One thread decodes while this one stores. It ends when the channel closes.
        let expected = reader.report().expected_rows;
        let (sender, batches) = sync_channel(1);
        let decoder = thread::Builder::new().name("hashlake-files".into()).spawn(move || {
            while let Some(batch) = reader.next() {
                if sender.send((batch, reader.origin().clone(), reader.report().skipped)).is_err() {
                    break;
                }
            }
            reader.report().clone()
        });
        let decoder = decoder.map_err(|why| Error::new(ErrorKind::Unavailable, why))?;
        let (mut done, mut has_vectors) = (0, !embeds);
        for (batch, origin, skipped) in batches {
            let batch = batch?;
            has_vectors |= vector.as_ref().is_some_and(|it| batch.column_by_name(it).is_some());
            let step = if embeds { EMBEDDED_ROWS } else { batch.num_rows() };
            for start in (0..batch.num_rows()).step_by(step) {
                let part = batch.slice(start, step.min(batch.num_rows() - start));
                done += part.num_rows() as u64;
                self.upsert(part).map_err(|error| located(error, &origin, start))?;
                progress(done + skipped, expected);
            }
        }
        let report = decoder.join().unwrap_or_else(|cause| panic::resume_unwind(cause));
        let skip_reasons: Vec<_> = report.skips.iter().map(ToString::to_string).collect();
        self.0.skipped_in_files.0 += report.skipped;
        self.0.skipped_in_files.1.extend(skip_reasons.iter().cloned());
        Ok(Ingested {
            id,
            vector: vector.filter(|_| has_vectors),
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
    (read.id, read.vector, read.embed) =
        (write.id.clone(), write.vector.clone(), write.embed.clone());
    read.text_columns.extend(write.keywords.clone());
    read.skip_bad_rows = write.skip_bad_rows;
    let metric = write.metric.or(shape.map(|shape| shape.metric)).unwrap_or_default();
    read.refuse_zero_vectors = metric == Metric::Cosine;
    if let Some(shape) = shape {
        let field = |column: &hashlake_protocol::track::Column| {
            Ok(Field::new(&column.name, decode_type(&column.data_type)?, true))
        };
        read.known_columns = shape.columns.iter().map(field).collect::<Result<Vec<_>>>()?.into();
        (read.known_id, read.known_vector) = (Some(shape.id.clone()), Some(shape.vector.clone()));
        read.known_embed = shape.embedding.as_ref().map(|embedding| embedding.column.clone());
        read.dimension = Some(shape.dim as usize);
    }
    Ok(read)
}
