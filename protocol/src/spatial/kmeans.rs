//! Deterministic k-means: one seed gives the same bits on any kernel and any number of threads.
//!
//! Threads and kernels only find nearest centroids, which they do exactly. Every sum over
//! rows is taken on one thread, in the order of the rows.

use std::cmp::Reverse;

use rayon::prelude::*;

use super::codebook::Codebook;
use crate::{
    Metric,
    kernel::{Kernel, Measure, Nearest, Panel, fold, normalize},
    seeded::Rng,
};

const ITERATIONS: usize = 12;

/// The last iterations move no centroid by force, so that the cells can settle.
const SETTLING: usize = 3;

/// The most seeds drawn between two passes over the rows.
const SEEDS_A_PASS: usize = 32;

/// Rows in one task of the thread pool.
pub const TASK_ROWS: usize = 480;

/// Rows to cluster. Under cosine they are normalised.
#[derive(Clone, Copy)]
pub struct KMeans<'a> {
    pub kernel: Kernel,
    pub metric: Metric,
    pub dim: usize,
    pub rows: &'a [f32],
}

/// Centroids row by row, and the root mean square distance of each one's rows.
pub struct Clusters {
    pub centroids: Vec<f32>,
    pub radii: Vec<f32>,
}

impl KMeans<'_> {
    /// Finds `k` centroids, or one for each distinct row if there are fewer.
    pub fn run(self, k: usize, rng: &mut Rng) -> Clusters {
        let mut centroids = self.seed(k, rng);
        let mut members = Vec::new();
        for iteration in 0..ITERATIONS {
            let before = std::mem::replace(&mut members, self.members(&centroids));
            if before == members {
                break;
            }
            self.average(&mut centroids, &members);
            if iteration + SETTLING < ITERATIONS {
                self.rebalance(&mut centroids, &members, rng);
            }
        }
        let cells = centroids.par_chunks(self.dim).zip(&members);
        let radii = cells.map(|(centroid, rows)| self.radius(centroid, rows)).collect();
        Clusters { centroids, radii }
    }

    fn len(self) -> usize {
        self.rows.len() / self.dim
    }

    fn row(&self, row: usize) -> &[f32] {
        &self.rows[row * self.dim..][..self.dim]
    }

    fn nearest(self, centroids: &[f32], measure: Measure) -> Vec<Nearest> {
        let panel = Panel::new(centroids, self.dim, measure);
        let tasks = self.rows.par_chunks(TASK_ROWS * self.dim);
        tasks.map(|rows| panel.nearest(self.kernel, rows)).collect::<Vec<_>>().concat()
    }

    /// k-means++: each seed is drawn in proportion to its squared distance from those before it.
    ///
    /// Distances are brought up to date only once a pass. In between, a draw is kept with the
    /// probability that corrects for the seeds since, which leaves the distribution unchanged.
    fn seed(self, k: usize, rng: &mut Rng) -> Vec<f32> {
        let mut seeds = self.row(rng.below(self.len() as u64) as usize).to_vec();
        let mut distances = vec![f32::MAX; self.len()];
        let mut measured = 0;
        while seeds.len() < k * self.dim {
            let nearest = self.nearest(&seeds[measured..], Measure::L2);
            measured = seeds.len();
            let mut total = 0.0;
            let running = distances.iter_mut().zip(nearest).map(|(distance, nearest)| {
                *distance = distance.min(-nearest.score);
                total += f64::from(*distance);
                total
            });
            let running: Vec<f64> = running.collect();
            if total == 0.0 {
                break;
            }
            let full = (measured + SEEDS_A_PASS * self.dim).min(k * self.dim);
            for _ in 0..2 * SEEDS_A_PASS {
                let mark = rng.unit() * total;
                let row = running.partition_point(|&sum| sum <= mark).min(self.len() - 1);
                let since = seeds[measured..].chunks(self.dim);
                let distance =
                    since.fold(distances[row], |d, seed| d.min(fold::l2(self.row(row), seed)));
                if seeds.len() == measured
                    || rng.unit() * f64::from(distances[row]) < f64::from(distance)
                {
                    seeds.extend(self.row(row));
                }
                if seeds.len() == full {
                    break;
                }
            }
        }
        seeds
    }

    /// The rows of each cell, in order.
    fn members(self, centroids: &[f32]) -> Vec<Vec<usize>> {
        let codebook = Codebook::new(self.metric, self.dim, centroids.to_vec(), &[]);
        let tasks = self.rows.par_chunks(TASK_ROWS * self.dim);
        let cells: Vec<_> = tasks.map(|rows| codebook.assign(self.kernel, rows)).collect();
        let mut members = vec![Vec::new(); codebook.len()];
        for (row, cell) in cells.into_iter().flatten().enumerate() {
            members[cell as usize].push(row);
        }
        members
    }

    fn average(self, centroids: &mut [f32], members: &[Vec<usize>]) {
        centroids.par_chunks_mut(self.dim).zip(members).for_each(|(centroid, rows)| {
            if rows.is_empty() {
                return;
            }
            let mut sums = vec![0.0; self.dim];
            for &row in rows {
                sums.iter_mut().zip(self.row(row)).for_each(|(sum, &x)| *sum += f64::from(x));
            }
            self.place(centroid, sums.iter().map(|sum| (sum / rows.len() as f64) as f32).collect());
        });
    }

    /// Moves a centroid, unless the place is one that the metric cannot use.
    fn place(self, centroid: &mut [f32], mut place: Vec<f32>) {
        let is_finite = place.iter().all(|x| x.is_finite());
        if is_finite && (self.metric != Metric::Cosine || normalize(&mut place)) {
            centroid.copy_from_slice(&place);
        }
    }

    /// Spends the centroids of nearly empty cells on halving the heaviest, which cost a query most.
    fn rebalance(self, centroids: &mut [f32], members: &[Vec<usize>], rng: &mut Rng) {
        let mean = self.len() / members.len();
        // Under dot, a few long rows win most queries and deserve their own cells.
        let starved = if self.metric == Metric::Dot { 0 } else { mean / 4 };
        let mut cells: Vec<usize> = (0..members.len()).collect();
        cells.sort_by_key(|&cell| Reverse(members[cell].len()));
        let heavy = cells.iter().take_while(|&&cell| members[cell].len() > 2 * mean);
        let light = cells.iter().rev().take_while(|&&cell| members[cell].len() <= starved);
        for (&heavy, &light) in heavy.zip(light) {
            let centre = centroids[heavy * self.dim..][..self.dim].to_vec();
            let row = self.row(members[heavy][rng.below(members[heavy].len() as u64) as usize]);
            for (cell, step) in [(heavy, -1.0 / 16.0), (light, 1.0 / 16.0)] {
                let place = centre.iter().zip(row).map(|(c, x)| c + step * (x - c)).collect();
                self.place(&mut centroids[cell * self.dim..][..self.dim], place);
            }
        }
    }

    fn radius(self, centroid: &[f32], rows: &[usize]) -> f32 {
        let squares: f64 =
            rows.iter().map(|&row| f64::from(fold::l2(self.row(row), centroid))).sum();
        ((squares / rows.len().max(1) as f64).sqrt() as f32).clamp(0.0, f32::MAX)
    }
}
