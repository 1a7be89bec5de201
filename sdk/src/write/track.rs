//! One track's part of a transaction: its writes in order, as segments.

use std::sync::Arc;

use arrow_array::RecordBatch;
use futures::TryStreamExt;
use hashlake_columns::Param;
use hashlake_protocol::track::{Column, Entry, Index, Shape, Track, TrackChange, Version};
use hashlake_protocol::{Id, IdRef, Ids};
use hashlake_timeline::Uploads;

use super::intake::{Intake, embeds};
use super::{Built, Choice, Job, Spool, WriteOptions};
use crate::read::Reader;
use crate::scan::stream_rows;
use crate::store::{State, Work, off_thread};
use crate::table::IdColumn;
use crate::{Error, Result};

/// The most skipped rows whose reasons are kept.
const MAX_REASONS: usize = 20;

pub(crate) struct TrackWrite {
    name: Arc<str>,
    /// With all that has been taken in so far. A new track has none until its first rows.
    pub shape: Option<Shape>,
    pub seen: Vec<Column>,
    pub current: Option<Index>,
    pub choice: Choice,
    /// What is to become the next segment.
    open: Option<Open>,
    segments: Vec<Entry>,
    indexes: Vec<Index>,
    /// Rows that have been numbered, in the segments so far.
    numbered: i64,
    /// The conditions of deletes.
    filters: Vec<(String, Vec<Param>)>,
    /// The ids that last matched them, and the segment that deletes those.
    matched: Option<(Ids, Entry)>,
    touched: bool,
    pub tally: Tally,
}

enum Open {
    Rows { spool: Spool, automatic: bool },
    Deletes(Ids),
}

#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Tally {
    /// The rows offered so far, which errors count by.
    pub offered: u64,
    pub rows: u64,
    pub duplicates: u64,
    pub deleted: u64,
    pub skipped: u64,
    pub reasons: Vec<String>,
}

/// A batch whose rows have been checked.
pub(crate) struct Checked {
    intake: Arc<Intake>,
    /// Its bad rows, ascending.
    faults: Vec<(usize, String)>,
    work: Work,
}

impl TrackWrite {
    pub fn new(name: Arc<str>, track: Option<&Track>) -> Self {
        Self {
            name,
            shape: track.map(|track| track.shape.clone()),
            seen: track.map(|track| track.shape.columns.clone()).unwrap_or_default(),
            current: track.and_then(|track| track.indexes.first().cloned()),
            choice: Choice::Automatic,
            open: None,
            segments: Vec::new(),
            indexes: Vec::new(),
            numbered: 0,
            filters: Vec::new(),
            matched: None,
            touched: false,
            tally: Tally::default(),
        }
    }

