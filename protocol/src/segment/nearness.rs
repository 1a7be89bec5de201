//! Orders a row group's rows so that a query's best candidates fall in few pages, close together.

use crate::Metric;
use crate::codes::dot;

/// How many rows are sampled to choose the direction of a split.
const SAMPLE_ROWS: usize = 48;

/// Splits the rows recursively along their principal direction, as a PCA tree does, until each part
/// is one page. The sums have a fixed order, so every processor stores the same bytes.
pub(super) fn order(metric: Metric, dim: usize, vectors: &[f32], rows_a_page: usize) -> Vec<usize> {
    let scale = |vector: &[f32]| match metric {
        Metric::Cosine => dot(vector, vector).sqrt().recip(),
        Metric::L2 | Metric::Dot => 1.0,
    };
    let points = Points { dim, vectors, scales: vectors.chunks_exact(dim).map(scale).collect() };
    let mut rows: Vec<(f32, usize)> = (0..points.scales.len()).map(|row| (0.0, row)).collect();
    points.split(&mut rows, rows_a_page);
    rows.into_iter().map(|(_, row)| row).collect()
}

struct Points<'a> {
    dim: usize,
    vectors: &'a [f32],
    scales: Vec<f32>,
}

impl Points<'_> {
    fn split(&self, rows: &mut [(f32, usize)], rows_a_page: usize) {
        let pages = rows.len().div_ceil(rows_a_page);
        if pages < 2 {
            return;
        }
        let stride = rows.len().div_ceil(SAMPLE_ROWS);
        let sample: Vec<usize> = rows.iter().step_by(stride).map(|&(_, row)| row).collect();
        let direction = self.principal_direction(&sample);
        for (along, row) in rows.iter_mut() {
            *along = self.along(*row, &direction);
        }
        rows.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (low, high) = rows.split_at_mut(pages / 2 * rows_a_page);
        self.split(low, rows_a_page);
        self.split(high, rows_a_page);
    }

    /// Approximates the first principal component: twice, splits the rows at their mean projection
    /// and takes the direction between the means of the two halves.
    fn principal_direction(&self, rows: &[usize]) -> Vec<f32> {
        let mut direction = self.combine([(rows[0], 1.0), (rows[rows.len() - 1], -1.0)]);
        for _ in 0..2 {
            let along: Vec<f32> = rows.iter().map(|&row| self.along(row, &direction)).collect();
            let mean = along.iter().sum::<f32>() / rows.len() as f32;
            let high = along.iter().filter(|&&along| along > mean).count() as f32;
            let weight = |along| 1.0 / if along > mean { high } else { high - rows.len() as f32 };
            direction = self.combine(rows.iter().copied().zip(along.into_iter().map(weight)));
        }
        direction
    }

    fn vector(&self, row: usize) -> &[f32] {
        &self.vectors[row * self.dim..][..self.dim]
    }

    fn along(&self, row: usize, direction: &[f32]) -> f32 {
        dot(self.vector(row), direction) * self.scales[row]
    }

    fn combine(&self, weights: impl IntoIterator<Item = (usize, f32)>) -> Vec<f32> {
        let mut sum = vec![0.0; self.dim];
        for (row, weight) in weights {
            let weight = weight * self.scales[row];
            sum.iter_mut()
                .zip(self.vector(row))
                .for_each(|(sum, element)| *sum += weight * element);
        }
        sum
    }
}
