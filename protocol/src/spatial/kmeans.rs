//! Deterministic k-means: one seed gives the same bits on any kernel and any number of threads.
//!
//! Threads and kernels only find nearest centroids, which they do exactly. Every sum over
//! rows is taken on one thread, in the order of the rows.

use rayon::prelude::*;

use super::codebook::Codebook;
use crate::{
    Metric,
    kernel::{Kernel, Measure, Nearest, Panel, fold, normalize},
    seeded::Rng,
};

/// The most rows for each centroid that any stage uses.
pub const ROWS_A_CENTROID: usize = 384;

/// Rows for each centroid that seeds are drawn from. Among few rows there are few outliers, which
/// k-means++ would otherwise favour.
const SEEDING_ROWS: usize = 8;

/// The rows that a stage may use however few the centroids, since they cost next to nothing.
pub const LEAST_ROWS: usize = 8192;

/// A run of Lloyd's iterations with the same settings.
struct Stage {
    iterations: usize,
    rows_a_centroid: usize,
    /// The over-relaxation factor: how far a centroid moves, as a multiple of the way to its rows'
    /// mean. Overshooting saves iterations.
    stride: f32,
    rebalances: bool,
}

/// Rough moves on few rows, then fine ones on many.
const STAGES: [Stage; 3] = [
    Stage { iterations: 9, rows_a_centroid: 48, stride: 1.5, rebalances: true },
    Stage { iterations: 4, rows_a_centroid: 192, stride: 1.8, rebalances: false },
    Stage { iterations: 2, rows_a_centroid: ROWS_A_CENTROID, stride: 1.8, rebalances: false },
];

/// The most seeds drawn between two passes over the rows.
const SEEDS_A_PASS: usize = 32;

/// A row that has a cell is next compared only with this many centroids, the nearest to that
/// cell's.
const NEIGHBOURS: usize = 96;

/// Rows in one task of the thread pool.
pub const TASK_ROWS: usize = 480;

/// Rows to cluster, in a random order. Under cosine they are normalised.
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

/// An assignment of a prefix of the rows to cells, and the centroids that gave it.
#[derive(Default)]
struct Assignment {
    centroids: Vec<f32>,
    /// The rows of each cell, in order.
    members: Vec<Vec<usize>>,
}

