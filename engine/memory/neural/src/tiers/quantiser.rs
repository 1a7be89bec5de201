//! Product quantisation, with subvectors whose lengths differ by at most one.

use std::ops::Range;

use hashlake_protocol::kernel::{Kernel, Measure, Panel};
use rayon::prelude::*;

pub(super) struct Quantiser {
    /// How many centroids each subvector has.
    centroids: usize,
    /// The subvector of each dimension.
    owners: Vec<u16>,
    /// For each dimension, its value in each centroid.
    pub values: Vec<f32>,
}

impl Quantiser {
    pub fn new(subvectors: usize, centroids: usize, values: Vec<f32>) -> Self {
        let dim = values.len() / centroids;
        let owners = (0..dim).map(|at| (at * subvectors / dim) as u16).collect();
        Self { centroids, owners, values }
    }

    /// Lloyd's iterations on each subvector of a sample, given row after row.
    pub fn train(
        sample: &[f32],
        dim: usize,
        (subvectors, centroids): (usize, usize),
        iterations: usize,
    ) -> Self {
        let blank = Self::new(subvectors, centroids, vec![0.0; dim * centroids]);
        let fit = |span: Range<usize>| {
            let found = cluster(&blank.columns(sample, &span), span.len(), centroids, iterations);
            let values = (0..span.len()).flat_map(|at| found[at..].iter().step_by(span.len()));
            values.copied().collect::<Vec<_>>()
        };
        let values = blank.spans().into_par_iter().flat_map_iter(fit).collect();
        Self { values, ..blank }
    }

    pub fn subvectors(&self) -> usize {
        self.owners.last().map_or(0, |&last| usize::from(last) + 1)
    }

    /// The codes of each row.
    pub fn encode(&self, rows: &[f32]) -> Vec<Vec<u8>> {
        let mut codes = vec![Vec::with_capacity(self.subvectors()); rows.len() / self.owners.len()];
        for span in self.spans() {
            let centroid = |id| span.clone().map(move |at| self.values[at * self.centroids + id]);
            let centroids: Vec<_> = (0..self.centroids).flat_map(centroid).collect();
            let panel = Panel::new(&centroids, span.len(), Measure::L2);
            let nearest = panel.nearest(Kernel::best(), &self.columns(rows, &span));
            codes.iter_mut().zip(nearest).for_each(|(codes, it)| codes.push(it.id as u8));
        }
        codes
    }

    /// The vector whose subvector `at` has the code `code(at)`.
    #[inline]
    pub fn decode(&self, code: impl Fn(usize) -> u8) -> Vec<f32> {
        let last = self.centroids - 1;
        let dimensions = self.values.chunks_exact(self.centroids).zip(&self.owners);
        dimensions.map(|(values, &at)| values[usize::from(code(at.into())).min(last)]).collect()
    }

    fn spans(&self) -> Vec<Range<usize>> {
        let mut end = 0;
        let span = |own: &[u16]| {
            end += own.len();
            end - own.len()..end
        };
        self.owners.chunk_by(|a, b| a == b).map(span).collect()
    }

    fn columns(&self, rows: &[f32], span: &Range<usize>) -> Vec<f32> {
        rows.chunks(self.owners.len()).flat_map(|row| &row[span.clone()]).copied().collect()
    }
}

/// `k` centroids, which start evenly spaced among the distinct points.
fn cluster(points: &[f32], dim: usize, k: usize, iterations: usize) -> Vec<f32> {
    let mut distinct: Vec<&[f32]> = points.chunks(dim).collect();
    distinct.sort_unstable_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
    distinct.dedup();
    let start = |at: usize| distinct[(2 * at + 1) * distinct.len() / (2 * k)];
    let mut centroids: Vec<f32> = (0..k).flat_map(start).copied().collect();
    for _ in 0..iterations {
        let nearest = Panel::new(&centroids, dim, Measure::L2).nearest(Kernel::best(), points);
        let mut counts = vec![0.0; k];
        for (point, nearest) in points.chunks(dim).zip(nearest) {
            let id = nearest.id as usize;
            counts[id] += 1.0;
            for (mean, element) in centroids[id * dim..].iter_mut().zip(point) {
                *mean += (element - *mean) / counts[id];
            }
        }
    }
    centroids
}
