//! Merges a track that both branches have changed, by writing their rows on top of ours.

use std::collections::BTreeSet;
use std::mem::take;

use futures::TryStreamExt;
use hashlake_base::{Error, Result};
use hashlake_columns::{conform, widen};
use hashlake_protocol::three_way::{Side as Branch, Verdict};
use hashlake_protocol::track::{AUTO, Guard, Indexing, Shape, Track, VectorShape, Write};
use hashlake_protocol::{Id, IdRef, Ids};
use roaring::RoaringBitmap;

use super::track::Ancestors;
use crate::compare::{ChangedIds, Rows, Side, values};
use crate::store::WriteContext;
use crate::table::{ColumnKind, RowAddress};
use crate::write::{TrackWriter, VectorOptions, WriteOptions};

pub(super) struct RowMerge {
    ancestors: Ancestors,
    ours: Side,
    theirs: Side,
    prefer: Option<Branch>,
    pub conflicts: BTreeSet<Id>,
    /// The least and the greatest id that they changed. The commit's guard covers that range.
    changed: Option<(Id, Id)>,
    /// What is still to be written, in order.
    pending: Vec<RowsToCopy>,
    write: TrackWriter,
}

/// Rows to take from one side, by segment and position, and ids of which it has none.
struct RowsToCopy {
    side: Side,
    rows: Vec<RoaringBitmap>,
    deleted: Ids,
}

impl RowMerge {
    /// Both sides must have the track.
    pub async fn plan(
        name: &str,
        ancestors: Ancestors,
        ours: Side,
        theirs: Side,
        prefer: Option<Branch>,
    ) -> Result<Self> {
        let write = TrackWriter::new(name.into(), ours.track());
        let (conflicts, changed, pending) = Default::default();
        let mut merge =
            Self { ancestors, ours, theirs, prefer, conflicts, changed, pending, write };
        merge.take_settings()?;
        merge.judge(merge.ancestors.changed_ids(&merge.theirs), false).await?;
        Ok(merge)
    }

    /// Decides again only the rows that have been written on our side since. What has been uploaded
    /// is kept.
    pub async fn catch_up(&mut self, ours: Side) -> Result<()> {
        self.write.rebase(ours.track())?;
        let written = ChangedIds::new(std::slice::from_ref(&self.ours), &ours);
        self.ours = ours;
        self.judge(written, true).await
    }

    /// Uploads what is pending, and returns the change unless there is nothing to it.
    pub async fn write(&mut self, context: &WriteContext) -> Result<Option<Write>> {
        let context = &context.uncached();
        for RowsToCopy { side, rows, deleted } in take(&mut self.pending) {
            if !deleted.is_empty() {
                self.write.delete(context, deleted.iter().map(IdRef::to_id)).await?;
            }
            let vectors = side.track().into_iter().flat_map(|it| &it.shape.vectors);
            let named = |it: &VectorShape| {
                VectorOptions::new(&it.name).metric(it.metric).precision(it.precision)
            };
            let options = WriteOptions::new().vectors(vectors.map(named));
            let mut batches = side.stream_timed(places(&rows))?;
            while let Some(batch) = batches.try_next().await? {
                if let Some(checked) = self.write.check(&context.reader, batch, &options).await? {
                    self.write.upsert(context, checked).await?;
                }
            }
        }
        self.write.flush(context).await?;

        let (ours, theirs) = self.tracks();
        let guard = self.changed.as_ref().map(|changed| Guard {
            version: ours.version(),
            ids: match changed {
                (Id::Integer(least), Id::Integer(most)) => Some((*least, *most)),
                _ => None,
            },
        });
        let joins = theirs.lineage.clone();
        let is_needed = guard.is_some() || ours.lineage.join(&joins) != ours.lineage;
        let write = self.write.change(context).await?;
        let write = write.or_else(|| self.write.intent.write().filter(|_| is_needed));
        Ok(write.map(|write| Write { guard, joins, ..write }))
    }

    pub fn segments(&self) -> usize {
        self.write.segments()
    }

    fn tracks(&self) -> (&Track, &Track) {
        self.ours.track().zip(self.theirs.track()).expect("both sides have the track")
    }

    /// Adopts the settings that they have changed. A column's index settings count as one.
    fn take_settings(&mut self) -> Result<()> {
        let (ours, theirs) = self.tracks();
        let (ours, theirs) = (&ours.shape, &theirs.shape);
        ours.clone().absorb(&theirs.fixed()).map_err(Error::invalid)?;
        // A setting may name a column that no row to be taken has.
        let is_new = |name: &str| ours.column(name).is_none();
        let added =
            self.ancestors.setting(|it| it.shape.columns.clone()).flatten().unwrap_or_default();
        let added = theirs.columns.iter().filter(|it| is_new(&it.name) && !added.contains(it));
        let loosened = |it: &VectorShape| VectorShape { optional: it.optional, ..it.fixed() };
        let vectors = theirs.vectors.iter().map(loosened).collect();
        let mut asked =
            vec![Shape { columns: added.cloned().collect(), vectors, ..theirs.fixed() }];

        let roles = |it: &Shape| {
            let models = it.vectors.iter().filter_map(|it| it.embedding.clone());
            (it.time.clone(), it.keywords.clone(), Vec::from_iter(models))
        };
        if let Some(((time, keywords, _), _)) = self.their_change(roles) {
            let embedded =
                |it: &VectorShape| VectorShape { embedding: it.embedding.clone(), ..it.fixed() };
            let vectors = theirs.vectors.iter().map(embedded).collect();
            asked.push(Shape { time, keywords, vectors, ..theirs.fixed() });
        }
        let wins = |is_only_theirs: bool| is_only_theirs || self.prefer == Some(Branch::Theirs);
        if let Some((cluster_by, _)) =
            self.their_change(|it| it.cluster_by.clone()).filter(|it| wins(it.1))
        {
            asked.push(Shape { cluster_by, ..theirs.fixed() });
        }
        for (at, vectors) in theirs.vectors.iter().enumerate() {
            let indexing = |it: &Shape| {
                it.vector(&vectors.name).map(|it| it.indexing.clone()).unwrap_or_default()
            };
            if let Some((indexing, _)) = self.their_change(indexing).filter(|it| wins(it.1)) {
                for indexing in
                    [Indexing { index: Some(AUTO.to_owned()), ..Indexing::default() }, indexing]
                {
                    let mut shape = theirs.fixed();
                    shape.vectors[at].indexing = indexing;
                    asked.push(shape);
                }
            }
        }
        asked.iter().try_for_each(|asked| self.write.intent.adopt(asked))
    }

