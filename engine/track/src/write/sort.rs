//! Puts a spool's rows in the order in which a segment stores them: by the track's key, and then by
//! the cell of the first vector.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, StringArray, new_null_array};
use hashlake_base::Result;
use hashlake_columns::{Bounds, SortKeys, decode};
use hashlake_protocol::Ids;
use hashlake_protocol::segment::{Rows, TIME, VectorPlace};
use hashlake_protocol::spatial::SpatialIndex;
use hashlake_protocol::track::Shape;
use rayon::slice::ParallelSliceMut;

use super::Spool;
use super::spool::SpoolRow;
use crate::table::Columns;

/// The cell of a row that has no vector, which comes after all others.
pub(super) const NO_CELL: u64 = u64::MAX - 1;
/// Fewer rows are sorted on the calling thread.
const PARALLEL_ROWS: usize = 1 << 16;

/// The rows of a segment, in their order.
#[derive(Default)]
pub(super) struct Sorted {
    /// The cell of each, or 0 with no index, and its place in the spool.
    pub rows: Vec<(u64, SpoolRow)>,
    /// For each run of the spool. There are none if the track has no key.
    keys: Vec<Keys>,
    /// By column name, the bounds of the key's columns and of the time.
    pub bounds: BTreeMap<String, Bounds>,
}

/// The sort keys of a run's rows.
#[derive(Default)]
struct Keys {
    bytes: Vec<u8>,
    /// Where each row's key ends, and the length of its first column's part.
    ends: Vec<(usize, u32)>,
}

/// How to sort the rows of one track.
pub(super) struct Sorter<'a> {
    pub shape: &'a Shape,
    pub columns: &'a Columns,
    /// The first vector column and its index, if it has one.
    pub index: Option<(VectorPlace, &'a SpatialIndex)>,
}

