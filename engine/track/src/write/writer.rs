//! One track's part of a transaction: its writes in order, as segments.

use std::sync::Arc;

use arrow_array::RecordBatch;
use futures::TryStreamExt;
use hashlake_base::{Error, ErrorKind, Result};
use hashlake_columns::Param;
use hashlake_protocol::track::{Entry, Index, Shape, Track, Write};
use hashlake_protocol::{Id, IdRef, Ids};

use super::conditional::ConditionalDelete;
use super::intake::Intake;
use super::roles::Roles;
use super::{Built, IndexChoice, Intent, SegmentJob, Spool, WriteOptions};
use crate::Work;
use crate::read::Reader;
use crate::scan::stream_rows;
use crate::store::{WriteContext, off_thread};
use crate::table::Table;

/// The most skipped rows whose reasons are kept.
const MAX_REASONS: usize = 20;

/// The writes of one transaction to one track.
pub struct TrackWriter {
    name: Arc<str>,
    pub(crate) intent: Intent,
    pub(crate) current: Vec<Index>,
    pub(crate) choice: IndexChoice,
    /// What is to become the next segment.
    open: Option<Open>,
    segments: Vec<Entry>,
    indexes: Vec<Index>,
    /// Rows that have been numbered, in the segments so far.
    numbered: i64,
    conditional: ConditionalDelete,
    /// Ids to delete from a track that does not exist yet. They wait until its type of id is known.
    early_deletes: Vec<Id>,
    /// What it has written so far.
    pub tally: Tally,
}

enum Open {
    Rows { spool: Spool, automatic: bool },
    Deletes(Ids),
}

/// The counts that a commit reports for one track.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Tally {
    /// The rows offered so far, by which errors number a row.
    pub offered: u64,
    /// The rows stored.
    pub rows: u64,
    /// The rows left out because a later one had the same id.
    pub duplicates: u64,
    /// The ids deleted.
    pub deleted: u64,
    /// The bad rows skipped.
    pub skipped: u64,
    /// Why, for the first few of them.
    pub reasons: Vec<String>,
}

/// A batch whose rows have been checked.
pub struct Checked {
    intake: Arc<Intake>,
    /// Its bad rows, ascending.
    faults: Vec<(usize, String)>,
    work: Work,
}

impl TrackWriter {
    /// A writer for the track `name`, which is `track` in the commit that the write starts from.
    pub fn new(name: Arc<str>, track: Option<&Track>) -> Self {
        Self {
            name,
            intent: Intent::new(track),
            current: track.map(|track| track.indexes.clone()).unwrap_or_default(),
            choice: IndexChoice::default(),
            open: None,
            segments: Vec::new(),
            indexes: Vec::new(),
            numbered: 0,
            conditional: ConditionalDelete::default(),
            early_deletes: Vec::new(),
            tally: Tally::default(),
        }
    }

    /// The track's shape with the writes so far in it. A new track has none until its first rows.
    pub fn shape(&self) -> Option<&Shape> {
        self.intent.shape()
    }

    /// Whether nothing has been written yet.
    pub fn is_empty(&self) -> bool {
        self.intent.is_empty()
    }

    /// Rebases the writes so far on the track as it is now.
    pub fn rebase(&mut self, track: Option<&Track>) -> Result<()> {
        if self.intent.is_empty() {
            self.current = track.map(|track| track.indexes.clone()).unwrap_or_default();
        }
        self.intent.rebase(track).map_err(|why| why.context(format_args!("track {:?}", self.name)))
    }

    /// Fits a batch to the track and checks its rows. It changes nothing.
    pub async fn check(
        &self,
        reader: &Reader,
        batch: RecordBatch,
        options: &WriteOptions,
    ) -> Result<Option<Checked>> {
        let (models, shape, options) =
            (reader.resources().models.clone(), self.intent.shape().cloned(), options.clone());
        let (embeds, offered) = (
            Roles::find(&batch.schema(), &options, shape.as_ref()).is_ok_and(|it| it.embeds()),
            self.tally.offered,
        );
        let work = Work(batch.get_array_memory_size().min(batch.num_rows() << 20));
        let check = move || {
            let Some(intake) = Intake::new(&models, &batch, &options, shape.as_ref())? else {
                return Ok(None);
            };
            let mut faults = (0..intake.rows).filter_map(|row| {
                Some((row, format!("row {}, {}", offered + row as u64 + 1, intake.fault(row)?)))
            });
            if let Some((row, why)) = (!options.skip_bad_rows).then(|| faults.next()).flatten() {
                return Err(Error::invalid(why).at_row(row));
            }
            let faults = faults.collect();
            Ok(Some(Checked { faults, intake: Arc::new(intake), work }))
        };
        if embeds || !work.is_light() { off_thread(check).await } else { check() }
    }

