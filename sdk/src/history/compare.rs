//! Compares a track as two commits have it.
//!
//! Segments that both share are never read. The ids and sequences of the others say which rows may
//! differ, and only those rows are read and compared by value.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::UInt64Type;
use arrow_array::{Array, ArrayRef, RecordBatch, UInt32Array};
use arrow_schema::Schema;
use futures::TryStreamExt;
use hashlake_protocol::segment::{SEQUENCE, TIME};
use hashlake_protocol::track::{Entry, Track};
use hashlake_protocol::{Id, IdRef};
use hashlake_timeline::View;

use crate::read::Reader;
use crate::scan::stream_rows;
use crate::table::{IdColumn, IdSet, Table};
use crate::{Result, Store};

/// The most rows that are compared at a time.
const MAX_STEP: usize = 8192;

/// A track as of one commit, which may not have it.
pub(super) struct Side {
    reader: Reader,
    table: Option<Table>,
}

/// The rows that one side has for some ids.
pub(super) struct Rows {
    pub batch: RecordBatch,
    /// For each id, its place in the batch.
    places: Vec<Option<usize>>,
    id_column: String,
}

impl Side {
    pub async fn open(store: &Store, view: &View, track: &str) -> Result<Self> {
        let reader = Reader::new(&store.shared, &view.snapshot);
        let table = match view.registry.tracks.get(track) {
            Some(track) => Some(Box::pin(Table::open(&reader, track, false)).await?),
            None => None,
        };
        Ok(Self { reader, table })
    }

    pub fn track(&self) -> Option<&Track> {
        self.table.as_ref().map(|table| &table.track)
    }

    /// How many rows to read at a time, to keep within the memory budget.
    pub fn step(&self) -> usize {
        let segments = self.track().into_iter().flat_map(|track| &track.segments);
        let widest = segments.map(|it| it.bytes / u64::from(it.rows.max(1))).max().unwrap_or(0);
        (self.reader.shared.budget.step() / (widest as usize).max(1)).clamp(1, MAX_STEP)
    }

    /// In order, every id whose row may differ from the other side's.
    pub async fn suspects(&self, other: &Self) -> Result<Vec<Id>> {
        let (ours, theirs) = futures::try_join!(self.unshared(other), other.unshared(self))?;
        let differs = |(id, sequence): &(&Id, &Option<u64>), other: &BTreeMap<Id, Option<u64>>| {
            sequence.is_none() || other.get(id) != Some(sequence)
        };
        let mut ids: Vec<Id> = (ours.iter().filter(|it| differs(it, &theirs)))
            .chain(theirs.iter().filter(|it| differs(it, &ours)))
            .filter_map(|(id, _)| self.spelling(other, id.clone()))
            .collect();
        ids.sort_unstable();
        ids.dedup();
        Ok(ids)
    }

    /// One spelling for each id, should a track have been made again with another kind of id.
    fn spelling(&self, other: &Self, id: Id) -> Option<Id> {
        match self.track().zip(other.track()) {
            Some((ours, theirs)) if ours.shape.ids != theirs.shape.ids => {
                id.coerce(hashlake_protocol::IdKind::Text)
            }
            _ => Some(id),
        }
    }

    /// The ids in the segments that the other side lacks: each live row's with its sequence, and
    /// each tombstone's with none.
    async fn unshared(&self, other: &Self) -> Result<BTreeMap<Id, Option<u64>>> {
        let mut ids = BTreeMap::new();
        let Some(track) = self.track() else { return Ok(ids) };
        let identity = |it: &Entry| (it.stored.address, it.span, it.base.sequence, it.base.id);
        let shared: HashSet<_> =
            other.track().iter().flat_map(|it| &it.segments).map(identity).collect();
        for (place, entry) in track.segments.iter().enumerate() {
            if shared.contains(&identity(entry)) {
                continue;
            }
            if entry.tombstones > 0 {
                let set = IdSet::read(&self.reader, entry).await?;
                let deleted = set.iter().filter(|(_, position)| position.is_none());
                ids.extend(deleted.map(|(id, _)| (id.to_id(), None)));
            }
            let table =
                Box::pin(Table::open_some(&self.reader, track, place..place + 1, false)).await?;
            let projection = table.columns.select(&[SEQUENCE], true)?;
            let mut batches = stream_rows(Arc::new(table), &self.reader, projection, None);
            while let Some(batch) = batches.try_next().await? {
                let sequences = batch.column(1).as_primitive::<UInt64Type>();
                ids.extend(IdColumn::new(batch.column(0))?.iter().map(IdRef::to_id).zip(sequences));
            }
        }
        Ok(ids)
    }

