//! The codecs of the three tiers that are trained on a sample.

use constriction::stream::Decode;
use constriction::stream::model::SmallContiguousCategoricalEntropyModel as Model;
use constriction::stream::stack::SmallAnsCoder;
use half::f16;

use super::quantiser::Quantiser;
use crate::config::{EntropyCoder, Tiers};

/// The sum of the residual symbols' frequencies.
const ALL_FREQUENCIES: usize = 1 << 12;
/// A cold vector may keep one outlier, of four bytes, for this many dimensions.
const DIMENSIONS_AN_OUTLIER: usize = 64;

pub(super) struct Codebooks {
    /// For each dimension: the mean, and the standard and the mean absolute deviation from it.
    mean: Vec<f32>,
    deviation: Vec<f32>,
    distance: Vec<f32>,
    /// For each dimension, the step between the levels of a residual.
    step: Vec<f32>,
    /// Of each level, out of [`ALL_FREQUENCIES`].
    frequencies: Vec<f32>,
    model: Model,
    cool: Quantiser,
    cold: Quantiser,
    outlier_threshold: f32,
}

/// Subvectors and centroids. With a residual, the first fills a byte for each dimension; with its
/// outliers, the second fills half a byte.
fn shapes(dim: usize, config: &Tiers) -> [(usize, usize); 2] {
    let cool = (dim * (8 - config.residual_bits) / 8).max(1);
    let cold = dim - 8 * (dim / DIMENSIONS_AN_OUTLIER);
    [(cool, config.pq8_centroids), (cold, config.pq4_centroids)]
}

impl Codebooks {
    /// Fits them to a sample, given row after row, and returns them as they are stored.
    pub fn train(sample: &[f32], dim: usize, config: &Tiers) -> Vec<f32> {
        let [cool, cold] = shapes(dim, config)
            .map(|shape| Quantiser::train(sample, dim, shape, config.codebook_iterations));
        let mean = average(sample, dim, |_, element| element);
        let deviation = roots(average(sample, dim, |at, element| (element - mean[at]).powi(2)));
        let distance = average(sample, dim, |at, element| (element - mean[at]).abs());

        let decoded = cool.encode(sample).into_iter().flat_map(|codes| cool.decode(|at| codes[at]));
        let residuals: Vec<_> = sample.iter().zip(decoded).map(|(exact, it)| exact - it).collect();
        let (bits, levels) = (config.residual_bits, 1 << config.residual_bits);
        // The levels span one standard deviation each way for each bit.
        let step = roots(average(&residuals, dim, |_, residual| residual * residual));
        let step: Vec<_> = step.iter().map(|it| it * (2 * bits) as f32 / levels as f32).collect();

        let mut counts = vec![1; levels];
        if config.entropy_coder == EntropyCoder::Ans {
            let symbols = residuals.iter().zip(step.iter().cycle());
            symbols.for_each(|(&residual, &step)| counts[symbol(residual, step, levels)] += 1);
        }
        let (total, shared) = (counts.iter().sum::<usize>(), ALL_FREQUENCIES - levels);
        let mut frequencies: Vec<_> = counts.iter().map(|it| 1 + it * shared / total).collect();
        frequencies[levels / 2] += ALL_FREQUENCIES - frequencies.iter().sum::<usize>();
        let frequencies = frequencies.into_iter().map(|it| it as f32).collect();
        [mean, deviation, distance, step, frequencies, cool.values, cold.values].concat()
    }

    pub fn read(mut stored: &[f32], dim: usize, config: &Tiers) -> Option<Self> {
        let mut take = |count| stored.split_off(..count).map(<[f32]>::to_vec);
        let (mean, deviation, distance, step) = (take(dim)?, take(dim)?, take(dim)?, take(dim)?);
        let frequencies = take(1 << config.residual_bits)?;
        let whole = frequencies.iter().map(|&it| it as u16);
        let model = Model::from_nonzero_fixed_point_probabilities(whole, false).ok()?;
        let [cool, cold] = shapes(dim, config).map(|(subvectors, centroids)| {
            Some(Quantiser::new(subvectors, centroids, take(dim * centroids)?))
        });
        let (cool, cold, outlier_threshold) = (cool?, cold?, config.outlier_threshold as f32);
        Some(Self {
            mean,
            deviation,
            distance,
            step,
            frequencies,
            model,
            cool,
            cold,
            outlier_threshold,
        })
    }

    /// A byte for each subvector, and then the residual's levels as an ANS stream of 16-bit words.
    pub fn encode_cool(&self, rows: &[f32]) -> Vec<Vec<u8>> {
        let levels = self.frequencies.len();
        let record = |(row, mut codes): (&[f32], Vec<u8>)| {
            let base = self.cool.decode(|at| codes[at]);
            let symbols =
                (0..row.len()).map(|at| symbol(row[at] - base[at], self.step[at], levels));
            let mut coder = SmallAnsCoder::new();
            let coded = coder.encode_iid_symbols_reverse(symbols, self.model.as_view());
            coded.expect("every level has a frequency");
            codes.extend(coder.iter_compressed().flat_map(u16::to_le_bytes));
            codes
        };
        rows.chunks(self.mean.len()).zip(self.cool.encode(rows)).map(record).collect()
    }