    /// Spools a batch's good rows, storing a segment whenever the spool fills.
    pub async fn upsert(&mut self, context: &WriteContext, checked: Checked) -> Result<()> {
        let Checked { intake, faults, work } = checked;
        let (shape, automatic) = (intake.shape.clone(), intake.is_automatic());
        if !matches!(self.open, Some(Open::Rows { automatic: same, .. }) if same == automatic) {
            self.flush(context).await?;
        }
        let offered = self.tally.offered;
        self.intent.ask(&intake.given, shape);
        self.store_early_deletes(context).await?;
        let bad: Arc<[usize]> = faults.iter().map(|(row, _)| *row).collect();
        let mut next = 0;
        while next < intake.rows {
            let mut spool = match self.open.take() {
                Some(Open::Rows { spool, .. }) => spool,
                _ => Spool::new(&intake.shape, context.reader.budget()),
            };
            let (intake, bad) = (intake.clone(), bad.clone());
            let fill = move || {
                let (values, mut scratch) = (intake.values(&mut spool), Default::default());
                while next < intake.rows && !spool.is_full() {
                    if bad.binary_search(&next).is_err() {
                        let name_row = |error: Error| match error.row() {
                            Some(row) => {
                                error.context(format_args!("row {}", offered + row as u64 + 1))
                            }
                            None => error,
                        };
                        intake.push(next, &values, &mut spool, &mut scratch).map_err(name_row)?;
                    }
                    next += 1;
                }
                Ok((spool, next))
            };
            (spool, next) = if work.is_light() { fill()? } else { off_thread(fill).await? };
            let is_full = spool.is_full();
            self.open = Some(Open::Rows { spool, automatic });
            if is_full {
                self.flush(context).await?;
            }
        }
        self.tally.offered += intake.rows as u64;
        self.tally.skipped += faults.len() as u64;
        let room = MAX_REASONS - self.tally.reasons.len();
        self.tally.reasons.extend(faults.into_iter().take(room).map(|(_, why)| why));
        Ok(())
    }

    /// Deletes rows by id, after the writes so far.
    pub async fn delete(
        &mut self,
        context: &WriteContext,
        ids: impl IntoIterator<Item = Id>,
    ) -> Result<()> {
        let Some(kind) = self.intent.shape().map(|shape| shape.ids) else {
            self.early_deletes.extend(ids);
            return Ok(());
        };
        self.intent.rely();
        if !matches!(self.open, Some(Open::Deletes(_))) {
            self.flush(context).await?;
        }
        if let Open::Deletes(tombstones) = self.open.get_or_insert(Open::Deletes(Ids::new(kind))) {
            let storable = |id: &Id| !matches!(id, Id::Text(text) if text.len() > hashlake_protocol::segment::MAX_ID_BYTES);
            let ids = ids.into_iter().filter_map(|id| id.coerce(kind)).filter(storable);
            ids.for_each(|id| tombstones.push(IdRef::from(&id)));
        }
        Ok(())
    }

    /// Deletes the rows that match when the [change](Self::change) is worked out.
    pub fn delete_where(&mut self, sql: String, params: Vec<Param>) {
        self.conditional.add(sql, params);
    }

    /// Whether it deletes by condition.
    pub fn has_conditions(&self) -> bool {
        self.conditional.has_conditions()
    }

    /// Stores what is open as a segment.
    pub async fn flush(&mut self, context: &WriteContext) -> Result<()> {
        let (Some(open), Some(shape)) = (self.open.take(), self.intent.shape()) else {
            return Ok(());
        };
        let (job, automatic) = match open {
            Open::Rows { spool, automatic } => {
                let (shape, current) = (shape.clone(), self.current.clone());
                (SegmentJob { tombstones: Ids::new(shape.ids), shape, spool, current }, automatic)
            }
            Open::Deletes(ids) => (SegmentJob::deleting(&context.reader, shape, ids), false),
        };
        if job.spool.rows() + job.tombstones.len() == 0 {
            return Ok(());
        }
        let Built { mut entry, indexes, duplicates } =
            job.run_as(self.choice.clone(), context).await?;
        if automatic {
            entry.base.id = Some(self.numbered);
            self.numbered += i64::from(entry.rows);
        }
        self.tally.rows += u64::from(entry.rows);
        self.tally.deleted += u64::from(entry.tombstones);
        self.tally.duplicates += duplicates as u64;
        self.current.extend(indexes.iter().cloned());
        self.add_indexes(indexes);
        self.segments.push(entry);
        Ok(())
    }

    fn add_indexes(&mut self, mut indexes: Vec<Index>) {
        indexes.retain(|it| !self.indexes.contains(it));
        self.indexes.extend(indexes);
    }

    /// Takes the buffered rows, which are then not written.
    pub(crate) fn take_rows(&mut self) -> Option<Spool> {
        match self.open.take()? {
            Open::Rows { spool, .. } => Some(spool),
            Open::Deletes(_) => None,
        }
    }

