//! The inverted file (IVF): a cell is the rows nearest to one centroid.

use super::{
    Object, Params, Partition, Probe,
    codebook::Codebook,
    key::bits_for,
    kmeans::Clusters,
    registry::{prepared, prepared_query},
};
use crate::{Error, Metric, Result, kernel::Kernel};

/// The most centroids in a codebook.
pub const MAX_CENTROIDS: u64 = 1 << 24;

struct Ivf {
    metric: Metric,
    dim: usize,
    codebook: Codebook,
}

pub fn params(metric: Metric, clusters: &Clusters) -> Params {
    with_clusters(
        Params::new().with_integer("k", clusters.radii.len() as u64),
        "",
        metric,
        clusters,
    )
}

pub fn load(object: &Object) -> Result<Box<dyn Partition>> {
    let Object { metric, dim, ref params, .. } = *object;
    params.expect(
        &[&["k", "centroids"][..], if metric == Metric::Dot { &["radii"] } else { &[] }].concat(),
    )?;
    let k = params.integer("k", 1..=MAX_CENTROIDS)?;
    check_bits(object, bits_for(k))?;
    Ok(Box::new(Ivf { metric, dim, codebook: codebook(object, "", k, dim)? }))
}

/// Adds the fields that [`codebook`] reads.
pub fn with_clusters(params: Params, suffix: &str, metric: Metric, clusters: &Clusters) -> Params {
    let params = params.with_floats(&format!("centroids{suffix}"), &clusters.centroids);
    match metric {
        Metric::Dot => params.with_floats(&format!("radii{suffix}"), &clusters.radii),
        _ => params,
    }
}

/// Reads `k` centroids of `dim` elements from the fields whose names end in `suffix`.
pub fn codebook(object: &Object, suffix: &str, k: u64, dim: usize) -> Result<Codebook> {
    let k = k as usize;
    let centroids = object.params.floats(&format!("centroids{suffix}"), k * dim)?;
    let radii = match object.metric {
        Metric::Dot => object.params.floats(&format!("radii{suffix}"), k)?,
        _ => Vec::new(),
    };
    Ok(Codebook::new(object.metric, dim, centroids, &radii))
}

pub fn check_bits(object: &Object, needed: u32) -> Result<()> {
    if object.bits == needed {
        Ok(())
    } else {
        Err(Error::BitsTooNarrow { bits: object.bits, needed })
    }
}

impl Partition for Ivf {
    fn cells(&self) -> u64 {
        self.codebook.len() as u64
    }

    fn keys(&self, kernel: Kernel, rows: &[f32]) -> Vec<u64> {
        self.codebook
            .assign(kernel, &prepared(self.metric, self.dim, rows))
            .into_iter()
            .map(u64::from)
            .collect()
    }

    fn probes(&self, kernel: Kernel, query: &[f32], probe: Probe, keys: &mut Vec<u64>) {
        let ranked = self.codebook.rank(kernel, &prepared_query(self.metric, query), probe.count);
        keys.extend(ranked.iter().map(|cell| u64::from(cell.id())));
    }

    fn centroid(&self, key: u64) -> Option<Vec<f32>> {
        Some(self.codebook.centroid(key as usize).to_vec())
    }
}