impl KMeans<'_> {
    /// Finds `k` centroids, or one for each distinct row if there are fewer.
    pub fn run(self, k: usize, rng: &mut Rng) -> Clusters {
        let mut centroids = self.first(k * SEEDING_ROWS).seed(k, rng);
        if centroids.len() < k * self.dim {
            centroids = self.seed(k, rng);
        }
        let mut cells = Assignment::default();
        for stage in STAGES {
            let part = self.first(LEAST_ROWS.max(k * stage.rows_a_centroid));
            for _ in 0..stage.iterations {
                cells = part.partition(&centroids, &cells);
                part.advance(&mut centroids, &cells.members, stage.stride);
                if stage.rebalances {
                    part.rebalance(&mut centroids, &cells.members, rng);
                }
            }
        }
        let Assignment { members, .. } = self.partition(&centroids, &cells);
        self.advance(&mut centroids, &members, 1.0);
        Clusters { radii: self.radii(&centroids, &members), centroids }
    }

    fn first(self, rows: usize) -> Self {
        Self { rows: &self.rows[..rows.min(self.len()) * self.dim], ..self }
    }

    fn len(self) -> usize {
        self.rows.len() / self.dim
    }

    fn row(&self, row: usize) -> &[f32] {
        &self.rows[row * self.dim..][..self.dim]
    }

    fn nearest(self, seeds: &[f32]) -> Vec<Nearest> {
        let panel = Panel::new(seeds, self.dim, Measure::L2);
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
            let nearest = self.nearest(&seeds[measured..]);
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

    /// Gives each row a cell, starting from `last` where that saves most of the comparisons.
    fn partition(self, centroids: &[f32], last: &Assignment) -> Assignment {
        let codebook = Codebook::new(self.metric, self.dim, centroids.to_vec(), &[]);
        let is_quicker = last.members.len() >= 4 * NEIGHBOURS;
        let mut cells = if is_quicker { self.reassign_nearby(centroids, last) } else { Vec::new() };
        let tasks = self.rows[cells.len() * self.dim..].par_chunks(TASK_ROWS * self.dim);
        cells.par_extend(tasks.flat_map_iter(|rows| codebook.assign(self.kernel, rows)));
        let mut members = vec![Vec::new(); codebook.len()];
        for (row, cell) in cells.into_iter().enumerate() {
            members[cell as usize].push(row);
        }
        Assignment { centroids: centroids.to_vec(), members }
    }

    /// Reassigns each row of `last`, considering only the centroids nearest to its previous one.
    fn reassign_nearby(self, centroids: &[f32], last: &Assignment) -> Vec<u32> {
        let all = Codebook::new(Metric::L2, self.dim, centroids.to_vec(), &[]);
        let neighbours = all.best_of_all(self.kernel, &last.centroids, NEIGHBOURS);
        let choose = |(mut near, rows): (Vec<usize>, &Vec<usize>)| {
            near.sort_unstable();
            let few = Vec::from_iter(near.iter().map(|&cell| all.centroid(cell))).concat();
            let few = Codebook::new(self.metric, self.dim, few, &[]);
            let rows = Vec::from_iter(rows.iter().map(|&row| self.row(row))).concat();
            Vec::from_iter(
                few.assign(self.kernel, &rows).iter().map(|&at| near[at as usize] as u32),
            )
        };
        let chosen: Vec<_> = neighbours.into_par_iter().zip(&last.members).map(choose).collect();
        let mut cells = vec![0; last.members.iter().map(Vec::len).sum()];
        for (&row, cell) in last.members.iter().flatten().zip(chosen.into_iter().flatten()) {
            cells[row] = cell;
        }
        cells
    }

    /// Moves each centroid towards the mean of its rows.
    fn advance(self, centroids: &mut [f32], members: &[Vec<usize>], stride: f32) {
        let cells = centroids.par_chunks_mut(self.dim).zip(members);
        cells.filter(|(_, rows)| !rows.is_empty()).for_each(|(centroid, rows)| {
            // Offsets from the centroid are small, so `f32` sums them well.
            let mut mean = vec![0.0; self.dim];
            for &row in rows {
                let offsets = self.row(row).iter().zip(&*centroid).map(|(x, c)| x - c);
                mean.iter_mut().zip(offsets).for_each(|(sum, offset)| *sum += offset);
            }
            mean.iter_mut()
                .zip(&*centroid)
                .for_each(|(sum, c)| *sum = c + *sum / rows.len() as f32);
            if self.metric == Metric::Cosine {
                normalize(&mut mean);
            }
            self.place(
                centroid,
                mean.iter().zip(&*centroid).map(|(m, c)| c + stride * (m - c)).collect(),
            );
        });
    }

    /// Moves a centroid, unless the new position is not finite, or is zero under cosine.
    fn place(self, centroid: &mut [f32], mut place: Vec<f32>) {
        let is_finite = place.iter().all(|x| x.is_finite());
        if is_finite && (self.metric != Metric::Cosine || normalize(&mut place)) {
            centroid.copy_from_slice(&place);
        }
    }

    /// Moves the centroids of the lightest cells to split the heaviest, which cost a query most.
    fn rebalance(self, centroids: &mut [f32], members: &[Vec<usize>], rng: &mut Rng) {
        let loads = self.loads(centroids, members);
        let mean = loads.iter().sum::<f32>() / loads.len() as f32;
        // Under dot, a few long rows win most queries and deserve their own cells.
        let starved = if self.metric == Metric::Dot { 0.0 } else { mean / 1.5 };
        let mut cells: Vec<usize> = (0..members.len()).collect();
        cells.sort_by(|&a, &b| loads[b].total_cmp(&loads[a]));
        let heavy = cells.iter().take_while(|&&cell| loads[cell] > mean * 1.75);
        let light = cells.iter().rev().take_while(|&&cell| loads[cell] <= starved);
        // Identical rows cannot be split, and would waste another centroid in every iteration.
        let heavy = heavy
            .filter(|&&cell| members[cell].windows(2).any(|it| self.row(it[0]) != self.row(it[1])));
        for (&heavy, &light) in heavy.zip(light).take(members.len().div_ceil(16)) {
            let centre = centroids[heavy * self.dim..][..self.dim].to_vec();
            let row = self.row(members[heavy][rng.below(members[heavy].len() as u64) as usize]);
            for (cell, step) in [(heavy, -1.0 / 16.0), (light, 1.0 / 16.0)] {
                let place = centre.iter().zip(row).map(|(c, x)| c + step * (x - c)).collect();
                self.place(&mut centroids[cell * self.dim..][..self.dim], place);
            }
        }
    }

    /// Each cell's load: its number of rows, weighted by how tight it is.
    ///
    /// Where rows are diffuse, a query's neighbours scatter over many cells, so larger cells save
    /// misses. Where they are tight, small cells lose nothing.
    fn loads(self, centroids: &[f32], members: &[Vec<usize>]) -> Vec<f32> {
        let radii = self.radii(centroids, members);
        let typical = radii.iter().sum::<f32>() / radii.len() as f32;
        let load = |(rows, radius): (&Vec<usize>, f32)| {
            let tightness = (typical / radius.max(f32::MIN_POSITIVE)).clamp(0.8, 2.0);
            rows.len() as f32 * tightness * tightness * tightness
        };
        members.iter().zip(radii).map(load).collect()
    }

    /// Each cell's root mean square radius, estimated from its first few rows.
    fn radii(self, centroids: &[f32], members: &[Vec<usize>]) -> Vec<f32> {
        let radius = |(centroid, rows): (&[f32], &Vec<usize>)| {
            let rows = &rows[..rows.len().min(24)];
            let squares = rows.iter().map(|&row| f64::from(fold::l2(self.row(row), centroid)));
            let mean = squares.fold(0.0, |sum, square| sum + square) / rows.len().max(1) as f64;
            (mean.sqrt() as f32).min(f32::MAX)
        };
        centroids.par_chunks(self.dim).zip(members).map(radius).collect()
    }
}
