//! Streams a track's rows, reading only the columns and stripes that are wanted.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use arrow_array::{BooleanArray, RecordBatch};
use arrow_schema::{Schema, SchemaRef};
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};
use hashlake_base::Result;
use hashlake_columns::{Filter, Param};
use hashlake_protocol::Cost;
use hashlake_protocol::segment::TIME;
use roaring::RoaringBitmap;

use crate::read::Reader;
use crate::table::{Projection, Slice, Table};

/// The rows whose filter columns are read together, so that their stripes share requests.
const GROUP_ROWS: usize = 1 << 17;
/// The groups, and the pieces of them, that are being read while one is consumed.
const READ_AHEAD: usize = 4;
/// About what is fetched for an isolated row: its page, and its share of a block.
const NEAR_BYTES: usize = 32 << 10;

/// Which rows and columns `Store::scan` reads. The default is all of them.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Scan {
    select: Option<Vec<String>>,
    filter: Option<(String, Vec<Param>)>,
    since: Option<Param>,
    until: Option<Param>,
}

impl Scan {
    /// Every row and column.
    pub fn new() -> Self {
        Self::default()
    }

    /// Only these columns, in this order. `_time`, `_sequence` and `_uri` can be named too.
    pub fn select(self, columns: impl IntoIterator<Item: Into<String>>) -> Self {
        Self { select: Some(columns.into_iter().map(Into::into).collect()), ..self }
    }

    /// Only the rows that pass a SQL condition, in which each `?` stands for the next parameter.
    pub fn filter(self, sql: impl Into<String>, params: impl IntoIterator<Item = Param>) -> Self {
        Self { filter: Some((sql.into(), params.into_iter().collect())), ..self }
    }

    /// Only the rows whose time is this or later: a `SystemTime`, or text such as `2026-03-01`.
    pub fn since(self, time: impl Into<Param>) -> Self {
        Self { since: Some(time.into()), ..self }
    }

    /// Only the rows whose time is before this.
    pub fn until(self, time: impl Into<Param>) -> Self {
        Self { until: Some(time.into()), ..self }
    }

    /// Runs it on some of a table's rows.
    pub(crate) fn of_slices(
        &self,
        table: Arc<Table>,
        slices: Vec<Slice>,
        reader: Reader,
    ) -> Result<Batches> {
        let projection = match &self.select {
            Some(names) => table.columns.select(names, false)?,
            None => table.columns.all.clone(),
        };
        let (schema, filter) = (projection.schema.clone(), self.condition(&table)?);
        Ok(Batches {
            schema,
            batches: stream_slices(table, slices, &reader, projection, filter),
            reader,
        })
    }

    fn condition(&self, table: &Table) -> Result<Option<Filter>> {
        let sql = self.filter.as_ref().map(|(sql, params)| table.columns.filter(sql, params));
        let times = (self.since.is_some() || self.until.is_some()).then(|| {
            Filter::time_range(TIME, self.since.clone(), self.until.clone(), table.columns.schema())
        });
        Ok([sql.transpose()?, times.transpose()?].into_iter().flatten().reduce(Filter::and))
    }
}

/// A stream of the rows of one commit, in no particular order. No batch is empty.
pub struct Batches {
    schema: SchemaRef,
    batches: BoxStream<'static, Result<RecordBatch>>,
    reader: Reader,
}

impl Batches {
    /// The schema of every batch.
    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    /// What the scan has asked of the store so far.
    pub fn cost(&self) -> Cost {
        self.reader.cost()
    }
}

impl Stream for Batches {
    type Item = Result<RecordBatch>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.batches.poll_next_unpin(context)
    }
}

impl std::fmt::Debug for Batches {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Batches").field("schema", &self.schema).finish_non_exhaustive()
    }
}

/// Starts a scan. With no table, it has no rows and no columns.
pub fn scan(table: Option<Arc<Table>>, reader: Reader, scan: &Scan) -> Result<Batches> {
    let Some(table) = table else {
        let (schema, batches) = (Arc::new(Schema::empty()), stream::empty().boxed());
        return Ok(Batches { schema, batches, reader });
    };
    let slices = table.slices();
    scan.of_slices(table, slices, reader)
}

/// The live rows of a table that pass a filter.
pub(crate) fn stream_rows(
    table: Arc<Table>,
    reader: &Reader,
    projection: Projection,
    filter: Option<Filter>,
) -> BoxStream<'static, Result<RecordBatch>> {
    let slices = table.slices();
    stream_slices(table, slices, reader, projection, filter)
}

/// The rows at these segments and positions, in the same order.
pub(crate) fn stream_places(
    table: Arc<Table>,
    reader: &Reader,
    projection: Projection,
    places: Vec<(usize, u32)>,
) -> BoxStream<'static, Result<RecordBatch>> {
    let scanner = Arc::new(Scanner { table, reader: reader.uncached(), projection, filter: None });
    let pieces = scanner.pages(places.into_iter(), NEAR_BYTES);
    scanner.read_all(stream::iter(pieces).map(Ok).boxed())
}

