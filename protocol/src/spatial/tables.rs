//! The index tables of one index, and the four settings (*levers*) that trade cost for recall.
//!
//! Writers set `tables` and `replicate-probes`, which put a row in several cells. Readers set the
//! number of probes and the length of the key prefix.

use std::{ops::Range, sync::Arc};

use rayon::prelude::*;

use super::{Modality, SpatialIndex};
use crate::{Error, Result};

/// One cell of one index table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cell {
    /// The index table's position in the registry entry.
    pub table: u32,
    /// The cell's spatial key.
    pub key: u64,
}

/// The cells of one index table whose keys share a prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CellRange {
    /// The index table's position in the registry entry.
    pub table: u32,
    /// The cells' spatial keys.
    pub keys: Range<u64>,
}

/// The probe settings of a query: how widely it searches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Levers {
    /// The most cells to probe in each index table.
    pub probe_count: usize,
    /// The most bits that an LSH probe may flip. Other algorithms ignore it.
    pub max_hamming: u32,
    /// How many leading bits of a probe's key a cell must share with it.
    pub prefix_bits: u32,
    /// How many of the index tables to probe.
    pub tables: u32,
}

impl Levers {
    /// This many probes in every index table, and no other limit.
    pub fn probing(probe_count: usize) -> Self {
        Self { probe_count, max_hamming: u32::MAX, prefix_bits: u32::MAX, tables: u32::MAX }
    }
}

/// The index tables of a registry entry, checked against it and each other.
#[derive(Clone, Debug)]
pub struct IndexTables {
    modality: Modality,
    indexes: Vec<Arc<SpatialIndex>>,
}

impl IndexTables {
    /// The most probes, and the most flipped bits, that widening tries before it shortens keys.
    const WIDEST: (usize, u32) = (4096, 3);

    /// Checks a registry entry against the objects that it names. A mismatched index would send
    /// queries to the wrong cells, and silently miss rows.
    pub fn new(modality: &str, algorithm: &str, indexes: Vec<Arc<SpatialIndex>>) -> Result<Self> {
        let corrupted = Error::ManifestCorrupted;
        let tag: Modality = modality.parse().map_err(|why: Error| corrupted(why.to_string()))?;
        if indexes.len() != tag.tables as usize {
            let (found, wanted) = (indexes.len(), tag.tables);
            return Err(corrupted(format!("{modality} needs {wanted} indexes, and names {found}")));
        }
        for (table, index) in indexes.iter().enumerate() {
            let fields = [
                ("algorithm", index.algorithm().to_owned(), algorithm.to_owned()),
                ("dim", index.dim().to_string(), tag.dim.to_string()),
                ("bits", index.bits().to_string(), tag.bits.to_string()),
                ("metric", index.metric().to_string(), indexes[0].metric().to_string()),
            ];
            if let Some((field, found, wanted)) = fields.iter().find(|field| field.1 != field.2) {
                let why = format!("the {field} of index {table} is {found:?}, and not {wanted:?}");
                return Err(corrupted(why));
            }
            let is_twin =
                |other: &Arc<SpatialIndex>| other.object().params == index.object().params;
            if let Some(twin) = indexes[..table].iter().position(is_twin) {
                return Err(corrupted(format!("indexes {twin} and {table} are the same")));
            }
        }
        Ok(Self { modality: tag, indexes })
    }

    /// The tag that they were checked against.
    pub fn modality(&self) -> Modality {
        self.modality
    }

    /// The index tables. There is at least one.
    pub fn indexes(&self) -> &[Arc<SpatialIndex>] {
        &self.indexes
    }

    /// The cells in which each row appears. The first is its home: its own cell in the first index
    /// table.
    pub fn cells(&self, rows: &[f32]) -> Vec<Vec<Cell>> {
        let mut cells = vec![Vec::new(); rows.len() / self.modality.dim];
        for table in 0..self.modality.tables {
            for (cells, keys) in cells.iter_mut().zip(self.keys_in(table as usize, rows)) {
                cells.extend(keys.into_iter().map(|key| Cell { table, key }));
            }
        }
        cells
    }

    /// The cells of one index table in which each row appears, the row's own first.
    pub fn keys_in(&self, table: usize, rows: &[f32]) -> Vec<Vec<u64>> {
        let (index, replicas) = (&self.indexes[table], self.modality.replicate_probes as usize);
        let listed = |near: &mut Vec<u64>, (row, own): (&[f32], u64)| {
            if replicas > 0 {
                index.probes_within(row, replicas + 1, 1, near);
            }
            let others = near.iter().copied().filter(|&other| other != own).take(replicas);
            std::iter::once(own).chain(others).collect()
        };
        rows.par_chunks(index.dim()).zip(index.keys(rows)).map_init(Vec::new, listed).collect()
    }

    /// The cells that a query probes: by index table, nearest first, and none twice.
    pub fn probes(&self, query: &[f32], levers: Levers) -> Vec<CellRange> {
        let dropped = self.modality.bits.saturating_sub(levers.prefix_bits);
        let (mut ranges, mut keys) = (Vec::new(), Vec::new());
        for (table, index) in (0..levers.tables).zip(&self.indexes) {
            index.probes_within(query, levers.probe_count, levers.max_hamming, &mut keys);
            let mut seen = std::collections::HashSet::new();
            let prefixes = keys.iter().map(|key| key >> dropped);
            ranges.extend(prefixes.filter(|&prefix| dropped == 0 || seen.insert(prefix)).map(
                |prefix| CellRange {
                    table,
                    keys: prefix << dropped..index.cells().min((prefix + 1) << dropped),
                },
            ));
        }
        ranges
    }

    /// The probes that a query really makes in each index table, if `max_hamming` limits them to
    /// fewer than both `probe_count` and the number of cells.
    pub fn capped(&self, levers: Levers) -> Option<u64> {
        let index = &self.indexes[0];
        let reachable = index.reachable(levers.max_hamming);
        (reachable < index.cells().min(levers.probe_count as u64)).then_some(reachable)
    }

    /// Wider settings for a query that found too few rows, or `None` if it has searched every cell.
    /// The cheapest change goes first: more probes, then more flipped bits, then a shorter prefix.
    pub fn widen(&self, levers: Levers) -> Option<Levers> {
        let index = &self.indexes[0];
        let reachable = index.reachable(levers.max_hamming);
        let probes = reachable.min(levers.probe_count as u64);
        let prefix_bits = levers.prefix_bits.min(self.modality.bits);
        if levers.tables == 0 {
            Some(Levers { tables: 1, ..levers })
        } else if probes == index.cells() || (prefix_bits == 0 && probes > 0) {
            None
        } else if probes < reachable && levers.probe_count < Self::WIDEST.0 {
            Some(Levers { probe_count: (2 * levers.probe_count).max(1), ..levers })
        } else if probes == reachable && levers.max_hamming < Self::WIDEST.1 {
            let probe_count = levers.probe_count.max(2 * probes as usize);
            Some(Levers { probe_count, max_hamming: levers.max_hamming + 1, ..levers })
        } else if prefix_bits > self.modality.bits / 2 || levers.tables >= self.modality.tables {
            Some(Levers { prefix_bits: prefix_bits - 1, ..levers })
        } else {
            // A prefix of half a key covers much of an index table, so adding another is now
            // cheaper.
            Some(Levers { tables: levers.tables + 1, ..levers })
        }
    }
}
