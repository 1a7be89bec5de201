//! Exact scoring against many centroids at once: each SIMD lane sums one centroid's dimensions.
//!
//! No sum ever crosses lanes, so every score equals that of [`fold`](super::fold) bit for bit.

use super::{
    Kernel,
    simd::{Job, Simd},
};

/// Centroids in a block. A block of 128 dimensions fills half of a first-level cache.
const WIDTH: usize = 32;

/// How many rows are scored against a block before the next block is loaded.
const BATCH: usize = 48;

/// One dimension of the centroids of a block.
#[derive(Clone, Copy, Debug)]
#[repr(C, align(64))]
struct Line([f32; WIDTH]);

/// How a vector is scored against a centroid. Higher is nearer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Measure {
    /// The dot product.
    Dot,
    /// The squared distance, negated.
    L2,
}

impl Measure {
    /// The score of one pair, summed in any order.
    pub fn fast(self, kernel: Kernel, a: &[f32], b: &[f32]) -> f32 {
        match self {
            Self::Dot => kernel.dot(a, b),
            Self::L2 => -kernel.l2(a, b),
        }
    }

    /// The score that a [`Panel`] gives, for one pair.
    pub fn fold(self, a: &[f32], b: &[f32]) -> f32 {
        match self {
            Self::Dot => super::fold::dot(a, b),
            Self::L2 => 0.0 - super::fold::l2(a, b),
        }
    }
}

/// The centroid with the highest score; of several, the first.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Nearest {
    /// Its position in the panel.
    pub id: u32,
    /// Its score.
    pub score: f32,
}

/// Centroids, transposed so that each has a SIMD lane.
#[derive(Clone, Debug)]
pub struct Panel {
    lines: Vec<Line>,
    dim: usize,
    count: usize,
    measure: Measure,
}

impl Panel {
    /// Lays out centroids given row by row. Panics unless there is a whole, positive number.
    pub fn new(centroids: &[f32], dim: usize, measure: Measure) -> Self {
        assert!(!centroids.is_empty() && centroids.len().is_multiple_of(dim), "ragged centroids");
        let count = centroids.len() / dim;
        let mut lines = vec![Line([0.0; WIDTH]); count.div_ceil(WIDTH) * dim];
        for (block, lines) in lines.chunks_mut(dim).enumerate() {
            for lane in 0..WIDTH {
                // Spare lanes repeat the last centroid, and so lose every tie to it.
                let id = (block * WIDTH + lane).min(count - 1);
                for (line, &x) in lines.iter_mut().zip(&centroids[id * dim..]) {
                    line.0[lane] = x;
                }
            }
        }
        Self { lines, dim, count, measure }
    }

    /// The score of every row against every centroid, row by row.
    pub fn scores(&self, kernel: Kernel, rows: &[f32]) -> Vec<f32> {
        let mut scores = Vec::with_capacity(rows.len() / self.dim * self.count);
        let width = self.count.next_multiple_of(WIDTH);
        for batch in rows.chunks(BATCH * self.dim) {
            let mut all = AllScores { scores: vec![0.0; batch.len() / self.dim * width], width };
            self.sweep(kernel, batch, &mut all);
            all.scores.chunks(width).for_each(|row| scores.extend(&row[..self.count]));
        }
        scores
    }

    /// The nearest centroid of each row.
    pub fn nearest(&self, kernel: Kernel, rows: &[f32]) -> Vec<Nearest> {
        let mut nearest = Vec::with_capacity(rows.len() / self.dim);
        let mut bests = Vec::new();
        for batch in rows.chunks(BATCH * self.dim) {
            bests.clear();
            bests.resize(batch.len() / self.dim, LaneBests::NONE);
            self.sweep(kernel, batch, &mut bests);
            nearest.extend(bests.iter().map(LaneBests::winner));
        }
        nearest
    }

    fn sweep(&self, kernel: Kernel, rows: &[f32], sink: &mut impl Sink) {
        assert!(rows.len().is_multiple_of(self.dim), "ragged rows");
        match self.measure {
            Measure::Dot => kernel.run(Sweep::<_, false> { panel: self, rows, sink }),
            Measure::L2 => kernel.run(Sweep::<_, true> { panel: self, rows, sink }),
        }
    }
}

/// Where a register of finished scores belongs.
#[derive(Clone, Copy)]
struct TileOrigin {
    row: usize,
    block: usize,
    lane: usize,
}

trait Sink {
    fn take<S: Simd>(&mut self, simd: S, at: TileOrigin, scores: S::Floats);
}

struct AllScores {
    scores: Vec<f32>,
    width: usize,
}

