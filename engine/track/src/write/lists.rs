//! Writes a vector column's lists by cell, once the rows that they point to have been written.

use std::collections::HashMap;

use hashlake_base::Result;
use hashlake_protocol::codes::Quantiser;
use hashlake_protocol::segment::{
    ListKind, MAX_ROW_GROUP_ROWS, RecallGauge, SegmentWriter, VectorPlace, Vectors,
};
use hashlake_protocol::spatial::IndexTables;

use super::Spool;
use super::encode::Emit;
use super::sort::{NO_CELL, cells_of};
use super::spool::SpoolRow;
use crate::read::Resources;

/// The rows that one task reads and places.
const TASK_ROWS: usize = 1024;

/// A cell, and the position of a row that it lists.
type Entry = (u64, u32);

/// Lists one vector column of a segment.
pub(super) struct ListWriter<'a, 'b> {
    pub writer: &'a mut SegmentWriter<'b>,
    pub spool: &'a mut Spool,
    /// By position, each row's cell in the first vector column's index, and its place in the spool.
    pub rows: &'a mut [(u64, SpoolRow)],
    /// The column's place among the segment's vector columns, and in the spool.
    pub column: (usize, VectorPlace),
    pub tables: &'a IndexTables,
    pub quantiser: &'a Quantiser,
    pub resources: &'a Resources,
    pub emit: Emit<'a>,
}

impl ListWriter<'_, '_> {
    /// Lists each row in its own cell, and shows it to the gauge. `is_placed` says that `rows` has
    /// this column's cells already.
    pub fn write_home(&mut self, is_placed: bool, gauge: RecallGauge) -> Result<RecallGauge> {
        let mut by_run = vec![Vec::new(); self.spool.runs()];
        (0..)
            .zip(&*self.rows)
            .for_each(|(position, (_, spot))| by_run[spot.run as usize].push(position));
        let mut entries: Vec<Entry> = Vec::with_capacity(self.rows.len());
        for (run, positions) in by_run.into_iter().enumerate() {
            let is_spilled = self.spool.is_spilled(run);
            let rows = (is_spilled || !is_placed).then(|| self.spool.whole_run(run)).transpose()?;
            let cells = rows
                .as_ref()
                .filter(|_| !is_placed)
                .map(|rows| cells_of(rows, self.column.1, &self.tables.indexes()[0]));
            let entry = |position: u32| {
                let (cell, spot) = self.rows[position as usize];
                (cells.as_ref().map_or(cell, |cells| cells[spot.row as usize]), position)
            };
            let start = entries.len();
            entries.extend(positions.into_iter().map(entry));
            // A spilled run is sorted by cell, so that any range of cells is one read of it.
            if let Some(rows) = rows.filter(|_| is_spilled).map(|rows| rows.into_owned()) {
                entries[start..].sort_unstable();
                let moved = |(now, &(_, position)): (u32, &Entry)| {
                    std::mem::replace(&mut self.rows[position as usize].1.row, now) as usize
                };
                let order: Vec<usize> = (0..).zip(&entries[start..]).map(moved).collect();
                self.spool.rewrite(run, &rows, &order)?;
            }
        }
        entries.retain(|entry| entry.0 != NO_CELL);
        entries.sort_unstable();
        self.write(ListKind::Home, &entries, Some(&gauge)).map(|()| gauge)
    }

    /// Lists rows in the further cells that several index tables, or replicas, call for, and
    /// measures the recall of all the lists together. The gauge must be new.
    pub fn write_replicas(&mut self, gauge: RecallGauge) -> Result<()> {
        let indexes: Vec<_> = self.tables.indexes().iter().map(|index| &**index).collect();
        for table in 0..indexes.len() {
            let entries = self.replicas(table, Some(&gauge).filter(|_| table == 0))?;
            self.write(ListKind::Replica(table), &entries, None)?;
        }
        let mut cells = HashMap::new();
        for neighbours in gauge.neighbours().chunks(TASK_ROWS) {
            let vectors = self.vectors(neighbours.iter().map(|&position| position as u32))?;
            cells.extend(neighbours.iter().copied().zip(self.tables.cells(&vectors.elements)));
        }
        let curve = gauge.finish_among(&indexes, |position| cells[&position].clone());
        self.writer.finish_replicas(self.column.0, indexes.len(), curve);
        Ok(())
    }

