//! The write buffer. It holds a segment's rows until that is built: in RAM while the budget allows,
//! then in a temporary file.
//!
//! Rows arrive in any order and leave in the order of their cells. They are kept in *runs*; each
//! spilled run is sorted by cell where it lies, so that any range of cells is one read of each.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::Mutex;

use hashlake_base::{Error, ErrorKind, Result, lock};
use hashlake_protocol::segment::{Row, Rows};
use hashlake_protocol::{IdKind, Ids};

use crate::Budget;
use crate::budget::Reservation;

/// The bytes that building a segment keeps in RAM for each row, beside two copies of its id.
const BOOKKEEPING: usize = 28;
const MAX_ROWS: usize = 1 << 30;

pub(crate) struct Spool {
    /// The names of the columns in its records.
    pub columns: Vec<String>,
    /// The last is the one being filled.
    runs: Vec<Run>,
    file: Option<Mutex<File>>,
    spilled: u64,
    rows: usize,
    bytes: usize,
    id_bytes: usize,
    budget: Budget,
}

/// Some rows. Once spilled, their vectors and records are in the file, and only the rest is here.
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

impl Spool {
    pub fn new(ids: IdKind, dim: usize, budget: &Budget) -> Self {
        Self {
            columns: Vec::new(),
            runs: vec![Run {
                rows: Rows::new(ids, dim),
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
        self.columns.iter().position(|known| known == name).unwrap_or_else(|| {
            self.columns.push(name.to_owned());
            self.columns.len() - 1
        })
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The bytes of its rows, ids included.
    pub fn bytes(&self) -> usize {
        let open = self.open();
        self.bytes + self.id_bytes + open.size() + open.ids.size()
    }

    /// Whether a segment of more rows would not be built within the budget.
    pub fn is_full(&self) -> bool {
        self.rows >= MAX_ROWS
            || self.rows * BOOKKEEPING + 2 * self.id_bytes >= self.budget.bookkeeping()
    }

    pub fn push(&mut self, row: Row<'_>) -> Result<()> {
        let step = self.budget.step();
        let run = self.runs.last_mut().expect("there is always an open run");
        run.rows.push(row);
        self.rows += 1;
        let (size, id_size) = (run.rows.size(), run.rows.ids.size());
        if size + id_size < step {
            return Ok(());
        }
        let mut next = Rows::new(run.rows.ids.kind(), run.rows.dim);
        next.vectors.reserve_exact(run.rows.vectors.len() + run.rows.dim);
        (self.bytes, self.id_bytes) = (self.bytes + size, self.id_bytes + id_size);
        if let reservation @ Some(_) = self.budget.reserve(size) {
            run.storage = Storage::Memory { _reservation: reservation };
        } else {
            if self.file.is_none() {
                self.file = Some(Mutex::new(tempfile::tempfile().map_err(no_room)?));
            }
            write_at(self.file.as_ref(), self.spilled, &run.rows)?;
            (run.rows.vectors, run.rows.records) = Default::default();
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

    /// The bytes of one row's vector and record.
    pub(super) fn size_of(&self, spot: SpoolRow) -> usize {
        let (rows, row) = (&self.runs[spot.run as usize].rows, spot.row as usize);
        rows.dim * 4 + rows.ends[row] - rows.start(row)
    }

    /// Rows that include this range of a run, and the place in the run of the first of them.
    pub(super) fn read(&self, run: usize, range: Range<usize>) -> Result<(Cow<'_, Rows>, usize)> {
        let Run { rows, storage: Storage::File { offset } } = &self.runs[run] else {
            return Ok((Cow::Borrowed(&self.runs[run].rows), 0));
        };
        let (start, vector_bytes) = (rows.start(range.start), rows.dim * 4);
        let mut read = Rows {
            dim: rows.dim,
            ids: Ids::collect(rows.ids.kind(), range.clone().map(|row| rows.ids.get(row))),
            vectors: vec![0.0; range.len() * rows.dim],
            records: vec![0; rows.start(range.end) - start],
            ends: rows.ends[range.clone()].iter().map(|end| end - start).collect(),
        };
        let mut file = lock(self.file.as_ref().expect("a run was spilled"));
        let mut read_at = |at: usize, into: &mut [u8]| {
            file.seek(SeekFrom::Start(offset + at as u64))
                .and_then(|_| file.read_exact(into))
                .map_err(no_room)
        };
        read_at(range.start * vector_bytes, bytemuck::cast_slice_mut(&mut read.vectors))?;
        read_at(rows.len() * vector_bytes + start, &mut read.records)?;
        Ok((Cow::Owned(read), range.start))
    }

    /// Assigns each row of a run to a cell, and returns the cell and position of those that `keep`
    /// accepts. A spilled run is sorted by cell, which changes its rows' positions.
    pub(super) fn place(
        &mut self,
        run: usize,
        cells_of: impl FnOnce(&[f32]) -> Vec<u64>,
        keep: impl Fn(SpoolRow) -> bool,
    ) -> Result<Vec<(u64, SpoolRow)>> {
        let (rows, _) = self.read(run, 0..self.runs[run].rows.len())?;
        let spot = |row: usize| SpoolRow { run: run as u32, row: row as u32 };
        let cells = cells_of(&rows.vectors).into_iter().enumerate();
        let mut placed: Vec<_> =
            cells.map(|(row, cell)| (cell, spot(row))).filter(|it| keep(it.1)).collect();
        if let Storage::File { offset } = self.runs[run].storage {
            placed.sort_unstable();
            let in_order = placed.iter().map(|(_, spot)| rows.get(spot.row as usize));
            let sorted = Rows::collect(rows.ids.kind(), rows.dim, in_order);
            write_at(self.file.as_ref(), offset, &sorted)?;
            self.runs[run].rows = Rows { vectors: Vec::new(), records: Vec::new(), ..sorted };
            placed.iter_mut().enumerate().for_each(|(row, placed)| placed.1 = spot(row));
        }
        Ok(placed)
    }

    /// The vectors of the rows at these ascending places, counted through all the runs.
    pub(super) fn vectors(&self, places: impl Iterator<Item = usize>) -> Result<Vec<f32>> {
        let (mut vectors, mut run, mut first) = (Vec::new(), 0, 0);
        for place in places {
            while place >= first + self.runs[run].rows.len() {
                (first, run) = (first + self.runs[run].rows.len(), run + 1);
            }
            let (rows, skipped) = self.read(run, place - first..place - first + 1)?;
            vectors.extend_from_slice(rows.get(place - first - skipped).vector);
        }
        Ok(vectors)
    }

    fn open(&self) -> &Rows {
        &self.runs[self.runs.len() - 1].rows
    }
}

fn write_at(file: Option<&Mutex<File>>, offset: u64, rows: &Rows) -> Result<()> {
    let mut file = lock(file.expect("a run is being spilled"));
    (file.seek(SeekFrom::Start(offset)))
        .and_then(|_| file.write_all(bytemuck::cast_slice(&rows.vectors)))
        .and_then(|()| file.write_all(&rows.records))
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
