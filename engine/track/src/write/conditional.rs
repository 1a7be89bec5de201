//! Deletes by condition. They delete the rows that match at one snapshot, except any that another
//! writer then changes so that they no longer match.

use std::sync::Arc;

use futures::TryStreamExt;
use hashlake_base::Result;
use hashlake_columns::{Filter, Param};
use hashlake_protocol::track::{Entry, Guard};
use hashlake_protocol::{IdRef, Ids};

use super::SegmentJob;
use crate::compare::{ChangedIds, Side, distinct};
use crate::read::Reader;
use crate::scan::stream_rows;
use crate::store::WriteContext;
use crate::table::{IdColumn, OpenTrack};

/// The conditions of a track's deletes, and the rows that they have matched.
#[derive(Default)]
pub(super) struct ConditionalDelete {
    conditions: Vec<(String, Vec<Param>)>,
    matched: Option<Matched>,
}

struct Matched {
    /// The state of the track in which these ids match.
    open: Arc<OpenTrack>,
    /// In order.
    ids: Ids,
    /// The segment that deletes them, if there are any.
    segment: Option<Entry>,
}

impl ConditionalDelete {
    pub fn add(&mut self, sql: String, params: Vec<Param>) {
        self.conditions.push((sql, params));
    }

    pub fn has_conditions(&self) -> bool {
        !self.conditions.is_empty()
    }

    /// The segment of tombstones, and the guard that makes its commit fail if those rows have
    /// changed.
    pub fn segment(&self) -> Option<(&Entry, Guard)> {
        let Matched { open, segment, .. } = self.matched.as_ref()?;
        let segment = segment.as_ref()?;
        Some((segment, Guard { version: open.track.version(), ids: segment.id_range() }))
    }

    /// Brings the matches up to date with `open`. The first call scans all that the conditions do not rule out, as does
    /// one after a revert. Others read only what has been written since.
    pub async fn update(
        &mut self,
        context: &WriteContext,
        open: Option<Arc<OpenTrack>>,
    ) -> Result<()> {
        let (earlier, Some(open)) = (self.matched.take(), open) else { return Ok(()) };
        let reader = &context.reader;
        let parse = |(sql, params): &(String, Vec<Param>)| open.columns.filter(sql, params);
        let filters = self.conditions.iter().map(parse).collect::<Result<Vec<_>>>()?;
        let earlier = earlier.filter(|it| it.open.track.epoch == open.track.epoch);
        let ids = match &earlier {
            Some(earlier) => earlier.still_matching(reader, &open, &filters).await?,
            None => matching(reader, &open, filters).await?,
        };
        let segment = match earlier.filter(|earlier| earlier.ids == ids) {
            Some(earlier) => earlier.segment,
            None if ids.is_empty() => None,
            None => {
                let job = SegmentJob::deleting(reader, &open.track.shape, ids.clone());
                Some(job.run(context).await?.entry)
            }
        };
        self.matched = Some(Matched { open, ids, segment });
        Ok(())
    }
}

impl Matched {
    async fn still_matching(
        &self,
        reader: &Reader,
        track: &OpenTrack,
        filters: &[Filter],
    ) -> Result<Ids> {
        let (earlier, table) = futures::try_join!(self.open.table(reader), track.table(reader))?;
        let [then, now] = [earlier, table.clone()].map(|it| Side::of(reader, Some(it)));
        let (mut changed_ids, mut stays) =
            (ChangedIds::new(&[then], &now), vec![true; self.ids.len()]);
        while let Some(written) = changed_ids.next().await? {
            let ids: Vec<IdRef<'_>> =
                written.iter().filter(|id| self.ids.find(*id).is_some()).collect();
            let places = table.find(reader, &ids).await?;
            let found =
                ids.iter().zip(places).filter_map(|(id, at)| Some((self.ids.find(*id)?, at?)));
            let (slots, rows): (Vec<_>, Vec<_>) = found.unzip();
            ids.iter().filter_map(|id| self.ids.find(*id)).for_each(|slot| stays[slot] = false);
            for filter in filters {
                let columns = table.columns.select(filter.columns(), false)?;
                let mut batches = now.stream(rows.clone(), columns);
                let mut slots = &slots[..];
                while let Some(batch) = batches.try_next().await? {
                    filter.evaluate(&batch)?.set_indices().for_each(|row| stays[slots[row]] = true);
                    slots = &slots[batch.num_rows()..];
                }
            }
        }
        let kept = self.ids.iter().zip(stays).filter_map(|(id, stays)| stays.then_some(id));
        Ok(Ids::collect(self.ids.kind(), kept))
    }
}

async fn matching(reader: &Reader, track: &OpenTrack, filters: Vec<Filter>) -> Result<Ids> {
    let only_id = track.columns.select(&[] as &[&str], true)?;
    let mut ids = Ids::new(track.track.shape.ids);
    for filter in filters {
        let mut batches = stream_rows(
            track.table_for(reader, Some(&filter), None).await?,
            reader,
            only_id.clone(),
            Some(filter),
        );
        while let Some(batch) = batches.try_next().await? {
            IdColumn::new(batch.column(0))?.iter().for_each(|id| ids.push(id));
        }
    }
    Ok(distinct(&ids))
}
