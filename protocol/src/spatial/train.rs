//! Makes an index from a sample of rows.

use rayon::prelude::*;

use super::{
    Kind, MAX_BITS, MAX_DIM, Object, Params, SpatialIndex,
    codebook::Codebook,
    imi, ivf,
    key::bits_for,
    kmeans::{Clusters, KMeans, LEAST_ROWS, ROWS_A_CENTROID},
    lsh,
    object::all_finite,
    order,
    registry::{self, prepared, prepared_query},
};
use crate::{
    Error, Metric, Result,
    kernel::{Kernel, normalize},
    seeded::Rng,
};

/// Sample rows for each centroid that stand in for queries when cells are numbered.
const QUERIES_A_CENTROID: usize = 16;

/// The input to training an index. Equal inputs give equal bytes, on any kernel and threads.
#[derive(Clone, Copy, Debug)]
pub struct Training<'a> {
    /// The similarity metric.
    pub metric: Metric,
    /// The length of a vector.
    pub dim: usize,
    /// The sample vectors, one after another and not normalised.
    pub sample: &'a [f32],
    /// How many cells to aim for. LSH rounds up to a power of two and IMI to a square. A sample
    /// with few distinct rows gives fewer.
    pub cells: u64,
    /// The seed of every random choice.
    pub seed: u64,
    /// The SIMD kernel, which affects only the speed.
    pub kernel: Kernel,
}

/// Trains a built-in index on the current thread pool. See [`Training`].
pub fn train(
    kind: Kind,
    metric: Metric,
    dim: usize,
    sample: &[f32],
    cells: u64,
    seed: u64,
) -> Result<SpatialIndex> {
    Training { metric, dim, sample, cells, seed, kernel: Kernel::best() }
        .run(&kind.algorithm(metric))
}

/// The most rows that training uses. Of a larger sample it takes rows at random.
pub fn sample_size(kind: Kind, cells: u64) -> usize {
    let centroids = match kind {
        Kind::Lsh => 0,
        Kind::Ivf => cells,
        Kind::Imi => side(cells),
    };
    (centroids as usize).saturating_mul(ROWS_A_CENTROID).max(LEAST_ROWS)
}

impl Training<'_> {
    /// Trains an index with the algorithm of this name.
    #[doc(hidden)]
    pub fn run(&self, algorithm: &str) -> Result<SpatialIndex> {
        self.check()?;
        let (bits, params) = registry::find(algorithm)?.train(self)?;
        let Self { metric, dim, kernel, .. } = *self;
        let algorithm = algorithm.to_owned();
        let object = Object { algorithm, dim, bits, metric, params, parents: Vec::new() };
        Ok(SpatialIndex::new(object)?.with_kernel(kernel))
    }

    pub(super) fn check(&self) -> Result<()> {
        let Self { dim, sample, cells, .. } = *self;
        let why = if !(1..=MAX_DIM).contains(&dim) {
            format!("vectors have {dim} dimensions, and must have from 1 to {MAX_DIM}")
        } else if !(1..=1 << MAX_BITS).contains(&cells) {
            format!("it cannot have {cells} cells")
        } else if !sample.len().is_multiple_of(dim) {
            format!("{} numbers do not make rows of {dim}", sample.len())
        } else if let Some(row) = sample.chunks(dim).position(|row| !all_finite(row)) {
            format!("row {row} of the sample holds NaN or infinity")
        } else {
            return Ok(());
        };
        Err(refusal(why))
    }

    /// At most `limit` rows in a random order, as the built-in algorithms place them.
    pub(super) fn rows(&self, limit: usize) -> Vec<f32> {
        let mut chosen: Vec<_> = self.sample.chunks(self.dim).collect();
        Rng::derive("hashlake sample", self.seed).shuffle(&mut chosen);
        let mut rows = vec![0.0; limit.min(chosen.len()) * self.dim];
        rows.par_chunks_mut(self.dim).zip(chosen).for_each(|(row, chosen)| {
            row.copy_from_slice(chosen);
            if self.metric == Metric::Cosine {
                normalize(row);
            }
        });
        rows
    }

    /// Clusters `rows`, which may be halves of vectors, and numbers near cells consecutively.
    pub(super) fn cluster(
        &self,
        dim: usize,
        rows: &[f32],
        k: u64,
        purpose: &str,
    ) -> Result<Clusters> {
        let Self { metric, kernel, seed, .. } = *self;
        if rows.is_empty() {
            return Err(refusal("the sample is empty"));
        }
        let k = k.min(ivf::MAX_CENTROIDS) as usize;
        let Clusters { centroids, radii } =
            KMeans { kernel, metric, dim, rows }.run(k, &mut Rng::derive(purpose, seed));

        let spreads = if metric == Metric::Dot { &radii[..] } else { &[] };
        let codebook = Codebook::new(metric, dim, centroids.clone(), spreads);
        let queries = rows.chunks(dim).take(QUERIES_A_CENTROID * radii.len());
        let queries: Vec<_> = queries.map(|row| prepared_query(metric, row)).collect();
        let order = order::path(kernel, &codebook, &queries.concat());
        Ok(Clusters {
            centroids: order
                .iter()
                .flat_map(|cell| &centroids[cell * dim..][..dim])
                .copied()
                .collect(),
            radii: order.iter().map(|&cell| radii[cell]).collect(),
        })
    }
}

pub fn lsh(training: &Training) -> Result<(u32, Params)> {
    let Training { metric, dim, cells, seed, kernel, .. } = *training;
    let mut key = lsh::Seed::default();
    Rng::derive("hashlake lsh", seed).fill(&mut key);
    let width = (metric == Metric::L2)
        .then(|| lsh::width_for(kernel, &key, dim, &training.rows(sample_size(Kind::Lsh, cells))));
    Ok((bits_for(cells).max(1), lsh::params(&key, width)))
}

pub fn ivf(training: &Training) -> Result<(u32, Params)> {
    let rows = training.rows(sample_size(Kind::Ivf, training.cells));
    let clusters = training.cluster(training.dim, &rows, training.cells, "hashlake ivf")?;
    Ok((bits_for(clusters.radii.len() as u64), ivf::params(training.metric, &clusters)))
}

pub fn imi(training: &Training) -> Result<(u32, Params)> {
    let Training { metric, dim, cells, .. } = *training;
    if !dim.is_multiple_of(2) {
        return Err(refusal(format!("imi cannot halve {dim} dimensions; use ivf")));
    }
    let half = dim / 2;
    let [high, low] = imi::halves(dim, &training.rows(sample_size(Kind::Imi, cells)));
    let cluster =
        |rows, purpose| training.cluster(half, &prepared(metric, half, rows), side(cells), purpose);
    let mut halves = [cluster(&high, "hashlake imi high")?, cluster(&low, "hashlake imi low")?];

    // Both halves need the same number of centroids, so pad with duplicates. A duplicate loses
    // every tie, so its cells stay empty.
    let k_sub = halves[0].radii.len().max(halves[1].radii.len());
    for Clusters { centroids, radii } in &mut halves {
        while radii.len() < k_sub {
            centroids.extend_from_within(centroids.len() - half..);
            radii.push(0.0);
        }
    }
    Ok((2 * bits_for(k_sub as u64), imi::params(metric, &halves[0], &halves[1])))
}

/// The side of the smallest square that holds `cells`.
fn side(cells: u64) -> u64 {
    cells.saturating_sub(1).isqrt() + 1
}

fn refusal(why: impl std::fmt::Display) -> Error {
    Error::Invalid(format!("cannot train an index: {why}"))
}
