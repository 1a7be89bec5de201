//! Rewrites a run of segments as one, without the rows that are hidden.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use hashlake_base::Result;
use hashlake_protocol::segment::{Record, Row, SEQUENCE, TIME, Value};
use hashlake_protocol::track::{Entry, Index, Track, TrackChange};
use hashlake_protocol::{Ids, wire};
use roaring::RoaringBitmap;
use tracing::{Instrument, debug_span};

use crate::read::Reader;
use crate::store::WriteContext;
use crate::table::{BlockRef, ColumnKind, IdSet, LoadedRow, OpenTrack, RowRef, Table, waves};
use crate::write::{Built, IndexChoice, SegmentJob, Spool};
use crate::{Stage, Work};

/// Segments of up to this size in all are read in one round trip, each pack whole.
const RESIDENT_BYTES: u64 = 16 << 20;
const WAVES_AT_ONCE: usize = 3;

/// Live rows, and their large values in the order of rows and columns.
struct Wave {
    rows: Vec<LoadedRow>,
    large: Vec<Arc<Bytes>>,
    /// The size of their row groups.
    bytes: usize,
}

/// The change that replaces a run of a track's segments. Their rows keep the track's indexes if
/// those still suit them.
pub(crate) async fn merge(
    context: &WriteContext,
    track: &Track,
    run: Range<usize>,
) -> Result<TrackChange> {
    merge_as(context, track, run, IndexChoice::default()).await
}

/// As [`merge`], with a choice of indexes for the first new segment.
pub(super) async fn merge_as(
    context: &WriteContext,
    track: &Track,
    run: Range<usize>,
    choice: IndexChoice,
) -> Result<TrackChange> {
    let context = &context.uncached();
    let reader = &context.reader;
    let inputs = &track.segments[run.clone()];
    let span = (inputs[0].span.0, inputs[inputs.len() - 1].span.1);
    let open = OpenTrack::new(Arc::new(track.clone()))?;
    let is_small = inputs.iter().map(|it| it.bytes).sum::<u64>()
        <= RESIDENT_BYTES.min(4 * reader.budget().step() as u64);
    let table = match is_small && inputs.iter().all(|it| it.freed.is_empty()) {
        true => open.resident(reader, run.clone()).await?,
        false => open.table_of(reader, run.clone().collect(), None).await?,
    };
    let mut merger = Merger::new(context, track, span, track.indexes.clone(), choice);
    let row_groups = table.row_groups(reader, |_| true).await?;
    let spool = merger.copy(&table, &row_groups, None).await?;

    // Tombstones are dropped if the run starts at the oldest segment, since nothing is left for
    // them to hide.
    let mut tombstones = Ids::new(track.shape.ids);
    for segment in table.segments.iter().filter(|it| it.entry.tombstones > 0 && run.start > 0) {
        let ids = IdSet::of(reader, &segment.entry, &segment.bundle, &segment.root).await?;
        ids.iter()
            .filter(|(_, position)| position.is_none())
            .for_each(|(id, _)| tombstones.push(id));
    }
    merger.store(spool, tombstones).await?;
    Ok(TrackChange::Merge {
        epoch: track.epoch,
        span,
        indexes: merger.indexes,
        segments: merger.segments,
    })
}

/// The segments made so far. There are several only if one would not fit the memory budget.
pub(crate) struct Merger<'a> {
    context: &'a WriteContext,
    track: &'a Track,
    current: Vec<Index>,
    span: (u64, u64),
    choice: IndexChoice,
    pub indexes: Vec<Index>,
    pub segments: Vec<Entry>,
}

impl<'a> Merger<'a> {
    pub fn new(
        context: &'a WriteContext,
        track: &'a Track,
        span: (u64, u64),
        current: Vec<Index>,
        choice: IndexChoice,
    ) -> Self {
        Self { context, track, current, span, choice, indexes: Vec::new(), segments: Vec::new() }
    }

    /// Spools the live rows of some row groups, storing each spool that fills. Returns the last.
    /// `only` may narrow them to some positions of each segment.
    pub async fn copy(
        &mut self,
        table: &Arc<Table>,
        row_groups: &[BlockRef],
        only: Option<&[RoaringBitmap]>,
    ) -> Result<Spool> {
        let (reader, track) = (&self.context.reader, self.track);
        let has_any = |it: &BlockRef| {
            only.is_none_or(|only| only[it.segment].range_cardinality(it.row_group.positions()) > 0)
        };
        let row_groups: &Vec<_> = &row_groups.iter().copied().filter(has_any).collect();
        let unhidden = |it: &BlockRef| {
            let hidden =
                table.segments[it.segment].hidden.range_cardinality(it.row_group.positions());
            it.row_group.rows as usize - hidden as usize
        };
        let reads: Vec<_> = waves(row_groups, reader.budget().step())
            .map(|wave| read(table, reader, wave, only))
            .collect();
        let mut reads = stream::iter(reads).buffered(WAVES_AT_ONCE);
        let (mut done, total) = (0, row_groups.iter().map(unhidden).sum());
        let mut spool = self.spool();
        while let Some(wave) = reads.try_next().instrument(debug_span!("read_rows")).await? {
            if spool.is_full() {
                self.store(std::mem::replace(&mut spool, self.spool()), Ids::new(track.shape.ids))
                    .await?;
            }
            done += wave.rows.len();
            let (table, work) = (table.clone(), Work(wave.bytes));
            spool = reader.cpu().run(work, move || copy(&table, &wave, spool)).await?;
            if !work.is_light() {
                reader.resources().reporter.report(Stage::Merging, done, total);
            }
        }
        Ok(spool)
    }