    /// Fits a batch to the track and checks its rows. It changes nothing.
    pub async fn check(
        &self,
        reader: &Reader,
        batch: RecordBatch,
        options: &WriteOptions,
    ) -> Result<Option<Checked>> {
        let (shared, shape, options) = (reader.shared.clone(), self.shape.clone(), options.clone());
        let (embeds, offered) =
            (embeds(&batch.schema(), &options, shape.as_ref()), self.tally.offered);
        let work = Work(batch.get_array_memory_size().min(batch.num_rows() << 20));
        let check = move || {
            let Some(intake) = Intake::new(&shared, &batch, &options, shape.as_ref())? else {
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
    pub async fn upsert(
        &mut self,
        reader: &Reader,
        uploads: &Uploads,
        checked: Checked,
    ) -> Result<()> {
        let Checked { intake, faults, work } = checked;
        let (shape, automatic) = (intake.shape.clone(), intake.is_automatic());
        if !matches!(self.open, Some(Open::Rows { automatic: same, .. }) if same == automatic) {
            self.flush(reader, uploads).await?;
        }
        let (ids, dim, offered) = (shape.ids, shape.dim as usize, self.tally.offered);
        self.touched |= self.shape.as_ref() != Some(&shape);
        self.shape = Some(shape);
        let bad: Arc<[usize]> = faults.iter().map(|(row, _)| *row).collect();
        let mut next = 0;
        while next < intake.rows {
            let mut spool = match self.open.take() {
                Some(Open::Rows { spool, .. }) => spool,
                _ => Spool::new(ids, dim, &reader.shared.budget),
            };
            let (intake, bad) = (intake.clone(), bad.clone());
            let fill = move || {
                let (encoders, mut scratch) = (intake.encoders(&mut spool), Default::default());
                while next < intake.rows && !spool.is_full() {
                    if bad.binary_search(&next).is_err() {
                        let name_row = |error: Error| match error.row() {
                            Some(row) => {
                                error.context(format_args!("row {}", offered + row as u64 + 1))
                            }
                            None => error,
                        };
                        intake.push(next, &encoders, &mut spool, &mut scratch).map_err(name_row)?;
                    }
                    next += 1;
                }
                Ok((spool, next))
            };
            (spool, next) = if work.is_light() { fill()? } else { off_thread(fill).await? };
            let is_full = spool.is_full();
            self.open = Some(Open::Rows { spool, automatic });
            if is_full {
                self.flush(reader, uploads).await?;
            }
        }
        self.tally.offered += intake.rows as u64;
        self.tally.skipped += faults.len() as u64;
        let room = MAX_REASONS - self.tally.reasons.len();
        self.tally.reasons.extend(faults.into_iter().take(room).map(|(_, why)| why));
        Ok(())
    }

    pub async fn delete(&mut self, reader: &Reader, uploads: &Uploads, ids: Vec<Id>) -> Result<()> {
        let Some(kind) = self.shape.as_ref().map(|shape| shape.ids) else { return Ok(()) };
        if !matches!(self.open, Some(Open::Deletes(_))) {
            self.flush(reader, uploads).await?;
        }
        if let Open::Deletes(doomed) = self.open.get_or_insert(Open::Deletes(Ids::new(kind))) {
            let storable = |id: &Id| !matches!(id, Id::Text(text) if text.len() > hashlake_protocol::segment::MAX_ID_BYTES);
            let ids = ids.into_iter().filter_map(|id| id.coerce(kind)).filter(storable);
            ids.for_each(|id| doomed.push(IdRef::from(&id)));
        }
        Ok(())
    }

    pub fn delete_where(&mut self, sql: String, params: Vec<Param>) {
        self.filters.push((sql, params));
    }

    pub fn has_filters(&self) -> bool {
        !self.filters.is_empty()
    }

    /// Stores what is open as a segment.
    pub async fn flush(&mut self, reader: &Reader, uploads: &Uploads) -> Result<()> {
        let (Some(open), Some(shape)) = (self.open.take(), &self.shape) else { return Ok(()) };
        let (job, automatic) = match open {
            Open::Rows { spool, automatic } => {
                let (shape, current) = (shape.clone(), self.current.clone());
                (Job { tombstones: Ids::new(shape.ids), shape, spool, current }, automatic)
            }
            Open::Deletes(ids) => (deleting(reader, shape, ids), false),
        };
        if job.spool.rows() + job.tombstones.len() == 0 {
            return Ok(());
        }
        let Built { mut entry, index, duplicates } =
            Box::pin(job.run_as(self.choice.clone(), reader, uploads)).await?;
        if automatic {
            entry.base.id = Some(self.numbered);
            self.numbered += i64::from(entry.rows);
        }
        self.tally.rows += u64::from(entry.rows);
        self.tally.deleted += u64::from(entry.tombstones);
        self.tally.duplicates += duplicates as u64;
        self.current = self.current.take().or(index.clone());
        self.indexes.extend(index.filter(|index| !self.indexes.contains(index)));
        self.segments.push(entry);
        Ok(())
    }

    /// Gives up the rows that are not yet in a segment.
    pub fn take_rows(&mut self) -> Option<Spool> {
        match self.open.take()? {
            Open::Rows { spool, .. } => Some(spool),
            Open::Deletes(_) => None,
        }
    }

    /// Takes in the [change](Self::change) of another process, as if its writes came next here.
    pub fn adopt(&mut self, change: Option<TrackChange>, tally: Tally) -> Result<()> {
        if let Some(TrackChange::Write { shape, seen, indexes, segments, .. }) = change {
            let mut wider = self.shape.clone().unwrap_or_else(|| (*shape).clone());
            wider.absorb(&shape, &seen).map_err(Error::invalid)?;
            (self.shape, self.touched) = (Some(wider), true);
            for mut entry in segments {
                if entry.base.id.is_some() {
                    entry.base.id = Some(self.numbered);
                    self.numbered += i64::from(entry.rows);
                }
                self.segments.push(entry);
            }
            let unknown: Vec<_> =
                indexes.into_iter().filter(|it| !self.indexes.contains(it)).collect();
            self.indexes.extend(unknown);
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

    /// The change to commit on top of `state`, if there is one. Filters are run against that state.
    pub async fn change(
        &mut self,
        reader: &Reader,
        uploads: &Uploads,
        state: &State,
    ) -> Result<Option<TrackChange>> {
        let only_at = if self.has_filters() {
            self.match_filters(reader, uploads, state).await?
        } else {
            None
        };
        let doomed = self.matched.iter().map(|(_, entry)| entry);
        let segments: Vec<Entry> = doomed.chain(&self.segments).cloned().collect();
        let shape = self.shape.clone().filter(|_| self.touched || !segments.is_empty());
        Ok(shape.map(|shape| TrackChange::Write {
            shape: Box::new(shape),
            seen: self.seen.clone(),
            indexes: self.indexes.clone(),
            segments,
            only_at,
        }))
    }

    /// For filters that matched nothing in `state`: a change that only checks that this still holds.
    pub fn guard(&self, state: &State) -> Option<TrackChange> {
        let track = state.view.registry.tracks.get(&*self.name).filter(|_| self.has_filters())?;
        Some(TrackChange::Write {
            shape: Box::new(track.shape.clone()),
            seen: track.shape.columns.clone(),
            indexes: Vec::new(),
            segments: Vec::new(),
            only_at: Some(track.version()),
        })
    }

    /// The rows that the filters delete.
    pub fn matched_rows(&self) -> u64 {
        self.matched.as_ref().map_or(0, |(_, entry)| entry.tombstones.into())
    }

    pub fn has_numbered(&self) -> bool {
        self.numbered > 0
    }

    pub fn segments(&self) -> usize {
        self.segments.len() + usize::from(self.matched.is_some())
    }

    async fn match_filters(
        &mut self,
        reader: &Reader,
        uploads: &Uploads,
        state: &State,
    ) -> Result<Option<Version>> {
        if !state.view.registry.tracks.contains_key(&*self.name) && self.shape.is_some() {
            return Ok(None);
        }
        let Some(table) = state.table(reader, &self.name, false).await? else { return Ok(None) };
        let (shape, only_id) = (&table.track.shape, table.columns.select(&[] as &[&str], true)?);
        let mut ids = Ids::new(shape.ids);
        for (sql, params) in &self.filters {
            let filter = table.columns.filter(sql, params)?;
            let mut batches = stream_rows(table.clone(), reader, only_id.clone(), Some(filter));
            while let Some(batch) = batches.try_next().await? {
                IdColumn::new(batch.column(0))?.iter().for_each(|id| ids.push(id));
            }
        }
        if ids.is_empty() {
            self.matched = None;
        } else if self.matched.as_ref().is_none_or(|(known, _)| *known != ids) {
            let built = Box::pin(deleting(reader, shape, ids.clone()).run(reader, uploads)).await?;
            self.matched = Some((ids, built.entry));
        }
        self.shape.get_or_insert_with(|| shape.clone());
        Ok(Some(table.track.version()))
    }
}

fn deleting(reader: &Reader, shape: &Shape, tombstones: Ids) -> Job {
    let spool = Spool::new(shape.ids, shape.dim as usize, &reader.shared.budget);
    Job { shape: shape.clone(), spool, tombstones, current: None }
}
