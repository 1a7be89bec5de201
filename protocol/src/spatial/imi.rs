//! The inverted multi-index (IMI): each half of a vector has its own codebook, and a cell is a pair
//! of centroids.

use std::{cmp::Reverse, collections::BinaryHeap};

use super::{
    Object, Params, Partition, Probe,
    codebook::{Codebook, Ranked},
    ivf::{self, MAX_CENTROIDS},
    key::bits_for,
    kmeans::Clusters,
    object::malformed,
    registry::{prepared, prepared_query},
};
use crate::{Metric, Result, kernel::Kernel};

struct Imi {
    metric: Metric,
    dim: usize,
    high: Codebook,
    low: Codebook,
}

pub fn params(metric: Metric, high: &Clusters, low: &Clusters) -> Params {
    let params = Params::new().with_integer("k_sub", high.radii.len() as u64);
    ivf::with_clusters(ivf::with_clusters(params, "_high", metric, high), "_low", metric, low)
}

pub fn load(object: &Object) -> Result<Box<dyn Partition>> {
    let Object { metric, dim, ref params, .. } = *object;
    let names = ["k_sub", "centroids_high", "centroids_low", "radii_high", "radii_low"];
    params.expect(&names[..if metric == Metric::Dot { 5 } else { 3 }])?;
    if !dim.is_multiple_of(2) {
        return Err(malformed(format!("a multi-index cannot halve {dim} dimensions")));
    }
    let k_sub = params.integer("k_sub", 1..=MAX_CENTROIDS)?;
    ivf::check_bits(object, 2 * bits_for(k_sub))?;
    let half = |suffix| ivf::codebook(object, suffix, k_sub, dim / 2);
    Ok(Box::new(Imi { metric, dim, high: half("_high")?, low: half("_low")? }))
}

/// The first halves of the rows, and the second.
pub fn halves(dim: usize, rows: &[f32]) -> [Vec<f32>; 2] {
    [0, 1].map(|half| rows.chunks(dim / 2).skip(half).step_by(2).collect::<Vec<_>>().concat())
}

impl Imi {
    fn key(&self, high: u32, low: u32) -> u64 {
        u64::from(high) * self.low.len() as u64 + u64::from(low)
    }
}

impl Partition for Imi {
    fn cells(&self) -> u64 {
        (self.low.len() as u64).pow(2)
    }

    fn keys(&self, kernel: Kernel, rows: &[f32]) -> Vec<u64> {
        let [high, low] = halves(self.dim, &prepared(self.metric, self.dim, rows));
        let pairs = self.high.assign(kernel, &high).into_iter().zip(self.low.assign(kernel, &low));
        pairs.map(|(high, low)| self.key(high, low)).collect()
    }

    /// The multi-sequence algorithm: walks the grid of the two rankings by descending sum of
    /// scores.
    fn probes(&self, kernel: Kernel, query: &[f32], probe: Probe, keys: &mut Vec<u64>) {
        let query = prepared_query(self.metric, query);
        let (first, second) = query.split_at(self.dim / 2);
        let high = self.high.rank_exactly(kernel, first, probe.count);
        let low = self.low.rank_exactly(kernel, second, probe.count);
        let at = |h: usize, l: usize| {
            let score = high.get(h)?.score() + low.get(l)?.score();
            Some(Reverse((Ranked::new(h as u32, score), l)))
        };
        let mut frontier = BinaryHeap::from_iter(at(0, 0));
        while keys.len() < probe.count
            && let Some(Reverse((best, l))) = frontier.pop()
        {
            let h = best.id() as usize;
            keys.push(self.key(high[h].id(), low[l].id()));
            // Each point is reached by one route only: down the first column, then along a row.
            frontier.extend(at(h, l + 1));
            if l == 0 {
                frontier.extend(at(h + 1, 0));
            }
        }
    }

    fn centroid(&self, key: u64) -> Option<Vec<f32>> {
        let (key, k_sub) = (key as usize, self.low.len());
        Some([self.high.centroid(key / k_sub), self.low.centroid(key % k_sub)].concat())
    }
}
