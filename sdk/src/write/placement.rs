//! The `auto` index: whether a segment gets one, of what size, and whether the track's will do.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use hashlake_protocol::Checksum;
use hashlake_protocol::pack::{Pack, Stored};
use hashlake_protocol::seeded::Rng;
use hashlake_protocol::segment::Gauge;
use hashlake_protocol::spatial::{Kind, Modality, SpatialIndex, sample_size, train};
use hashlake_protocol::track::{Index, Shape};

use super::Spool;
use crate::Result;
use crate::store::Budget;

/// With fewer rows, all their codes are cheaper to read than an index and some of them.
const MIN_ROWS: usize = 8192;
/// The same, for a track whose user asked for an index.
const MIN_ROWS_IF_ASKED: usize = 256;
/// Below this many rows a cell, a bucket is mostly overhead.
const MIN_ROWS_A_CELL: usize = 8;
/// A cold query reads the centroids whole.
const MAX_CENTROID_BYTES: usize = 4 << 20;
/// Past this many rows a cell, a multi-index is cheaper than cells that cannot be more numerous.
const MAX_ROWS_A_CELL: usize = 8192;
/// A query's cells hold this many times their fair share of rows before an index counts as drifted.
const MAX_IMBALANCE: f64 = 2.0;
/// The rows held out as queries, to measure recall.
const QUERIES: usize = 512;
const SEED: u64 = 0;

/// The index that a segment should have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Wanted {
    pub kind: Kind,
    pub cells: u64,
    /// Whether the user chose the cells, so that more rows do not call for more.
    pub fixed: bool,
}

/// An index to place rows with, and the gauge that will measure its recall on them.
pub(super) struct Placement {
    pub index: Index,
    pub spatial: Arc<SpatialIndex>,
    /// The index's object, if it is new.
    pub pack: Option<Pack>,
    pub gauge: Gauge,
}

impl Wanted {
    /// What suits this many rows, if any index does. `has_index` is whether the track has one.
    pub fn for_rows(shape: &Shape, rows: usize, has_index: bool) -> Result<Option<Self>> {
        let kind = shape.index.as_deref().map(str::parse).transpose()?;
        let asked = kind.is_some() || shape.cells.is_some();
        let least = if asked && !has_index { MIN_ROWS_IF_ASKED } else { MIN_ROWS };
        if rows < least {
            return Ok(None);
        }
        let dim = shape.dim as usize;
        let most = (MAX_CENTROID_BYTES / (4 * dim)).max(1);
        let too_many =
            shape.cells.map_or(rows / most > MAX_ROWS_A_CELL, |cells| cells as usize > 4 * most);
        let kind =
            kind.unwrap_or(if too_many && dim.is_multiple_of(2) { Kind::Imi } else { Kind::Ivf });
        let suited = match kind {
            Kind::Ivf => {
                rows.isqrt().next_multiple_of(if rows < MIN_ROWS { 1 } else { 64 }).min(most)
            }
            Kind::Imi | Kind::Lsh => (rows / 256).max(rows.isqrt()),
        };
        let cells = match shape.cells {
            // A small append to a track with many cells would put a row or two in each.
            Some(cells)
                if has_index && kind != Kind::Lsh && rows < MIN_ROWS_A_CELL * cells as usize =>
            {
                None
            }
            cells => cells,
        };
        Ok(Some(Self { kind, cells: cells.unwrap_or(suited as u64), fixed: cells.is_some() }))
    }

    /// Whether the track's index is of the right kind and size for this many rows.
    pub fn may_reuse(&self, index: &Index, rows: usize) -> bool {
        let sized = (index.rows / 4..=index.rows.saturating_mul(2)).contains(&(rows as u64));
        Kind::of(&index.algorithm).is_some_and(|(kind, _)| kind == self.kind)
            && (sized || self.fixed)
    }

    /// Takes the track's index if these rows fit it, and otherwise trains one on them.
    pub(super) fn settle(
        self,
        shape: &Shape,
        spool: &Spool,
        current: Option<&Index>,
        reusable: Option<Arc<SpatialIndex>>,
        (stamp, budget): (u64, &Budget),
    ) -> Result<Placement> {
        let (dim, rows) = (shape.dim as usize, spool.rows());
        let wanted = sample_size(self.kind, self.cells).min(budget.sample() / (4 * dim));
        let (sample, queries) = sample(spool, dim, wanted.max(self.cells.min(1 << 16) as usize))?;
        let gauge = Gauge::new(shape.metric, dim, queries);
        if let Some((index, spatial)) =
            current.zip(reusable).filter(|(_, it)| self.fits(it, &sample))
        {
            return Ok(Placement { index: index.clone(), spatial, pack: None, gauge });
        }
        let mut spatial = train(self.kind, shape.metric, dim, &sample, self.cells, SEED)?;
        if let Some(parent) = current.and_then(Index::address) {
            spatial = spatial.with_parent(parent);
        }
        let bytes = spatial.encode();
        let stored = Stored::plain(&bytes, stamp);
        let index = Index {
            modality: Modality::of(&spatial).to_string(),
            algorithm: spatial.algorithm().to_owned(),
            tables: vec![stored],
            rows: rows as u64,
        };
        Ok(Placement {
            index,
            spatial: spatial.into(),
            pack: Some(Pack { stored, bytes: bytes.into() }),
            gauge,
        })
    }

    /// Rows that have drifted from an index crowd into a few of its cells.
    fn fits(&self, index: &SpatialIndex, sample: &[f32]) -> bool {
        if self.fixed && !(self.cells..2 * self.cells).contains(&index.cells()) {
            return false;
        }
        let keys = index.keys(&sample[..sample.len().min(8192 * index.dim())]);
        let mut counts = HashMap::new();
        keys.iter().for_each(|key| *counts.entry(key).or_insert(0u64) += 1);
        let pairs: u64 = counts.values().map(|count| count * (count - 1)).sum();
        let imbalance = pairs as f64 / (keys.len() as f64).powi(2) * index.cells() as f64;
        self.kind == Kind::Lsh || imbalance <= MAX_IMBALANCE
    }
}

/// Vectors to train on, in random order, and others, all distinct, to hold out as queries.
fn sample(spool: &Spool, dim: usize, wanted: usize) -> Result<(Vec<f32>, Vec<f32>)> {
    let (rows, mut rng) = (spool.rows(), Rng::derive("hashlake sample", SEED));
    let count = rows.min(wanted + 2 * QUERIES);
    let start = |part: usize| (part as u128 * rows as u128 / count as u128) as usize;
    let place = |part| start(part) + rng.below((start(part + 1) - start(part)) as u64) as usize;
    let mut vectors = spool.vectors((0..count).map(place))?;
    for last in (1..count).rev() {
        let (before, from_last) = vectors.split_at_mut(last * dim);
        if let Some(other) = before.chunks_exact_mut(dim).nth(rng.below(last as u64 + 1) as usize) {
            other.swap_with_slice(&mut from_last[..dim]);
        }
    }
    let (mut queries, mut seen) = (Vec::new(), HashSet::new());
    while seen.len() < QUERIES && vectors.len() > count * dim * 3 / 4 {
        let query = vectors.split_off(vectors.len() - dim);
        if seen.insert(Checksum::of(bytemuck::cast_slice(&query))) {
            queries.extend(query);
        }
    }
    Ok((vectors, queries))
}
