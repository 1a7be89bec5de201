//! Reads rows in their stored order, from only the columns and stripes that are wanted.

use std::sync::Arc;

use arrow_array::{BooleanArray, RecordBatch};
use arrow_buffer::{BooleanBuffer, BooleanBufferBuilder};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use hashlake_base::Result;
use hashlake_columns::Filter;

use crate::read::Reader;
use crate::table::{Projection, RowAddress, Slice, Table};

/// The rows whose filter columns are read together, so that their stripes share requests.
const GROUP_ROWS: usize = 1 << 17;
/// The groups, and the pieces of them, that are being read while one is consumed.
const READ_AHEAD: usize = 4;
/// About what is fetched for an isolated row: its page, and its share of a block.
const NEAR_BYTES: usize = 32 << 10;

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
    places: Vec<RowAddress>,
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
    let groups = groups(slices);
    let scanner = Arc::new(Scanner { table, reader: reader.uncached(), projection, filter });
    let planner = scanner.clone();
    let plans = stream::iter(groups)
        .map(move |group| planner.reader.cpu().spawn(planner.clone().plan(group)));
    let pieces = plans.buffered(2).map_ok(|pieces| stream::iter(pieces).map(Ok)).try_flatten();
    scanner.read_all(pieces.boxed())
}

/// Cuts slices into runs whose filter columns are read together.
pub(super) fn groups(slices: Vec<Slice>) -> Vec<Vec<Slice>> {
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
    groups
}

/// The rows at these ascending addresses, in batches, each with the addresses of its rows.
pub(super) async fn read_selected(
    table: Arc<Table>,
    reader: &Reader,
    projection: Projection,
    mut rows: &[RowAddress],
) -> Result<Vec<(Vec<RowAddress>, RecordBatch)>> {
    let mut selected = Vec::new();
    for slice in table.slices() {
        let own = rows.partition_point(|&row| row < (slice.segment, slice.positions.end));
        let own = rows.split_off(..own).unwrap_or_default();
        if !own.is_empty() {
            let mut bits = BooleanBufferBuilder::new(slice.positions.len());
            bits.append_n(slice.positions.len(), false);
            own.iter().for_each(|row| bits.set_bit((row.1 - slice.positions.start) as usize, true));
            selected.push((slice, bits.finish()));
        }
    }
    let scanner = Arc::new(Scanner { table, reader: reader.clone(), projection, filter: None });
    let pieces = scanner.pieces(selected, NEAR_BYTES).await?;
    let addresses: Vec<_> = pieces.iter().flat_map(Piece::addresses).collect();
    let batches: Vec<_> =
        scanner.read_all(stream::iter(pieces).map(Ok).boxed()).try_collect().await?;
    Ok(addresses.into_iter().zip(batches).collect())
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
    Stripes(Vec<Slice>, Vec<BooleanBuffer>),
    Pages(Vec<RowAddress>),
}

impl Piece {
    /// Those of the rows of each batch that it gives.
    fn addresses(&self) -> Vec<Vec<RowAddress>> {
        match self {
            Self::Pages(rows) => vec![rows.clone()],
            Self::Stripes(slices, matches) => {
                slices.iter().zip(matches).map(|(it, rows)| addresses(it, rows).collect()).collect()
            }
        }
    }
}

fn addresses(slice: &Slice, rows: &BooleanBuffer) -> impl Iterator<Item = RowAddress> {
    rows.set_indices_u32().map(|row| (slice.segment, slice.positions.start + row))
}

impl Scanner {
    async fn plan(self: Arc<Self>, slices: Vec<Slice>) -> Result<Vec<Piece>> {
        let matches = self.table.matches(&self.reader, &slices, self.filter.as_ref()).await?;
        self.pieces(slices.into_iter().zip(matches).filter(|it| it.1.has_true()).collect(), 0).await
    }

    /// Decides how to read some rows of some slices. [`pages`](Self::pages) says what `near` is.
    async fn pieces(
        &self,
        selected: Vec<(Slice, BooleanBuffer)>,
        near: usize,
    ) -> Result<Vec<Piece>> {
        let (mut paged, mut striped) = (Vec::new(), Vec::new());
        for (slice, rows) in selected {
            match self.table.is_striped(&self.reader, &slice, &self.projection).await? {
                true => striped.push((slice, rows)),
                false => paged.push((slice, rows)),
            }
        }
        let mut pieces =
            self.pages(paged.iter().flat_map(|(slice, rows)| addresses(slice, rows)), near);
        let (slices, mut matches): (_, Vec<_>) = striped.into_iter().unzip();
        for slices in groups(slices) {
            let own = matches.drain(..slices.len()).collect();
            pieces.push(Piece::Stripes(slices, own));
        }
        Ok(pieces)
    }

    /// Cuts rows into pieces of about [`Budget::step`](crate::Budget::step) bytes. A row's size
    /// includes up to `near` bytes of the gap before it, which is fetched along with it.
    fn pages(&self, places: impl Iterator<Item = RowAddress>, near: usize) -> Vec<Piece> {
        let (mut pieces, mut rows, mut bytes) = (Vec::new(), Vec::<RowAddress>::new(), 0);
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
        let keep = |(matches, batch): (BooleanBuffer, RecordBatch)| {
            Ok(arrow_select::filter::filter_record_batch(
                &batch,
                &BooleanArray::new(matches, None),
            )?)
        };
        matches.into_iter().zip(batches).map(keep).collect()
    }
}
