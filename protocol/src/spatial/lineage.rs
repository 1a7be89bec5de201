//! Incremental changes to an IVF index: a *step* splits and merges a few cells, and the row groups
//! of the other cells stay valid.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::{
    Kind, Object, SpatialIndex, Training, ivf, key::bits_for, kmeans::Clusters, sample_size,
};
use crate::{Error, Metric, Result, kernel::Kernel};

/// The most ancestors through which a row group is traced. An older one is rewritten.
pub const MAX_ANCESTORS: usize = 100;

/// A split or merge of a few cells of an IVF index.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Step {
    /// The cells to split, each with the number of its parts.
    pub split: BTreeMap<u64, u64>,
    /// The cells to remove, whose rows join their neighbours.
    pub merge: BTreeSet<u64>,
}

impl Step {
    /// Given the rows in every cell, splits those above twice `target` into parts of about that
    /// size, and merges those below an eighth of it. The largest cell is never merged.
    pub fn plan(sizes: &[u64], target: u64) -> Self {
        let target = target.max(1);
        let cells = || (0..).zip(sizes.iter().copied());
        let largest = cells().max_by_key(|&(_, size)| size).map(|(key, _)| key);
        let heavy = cells().filter(|&(_, size)| size > target.saturating_mul(2));
        let light =
            cells().filter(|&(key, size)| size < target.div_ceil(8) && Some(key) != largest);
        Self {
            split: heavy.map(|(key, size)| (key, (size + target / 2) / target)).collect(),
            merge: light.map(|(key, _)| key).collect(),
        }
    }

    /// Whether it changes nothing.
    pub fn is_empty(&self) -> bool {
        self.split.is_empty() && self.merge.is_empty()
    }

    /// The child of `index`. `samples` has rows of each cell to split; a cell with none, or with
    /// one distinct row, stays as it is. Parts take their parent's place in the order of cells.
    pub fn apply(
        &self,
        index: &SpatialIndex,
        samples: &BTreeMap<u64, Vec<f32>>,
        seed: u64,
    ) -> Result<SpatialIndex> {
        let refuse =
            |why: &str| Error::Invalid(format!("cannot split or merge the index's cells: {why}"));
        if index.kind() != Some(Kind::Ivf) {
            return Err(refuse("only an ivf index has cells that can change alone"));
        }
        let Object { metric, dim, ref params, .. } = *index.object();
        let k = index.cells() as usize;
        let centroids = params.floats("centroids", k * dim)?;
        let radii = if metric == Metric::Dot { params.floats("radii", k)? } else { vec![0.0; k] };

        let mut next = Clusters { centroids: Vec::new(), radii: Vec::new() };
        for (key, (centroid, radius)) in (0..).zip(centroids.chunks(dim).zip(radii)) {
            let sample = samples.get(&key).filter(|sample| !sample.is_empty());
            if let (Some(&cells), Some(sample)) = (self.split.get(&key), sample) {
                let training =
                    Training { metric, dim, sample, cells, seed, kernel: Kernel::best() };
                training.check()?;
                let rows = training.rows(sample_size(Kind::Ivf, cells));
                let parts = training.cluster(dim, &rows, cells, "hashlake split")?;
                if parts.radii.len() > 1 {
                    next.centroids.extend(parts.centroids);
                    next.radii.extend(parts.radii);
                    continue;
                }
            }
            if !self.merge.contains(&key) {
                next.centroids.extend(centroid);
                next.radii.push(radius);
            }
        }
        if next.radii.is_empty() {
            return Err(refuse("no cell would be left"));
        }
        SpatialIndex::new(Object {
            algorithm: index.algorithm().to_owned(),
            dim,
            bits: bits_for(next.radii.len() as u64),
            metric,
            params: ivf::params(metric, &next),
            parents: vec![index.address()],
        })
    }
}

/// The cells of the last (oldest) index of `chain` whose row groups are still valid under the
/// first, as a map from old key to new.
///
/// Each index must be the first parent of the one before it, and a cell's centroid must be the same
/// in all of them. Only IVF indexes keep cells.
pub fn reusable_cells(chain: &[&SpatialIndex]) -> BTreeMap<u64, u64> {
    let is_link = |pair: &[&SpatialIndex]| {
        let (child, parent) = (pair[0], pair[1]);
        child.algorithm() == parent.algorithm()
            && child.parents().first() == Some(&parent.address())
    };
    let Some((oldest, later)) = chain.split_last() else { return BTreeMap::new() };
    if oldest.kind() != Some(Kind::Ivf)
        || later.len() > MAX_ANCESTORS
        || !chain.windows(2).all(is_link)
    {
        return BTreeMap::new();
    }
    let mut kept: Vec<_> =
        keys_by_centroid(oldest).into_iter().map(|(at, key)| (at, key, key)).collect();
    for index in later.iter().rev() {
        let keys = keys_by_centroid(index);
        kept.retain_mut(|(centroid, _, new)| keys.get(centroid).map(|&key| *new = key).is_some());
    }
    kept.into_iter().map(|(_, old, new)| (old, new)).collect()
}

/// Each centroid's key. Among equal centroids the first has all the rows, so its key is used.
fn keys_by_centroid(index: &SpatialIndex) -> HashMap<&[u8], u64> {
    let centroids = index.object().params.bytes("centroids").unwrap_or_default();
    let keyed = centroids.chunks(4 * index.dim()).enumerate().rev();
    keyed.map(|(key, centroid)| (centroid, key as u64)).collect()
}