    pub fn decode_cool(&self, bytes: &[u8], with_residual: bool) -> Option<Vec<f32>> {
        let (codes, stream) = bytes.split_at_checked(self.cool.subvectors())?;
        let mut vector = self.cool.decode(|at| codes[at]);
        if with_residual {
            let words = stream.as_chunks().0.iter().map(|&word| u16::from_le_bytes(word));
            let mut coder = SmallAnsCoder::from_compressed(Vec::from_iter(words)).ok()?;
            let middle = (self.frequencies.len() - 1) as f32 / 2.0;
            for (element, step) in vector.iter_mut().zip(&self.step) {
                *element +=
                    (coder.decode_symbol(self.model.as_view()).ok()? as f32 - middle) * step;
            }
        }
        Some(vector)
    }

    /// Half a byte for each subvector, and then the outliers that those serve worst: each one's
    /// dimension, and its value in standard deviations.
    pub fn encode_cold(&self, rows: &[f32]) -> Vec<Vec<u8>> {
        let record = |(row, codes): (&[f32], Vec<u8>)| {
            let base = self.cold.decode(|at| codes[at]);
            let score = |at: usize| (row[at] - self.mean[at]) / self.deviation[at];
            let is_outlier = |at: &usize| score(*at).abs() > self.outlier_threshold;
            let mut outliers: Vec<_> = (0..row.len()).filter(is_outlier).collect();
            let error = |at: usize| (row[at] - base[at]).abs();
            outliers.sort_by(|&a, &b| error(b).total_cmp(&error(a)));
            outliers.truncate(row.len() / DIMENSIONS_AN_OUTLIER);

            let pair = |two: &[u8]| two[0] | two.get(1).map_or(0, |high| high << 4);
            let mut bytes: Vec<u8> = codes.chunks(2).map(pair).collect();
            for at in outliers {
                bytes.extend((at as u16).to_le_bytes());
                bytes.extend(f16::from_f32(score(at).clamp(-6e4, 6e4)).to_le_bytes());
            }
            bytes
        };
        rows.chunks(self.mean.len()).zip(self.cold.encode(rows)).map(record).collect()
    }

    pub fn decode_cold(&self, bytes: &[u8]) -> Option<Vec<f32>> {
        let (codes, outliers) = bytes.split_at_checked(self.cold.subvectors().div_ceil(2))?;
        let mut vector = self.cold.decode(|at| codes[at / 2] >> (at % 2 * 4) & 15);
        for &[low, high, a, b] in outliers.as_chunks().0 {
            let at = usize::from(u16::from_le_bytes([low, high]));
            let element = vector.get_mut(at)?;
            *element = self.mean[at] + self.deviation[at] * f16::from_le_bytes([a, b]).to_f32();
        }
        Some(vector)
    }

    /// Whether each element is above its mean, lowest bit first.
    pub fn encode_bits(&self, row: &[f32]) -> Vec<u8> {
        let byte = |(row, mean): (&[f32], &[f32])| {
            row.iter().zip(mean).rev().fold(0, |byte, (it, mean)| byte << 1 | u8::from(it > mean))
        };
        row.chunks(8).zip(self.mean.chunks(8)).map(byte).collect()
    }

    pub fn decode_bits(&self, bytes: &[u8]) -> Option<Vec<f32>> {
        let mut vector = Vec::with_capacity(bytes.len() * 8);
        bytes.iter().for_each(|&byte| vector.extend_from_slice(&SIGNS[usize::from(byte)]));
        vector.truncate(self.mean.len());
        for ((sign, mean), distance) in vector.iter_mut().zip(&self.mean).zip(&self.distance) {
            *sign = mean + *sign * distance;
        }
        Some(vector).filter(|_| bytes.len() == self.mean.len().div_ceil(8))
    }
}

/// The sign of each bit of each byte.
static SIGNS: [[f32; 8]; 256] = {
    let (mut signs, mut at) = ([[-1.0; 8]; 256], 0);
    while at < 256 * 8 {
        if (at / 8) >> (at % 8) & 1 == 1 {
            signs[at / 8][at % 8] = 1.0;
        }
        at += 1;
    }
    signs
};

/// The level of a residual.
fn symbol(residual: f32, step: f32, levels: usize) -> usize {
    ((residual / step + levels as f32 / 2.0) as usize).min(levels - 1)
}

/// For each dimension, the mean over the rows of a function of it and its element.
pub(crate) fn average(rows: &[f32], dim: usize, of: impl Fn(usize, f32) -> f32) -> Vec<f32> {
    let mut sums = vec![0.0; dim];
    for row in rows.chunks(dim) {
        (0..dim).for_each(|at| sums[at] += f64::from(of(at, row[at])));
    }
    sums.iter().map(|sum| (sum / (rows.len() / dim).max(1) as f64) as f32).collect()
}

fn roots(squares: Vec<f32>) -> Vec<f32> {
    squares.into_iter().map(|square| square.sqrt().max(f32::MIN_POSITIVE)).collect()
}