impl Sink for AllScores {
    #[inline(always)]
    fn take<S: Simd>(&mut self, simd: S, at: TileOrigin, scores: S::Floats) {
        simd.store(scores, &mut self.scores[at.row * self.width + at.block * WIDTH + at.lane..]);
    }
}

/// For one row, the best score that each lane has seen and the block that it came from.
#[derive(Clone)]
struct LaneBests {
    scores: Line,
    blocks: Line,
}

impl LaneBests {
    const NONE: Self =
        Self { scores: Line([f32::NEG_INFINITY; WIDTH]), blocks: Line([0.0; WIDTH]) };

    fn winner(&self) -> Nearest {
        let score = self.scores.0.into_iter().fold(f32::NEG_INFINITY, f32::max);
        let tied = (0..WIDTH).filter(|&lane| self.scores.0[lane] == score);
        let id = tied.map(|lane| self.blocks.0[lane] as usize * WIDTH + lane).min();
        Nearest { id: id.unwrap_or(0) as u32, score }
    }
}

impl Sink for Vec<LaneBests> {
    #[inline(always)]
    fn take<S: Simd>(&mut self, simd: S, at: TileOrigin, new: S::Floats) {
        let LaneBests { scores, blocks } = &mut self[at.row];
        let (scores, blocks) = (&mut scores.0[at.lane..], &mut blocks.0[at.lane..]);
        let new_and_old = [new, simd.load(scores)];
        let origins = [simd.splat(at.block as f32), simd.load(blocks)];
        simd.store(simd.if_greater(new_and_old, origins), blocks);
        simd.store(simd.if_greater(new_and_old, new_and_old), scores);
    }
}

struct Sweep<'a, K, const L2: bool> {
    panel: &'a Panel,
    rows: &'a [f32],
    sink: &'a mut K,
}

impl<K: Sink, const L2: bool> Job for Sweep<'_, K, L2> {
    type Output = ();

    #[inline(always)]
    fn run<S: Simd>(mut self, simd: S) {
        // The largest tile whose sums stay in registers.
        match S::LANES {
            16 => self.tiles::<S, 6, 2>(simd),
            8 => self.tiles::<S, 4, 2>(simd),
            4 => self.tiles::<S, 4, 4>(simd),
            _ => self.tiles::<S, 1, WIDTH>(simd),
        }
    }
}

impl<K: Sink, const L2: bool> Sweep<'_, K, L2> {
    #[inline(always)]
    fn tiles<S: Simd, const ROWS: usize, const REGISTERS: usize>(&mut self, simd: S) {
        let rows = self.rows.len() / self.panel.dim;
        let tiled = rows - rows % ROWS;
        for block in 0..self.panel.count.div_ceil(WIDTH) {
            for lane in (0..WIDTH).step_by(REGISTERS * S::LANES) {
                for row in (0..tiled).step_by(ROWS) {
                    self.tile::<S, ROWS, REGISTERS>(simd, TileOrigin { row, block, lane });
                }
                for row in tiled..rows {
                    self.tile::<S, 1, REGISTERS>(simd, TileOrigin { row, block, lane });
                }
            }
        }
    }

    #[inline(always)]
    fn tile<S: Simd, const ROWS: usize, const REGISTERS: usize>(
        &mut self,
        simd: S,
        at: TileOrigin,
    ) {
        let dim = self.panel.dim;
        let lines = &self.panel.lines[at.block * dim..][..dim];
        let mut rows = [&[][..]; ROWS];
        for (i, row) in rows.iter_mut().enumerate() {
            *row = &self.rows[(at.row + i) * dim..][..dim];
        }
        let mut sums = [[simd.splat(0.0); REGISTERS]; ROWS];
        for (d, line) in lines.iter().enumerate() {
            let lanes = &line.0[at.lane..][..REGISTERS * S::LANES];
            for register in 0..REGISTERS {
                let y = simd.load(&lanes[register * S::LANES..]);
                for row in 0..ROWS {
                    let (x, sum) = (simd.splat(rows[row][d]), sums[row][register]);
                    sums[row][register] = if L2 {
                        let difference = simd.sub(x, y);
                        simd.sub(sum, simd.mul(difference, difference))
                    } else {
                        simd.add(sum, simd.mul(x, y))
                    };
                }
            }
        }
        for row in 0..ROWS {
            for register in 0..REGISTERS {
                let at =
                    TileOrigin { row: at.row + row, lane: at.lane + register * S::LANES, ..at };
                self.sink.take(simd, at, sums[row][register]);
            }
        }
    }
}