impl Sorter<'_> {
    /// Sorts the rows that `keep` accepts, and tells `progress` how many it has seen. A spilled run
    /// is sorted where it lies, so that any range of the result is one read of each run.
    pub fn sort(
        &self,
        spool: &mut Spool,
        keep: impl Fn(SpoolRow) -> bool,
        progress: impl Fn(usize),
    ) -> Result<Sorted> {
        let mut sorted = Sorted { rows: Vec::with_capacity(spool.rows()), ..Sorted::default() };
        for run in 0..spool.runs() {
            let rows = spool.whole_run(run)?;
            let (cells, mut keys) =
                (self.cells(&rows), self.keys(spool, &rows, &mut sorted.bounds)?);
            let spot = |row: usize| SpoolRow { run: run as u32, row: row as u32 };
            let mut kept: Vec<usize> = (0..rows.len()).filter(|&row| keep(spot(row))).collect();
            if spool.is_spilled(run) {
                kept.sort_unstable_by_key(|&row| {
                    (keys.as_ref().map(|it| it.get(row)), cells[row], row)
                });
                let rows = rows.into_owned();
                spool.rewrite(run, &rows, &kept)?;
                keys = keys.map(|keys| keys.pick(&kept));
                sorted
                    .rows
                    .extend(kept.iter().enumerate().map(|(now, &row)| (cells[row], spot(now))));
            } else {
                sorted.rows.extend(kept.iter().map(|&row| (cells[row], spot(row))));
            }
            sorted.keys.extend(keys);
            progress(sorted.rows.len());
        }
        let mut rows = std::mem::take(&mut sorted.rows);
        let by_key = |a: &(u64, SpoolRow), b: &(u64, SpoolRow)| {
            (sorted.key(a.1), a).cmp(&(sorted.key(b.1), b))
        };
        match rows.len() {
            _ if sorted.keys.is_empty() => rows.sort_unstable(),
            ..PARALLEL_ROWS => rows.sort_unstable_by(by_key),
            _ => rows.par_sort_unstable_by(by_key),
        }
        Ok(Sorted { rows, ..sorted })
    }

    fn cells(&self, rows: &Rows) -> Vec<u64> {
        self.index
            .map_or_else(|| vec![0; rows.len()], |(source, index)| cells_of(rows, source, index))
    }

    /// The keys of a run's rows, if the track has a key. It adds them to the bounds.
    fn keys(
        &self,
        spool: &Spool,
        rows: &Rows,
        bounds: &mut BTreeMap<String, Bounds>,
    ) -> Result<Option<Keys>> {
        let order = self.shape.order();
        let mut names = order.clone();
        let times = [TIME].into_iter().chain(self.shape.time.as_deref());
        names.extend(times.filter(|name| !order.contains(name)));
        let mut arrays = Vec::new();
        for name in names {
            let array = self.column(spool, rows, name)?;
            // The commit has yet to add its base to automatic ids.
            if let Some(own) = Bounds::of(&array).filter(|_| name != self.shape.id) {
                let all = bounds.entry(name.to_owned()).or_default();
                *all = all.union(&own);
            }
            arrays.push(array);
        }
        let columns: Vec<_> =
            arrays[..order.len()].iter().map(|it| SortKeys::new(it, false)).collect();
        let Some((first, others)) = columns.split_first() else { return Ok(None) };
        let mut keys = Keys::default();
        for row in 0..rows.len() {
            let start = keys.bytes.len();
            first.append(row, &mut keys.bytes);
            let leading = (keys.bytes.len() - start) as u32;
            others.iter().for_each(|column| column.append(row, &mut keys.bytes));
            keys.ends.push((keys.bytes.len(), leading));
        }
        Ok(Some(keys))
    }

    /// One column of some rows. If they all lack it, it may be cut short, unless it is of the key.
    fn column(&self, spool: &Spool, rows: &Rows, name: &str) -> Result<ArrayRef> {
        if name == self.shape.id {
            return Ok(match &rows.ids {
                Ids::Integer(ids) => Arc::new(Int64Array::from(ids.clone())),
                ids => Arc::new(StringArray::from_iter_values(
                    ids.iter().map(|id| id.to_id().to_string()),
                )),
            });
        }
        let data_type = self
            .columns
            .describe(name)
            .map_or(&arrow_schema::DataType::Null, |it| it.1.data_type());
        let Some(place) = spool.place_of(name) else {
            let is_key = self.shape.order().contains(&name);
            return Ok(new_null_array(
                data_type,
                if is_key { rows.len() } else { rows.len().min(1) },
            ));
        };
        Ok(decode(data_type, &Vec::from_iter(rows.iter().map(|row| row.record.get(place))))?)
    }
}

/// The cell of each of some rows.
pub(super) fn cells_of(rows: &Rows, source: VectorPlace, index: &SpatialIndex) -> Vec<u64> {
    let (vectors, mut cells) = (source.gather(rows.iter()), vec![NO_CELL; rows.len()]);
    for (row, cell) in vectors.rows.iter().zip(index.keys(&vectors.elements)) {
        cells[*row as usize] = cell;
    }
    cells
}

impl Sorted {
    pub fn is_keyed(&self) -> bool {
        !self.keys.is_empty()
    }

    /// A row's sort key.
    pub fn key(&self, spot: SpoolRow) -> &[u8] {
        self.keys[spot.run as usize].get(spot.row as usize)
    }

    /// The part of that which the key's first column gives.
    pub fn leading_key(&self, spot: SpoolRow) -> &[u8] {
        &self.key(spot)[..self.keys[spot.run as usize].ends[spot.row as usize].1 as usize]
    }
}

impl Keys {
    fn get(&self, row: usize) -> &[u8] {
        &self.bytes[row.checked_sub(1).map_or(0, |before| self.ends[before].0)..self.ends[row].0]
    }

    fn pick(&self, rows: &[usize]) -> Self {
        let mut picked = Self::default();
        for &row in rows {
            picked.bytes.extend_from_slice(self.get(row));
            picked.ends.push((picked.bytes.len(), self.ends[row].1));
        }
        picked
    }
}
