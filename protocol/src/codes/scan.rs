//! Finds the rows that may be in a query's top k, from their RaBitQ codes alone.
//!
//! The *threshold* is the k-th best estimate so far. A first pass over the top bit plane drops each
//! row whose upper bound, its estimate plus an error margin, is below the threshold. The rest are
//! estimated again from all their bits, and kept for an exact rerank if they still pass.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::encode::ratio;
use super::lanes::{IndexTables, Job, Lanes, WEIGHT_UNIT, prefetch, run};
use super::{AHEAD, Bf16, Codes, GROUP, Rotation, dot, round_to_byte, round_to_short};
use crate::Metric;
use crate::kernel::Kernel;

/// An estimate's standard deviation is this times `scale · |u|`, within 7% for any number of bits:
/// it is the rounding error of one element, in steps.
const DEVIATION: f32 = 0.32;
/// How many groups the first pass runs ahead of the last, so that prefetched lower planes arrive.
const PASS_GROUPS: usize = 8;

/// The error margins of a scan: by how many standard deviations a row's estimate may fall short of
/// the threshold, and the row still be kept.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Caution {
    /// In the first pass, where keeping a row costs nanoseconds.
    pub first: f32,
    /// In the last, where keeping a row may cost a request.
    pub last: f32,
}

impl Caution {
    /// Margins at which quantisation causes about a tenth of the misses that `recall` allows.
    pub fn for_recall(recall: f32) -> Self {
        let nines = -(1.0 - recall).clamp(1e-4, 0.2).log10();
        Self { first: 1.15 + 0.65 * nines, last: 0.65 + 0.65 * nines }
    }
}

/// A row that is worth scoring exactly.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Candidate {
    /// The number that the caller gave its row group.
    pub row_group: u32,
    /// Its index in the row group.
    pub row: u32,
    /// A probable upper bound on its score. It orders as scores do, but on a different scale.
    pub reach: f32,
}

/// One query's progress through some row groups. Reuse it, and queries allocate nothing.
pub struct Scanner<'a> {
    kernel: Kernel,
    metric: Metric,
    rotation: &'a Rotation,
    caution: Caution,
    query: Vec<f32>,
    /// `u = q - pull · c`, for the row group being scanned.
    residual: Vec<f32>,
    weights: Vec<i16>,
    tables: Vec<IndexTables>,
    rounded: Vec<[i8; 64]>,
    /// The rows that passed the first pass: each one's index, lookup sum and upper bound.
    passed: Vec<(u32, u16, f32)>,
    best: TopK,
    candidates: Vec<Candidate>,
}

impl<'a> Scanner<'a> {
    /// A scanner for one track's codes.
    pub fn new(kernel: Kernel, metric: Metric, rotation: &'a Rotation, caution: Caution) -> Self {
        let width = rotation.width();
        Self {
            kernel,
            metric,
            rotation,
            caution,
            query: vec![0.0; width],
            residual: vec![0.0; width],
            weights: vec![0; width],
            tables: vec![[[0; 16]; 2]; width / 8],
            rounded: vec![[0; 64]; width / 64],
            passed: Vec::with_capacity(PASS_GROUPS * GROUP),
            best: TopK { k: 1, estimates: BinaryHeap::new(), threshold: f32::NEG_INFINITY },
            candidates: Vec::new(),
        }
    }

    /// Starts a search for the best `k`. Under cosine, `query` must have unit length.
    pub fn start(&mut self, query: &[f32], k: usize) {
        self.query.fill(0.0);
        self.query[..query.len()].copy_from_slice(query);
        run(self.kernel, Rotate(self));
        (self.best.k, self.best.threshold) = (k.max(1), f32::NEG_INFINITY);
        self.best.estimates.clear();
        self.candidates.clear();
    }

    /// Scans a row group of the track. Nearer row groups should come first, to raise the threshold
    /// early. `admit` filters rows. It is called only for promising ones, and a row that it rejects
    /// does not affect the threshold.
    pub fn scan(&mut self, row_group: u32, codes: &Codes, admit: &mut dyn FnMut(u32) -> bool) {
        assert_eq!(codes.centre.len(), self.query.len(), "the codes are of another dimension");
        run(self.kernel, Scan { scanner: self, row_group, codes, admit, among: None });
    }

