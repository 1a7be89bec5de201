//! The recall curve: recall against the number of cells probed, measured as a segment is written.
//!
//! A writer holds some rows out of training to use as queries. It passes every row group to a
//! [`RecallGauge`], which finds their exact neighbours, and then looks up how far down each query's
//! probe order each neighbour's cell comes.

use std::collections::{BTreeSet, HashMap};
use std::sync::Mutex;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::Metric;
use crate::kernel::{Kernel, Measure, Panel, normalize};
use crate::spatial::{Cell, SpatialIndex};

/// The two values of k at which recall is measured.
const DEPTHS: [usize; 2] = [10, 100];
/// A curve follows the probe order this far. Past it, reading every row group is as cheap.
const MAX_PROBES: usize = 1 << 15;

/// Recall against probes, by ascending probes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Curve(pub Vec<Point>);

/// The recall that some number of probes gave.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "(u32, f32, f32)", into = "(u32, f32, f32)")]
pub struct Point {
    /// The cells probed.
    pub probes: u32,
    /// The share of the nearest 10 rows that lie in them.
    pub recall_10: f32,
    /// The share of the nearest 100.
    pub recall_100: f32,
}

impl From<(u32, f32, f32)> for Point {
    fn from((probes, recall_10, recall_100): (u32, f32, f32)) -> Self {
        Self { probes, recall_10, recall_100 }
    }
}

impl From<Point> for (u32, f32, f32) {
    fn from(point: Point) -> Self {
        (point.probes, point.recall_10, point.recall_100)
    }
}

impl Curve {
    /// The pointwise minimum of two curves.
    pub fn at_most(self, other: &Self) -> Self {
        let (longer, shorter) =
            if self.0.len() < other.0.len() { (other, &self) } else { (&self, other) };
        let lesser = |(at, point): (usize, &Point)| {
            let other = shorter.0.get(at).unwrap_or(point);
            let (near, far) =
                (point.recall_10.min(other.recall_10), point.recall_100.min(other.recall_100));
            Point { recall_10: near, recall_100: far, ..*point }
        };
        Self(longer.0.iter().enumerate().map(lesser).collect())
    }

    /// The probes that give at least `recall` of the nearest `k`, or `None` if that takes all
    /// cells.
    ///
    /// It aims for a third fewer misses than allowed, to cover sampling error and quantisation.
    pub fn probes_for(&self, recall: f32, k: usize) -> Option<usize> {
        let aim = 1.0 - (1.0 - recall) * 0.68;
        let reaching = |recall: fn(&Point) -> f32| {
            self.0.iter().find(|point| recall(point) >= aim).map(|point| f64::from(point.probes))
        };
        let near = reaching(|point| point.recall_10).filter(|_| recall < 1.0)?;
        if k <= DEPTHS[0] {
            return Some(near as usize);
        }
        // Probes grow about as a power of k. Past k = 100, assume that they grow at least as √k.
        let far = reaching(|point| point.recall_100)?.max(near);
        let decades = (k as f64 / DEPTHS[0] as f64).log10();
        let beyond = (far / near).max(10f64.sqrt()).powf((decades - 1.0).max(0.0));
        Some((near * (far / near).powf(decades.min(1.0)) * beyond).ceil() as usize)
    }
}

/// Computes ground truth for a recall curve: the exact neighbours of some queries, among rows that
/// are streamed past it.
pub struct RecallGauge {
    metric: Metric,
    dim: usize,
    queries: Vec<f32>,
    panel: Panel,
    /// Partial results, one for each thread that has used the gauge concurrently.
    tallies: Mutex<Vec<Tally>>,
}

/// For each query, the scores and cells of its best rows so far, and the score to beat.
struct Tally {
    best: Vec<Vec<(f32, u64)>>,
    floors: Vec<f32>,
}

impl RecallGauge {
    /// A gauge for these queries, of which there must be at least one.
    pub fn new(metric: Metric, dim: usize, queries: Vec<f32>) -> Self {
        let measure = if metric == Metric::L2 { Measure::L2 } else { Measure::Dot };
        let mut unit = queries.clone();
        if metric == Metric::Cosine {
            unit.chunks_exact_mut(dim).for_each(|query| _ = normalize(query));
        }
        Self {
            metric,
            dim,
            panel: Panel::new(&unit, dim, measure),
            queries,
            tallies: Mutex::default(),
        }
    }

    /// Scores rows of one cell. Many threads may call this at once, in any order.
    pub fn observe(&self, cell: u64, vectors: &[f32]) {
        self.observe_each(vectors, |_| cell);
    }

    /// Scores rows, each with a tag that [`finish_among`](Self::finish_among) will map to its
    /// cells.
    pub fn observe_each(&self, vectors: &[f32], tag: impl Fn(usize) -> u64) {
        let mut tags = (0..).map(tag);
        let (kernel, count) = (Kernel::best(), self.queries.len() / self.dim);
        let idle = self.tallies.lock().expect("no thread panics with it").pop();
        let mut tally = idle.unwrap_or_else(|| Tally {
            best: vec![Vec::new(); count],
            floors: vec![f32::NEG_INFINITY; count],
        });
        for batch in vectors.chunks(48 * self.dim) {
            let scores = self.panel.scores(kernel, batch);
            for (row, scores) in batch.chunks_exact(self.dim).zip(scores.chunks_exact(count)) {
                let cell = tags.next().unwrap_or_default();
                let scale = match self.metric {
                    Metric::Cosine => crate::codes::dot(row, row).sqrt().recip(),
                    Metric::L2 | Metric::Dot => 1.0,
                };
                for (first, scores) in (0..).step_by(32).zip(scores.chunks(32)) {
                    let pairs = scores.iter().zip(&tally.floors[first..]);
                    if pairs.fold(false, |any, (score, floor)| any | (score * scale >= *floor)) {
                        self.offer(&mut tally, first, scores, scale, row, cell);
                    }
                }
            }
        }
        self.tallies.lock().expect("no thread panics with it").push(tally);
    }

