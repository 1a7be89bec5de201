//! The write buffer. It holds a segment's rows until that is built: in RAM while the budget allows,
//! then in a temporary file.
//!
//! Rows arrive in any order and leave in that of their segment. They are kept in *runs*; each
//! spilled run is sorted where it lies, so that any range of that order is one read of each.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::Mutex;

use hashlake_base::{Error, ErrorKind, Result, lock};
use hashlake_protocol::Ids;
use hashlake_protocol::segment::{Row, Rows, VectorPlace, Vectors};
use hashlake_protocol::track::{Shape, VectorShape};

use crate::Budget;
use crate::budget::Reservation;

/// The bytes that building a segment keeps in RAM for each row, beside two copies of its id.
const BOOKKEEPING: usize = 28;
/// The same for each column of its key, beside the value.
const KEY_BOOKKEEPING: usize = 12;
const MAX_ROWS: usize = 1 << 30;

pub(crate) struct Spool {
    /// The names of the columns in its records.
    columns: Vec<String>,
    /// For each of those, how many rows have a value.
    counts: Vec<usize>,
    /// The columns that its rows are to be sorted by, and their places once the records have them.
    order: Vec<(String, Option<usize>)>,
    key_bytes: usize,
    /// The last is the one being filled.
    runs: Vec<Run>,
    file: Option<Mutex<File>>,
    spilled: u64,
    rows: usize,
    bytes: usize,
    id_bytes: usize,
    budget: Budget,
}

/// Some rows. Once spilled, their records are in the file, and only the rest is here.
struct Run {
    rows: Rows,
    storage: Storage,
}

enum Storage {
    Memory { _reservation: Option<Reservation> },
    File { offset: u64 },
}

/// A row's place in a spool. Later rows compare greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SpoolRow {
    pub run: u32,
    pub row: u32,
}

/// Some of a spool's rows, in RAM.
pub(super) struct Loaded<'a>(Vec<Option<(Cow<'a, Rows>, usize)>>);

impl Loaded<'_> {
    pub fn get(&self, spot: SpoolRow) -> Row<'_> {
        let (rows, skipped) = self.0[spot.run as usize].as_ref().expect("its run has been read");
        rows.get(spot.row as usize - skipped)
    }
}

impl Spool {
    pub fn new(shape: &Shape, budget: &Budget) -> Self {
        Self {
            columns: Vec::new(),
            counts: Vec::new(),
            order: shape.order().into_iter().map(|name| (name.to_owned(), None)).collect(),
            key_bytes: 0,
            runs: vec![Run {
                rows: Rows::new(shape.ids),
                storage: Storage::Memory { _reservation: None },
            }],
            file: None,
            spilled: 0,
            rows: 0,
            bytes: 0,
            id_bytes: 0,
            budget: budget.clone(),
        }
    }

    /// The place of a column in the records, which is added if it is new.
    pub fn column(&mut self, name: &str) -> usize {
        self.place_of(name).unwrap_or_else(|| {
            let place = self.columns.len();
            self.order.iter_mut().filter(|it| it.0 == name).for_each(|it| it.1 = Some(place));
            self.columns.push(name.to_owned());
            self.counts.push(0);
            place
        })
    }

    pub fn columns(&self) -> &[String] {
        &self.columns
    }

    pub(super) fn place_of(&self, name: &str) -> Option<usize> {
        self.columns.iter().position(|known| known == name)
    }

    /// Where its records have a vector column, if they do.
    pub(super) fn source(&self, vectors: &VectorShape) -> Option<VectorPlace> {
        let VectorShape { dim, precision, .. } = *vectors;
        Some(VectorPlace { place: self.place_of(&vectors.name)?, dim: dim as usize, precision })
    }

    /// How many of its rows have a vector in this column.
    pub fn count(&self, vectors: &VectorShape) -> usize {
        self.place_of(&vectors.name).map_or(0, |place| self.counts[place])
    }

