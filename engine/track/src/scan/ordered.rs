//! Scans with an order, a limit or a sample.
//!
//! A *pass* finds the next rows in the order, as many as the memory budget holds, and then reads
//! them. In the track's own order, a pass reads little but its rows. In any other, each pass reads
//! the order's columns again.

use arrow_array::RecordBatch;
use arrow_select::interleave::interleave_record_batch;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use hashlake_base::{Error, Result};
use hashlake_columns::Filter;
use roaring::RoaringBitmap;

use super::Order;
use super::select::{Keyed, Selection, end_key};
use super::stream::read_selected;
use crate::Work;
use crate::read::Reader;
use crate::table::{ColumnKind, OpenTrack, Projection, RowAddress};

/// The most bytes of rows in one pass.
const MAX_PASS_BYTES: usize = 256 << 20;
/// What a pass holds for each row beside its columns: its key and its address, twice over.
const KEY_BYTES: usize = 128;
/// Up to this many rows are read through the cache, since such a scan is often repeated.
const CACHED_ROWS: u64 = 4096;
const BATCH_ROWS: usize = 8192;

/// Which rows a scan wants, and in what order.
pub(super) struct Ordered {
    pub filter: Option<Filter>,
    /// The rows and the seed.
    pub sample: Option<(u64, u64)>,
    pub order: Order,
    pub limit: u64,
}

/// What is left of a scan.
struct Passes {
    selection: Selection,
    reader: Reader,
    pass_rows: usize,
    /// The most rows still to find.
    left: u64,
    after: Option<Box<[u8]>>,
}

impl Ordered {
    /// Finds the rows of the first pass, and returns the stream of all.
    pub async fn start(
        self,
        track: &OpenTrack,
        reader: &Reader,
        projection: Projection,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let limit = self.sample.map_or(self.limit, |(rows, _)| rows.min(self.limit));
        let reader = if limit <= CACHED_ROWS { reader.clone() } else { reader.uncached() };
        let pass_rows = rows_a_pass(&reader, row_bytes(track, &projection));
        let possible = track.not_ruled_out(self.filter.as_ref());
        let mut firsts: Vec<_> =
            possible.iter().map(|&place| (self.first_key(track, place), place)).collect();
        firsts.sort_unstable();

        // A short scan opens only the segments whose bounds come first, unless those prove too few.
        let is_short = self.sample.is_none() && limit <= pass_rows as u64;
        let mut rows = 0;
        let is_needed = |(_, place): &&(Vec<u8>, usize)| {
            let before = rows;
            rows += u64::from(track.track.segments[*place].unhidden_rows());
            !is_short || self.filter.is_some() || before < limit
        };
        let mut opened = firsts.iter().take_while(is_needed).count();
        let (passes, first) = loop {
            let mut places: Vec<_> = firsts[..opened].iter().map(|it| it.1).collect();
            places.sort_unstable();
            let (table, filter) =
                (track.table_of(&reader, places, None).await?, self.filter.clone());
            let mut selection =
                Selection { table, filter, order: self.order.clone(), within: None };
            if let Some(sample) = self.sample {
                selection = sampled(selection, &reader, sample).await?;
            }
            let mut passes =
                Passes { selection, reader: reader.clone(), pass_rows, left: limit, after: None };
            let first = passes.next().await?;
            let last = passes.after.as_deref().filter(|_| first.len() as u64 == limit);
            match firsts
                .partition_point(|(key, _)| limit > 0 && last.is_none_or(|last| &key[..] < last))
            {
                needed if needed > opened => opened = needed,
                _ => break (passes, first),
            }
        };

        let read = move |(mut passes, found): (Passes, Option<Vec<RowAddress>>)| {
            let projection = projection.clone();
            // In the background, as the reads of a plain scan are.
            passes.reader.cpu().clone().spawn(async move {
                let rows = match found {
                    Some(rows) => rows,
                    None => passes.next().await?,
                };
                if rows.is_empty() {
                    return Ok(None);
                }
                let batches = passes.read(rows, projection).await?;
                Ok::<_, Error>(Some((stream::iter(batches).map(Ok), (passes, None))))
            })
        };
        Ok(stream::try_unfold((passes, Some(first)), read).try_flatten().boxed())
    }