    fn spool(&self) -> Spool {
        Spool::new(&self.track.shape, self.context.reader.budget())
    }

    pub async fn store(&mut self, spool: Spool, tombstones: Ids) -> Result<()> {
        if spool.rows() + tombstones.len() > 0 {
            let job = SegmentJob {
                shape: self.track.shape.clone(),
                spool,
                tombstones,
                current: self.current.clone(),
            };
            let Built { entry, indexes, .. } =
                job.run_as(self.choice.clone(), self.context).await?;
            if let Some(column) = self.choice.fresh.take() {
                self.current.retain(|it| it.column != column);
            }
            self.current.extend(indexes.iter().cloned());
            self.indexes.extend(indexes);
            // The copied rows were live as of the track's latest write, so the segment is resolved
            // up to there.
            self.segments.push(Entry { span: self.span, resolved: self.track.ordinal, ..entry });
        }
        Ok(())
    }
}

async fn read(
    table: &Table,
    reader: &Reader,
    row_groups: &[BlockRef],
    only: Option<&[RoaringBitmap]>,
) -> Result<Wave> {
    let mut rows = Vec::new();
    for group in table.open_blocks(reader, row_groups).await? {
        let is_wanted =
            |row: &RowRef| only.is_none_or(|only| only[group.segment].contains(row.position()));
        rows.extend(group.rows().filter(|row| is_wanted(row) && table.is_live(row)));
    }
    let rows = table.load(reader, rows).await?;
    let mut apart = Vec::new();
    for row in &rows {
        let bundle = &table.segment_of(&row.at).bundle;
        apart.extend(row.values().filter_map(|value| match value {
            Value::Large(extent) => Some((bundle, extent)),
            _ => None,
        }));
    }
    let bytes = row_groups.iter().map(|it| it.row_group.bytes as usize).sum();
    Ok(Wave { bytes, large: reader.load(&apart).await?, rows })
}

/// Copies rows into a spool, in its order of columns. Each row's time and sequence become explicit
/// values.
fn copy(table: &Table, wave: &Wave, mut spool: Spool) -> Result<Spool> {
    // The first vector comes first, so that finding it in a record takes no search.
    let is_stored =
        |(column, _): &(usize, _)| table.segments.iter().any(|it| it.vectors(*column).is_some());
    let vectors = table.columns.vectors.iter().enumerate().filter(is_stored);
    let vectors: Vec<_> =
        vectors.map(|(column, it)| (column, spool.column(&it.shape.name))).collect();
    let places: Vec<Vec<Option<usize>>> = (table.segments.iter())
        .map(|segment| segment.columns.names().map(|name| Some(spool.column(name?))).collect())
        .collect();
    let implied =
        [(spool.column(TIME), ColumnKind::Time), (spool.column(SEQUENCE), ColumnKind::Sequence)];
    let mut large = wave.large.iter();
    let (mut values, mut record) = (vec![None; spool.columns().len()], Vec::new());
    for row in &wave.rows {
        values.fill(None);
        let segment = table.segment_of(&row.at);
        for (from, (value, to)) in row.values().zip(&places[row.at.group.segment]).enumerate() {
            let value = match value {
                Value::Null => None,
                Value::Inline(bytes) => Some(bytes),
                Value::Large(_) => large.next().map(|bytes| &bytes[..]),
            };
            if let Some((to, value)) = to.zip(value) {
                values[to] = Some(segment.columns.value(from, value)?);
            }
        }
        for &(column, place) in &vectors {
            values[place] = table.vector_of(row, column).map(|vector| vector.bytes().into());
        }
        for (place, part) in implied {
            values[place] = values[place].take().or(segment.base_value(part).map(Cow::from));
        }
        record.clear();
        values.iter().for_each(|value| wire::put_frame(&mut record, value.as_deref()));
        spool.push(Row { id: table.id_of(&row.at), record: Record(&record) })?;
    }
    Ok(spool)
}