    /// Scans only the rows whose bits are set, 64 to a word.
    pub fn scan_among(
        &mut self,
        row_group: u32,
        codes: &Codes,
        rows: &mut dyn Iterator<Item = u64>,
    ) {
        assert_eq!(codes.centre.len(), self.query.len(), "the codes are of another dimension");
        let admit = &mut |_| true;
        run(self.kernel, Scan { scanner: self, row_group, codes, admit, among: Some(rows) });
    }

    /// The rows whose upper bound reaches the final threshold, best first, and at most `limit`.
    pub fn finish(&mut self, limit: usize) -> &[Candidate] {
        let threshold = self.best.threshold;
        self.candidates.retain(|candidate| candidate.reach >= threshold);
        self.candidates.sort_by(|a, b| b.reach.total_cmp(&a.reach));
        self.candidates.truncate(limit);
        &self.candidates
    }

    /// Builds the lookup tables and the rounded query for a row group. Returns the terms that turn
    /// their integer sums into estimates.
    #[inline(always)]
    fn prepare_for(&mut self, lanes: impl Lanes, centre: &[f32]) -> Terms {
        let (base, pull) = if self.metric == Metric::Dot {
            let along = dot(&self.query, centre);
            (Some(along), ratio(along, dot(centre, centre)))
        } else {
            (None, 1.0)
        };
        for ((u, q), c) in self.residual.iter_mut().zip(&self.query).zip(centre) {
            *u = q - pull * c;
        }
        let square = dot(&self.residual, &self.residual);

        // Absolute values order as their bits do, and a maximum of integers vectorises.
        let element = self.residual.iter().fold(0, |most, u| u.abs().to_bits().max(most));
        let quad = self.residual.as_chunks().0.iter().fold(0, |most, [a, b, c, d]| {
            ((a.abs() + b.abs()) + (c.abs() + d.abs())).to_bits().max(most)
        });
        // Entries are small enough that two fit a byte, and that all of a row's fit 16 bits.
        let nibbles = self.residual.len() / 4;
        let middle = (usize::from(u16::MAX) / nibbles).min(126) as f32 / 2.0;
        let to_entry = ratio(middle - 0.01, f32::from_bits(quad));
        for (weight, u) in self.weights.iter_mut().zip(&self.residual) {
            *weight = round_to_short(u * (to_entry * WEIGHT_UNIT));
        }
        let start = ((middle + 0.5) * WEIGHT_UNIT) as i16;
        lanes.tabulate(start, self.weights.as_chunks().0, &mut self.tables);

        let to_byte = ratio(127.0, f32::from_bits(element));
        let mut rounded_sum = 0;
        for (bytes, u) in self.rounded.iter_mut().zip(self.residual.as_chunks::<64>().0) {
            for (byte, u) in bytes.iter_mut().zip(u) {
                *byte = round_to_byte(u * to_byte) as i8;
                rounded_sum += i32::from(*byte);
            }
        }
        Terms {
            base: base.unwrap_or(-0.5 * square),
            pull,
            deviation: DEVIATION * square.sqrt(),
            per_entry: ratio(0.5, to_entry),
            entries_middle: middle * nibbles as f32,
            per_byte: ratio(1.0, to_byte),
            rounded_sum: rounded_sum as f32,
        }
    }
}

/// What turns one row group's integer sums into estimates.
struct Terms {
    base: f32,
    pull: f32,
    /// An estimate's standard deviation, over its row's scale.
    deviation: f32,
    per_entry: f32,
    entries_middle: f32,
    per_byte: f32,
    rounded_sum: f32,
}

struct Rotate<'a, 'b>(&'a mut Scanner<'b>);

impl Job for Rotate<'_, '_> {
    #[inline(always)]
    fn run<L: Lanes>(self, _: L) {
        self.0.rotation.apply(&mut self.0.query, &mut self.0.residual);
    }
}

struct Scan<'a, 'b> {
    scanner: &'a mut Scanner<'b>,
    row_group: u32,
    codes: &'a Codes,
    admit: &'a mut dyn FnMut(u32) -> bool,
    /// For each group in turn, the rows to consider, unless that is all.
    among: Option<&'a mut dyn Iterator<Item = u64>>,
}

impl Job for Scan<'_, '_> {
    #[inline(always)]
    fn run<L: Lanes>(mut self, lanes: L) {
        let terms = self.scanner.prepare_for(lanes, &self.codes.centre);
        let (mut group, groups) = (0, self.codes.factors.len());
        while group < groups {
            // Until there is a threshold every row passes, so get one soon.
            let stretch = if self.scanner.best.threshold.is_finite() { PASS_GROUPS } else { 1 };
            for group in group..groups.min(group + stretch) {
                self.first_pass(lanes, &terms, group);
            }
            self.last_pass(lanes, &terms);
            group += stretch;
        }
    }
}

