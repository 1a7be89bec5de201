//! Writes replica lists: the codes of a segment's rows in the further cells that several index
//! tables, or replicas, call for.

use std::collections::HashMap;

use hashlake_base::Result;
use hashlake_protocol::codes::Quantiser;
use hashlake_protocol::pack::Pack;
use hashlake_protocol::segment::{MAX_ROW_GROUP_ROWS, RecallGauge, ReplicaList, SegmentWriter};
use hashlake_protocol::spatial::IndexTables;
use hashlake_protocol::{IdRef, Ids};

use super::Spool;
use super::spool::SpoolRow;
use crate::Cpu;
use crate::read::Resources;

/// The rows that one task reads and places.
const TASK_ROWS: usize = 1024;

/// A segment whose home row groups have all been written.
pub(super) struct ReplicaWriter<'a> {
    spool: &'a Spool,
    tables: &'a IndexTables,
    /// Where the row at each position is in the spool.
    spots: Vec<SpoolRow>,
}

impl<'a> ReplicaWriter<'a> {
    /// `stored` has the ids by position, and `spots` the same rows in any order.
    pub fn new(
        spool: &'a Spool,
        tables: &'a IndexTables,
        stored: &Ids,
        mut spots: Vec<SpoolRow>,
    ) -> Self {
        spots.sort_unstable_by_key(|&spot| id_of(spool, spot));
        let find = |id| spots[spots.partition_point(|&spot| id_of(spool, spot) < id)];
        Self { spool, tables, spots: stored.iter().map(find).collect() }
    }

    /// Writes the replica lists of each index table in turn, and measures their recall. The gauge
    /// must be new.
    pub fn write(
        &self,
        writer: &mut SegmentWriter,
        (quantiser, gauge): (&Quantiser, RecallGauge),
        Resources { budget, cpu, .. }: &Resources,
        emit: &mut (dyn FnMut(Pack) -> Result<()> + Send),
    ) -> Result<()> {
        let row_bytes = 4 * self.tables.modality().dim;
        let most = (budget.row_group() / row_bytes).clamp(1, MAX_ROW_GROUP_ROWS);
        for table in 0..self.tables.indexes().len() {
            let entries = self.entries(cpu, table, Some(&gauge).filter(|_| table == 0))?;
            let cells = entries.chunk_by(|a, b| a.0 == b.0);
            let mut cuts = cells.flat_map(|cell| cell.chunks(most)).peekable();
            while cuts.peek().is_some() {
                let (mut wave, mut bytes) = (Vec::new(), 0);
                while let Some(cut) = cuts.next_if(|_| bytes < budget.step()) {
                    bytes += cut.len() * row_bytes;
                    wave.push(cut);
                }
                let replica_lists =
                    cpu.map(wave.clone(), || (), |(), cut| self.encode(quantiser, cut));
                for (cut, replica_list) in wave.into_iter().zip(replica_lists) {
                    writer.push_replica_list(table, cut[0].0, cut.len() as u32, &replica_list?);
                }
                writer.take_sealed().into_iter().try_for_each(&mut *emit)?;
            }
        }

        let mut cells = HashMap::new();
        for neighbours in gauge.neighbours().chunks(TASK_ROWS) {
            let vectors = self.vectors(neighbours.iter().map(|&position| position as u32))?;
            cells.extend(neighbours.iter().copied().zip(self.tables.cells(&vectors)));
        }
        let indexes: Vec<_> = self.tables.indexes().iter().map(|index| &**index).collect();
        let curve = gauge.finish_among(&indexes, |position| cells[&position].clone());
        writer.finish_replica_lists(indexes.len(), curve);
        Ok(())
    }

    /// Each cell of an index table with each position listed in it, in order. A row's home cell is
    /// left out.
    fn entries(
        &self,
        cpu: &Cpu,
        table: usize,
        gauge: Option<&RecallGauge>,
    ) -> Result<Vec<(u64, u32)>> {
        let rows = self.spots.len() as u32;
        let place = |(): &mut (), first: u32| {
            let positions = first..rows.min(first + TASK_ROWS as u32);
            let vectors = self.vectors(positions.clone())?;
            if let Some(gauge) = gauge {
                gauge.observe_each(&vectors, |row| u64::from(first) + row as u64);
            }
            let listed = self.tables.keys_in(table, &vectors).into_iter().zip(positions);
            let away = |(keys, position): (Vec<u64>, u32)| {
                keys.into_iter().skip(usize::from(table == 0)).map(move |key| (key, position))
            };
            Ok(listed.flat_map(away).collect::<Vec<_>>())
        };
        let mut entries = Vec::new();
        for part in cpu.map((0..rows).step_by(TASK_ROWS).collect(), || (), place) {
            let part: Result<_> = part;
            entries.extend(part?);
        }
        entries.sort_unstable();
        Ok(entries)
    }

    fn encode(&self, quantiser: &Quantiser, cut: &[(u64, u32)]) -> Result<Vec<u8>> {
        let positions: Vec<u32> = cut.iter().map(|&(_, position)| position).collect();
        let ids = positions.iter().map(|&at| id_of(self.spool, self.spots[at as usize]));
        let ids = Ids::collect(self.spool.ids(0).kind(), ids);
        Ok(ReplicaList::encode(
            quantiser,
            &self.vectors(positions.iter().copied())?,
            &ids,
            &positions,
        ))
    }

    fn vectors(&self, positions: impl Iterator<Item = u32>) -> Result<Vec<f32>> {
        let mut vectors = Vec::new();
        for SpoolRow { run, row } in positions.map(|position| self.spots[position as usize]) {
            let (rows, skipped) = self.spool.read(run as usize, row as usize..row as usize + 1)?;
            vectors.extend_from_slice(rows.get(row as usize - skipped).vector);
        }
        Ok(vectors)
    }
}

fn id_of(spool: &Spool, spot: SpoolRow) -> IdRef<'_> {
    spool.ids(spot.run as usize).get(spot.row as usize)
}
