//! Seeded vectors, and the plain searches that indexes are judged against.

use hashlake_protocol::{
    Metric,
    kernel::{Kernel, normalize},
    seeded::Rng,
    spatial::SpatialIndex,
};

pub const METRICS: [Metric; 3] = [Metric::Cosine, Metric::L2, Metric::Dot];

pub fn uniform(seed: u64, count: usize) -> Vec<f32> {
    let mut rng = Rng::derive("uniform", seed);
    (0..count).map(|_| rng.signed()).collect()
}

/// Rows around forty centres, which are the same for every seed.
pub fn clustered(seed: u64, rows: usize, dim: usize) -> Vec<f32> {
    let centres = uniform(u64::MAX, 40 * dim);
    let mut rows = uniform(seed, rows * dim);
    rows.iter_mut().zip(centres.iter().cycle()).for_each(|(x, centre)| *x = centre + 0.6 * *x);
    rows
}

pub fn unit(vector: &[f32]) -> Vec<f32> {
    let mut vector = vector.to_vec();
    normalize(&mut vector);
    vector
}

/// The share of each query's ten nearest rows that lie in its first `count` probes, and the share
/// of all rows that do.
pub fn recall(index: &SpatialIndex, rows: &[f32], queries: &[f32], count: usize) -> (f64, f64) {
    let (dim, kernel, keys) = (index.dim(), Kernel::best(), index.keys(rows));
    let (mut found, mut read, mut probes) = (0, 0, Vec::new());
    for query in queries.chunks(dim) {
        let score = |row| match index.metric() {
            Metric::Cosine => kernel.dot(query, row) / kernel.dot(row, row).sqrt(),
            Metric::L2 => -kernel.l2(query, row),
            Metric::Dot => kernel.dot(query, row),
        };
        index.probes(query, count, &mut probes);
        let mut scored: Vec<_> = rows.chunks(dim).map(score).zip(&keys).collect();
        scored.select_nth_unstable_by(10, |a, b| b.0.total_cmp(&a.0));
        found += scored[..10].iter().filter(|(_, key)| probes.contains(key)).count();
        read += keys.iter().filter(|key| probes.contains(key)).count();
    }
    let queries = (queries.len() / dim) as f64;
    (found as f64 / queries / 10.0, read as f64 / queries / keys.len() as f64)
}
