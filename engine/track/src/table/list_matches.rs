//! Counts a filter's matches by cell, in a segment whose rows are not stored by cell.

use std::ops::RangeInclusive;
use std::sync::Arc;

use hashlake_base::{Result, lock};
use hashlake_protocol::segment::{ColumnDirectory, ListNumbers};

use super::{FilterMask, ROW_GROUPS, Segment, SegmentVectors, Slice, Table};
use crate::read::Reader;

/// How some rows of a segment fall among one vector column's lists by cell.
#[derive(Clone, Default)]
pub(crate) struct ListMatches {
    /// How many are in each list, by its place in the directory.
    pub counts: Vec<u32>,
    /// For each row group that has any: its first position, and the lists that they lie within.
    /// Where rows are ordered by a key and then by cell, those are few.
    pub row_groups: Arc<[(u32, RangeInclusive<usize>)]>,
}

impl FilterMask {
    /// Evaluates the filter on all of a segment, and counts its live matches, in one round trip.
    /// The segment's directories must have been read.
    pub async fn list_matches(
        &self,
        table: &Table,
        reader: &Reader,
        (at, vectors): (usize, SegmentVectors<'_>),
    ) -> Result<Arc<ListMatches>> {
        let (segment, own) = (&table.segments[at], &self.segments[at]);
        if let Some(known) = lock(&own.lists).get(&vectors.slot) {
            return Ok(known.clone());
        }
        let (slices, known) =
            (&own.passing.slices, lock(&own.passing.lists).get(&vectors.slot).cloned());
        let unknown: Vec<_> =
            slices.iter().filter(|_| known.is_none()).map(|it| &it.slice).collect();
        let (numbers, ()) = futures::try_join!(
            segment.list_numbers(reader, vectors, &unknown),
            self.evaluate(table, reader, |segment, _| segment == at)
        )?;
        let evaluated = "the filter has been evaluated";
        let mut matches = known.unwrap_or_else(|| {
            let (mut counts, mut row_groups) = (vec![0; segment.list_count(vectors)], Vec::new());
            for (passing, numbers) in slices.iter().zip(&numbers) {
                let (positions, rows) =
                    (&passing.slice.positions, passing.rows.get().expect(evaluated));
                for block in segment.directories[ROW_GROUPS].of_positions(at, positions.clone()) {
                    let start = block.row_group.first.saturating_sub(positions.start) as usize;
                    let own =
                        rows.slice(start, (block.row_group.rows as usize).min(rows.len() - start));
                    let (mut least, mut most) = (usize::MAX, 0);
                    for list in own.set_indices().filter_map(|row| numbers.get(start + row)) {
                        counts.get_mut(list).into_iter().for_each(|count| *count += 1);
                        (least, most) = (least.min(list), most.max(list));
                    }
                    row_groups
                        .extend((least <= most).then_some((block.row_group.first, least..=most)));
                }
            }
            let matches = Arc::new(ListMatches { counts, row_groups: row_groups.into() });
            lock(&own.passing.lists).insert(vectors.slot, matches.clone());
            matches
        });

        // Those counts outlive this commit, so the rows that it shadows come off a copy of them.
        let (mut changed, mut shadowed) = (Vec::new(), Vec::new());
        for (passing, live) in slices.iter().zip(&own.live) {
            let (rows, live) = passing.rows.get().zip(live.get()).expect(evaluated);
            if !rows.ptr_eq(live) {
                changed.push(&passing.slice);
                shadowed.push(rows ^ live);
            }
        }
        for (rows, numbers) in
            shadowed.iter().zip(segment.list_numbers(reader, vectors, &changed).await?)
        {
            let counts = &mut Arc::make_mut(&mut matches).counts;
            for list in rows.set_indices().filter_map(|row| numbers.get(row)) {
                counts.get_mut(list).into_iter().for_each(|count| *count -= 1);
            }
        }
        Ok(lock(&own.lists).entry(vectors.slot).or_insert(matches).clone())
    }
}

impl Segment {
    /// For each of some slices, the list of each row.
    pub(crate) async fn list_numbers(
        &self,
        reader: &Reader,
        vectors: SegmentVectors<'_>,
        slices: &[&Slice],
    ) -> Result<Vec<Arc<ListNumbers>>> {
        if slices.is_empty() {
            return Ok(Vec::new());
        }
        let lacking = || self.damaged("it lacks a stripe of list numbers");
        let directory = vectors.root.numbers.ok_or_else(lacking)?;
        let directory = reader.load_one::<ColumnDirectory>(&self.bundle, directory).await?;
        let extent = |slice: &&Slice| Some((&self.bundle, directory.0.get(slice.stripe?)?.values?));
        reader
            .load(&slices.iter().map(extent).collect::<Option<Vec<_>>>().ok_or_else(lacking)?)
            .await
    }

    fn list_count(&self, vectors: SegmentVectors<'_>) -> usize {
        vectors.codes.by_cell.map_or(0, |number| self.directories[number].all(0).count())
    }
}
