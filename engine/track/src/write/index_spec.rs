//! The `auto` index: whether a segment gets one, and of what kind and size. No I/O.

use hashlake_base::{Error, Result};
use hashlake_protocol::spatial::{Kind, Modality, is_registered};
use hashlake_protocol::track::{Index, VectorShape};

/// With fewer rows, reading all their codes is cheaper than reading an index and then some codes.
const MIN_ROWS: usize = 8192;
/// The least rows to index, if the user asked for an index.
pub(crate) const MIN_ROWS_IF_ASKED: usize = 256;
/// Below this many rows a cell, a row group is mostly overhead.
const MIN_ROWS_A_CELL: usize = 8;
/// The limit on an IVF index's size, since a cold query reads all its centroids.
const MAX_CENTROID_BYTES: usize = 4 << 20;
/// If that limit would leave more rows than this in a cell, an inverted multi-index is cheaper.
const MAX_ROWS_A_CELL: usize = 8192;
const MAX_CELLS: u64 = 1 << 24;

/// The index that a segment should have.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct IndexSpec {
    pub algorithm: String,
    pub cells: u64,
    /// Whether the user chose the cells, so that more rows do not call for more.
    pub fixed: bool,
    pub tables: u32,
    pub replicate_probes: u32,
}

impl IndexSpec {
    /// What suits this many rows, if any index does. `has_index` is whether the track has one.
    pub fn for_rows(shape: &VectorShape, rows: usize, has_index: bool) -> Option<Self> {
        let asked = !shape.indexing.is_automatic();
        let least = if asked && !has_index { MIN_ROWS_IF_ASKED } else { MIN_ROWS };
        if rows < least || shape.dim == 0 {
            return None;
        }
        let dim = shape.dim as usize;
        let most = (MAX_CENTROID_BYTES / (4 * dim)).max(1);
        let too_many = shape
            .indexing
            .cells
            .map_or(rows / most > MAX_ROWS_A_CELL, |cells| cells as usize > 4 * most);
        let automatic = if too_many && dim.is_multiple_of(2) { Kind::Imi } else { Kind::Ivf };
        let name = shape.indexing.index.as_deref().unwrap_or(automatic.name());
        let kind = name.parse::<Kind>().ok();
        let suited = match kind {
            Some(Kind::Imi | Kind::Lsh) => (rows / 256).max(rows.isqrt()),
            _ => rows.isqrt().next_multiple_of(if rows < MIN_ROWS { 1 } else { 64 }).min(most),
        };
        // A small append to a track with many cells would put a row or two in each.
        let cells = shape.indexing.cells.filter(|&cells| {
            !has_index || kind == Some(Kind::Lsh) || rows >= MIN_ROWS_A_CELL * cells as usize
        });
        Some(Self {
            algorithm: kind.map_or(name.to_owned(), |kind| kind.algorithm(shape.metric)),
            cells: cells.unwrap_or(suited as u64),
            fixed: cells.is_some(),
            tables: shape.indexing.tables.unwrap_or(1),
            replicate_probes: shape.indexing.replicate_probes.unwrap_or(0),
        })
    }

    /// Its family, unless the algorithm is the user's own.
    pub fn kind(&self) -> Option<Kind> {
        Kind::of(&self.algorithm).map(|(kind, _)| kind)
    }

    /// Whether the track's index is of the right kind and size for this many rows.
    pub fn may_reuse(&self, index: &Index, rows: usize) -> bool {
        let sized = (index.rows / 4..=index.rows.saturating_mul(2)).contains(&(rows as u64));
        let levers = index.modality.parse().map(|it: Modality| (it.tables, it.replicate_probes));
        index.algorithm == self.algorithm
            && levers == Ok((self.tables, self.replicate_probes))
            && (sized || self.fixed)
    }

    /// Refuses settings that no index could follow, while there may still be too few rows for one.
    pub fn check(shape: &VectorShape) -> Result<()> {
        let name = shape.indexing.index.as_deref().unwrap_or(Kind::Ivf.name());
        let kind = name.parse::<Kind>().ok();
        let why = if kind.is_none() && !is_registered(name) {
            return Err(hashlake_protocol::Error::UnknownAlgorithm(name.to_owned()).into());
        } else if kind == Some(Kind::Imi) && !shape.dim.is_multiple_of(2) {
            format!("an imi index cannot halve {} dimensions: use ivf", shape.dim)
        } else if shape.indexing.cells.is_some_and(|cells| !(1..=MAX_CELLS).contains(&cells)) {
            format!("an index must have from 1 to {MAX_CELLS} cells")
        } else if shape.indexing.tables.is_some_and(|it| !(1..=Modality::MAX_TABLES).contains(&it))
        {
            format!("an index must have from 1 to {} tables", Modality::MAX_TABLES)
        } else if shape.indexing.replicate_probes > Some(Modality::MAX_REPLICATE_PROBES) {
            format!("an index can replicate at most {} probes", Modality::MAX_REPLICATE_PROBES)
        } else {
            return Ok(());
        };
        Err(Error::invalid(why))
    }
}