    /// Leaves some rows, in ascending order, out of those counts.
    pub(super) fn discount(&mut self, spots: &[SpoolRow]) -> Result<()> {
        let mut counts = self.counts.clone();
        for spots in spots.chunk_by(|a, b| a.run == b.run) {
            let loaded = self.load(spots.iter().copied())?;
            for &spot in spots {
                let values = counts.iter_mut().zip(loaded.get(spot).record.values());
                values.for_each(|(count, value)| *count -= usize::from(value.is_some()));
            }
        }
        self.counts = counts;
        Ok(())
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The bytes of its rows, ids included.
    pub fn bytes(&self) -> usize {
        let open = self.open();
        self.bytes + self.id_bytes + open.records.len() + open.ids.size()
    }

    /// Whether a segment of more rows would not be built within the budget.
    pub fn is_full(&self) -> bool {
        self.rows >= MAX_ROWS
            || self.rows * BOOKKEEPING + 2 * self.id_bytes + self.key_bytes
                >= self.budget.bookkeeping()
    }

    pub fn push(&mut self, row: Row<'_>) -> Result<()> {
        let step = self.budget.step();
        let run = self.runs.last_mut().expect("there is always an open run");
        run.rows.push(row);
        let values = self.counts.iter_mut().zip(row.record.values());
        values.for_each(|(count, value)| *count += usize::from(value.is_some()));
        for (_, place) in &self.order {
            self.key_bytes +=
                KEY_BOOKKEEPING + place.and_then(|at| row.record.get(at)).map_or(0, <[u8]>::len);
        }
        self.rows += 1;
        let (size, id_size) = (run.rows.records.len(), run.rows.ids.size());
        if size + id_size < step {
            return Ok(());
        }
        let mut next = Rows::new(run.rows.ids.kind());
        next.records.reserve_exact(size + size / run.rows.len());
        (self.bytes, self.id_bytes) = (self.bytes + size, self.id_bytes + id_size);
        if let reservation @ Some(_) = self.budget.reserve(size) {
            run.storage = Storage::Memory { _reservation: reservation };
        } else {
            if self.file.is_none() {
                self.file = Some(Mutex::new(tempfile::tempfile().map_err(no_room)?));
            }
            write_at(self.file.as_ref(), self.spilled, &run.rows)?;
            run.rows.records = Vec::new();
            run.storage = Storage::File { offset: self.spilled };
            self.spilled += size as u64;
        }
        self.runs.push(Run { rows: next, storage: Storage::Memory { _reservation: None } });
        Ok(())
    }

    pub(super) fn runs(&self) -> usize {
        self.runs.len()
    }

    pub(super) fn ids(&self, run: usize) -> &Ids {
        &self.runs[run].rows.ids
    }

    /// The bytes of one row's record.
    pub(super) fn size_of(&self, spot: SpoolRow) -> usize {
        let (rows, row) = (&self.runs[spot.run as usize].rows, spot.row as usize);
        rows.ends[row] - rows.start(row)
    }

    pub(super) fn is_spilled(&self, run: usize) -> bool {
        matches!(self.runs[run].storage, Storage::File { .. })
    }

    pub(super) fn whole_run(&self, run: usize) -> Result<Cow<'_, Rows>> {
        Ok(self.read(run, 0..self.runs[run].rows.len())?.0)
    }

