//! Which rows of a segment have a vector, and in which cell.

use std::collections::BTreeMap;

use hashlake_base::Result;
use roaring::RoaringBitmap;

use super::{Table, waves};
use crate::read::Reader;

impl Table {
    /// By cell, the positions of a segment's rows in its index of a vector column. Hidden rows are
    /// among them.
    pub(crate) async fn cells(
        &self,
        reader: &Reader,
        at: usize,
        column: usize,
    ) -> Result<BTreeMap<u64, RoaringBitmap>> {
        let (segment, mut cells) = (&self.segments[at], BTreeMap::<u64, RoaringBitmap>::new());
        let Some((vectors, number)) =
            segment.vectors(column).and_then(|it| Some((it, it.codes.by_cell?)))
        else {
            return Ok(cells);
        };
        self.read_directories(reader, |segment, directory| (segment, directory) == (at, number))
            .await?;
        let entries: Vec<_> = segment.directories[number].all(at).map(|it| it.row_group).collect();
        if !vectors.has_lists() {
            entries
                .iter()
                .for_each(|it| _ = cells.entry(it.cell).or_default().insert_range(it.positions()));
            return Ok(cells);
        }
        let (slices, mut lists) = (self.slices_of(at), vec![RoaringBitmap::new(); entries.len()]);
        let numbers = segment.list_numbers(reader, vectors, &Vec::from_iter(&slices)).await?;
        for (slice, numbers) in slices.iter().zip(numbers) {
            for (row, position) in slice.positions.clone().enumerate() {
                if let Some(list) = numbers.get(row).and_then(|list| lists.get_mut(list)) {
                    list.insert(position);
                }
            }
        }
        entries.iter().zip(lists).for_each(|(it, rows)| *cells.entry(it.cell).or_default() |= rows);
        Ok(cells)
    }

    /// The positions of a segment's rows that have a vector in this column. Hidden rows may be
    /// among them.
    pub(crate) async fn rows_with(
        &self,
        reader: &Reader,
        at: usize,
        column: usize,
    ) -> Result<RoaringBitmap> {
        let (segment, mut rows) = (&self.segments[at], RoaringBitmap::new());
        match segment.vectors(column) {
            None => {}
            Some(vectors) if vectors.root.rows == segment.root.rows => {
                _ = rows.insert_range(0..segment.root.rows)
            }
            Some(vectors) if vectors.has_lists() => {
                self.cells(reader, at, column).await?.into_values().for_each(|cell| rows |= cell);
            }
            Some(vectors) => {
                if let Some(number) = vectors.codes.by_row {
                    self.read_directories(reader, |segment, directory| {
                        (segment, directory) == (at, number)
                    })
                    .await?;
                    let lists: Vec<_> = segment.directories[number].all(at).collect();
                    for list in self.open_blocks(reader, &lists).await? {
                        rows.extend(list.rows().map(|row| row.position()));
                    }
                    return Ok(rows);
                }
                for wave in
                    waves(&self.row_groups(reader, |it| it == at).await?, reader.budget().step())
                {
                    let all = self.open_blocks(reader, wave).await?;
                    let all =
                        self.load(reader, all.iter().flat_map(|it| it.rows()).collect()).await?;
                    let own = all.iter().filter(|row| self.vector_of(row, column).is_some());
                    rows.extend(own.map(|row| row.at.position()));
                }
            }
        }
        Ok(rows)
    }
}