    /// A sort key that no row of a segment comes before, by the manifest.
    fn first_key(&self, track: &OpenTrack, place: usize) -> Vec<u8> {
        let bounds = |name: &String| track.columns.bounds(&track.track.segments[place], name);
        let bounds: Vec<_> = self.order.bounded_by().iter().map(bounds).collect();
        let [mut first, _] = self.order.span(bounds.iter().map(Option::as_ref));
        end_key(&mut first, place, 0);
        first
    }
}

/// Narrows a selection to the rows whose ids have the least hashes.
async fn sampled(
    selection: Selection,
    reader: &Reader,
    (rows, seed): (u64, u64),
) -> Result<Selection> {
    let Selection { table, filter, order, .. } = selection;
    let mut within = vec![RoaringBitmap::new(); table.segments.len()];
    let selection =
        Selection { table: table.clone(), filter, order: Order::Random(seed), within: None };
    let mut passes = Passes {
        selection,
        reader: reader.uncached(),
        pass_rows: rows_a_pass(reader, 0),
        left: rows,
        after: None,
    };
    while passes.left > 0 {
        passes.next().await?.into_iter().for_each(|(at, position)| _ = within[at].insert(position));
    }
    Ok(Selection { table, filter: None, order, within: Some(within.into()) })
}

impl Passes {
    /// The rows of the next pass, in order.
    async fn next(&mut self) -> Result<Vec<RowAddress>> {
        let count @ 1.. = self.left.min(self.pass_rows as u64) as usize else {
            return Ok(Vec::new());
        };
        let found: Vec<Keyed> = self.selection.next(&self.reader, self.after.take(), count).await?;
        self.left = if found.len() < count { 0 } else { self.left - count as u64 };
        self.after = found.last().map(|(key, _)| key.clone());
        Ok(found.into_iter().map(|(_, row)| row).collect())
    }

    /// Reads some rows in their stored order, and returns them in the order given.
    async fn read(
        &self,
        rows: Vec<RowAddress>,
        projection: Projection,
    ) -> Result<Vec<RecordBatch>> {
        if projection.kinds.is_empty() {
            return Ok(vec![projection.batch(Vec::new(), rows.len())?]);
        }
        let mut stored = rows.clone();
        stored.sort_unstable();
        let read =
            read_selected(self.selection.table.clone(), &self.reader, projection, &stored).await?;
        let work = Work(read.iter().map(|(_, batch)| batch.get_array_memory_size()).sum());
        let arrange = move || {
            let mut places = Vec::with_capacity(rows.len());
            for (batch, (addresses, _)) in read.iter().enumerate() {
                places.extend(
                    addresses.iter().enumerate().map(|(row, address)| (*address, (batch, row))),
                );
            }
            places.sort_unstable();
            let batches: Vec<_> = read.iter().map(|(_, batch)| batch).collect();
            let place = |row: &RowAddress| places[places.partition_point(|it| it.0 < *row)].1;
            let batch = |rows: &[RowAddress]| {
                Ok(interleave_record_batch(&batches, &Vec::from_iter(rows.iter().map(place)))?)
            };
            rows.chunks(BATCH_ROWS).map(batch).collect()
        };
        self.reader.cpu().run(work, arrange).await
    }
}

/// An upper bound on the mean size of some columns of a row.
fn row_bytes(track: &OpenTrack, projection: &Projection) -> usize {
    let segments = track.track.segments.iter().filter(|it| it.rows > 0);
    let stored = segments.map(|it| (it.bytes / u64::from(it.rows)) as usize).max().unwrap_or(0);
    let column = |(field, kind): (&arrow_schema::Field, ColumnKind)| match kind {
        ColumnKind::Vector(column) => Some(4 * track.columns.vectors[column].dim()),
        _ => field.data_type().primitive_width(),
    };
    let known: usize = projection.iter().filter_map(column).sum();
    known + if projection.iter().all(|it| column(it).is_some()) { 0 } else { stored }
}

fn rows_a_pass(reader: &Reader, row_bytes: usize) -> usize {
    ((reader.budget().bytes() / 4).min(MAX_PASS_BYTES) / (row_bytes + KEY_BYTES)).max(1)
}