    /// Their value of a setting if they have changed it to one that is not ours, and whether we have
    /// left it as it was.
    fn their_change<T: Clone + Default + PartialEq>(
        &self,
        part: impl Fn(&Shape) -> T,
    ) -> Option<(T, bool)> {
        let (ours, theirs) = self.tracks();
        let [we, they] = [ours, theirs].map(|track| part(&track.shape));
        let base = self.ancestors.setting(|it| part(&it.shape)).map(Option::unwrap_or_default);
        (base.as_ref() != Some(&they) && we != they).then(|| (they, base == Some(we)))
    }

    /// Decides which side's row each id gets. On a later pass, a row that they changed is written
    /// whichever side wins, since an earlier pass may have written the other side's.
    async fn judge(&mut self, mut changed_ids: ChangedIds, again: bool) -> Result<()> {
        let [mut from_ours, mut from_theirs] = [&self.ours, &self.theirs].map(RowsToCopy::new);
        while let Some(ids) = changed_ids.next().await? {
            let (sides, values) =
                values(&self.ancestors.with([&self.ours, &self.theirs]), &ids).await?;
            let mut row = Vec::new();
            let [.., our_rows, their_rows] = &sides[..] else { unreachable!("they were added") };
            for (at, id) in ids.iter().enumerate() {
                row.clear();
                row.extend(values.iter().map(|side| side[at]));
                let [base @ .., ours, theirs] = &row[..] else { unreachable!("they were added") };
                let verdict = self.ancestors.base.judge(base, ours, theirs);
                if verdict == Verdict::Untouched {
                    continue;
                }
                let (least, most) = self.changed.get_or_insert_with(|| (id.to_id(), id.to_id()));
                if id < IdRef::from(&*least) {
                    *least = id.to_id();
                } else if id > IdRef::from(&*most) {
                    *most = id.to_id();
                }
                if verdict == Verdict::Conflict {
                    self.conflicts.insert(id.to_id());
                } else if again {
                    self.conflicts.remove(&id.to_id());
                }
                if verdict.takes_theirs(self.prefer) {
                    from_theirs.add(their_rows, at, id);
                } else if again {
                    from_ours.add(our_rows, at, id);
                }
            }
        }
        self.check_types(&from_theirs).await?;
        self.pending.extend([from_theirs, from_ours]);
        Ok(())
    }

    /// Makes sure, before anything is uploaded, that our columns can hold their values.
    async fn check_types(&self, pending: &RowsToCopy) -> Result<()> {
        let Some((ours, theirs)) = self.ours.table().zip(self.theirs.table()) else {
            return Ok(());
        };
        for (field, _) in theirs.columns.all.iter().filter(|(_, part)| *part == ColumnKind::Stored)
        {
            let (name, given) = (field.name(), field.data_type());
            let Ok(stored) = ours.columns.all.schema.field_with_name(name) else { continue };
            let wanted = widen(stored.data_type(), given).unwrap_or(stored.data_type().clone());
            if hashlake_columns::reads_as(given, &wanted) {
                continue;
            }
            let column = theirs.columns.select(&[name], false)?;
            let mut batches = self.theirs.stream(places(&pending.rows), column);
            while let Some(batch) = batches.try_next().await? {
                conform(name, batch.column(0), &wanted).map_err(|why| {
                    Error::invalid(format!(
                        "{why}; merging the other way round gives the column their type"
                    ))
                })?;
            }
        }
        Ok(())
    }
}

impl RowsToCopy {
    fn new(side: &Side) -> Self {
        let track = side.track().expect("both sides have the track");
        let rows = vec![RoaringBitmap::new(); track.segments.len()];
        Self { side: side.clone(), rows, deleted: Ids::new(track.shape.ids) }
    }

    fn add(&mut self, rows: &Rows, at: usize, id: IdRef<'_>) {
        match rows.place(at) {
            Some((segment, position)) => _ = self.rows[segment].insert(position),
            None => self.deleted.push(id),
        }
    }
}

fn places(rows: &[RoaringBitmap]) -> Vec<RowAddress> {
    let of = |(segment, rows): (usize, &RoaringBitmap)| {
        Vec::from_iter(rows.iter().map(|at| (segment, at)))
    };
    rows.iter().enumerate().flat_map(of).collect()
}