    /// The user's columns of the rows with these ids.
    pub async fn rows(&self, ids: &[Id]) -> Result<Rows> {
        self.read(ids, false).await
    }

    /// The same with their times, to be written again elsewhere.
    pub async fn timed_rows(&self, ids: &[Id]) -> Result<RecordBatch> {
        Ok(self.read(ids, true).await?.batch)
    }

    async fn read(&self, ids: &[Id], with_time: bool) -> Result<Rows> {
        let Some(table) = &self.table else {
            let batch = RecordBatch::new_empty(Arc::new(Schema::empty()));
            return Ok(Rows { batch, places: vec![None; ids.len()], id_column: String::new() });
        };
        let shape = &table.track.shape;
        let names = shape.columns.iter().map(|column| column.name.as_str());
        let names: Vec<_> = names.chain(with_time.then_some(TIME)).collect();
        let projection = table.columns.select(&names, false)?;
        let rows = Box::pin(table.get(&self.reader, ids)).await?;
        let columns = Box::pin(table.project(&self.reader, &rows, &projection)).await?;

        // The rows come in the order of their ids, without those that are absent.
        let mut found = rows.iter().map(|row| table.id_of(&row.at)).enumerate().peekable();
        let place = |id: &Id| {
            let id = id.clone().coerce(shape.ids)?;
            found.next_if(|(_, next)| *next == IdRef::from(&id)).map(|(place, _)| place)
        };
        let places = ids.iter().map(place).collect();
        Ok(Rows {
            batch: projection.batch(columns, rows.len())?,
            places,
            id_column: shape.id.clone(),
        })
    }
}

impl Rows {
    pub fn has(&self, id: usize) -> bool {
        self.places[id].is_some()
    }

    /// The rows of the ids at these places.
    pub fn pick(&self, ids: &[usize]) -> Result<RecordBatch> {
        let places = ids.iter().filter_map(|&id| self.places[id]).map(|place| place as u32);
        Ok(arrow_select::take::take_record_batch(
            &self.batch,
            &UInt32Array::from_iter_values(places),
        )?)
    }

    /// For each id, whether both sides have equal rows, or neither has one. A column that a side
    /// lacks counts as null, and one whose type has been widened is compared in the wider type.
    pub fn equals(&self, other: &Self) -> Vec<bool> {
        let fields =
            self.batch.schema_ref().fields().iter().chain(other.batch.schema_ref().fields());
        let names: std::collections::BTreeSet<_> = fields.map(|field| field.name()).collect();
        let columns: Vec<_> = (names.into_iter().filter(|name| **name != self.id_column))
            .map(|name| alike(self.batch.column_by_name(name), other.batch.column_by_name(name)))
            .collect();
        let equal = |(ours, theirs): (&Option<usize>, &Option<usize>)| match (*ours, *theirs) {
            (Some(ours), Some(theirs)) => {
                columns.iter().all(|(a, b)| value(a, ours) == value(b, theirs))
            }
            (ours, theirs) => ours == theirs,
        };
        self.places.iter().zip(&other.places).map(equal).collect()
    }
}

/// Two columns in one type, if either converts to the other's with no loss.
fn alike(a: Option<&ArrayRef>, b: Option<&ArrayRef>) -> (Option<ArrayRef>, Option<ArrayRef>) {
    let lossless = |from: &ArrayRef, to: &ArrayRef| {
        let there = arrow_cast::cast(from, to.data_type()).ok()?;
        (arrow_cast::cast(&there, from.data_type()).ok()? == from.clone()).then_some(there)
    };
    if let Some((a, b)) = a.zip(b).filter(|(a, b)| a.data_type() != b.data_type()) {
        if let Some(a) = lossless(a, b) {
            return (Some(a), Some(b.clone()));
        }
        if let Some(b) = lossless(b, a) {
            return (Some(a.clone()), Some(b));
        }
    }
    (a.cloned(), b.cloned())
}

fn value(column: &Option<ArrayRef>, row: usize) -> Option<ArrayRef> {
    column
        .as_ref()
        .map(|column| column.slice(row, 1))
        .filter(|value| value.logical_null_count() == 0)
}