    fn offer(
        &self,
        tally: &mut Tally,
        first: usize,
        scores: &[f32],
        scale: f32,
        row: &[f32],
        cell: u64,
    ) {
        for (query, score) in (first..).zip(scores.iter().map(|score| score * scale)) {
            // A query's own row, and any copy of it, would be found whatever the index.
            if score >= tally.floors[query] && row != &self.queries[query * self.dim..][..self.dim]
            {
                let best = &mut tally.best[query];
                best.push((score, cell));
                if best.len() == 2 * DEPTHS[1] {
                    keep_best(best);
                    tally.floors[query] = best[DEPTHS[1] - 1].0;
                }
            }
        }
    }

    /// For each query, the scores and cells of its best rows, for another gauge to absorb.
    pub fn into_neighbours(self) -> Vec<Vec<(f32, u64)>> {
        let tallies = self.tallies.into_inner().expect("no thread panics with it");
        let best_of = |query: usize| {
            let mut best = tallies.iter().flat_map(|tally| &tally.best[query]).copied().collect();
            keep_best(&mut best);
            best
        };
        (0..self.queries.len() / self.dim).map(best_of).collect()
    }

    /// Adds the [neighbours](Self::into_neighbours) that another gauge of the same queries found.
    pub fn absorb(&self, mut best: Vec<Vec<(f32, u64)>>) {
        best.resize(self.queries.len() / self.dim, Vec::new());
        let floors = vec![f32::NEG_INFINITY; best.len()];
        self.tallies.lock().expect("no thread panics with it").push(Tally { best, floors });
    }

    /// The curve of the index that placed the rows.
    pub fn finish(self, index: &SpatialIndex) -> Curve {
        self.finish_among(&[index], |key| vec![Cell { table: 0, key }])
    }

    /// The tags of the rows that may be neighbours, each once.
    pub fn neighbours(&self) -> Vec<u64> {
        let tallies = self.tallies.lock().expect("no thread panics with it");
        let best = tallies.iter().flat_map(|tally| &tally.best).flatten();
        best.map(|&(_, tag)| tag).collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// The curve of several index tables. A row counts as found if any cell of its tag is probed.
    pub fn finish_among(
        self,
        tables: &[&SpatialIndex],
        cells: impl Fn(u64) -> Vec<Cell> + Sync,
    ) -> Curve {
        let tallies = self.tallies.into_inner().expect("no thread panics with it");
        let ranks: Vec<Vec<usize>> = (self.queries.par_chunks(self.dim).enumerate())
            .map(|(query, vector)| {
                let mut best =
                    tallies.iter().flat_map(|tally| &tally.best[query]).copied().collect();
                keep_best(&mut best);
                let cells: Vec<_> = best.iter().map(|&(_, tag)| cells(tag)).collect();
                let in_table = |(table, index): (u32, &&SpatialIndex)| {
                    let own = cells.iter().flatten().filter(|cell| cell.table == table);
                    ranks(index, vector, own.map(|cell| cell.key))
                };
                let ranks: Vec<_> = (0..).zip(tables).map(in_table).collect();
                let rank = |cell: &Cell| ranks[cell.table as usize][&cell.key];
                cells.iter().filter_map(|own| own.iter().map(rank).min()).collect()
            })
            .collect();
        let [near, far] = DEPTHS.map(|depth| {
            let mut all: Vec<usize> =
                ranks.iter().flat_map(|it| it.iter().take(depth)).copied().collect();
            all.sort_unstable();
            all
        });
        let share = |ranks: &[usize], probes: usize| {
            ranks.partition_point(|&rank| rank < probes) as f32 / ranks.len().max(1) as f32
        };
        let (mut points, mut probes) = (Vec::new(), 1);
        while probes <= MAX_PROBES && (probes as u64) < tables[0].cells() {
            let (recall_10, recall_100) = (share(&near, probes), share(&far, probes));
            points.push(Point { probes: probes as u32, recall_10, recall_100 });
            if recall_10.min(recall_100) > 0.9995 {
                break;
            }
            probes += 1 + probes / 12;
        }
        Curve(points)
    }
}

fn keep_best(best: &mut Vec<(f32, u64)>) {
    best.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
    best.truncate(DEPTHS[1]);
}

/// The rank of each of these cells in the query's probe order.
fn ranks(
    index: &SpatialIndex,
    query: &[f32],
    cells: impl Iterator<Item = u64>,
) -> HashMap<u64, usize> {
    let mut ranks: HashMap<u64, usize> = cells.map(|cell| (cell, usize::MAX)).collect();
    let mut keys = Vec::new();
    for count in [128, 2048, MAX_PROBES] {
        index.probes(query, count, &mut keys);
        for (rank, key) in keys.iter().enumerate() {
            ranks.entry(*key).and_modify(|known| *known = rank);
        }
        if keys.len() < count || ranks.values().all(|&rank| rank < count) {
            break;
        }
    }
    ranks
}