impl Scan<'_, '_> {
    #[inline(always)]
    fn first_pass(&mut self, lanes: impl Lanes, terms: &Terms, group: usize) {
        let among = self.among.as_mut().map_or(u64::MAX, |words| words.next().unwrap_or(0));
        if among == 0 {
            return;
        }
        let (scanner, codes) = (&mut *self.scanner, self.codes);
        let (lines, factors) = (scanner.tables.len(), &codes.factors[group]);
        codes.prefetch_group(group + AHEAD);
        let sums = lanes.look_up(&scanner.tables, &codes.top[group * lines..][..lines]);
        let lift = scanner.caution.first * terms.deviation - terms.entries_middle * terms.per_entry;
        let mut reach = [0.0; GROUP];
        for lane in 0..GROUP {
            let most = f32::from(sums[lane]) * terms.per_entry + lift;
            reach[lane] =
                terms.pull * factors.bias[lane].get() + factors.top_scale[lane].get() * most;
        }
        let rows = (codes.rows - group * GROUP).min(GROUP);
        let mut mask = lanes.at_least(&reach, scanner.best.threshold - terms.base);
        mask &= among & u64::MAX >> (GROUP - rows);
        while mask != 0 {
            let lane = mask.trailing_zeros() as usize;
            mask &= mask - 1;
            let row = group * GROUP + lane;
            prefetch(&codes.rest[row * codes.stride..][..codes.stride]);
            scanner.passed.push((row as u32, sums[lane], terms.base + reach[lane]));
        }
    }

    #[inline(always)]
    fn last_pass(&mut self, lanes: impl Lanes, terms: &Terms) {
        let (scanner, codes) = (&mut *self.scanner, self.codes);
        let weight = (1 << (codes.stride.saturating_sub(2) / scanner.tables.len())) as f32;
        let lower_middle = (weight - 1.0) / 2.0 * terms.rounded_sum;
        for (row, sum, reach) in scanner.passed.drain(..) {
            if reach < scanner.best.threshold {
                continue;
            }
            let (factors, lane) = (&codes.factors[row as usize / GROUP], row as usize % GROUP);
            let top = (f32::from(sum) - terms.entries_middle) * terms.per_entry;
            let rest = &codes.rest[row as usize * codes.stride..][..codes.stride];
            let (scale, product) = match rest.split_last_chunk() {
                None => (factors.top_scale[lane].get(), top),
                Some((planes, &scale)) => {
                    let lower = lanes.dot_planes(planes, &scanner.rounded) as f32 - lower_middle;
                    (Bf16::from_bytes(scale).get(), weight * top + lower * terms.per_byte)
                }
            };
            let bias = terms.pull * factors.bias[lane].get();
            let estimate = terms.base + bias + scale * product;
            let error = (scanner.caution.last * terms.deviation * scale).abs();
            let reach = estimate + error.max(bias.abs() * Bf16::ERROR);
            // An estimate that overflowed says nothing, so keep the row but do not count its
            // estimate.
            let reach = if reach.is_nan() { f32::INFINITY } else { reach };
            if reach >= scanner.best.threshold && (self.admit)(row) {
                scanner.best.offer(estimate);
                scanner.candidates.push(Candidate { row_group: self.row_group, row, reach });
            }
        }
    }
}

/// The best `k` estimates.
struct TopK {
    k: usize,
    estimates: BinaryHeap<Reverse<i32>>,
    threshold: f32,
}

impl TopK {
    #[inline(always)]
    fn offer(&mut self, estimate: f32) {
        // Flipping the magnitude of a negative float makes its bits order as an integer, and back.
        let flip = |bits: i32| bits ^ ((bits >> 31) & i32::MAX);
        if !estimate.is_finite() || estimate <= self.threshold {
            return;
        }
        let entry = Reverse(flip(estimate.to_bits() as i32));
        if self.estimates.len() < self.k {
            self.estimates.push(entry);
        } else if let Some(mut worst) = self.estimates.peek_mut() {
            *worst = entry;
        }
        if let Some(worst) = self.estimates.peek().filter(|_| self.estimates.len() == self.k) {
            self.threshold = f32::from_bits(flip(worst.0) as u32);
        }
    }
}