    /// Reads some rows, with all that lie between them in their runs.
    pub(super) fn load(&self, spots: impl Iterator<Item = SpoolRow>) -> Result<Loaded<'_>> {
        let mut ranges: Vec<Option<Range<usize>>> = vec![None; self.runs.len()];
        for SpoolRow { run, row } in spots {
            let row = row as usize;
            let range = ranges[run as usize].get_or_insert(row..row);
            *range = range.start.min(row)..range.end.max(row + 1);
        }
        let read =
            |(run, range): (usize, Option<_>)| range.map(|range| self.read(run, range)).transpose();
        ranges.into_iter().enumerate().map(read).collect::<Result<_>>().map(Loaded)
    }

    /// One vector column of some rows, which are read one by one.
    pub(super) fn vectors(
        &self,
        source: VectorPlace,
        spots: impl Iterator<Item = SpoolRow>,
    ) -> Result<Vectors> {
        let mut vectors = Vectors::default();
        for (at, SpoolRow { run, row }) in (0..).zip(spots) {
            let (rows, skipped) = self.read(run as usize, row as usize..row as usize + 1)?;
            if let Some(bytes) = rows.get(row as usize - skipped).record.get(source.place) {
                vectors.rows.push(at);
                source.precision.decode(bytes, &mut vectors.elements);
            }
        }
        Ok(vectors)
    }

    /// The vectors at these ascending places among all that one column has.
    pub(super) fn nth_vectors(
        &self,
        source: VectorPlace,
        places: impl Iterator<Item = usize>,
    ) -> Result<Vec<f32>> {
        let (mut run, mut first) = (0, 0);
        if self.counts[source.place] == self.rows {
            let spot = |place: usize| {
                while place >= first + self.runs[run].rows.len() {
                    (first, run) = (first + self.runs[run].rows.len(), run + 1);
                }
                SpoolRow { run: run as u32, row: (place - first) as u32 }
            };
            return Ok(self.vectors(source, places.map(spot))?.elements);
        }
        let (mut places, mut seen, mut elements) = (places.peekable(), 0.., Vec::new());
        for run in 0..self.runs.len() {
            for bytes in self.whole_run(run)?.iter().filter_map(|row| row.record.get(source.place))
            {
                if seen.next().and_then(|place| places.next_if_eq(&place)).is_some() {
                    source.precision.decode(bytes, &mut elements);
                }
            }
        }
        Ok(elements)
    }

    /// Replaces a spilled run, whose rows are given, by some of them in another order.
    pub(super) fn rewrite(&mut self, run: usize, rows: &Rows, order: &[usize]) -> Result<()> {
        let Storage::File { offset } = self.runs[run].storage else {
            unreachable!("the run is spilled")
        };
        let mut sorted = Rows::new(rows.ids.kind());
        sorted.records.reserve_exact(rows.records.len());
        order.iter().for_each(|&row| sorted.push(rows.get(row)));
        write_at(self.file.as_ref(), offset, &sorted)?;
        self.runs[run].rows = Rows { records: Vec::new(), ..sorted };
        Ok(())
    }

    /// Rows that include this range of a run, and the place in the run of the first of them.
    fn read(&self, run: usize, range: Range<usize>) -> Result<(Cow<'_, Rows>, usize)> {
        let Run { rows, storage: Storage::File { offset } } = &self.runs[run] else {
            return Ok((Cow::Borrowed(&self.runs[run].rows), 0));
        };
        let start = rows.start(range.start);
        let mut read = Rows {
            ids: Ids::collect(rows.ids.kind(), range.clone().map(|row| rows.ids.get(row))),
            records: vec![0; rows.start(range.end) - start],
            ends: rows.ends[range.clone()].iter().map(|end| end - start).collect(),
        };
        let mut file = lock(self.file.as_ref().expect("a run was spilled"));
        (file.seek(SeekFrom::Start(offset + start as u64)))
            .and_then(|_| file.read_exact(&mut read.records))
            .map_err(no_room)?;
        Ok((Cow::Owned(read), range.start))
    }

    fn open(&self) -> &Rows {
        &self.runs[self.runs.len() - 1].rows
    }
}

fn write_at(file: Option<&Mutex<File>>, offset: u64, rows: &Rows) -> Result<()> {
    let mut file = lock(file.expect("a run is being spilled"));
    (file.seek(SeekFrom::Start(offset)))
        .and_then(|_| file.write_all(&rows.records))
        .map_err(no_room)
}

fn no_room(why: io::Error) -> Error {
    let folder = std::env::temp_dir();
    Error::new(
        ErrorKind::Unavailable,
        format!(
            "cannot keep rows in a temporary file in {}: {why}; set TMPDIR to a folder with room, or allow more memory",
            folder.display()
        ),
    )
}