    /// Takes in the [change](Self::change) of another process, as if its writes came next here.
    pub(crate) async fn adopt(
        &mut self,
        context: &WriteContext,
        intent: Intent,
        write: Option<Write>,
        tally: Tally,
    ) -> Result<()> {
        self.flush(context).await?;
        self.intent.unite(intent)?;
        self.store_early_deletes(context).await?;
        if let Some(Write { indexes, segments, .. }) = write {
            for mut entry in segments {
                if entry.base.id.is_some() {
                    entry.base.id = Some(self.numbered);
                    self.numbered += i64::from(entry.rows);
                }
                self.segments.push(entry);
            }
            self.add_indexes(indexes);
        }
        self.tally.offered += tally.offered;
        self.tally.rows += tally.rows;
        self.tally.duplicates += tally.duplicates;
        self.tally.deleted += tally.deleted;
        self.tally.skipped += tally.skipped;
        self.tally.reasons.extend(tally.reasons);
        self.tally.reasons.truncate(MAX_REASONS);
        Ok(())
    }

    /// Rebases the stored segments on the track in the context's commit. A failure is final:
    /// retrying cannot help.
    pub async fn fit(&mut self, WriteContext { state, reader, .. }: &WriteContext) -> Result<()> {
        self.rebase(state.supported_track(reader, &self.name).await?.as_deref())?;
        let Err(error) = Box::pin(self.check_conversions(reader)).await else { return Ok(()) };
        let head = state.view.snapshot.head();
        let is_below_watermark =
            |entry: &Entry| entry.stored.stamp < head.stamp_at(head.bounds.watermark);
        if error.kind() == ErrorKind::Corrupt && self.segments.iter().any(is_below_watermark) {
            let why = format!("the write took longer than the collector's grace period: {error}");
            return Err(Error::new(ErrorKind::Expired, why));
        }
        Err(error)
    }

    /// The change to commit on top of the context's commit, if there is one. All must have been
    /// flushed.
    pub async fn change(&mut self, context: &WriteContext) -> Result<Option<Write>> {
        let WriteContext { state, reader, .. } = context;
        self.fit(context).await?;
        self.store_early_deletes(context).await?;
        if self.has_conditions() {
            let track = match context.supported_track(&self.name).await? {
                Some(_) => state.open(reader, &self.name).await?,
                None => None,
            };
            Box::pin(self.conditional.update(context, track)).await?;
        }
        Ok(self.write())
    }

    /// The change for the track that it was last rebased on.
    pub(crate) fn write(&self) -> Option<Write> {
        let (tombstones, guard) = self.conditional.segment().unzip();
        let segments: Vec<Entry> = tombstones.into_iter().chain(&self.segments).cloned().collect();
        let write = self.intent.write().filter(|_| self.intent.reshapes() || !segments.is_empty());
        write.map(|write| Write { indexes: self.indexes.clone(), segments, guard, ..write })
    }

    /// Whether it deletes from a track that does not exist. Its commit must then fail if one has
    /// been created.
    pub fn needs_no_track(&self) -> bool {
        !self.early_deletes.is_empty()
    }

    async fn store_early_deletes(&mut self, context: &WriteContext) -> Result<()> {
        if !self.early_deletes.is_empty() && self.intent.shape().is_some() {
            let ids = std::mem::take(&mut self.early_deletes);
            self.delete(context, ids).await?;
            Box::pin(self.flush(context)).await?;
        }
        Ok(())
    }

    /// The rows that the conditions delete.
    pub fn matched_rows(&self) -> u64 {
        self.conditional.segment().map_or(0, |(entry, _)| entry.tombstones.into())
    }

    /// Whether it has rows that take automatic ids.
    pub fn has_numbered(&self) -> bool {
        self.numbered > 0
    }

    /// How many segments its change adds.
    pub fn segments(&self) -> usize {
        self.segments.len() + usize::from(self.conditional.segment().is_some())
    }

    /// If the track's column types differ from those that a segment was written with, the segment
    /// is kept and readers convert its values. This reads them once, to check that they all
    /// convert.
    async fn check_conversions(&mut self, reader: &Reader) -> Result<()> {
        let names = Vec::from_iter(&self.intent.doubtful);
        let Some(shape) = self.intent.shape().filter(|_| !names.is_empty()) else { return Ok(()) };
        let (shape, indexes, segments) =
            (shape.clone(), self.indexes.clone(), self.segments.clone());
        let own = Track {
            shape,
            lineage: Default::default(),
            epoch: 0,
            renamed: 0,
            ordinal: 0,
            indexes,
            segments,
        };
        let table = Table::open(reader, &own).await?;
        let columns = table.columns.select(&names, false)?;
        let mut batches = stream_rows(table, reader, columns, None);
        while batches.try_next().await?.is_some() {}
        self.intent.doubtful.clear();
        Ok(())
    }
}
