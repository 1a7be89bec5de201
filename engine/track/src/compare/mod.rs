//! Compares a track as several commits have it, for diffs, merges and commits that lost a race.
//!
//! `ChangedIds` finds the ids whose rows may differ, from the segments that two commits do not
//! share. Only those rows are read, once each and in the order in which they are stored, and they
//! are compared by digest, so that memory does not grow with their size.

mod changed;
mod diff;
mod digest;

use std::sync::Arc;

use arrow_array::RecordBatch;
pub(crate) use changed::{ChangedIds, distinct};
pub use diff::{ChangeKind, RowDiff, diff};
pub(crate) use digest::{Digester, Value};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use hashlake_base::Result;
use hashlake_protocol::segment::TIME;
use hashlake_protocol::track::Track;
use hashlake_protocol::{Address, IdRef, Ids};

use crate::read::Reader;
use crate::scan::stream_places;
use crate::table::{Projection, RowAddress, Table};

/// How many ids are looked up at a time.
const LOOKUPS: usize = 1 << 16;
/// The pages of the id index stay in the cache if no more ids than this are looked up, as when
/// following small commits.
const CACHED_LOOKUPS: usize = 4096;

/// One side of a comparison: a track as of one commit, or its absence. Clones are cheap.
#[derive(Clone)]
pub(crate) struct Side {
    reader: Reader,
    table: Option<Arc<Table>>,
}

/// Where one side has its rows for a list of ids.
pub(crate) struct Rows {
    pub side: Side,
    places: Vec<Option<(u32, u32)>>,
}

impl Side {
    pub fn of(reader: &Reader, table: Option<Arc<Table>>) -> Self {
        Self { reader: reader.clone(), table }
    }

    pub async fn open(reader: &Reader, track: Option<&Track>) -> Result<Self> {
        let Some(track) = track else { return Ok(Self::of(reader, None)) };
        Ok(Self::of(reader, Some(Box::pin(Table::open(reader, track)).await?)))
    }

    pub fn table(&self) -> Option<&Arc<Table>> {
        self.table.as_ref()
    }

    pub fn track(&self) -> Option<&Track> {
        self.table.as_ref().map(|table| &*table.track)
    }

    /// Finds the live row with each of some ascending ids.
    pub async fn find(&self, ids: &Ids) -> Result<Rows> {
        let mut places = vec![None; ids.len()];
        if let Some(table) = &self.table {
            let reader = &if ids.len() > CACHED_LOOKUPS {
                self.reader.uncached()
            } else {
                self.reader.clone()
            };
            for start in (0..ids.len()).step_by(LOOKUPS) {
                let own =
                    |at: usize| Some((at, ids.get(at).to_id().coerce(table.track.shape.ids)?));
                let own: Vec<_> = (start..ids.len().min(start + LOOKUPS)).filter_map(own).collect();
                let wanted: Vec<_> = own.iter().map(|(_, id)| IdRef::from(id)).collect();
                for ((at, _), place) in own.iter().zip(Box::pin(table.find(reader, &wanted)).await?)
                {
                    places[*at] = place.map(|(segment, position)| (segment as u32, position));
                }
            }
        }
        Ok(Rows { side: self.clone(), places })
    }

    /// Some columns of the rows at these places, in the same order.
    pub fn stream(
        &self,
        places: Vec<RowAddress>,
        columns: Projection,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        match &self.table {
            Some(table) => stream_places(table.clone(), &self.reader, columns, places),
            None => stream::empty().boxed(),
        }
    }

    /// The same with the user's columns and the rows' times, to be written again elsewhere.
    pub fn stream_timed(
        &self,
        places: Vec<RowAddress>,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let Some(table) = &self.table else { return Ok(stream::empty().boxed()) };
        let names = table.track.shape.columns.iter().map(|column| column.name.as_str());
        let columns = table.columns.select(&Vec::from_iter(names.chain([TIME])), false)?;
        Ok(self.stream(places, columns))
    }
}

impl Rows {
    /// The place of the row with the id at `at` in the list.
    pub fn place(&self, at: usize) -> Option<RowAddress> {
        self.places[at].map(|(segment, position)| (segment as usize, position))
    }

    /// The row's segment address and position. They are equal on two sides only for the same stored
    /// row.
    pub fn identity(&self, at: usize) -> Option<(Address, u32)> {
        let (segment, position) = self.place(at)?;
        Some((self.side.table.as_ref()?.segments[segment].entry.stored.address, position))
    }

    /// The user's columns of the rows that `is_wanted` accepts, in the order in which they are
    /// stored. With each batch come the places of its ids in the list.
    pub fn read(
        &self,
        is_wanted: impl Fn(usize) -> bool,
    ) -> BoxStream<'static, Result<(Vec<usize>, RecordBatch)>> {
        let Some(table) = &self.side.table else { return stream::empty().boxed() };
        let mut order: Vec<usize> = (0..self.places.len())
            .filter(|&at| self.places[at].is_some() && is_wanted(at))
            .collect();
        order.sort_unstable_by_key(|&at| self.places[at]);
        let places = order.iter().filter_map(|&at| self.place(at)).collect();
        let (batches, mut order) =
            (self.side.stream(places, table.columns.all.clone()), order.into_iter());
        batches
            .map_ok(move |batch| (order.by_ref().take(batch.num_rows()).collect(), batch))
            .boxed()
    }
}

/// For each side, the value of its row for each of some ascending ids.
pub(crate) async fn values(sides: &[&Side], ids: &Ids) -> Result<(Vec<Rows>, Vec<Vec<Value>>)> {
    let mut found = Vec::new();
    for side in sides {
        found.push(side.find(ids).await?);
    }
    let values = values_of(&found).await?;
    Ok((found, values))
}

/// A row is read only if it has to be compared with another, and then only on the first side that
/// has it.
async fn values_of(sides: &[Rows]) -> Result<Vec<Vec<Value>>> {
    let digester = Digester::new(sides.iter().map(|rows| &rows.side));
    let mut values: Vec<Vec<Value>> = Vec::new();
    for rows in sides {
        let earlier = |at| {
            let same = |other: &Rows| other.identity(at) == rows.identity(at);
            sides[..values.len()].iter().position(same)
        };
        let has_rival = |at| {
            sides.iter().any(|it| it.identity(at).is_some_and(|id| Some(id) != rows.identity(at)))
        };
        let known = |at| match earlier(at) {
            Some(side) => values[side][at],
            None => rows.place(at).map_or(Value::Absent, |_| Value::Sole),
        };
        let mut own: Vec<Value> = (0..rows.places.len()).map(known).collect();
        let mut batches = rows.read(|at| earlier(at).is_none() && has_rival(at));
        while let Some((places, batch)) = batches.try_next().await? {
            let digests = digester.digests(&rows.side, batch).await?;
            places.into_iter().zip(digests).for_each(|(at, digest)| own[at] = digest);
        }
        values.push(own);
    }
    Ok(values)
}