    /// Writes the lists of some sorted entries.
    fn write(
        &mut self,
        kind: ListKind,
        entries: &[Entry],
        gauge: Option<&RecallGauge>,
    ) -> Result<()> {
        let (Resources { budget, cpu, .. }, (column, source)) = (self.resources, self.column);
        let row_bytes = (4 * source.dim).max(self.spool.bytes() / self.rows.len());
        let most = (budget.row_group() / row_bytes).clamp(1, MAX_ROW_GROUP_ROWS);
        let mut lists =
            entries.chunk_by(|a, b| a.0 == b.0).flat_map(|cell| cell.chunks(most)).peekable();
        while lists.peek().is_some() {
            let (mut wave, mut bytes) = (Vec::new(), 0);
            while let Some(list) = lists.next_if(|_| bytes < budget.step()) {
                bytes += list.len() * row_bytes;
                wave.push(list);
            }
            let spot = |entry: &Entry| self.rows[entry.1 as usize].1;
            let loaded = (kind == ListKind::Home)
                .then(|| self.spool.load(wave.iter().copied().flatten().map(spot)));
            let loaded = loaded.transpose()?;
            let (spool, writer, quantiser) = (&*self.spool, &*self.writer, self.quantiser);
            let encode = |(): &mut (), list: &[Entry]| {
                let vectors = match &loaded {
                    Some(loaded) => source.gather(list.iter().map(|entry| loaded.get(spot(entry)))),
                    None => spool.vectors(source, list.iter().map(spot))?,
                };
                gauge.inspect(|gauge| gauge.observe(list[0].0, &vectors.elements));
                let positions: Vec<u32> = list.iter().map(|entry| entry.1).collect();
                Ok((
                    list[0].0,
                    writer.encode_list(quantiser, &vectors.elements, &positions),
                    positions,
                ))
            };
            let encoded: Vec<Result<_>> = cpu.map(wave, || (), encode);
            for list in encoded {
                let (cell, bytes, positions) = list?;
                self.writer.push_list((column, kind), cell, &positions, &bytes);
            }
            self.writer.take_sealed().into_iter().try_for_each(&mut *self.emit)?;
        }
        Ok(())
    }

    /// The entries of an index table's replica lists, in order. A row's own cell is left out.
    fn replicas(&self, table: usize, gauge: Option<&RecallGauge>) -> Result<Vec<Entry>> {
        let (spool, rows, tables, source) = (&*self.spool, &*self.rows, self.tables, self.column.1);
        let place = |(): &mut (), first: usize| {
            let vectors =
                spool.vectors(source, rows[first..].iter().take(TASK_ROWS).map(|it| it.1))?;
            let position = |at: usize| first as u32 + vectors.rows[at];
            gauge.inspect(|gauge| gauge.observe_each(&vectors.elements, |at| position(at).into()));
            let listed =
                tables.keys_in(table, &vectors.elements).into_iter().zip((0..).map(position));
            let away = |(keys, position): (Vec<u64>, u32)| {
                keys.into_iter().skip(usize::from(table == 0)).map(move |key| (key, position))
            };
            Ok(listed.flat_map(away).collect::<Vec<_>>())
        };
        let parts: Vec<Result<_>> =
            self.resources.cpu.map((0..rows.len()).step_by(TASK_ROWS).collect(), || (), place);
        let mut entries = Vec::new();
        for part in parts {
            entries.extend(part?);
        }
        entries.sort_unstable();
        Ok(entries)
    }

    fn vectors(&self, positions: impl Iterator<Item = u32>) -> Result<Vectors> {
        self.spool.vectors(self.column.1, positions.map(|position| self.rows[position as usize].1))
    }
}