/// The same as [`stream_rows`] for some slices of a table.
pub(crate) fn stream_slices(
    table: Arc<Table>,
    slices: Vec<Slice>,
    reader: &Reader,
    projection: Projection,
    filter: Option<Filter>,
) -> BoxStream<'static, Result<RecordBatch>> {
    let mut groups: Vec<Vec<Slice>> = Vec::new();
    let mut rows = GROUP_ROWS;
    for slice in slices {
        if rows >= GROUP_ROWS {
            groups.push(Vec::new());
            rows = 0;
        }
        rows += slice.positions.len();
        groups.last_mut().expect("a group was begun").push(slice);
    }
    let scanner = Arc::new(Scanner { table, reader: reader.uncached(), projection, filter });
    let planner = scanner.clone();
    let plans = stream::iter(groups)
        .map(move |group| planner.reader.cpu().spawn(planner.clone().plan(group)));
    let pieces = plans.buffered(2).map_ok(|pieces| stream::iter(pieces).map(Ok)).try_flatten();
    scanner.read_all(pieces.boxed())
}

/// Its reads run in the background, whether or not the stream is polled. Left half done, they would
/// keep their places among the store's concurrent requests, and a caller that ran a query between
/// two batches could wait for them for ever.
struct Scanner {
    table: Arc<Table>,
    reader: Reader,
    projection: Projection,
    filter: Option<Filter>,
}

/// Matching rows that are read together.
enum Piece {
    Stripes(Vec<Slice>, Vec<RoaringBitmap>),
    Pages(Vec<(usize, u32)>),
}

impl Scanner {
    async fn plan(self: Arc<Self>, slices: Vec<Slice>) -> Result<Vec<Piece>> {
        let Self { table, reader, projection, filter } = &*self;
        let matches = table.matches(reader, &slices, filter.as_ref()).await?;
        let (mut paged, mut striped) = (Vec::new(), (Vec::new(), Vec::new()));
        for (slice, matches) in slices.into_iter().zip(matches).filter(|(_, it)| !it.is_empty()) {
            if table.is_striped(reader, &slice, projection).await? {
                striped.0.push(slice);
                striped.1.push(matches);
            } else {
                paged.push(matches.into_iter().map(move |position| (slice.segment, position)));
            }
        }
        let mut pieces = self.pages(paged.into_iter().flatten(), 0);
        pieces.extend((!striped.0.is_empty()).then_some(Piece::Stripes(striped.0, striped.1)));
        Ok(pieces)
    }

    /// Cuts rows into pieces of about [`Budget::step`](crate::Budget::step) bytes. A row's size
    /// includes up to `near` bytes of the gap before it, which is fetched along with it.
    fn pages(&self, places: impl Iterator<Item = (usize, u32)>, near: usize) -> Vec<Piece> {
        let (mut pieces, mut rows, mut bytes) = (Vec::new(), Vec::<(usize, u32)>::new(), 0);
        for (segment, position) in places {
            let entry = &self.table.segments[segment].entry;
            let row_bytes = entry.bytes.div_ceil(entry.rows.max(1).into()) as usize;
            let before = rows.last().filter(|last| last.0 == segment);
            let span = before.map_or(1, |last| last.1.abs_diff(position) as usize) * row_bytes;
            bytes += span.min(near).max(row_bytes);
            rows.push((segment, position));
            if bytes >= self.reader.budget().step() {
                pieces.push(Piece::Pages(std::mem::take(&mut rows)));
                bytes = 0;
            }
        }
        pieces.extend((!rows.is_empty()).then_some(Piece::Pages(rows)));
        pieces
    }

    fn read_all(
        self: Arc<Self>,
        pieces: BoxStream<'static, Result<Piece>>,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        (pieces
            .map_ok(move |piece| self.reader.cpu().spawn(self.clone().read(piece)))
            .try_buffered(READ_AHEAD))
        .map_ok(|batches| stream::iter(batches).map(Ok))
        .try_flatten()
        .boxed()
    }

    async fn read(self: Arc<Self>, piece: Piece) -> Result<Vec<RecordBatch>> {
        let Self { table, reader, projection, .. } = &*self;
        let (slices, matches) = match piece {
            Piece::Pages(rows) => {
                return Ok(vec![table.read_rows(reader, &rows, projection).await?]);
            }
            Piece::Stripes(slices, matches) => (slices, matches),
        };
        let batches = table.read_slices(reader, &slices, projection).await?;
        let keep = |((slice, matches), batch): ((Slice, RoaringBitmap), RecordBatch)| {
            if matches.len() == batch.num_rows() as u64 {
                return Ok(batch);
            }
            let mask: Vec<bool> =
                slice.positions.map(|position| matches.contains(position)).collect();
            Ok(arrow_select::filter::filter_record_batch(&batch, &BooleanArray::from(mask))?)
        };
        slices.into_iter().zip(matches).zip(batches).map(keep).collect()
    }
}
