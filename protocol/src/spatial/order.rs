//! Numbers cells so that those a query probes together are mostly consecutive.
//!
//! Each consecutive pair among a query's probes saves one ranged GET. So the best order is the
//! heaviest path through the cells, where an edge's weight is how often its ends are probed
//! together. Greedily taking the heaviest edges comes close.

use std::cmp::Reverse;

use super::codebook::Codebook;
use crate::kernel::Kernel;

/// The probes of a typical query.
const PROBES: usize = 24;

/// The most edges of one cell that are considered.
const EDGES: usize = 24;

/// The old id of each cell, in the new order. `queries` are prepared for [`Codebook::rank`].
pub fn path(kernel: Kernel, codebook: &Codebook, queries: &[f32]) -> Vec<usize> {
    let cells = codebook.len();
    let count = PROBES.min(cells / 4).max(2);
    let probes = codebook.best_of_all(kernel, queries, count);
    let mut paths = Paths::new(cells);
    for (_, a, b) in edges(cells, &probes) {
        paths.join(a, b);
    }
    paths.walk()
}

/// Pairs of cells that are probed together, most often first.
fn edges(cells: usize, probes: &[Vec<usize>]) -> Vec<(Reverse<u32>, usize, usize)> {
    let mut visits = vec![Vec::new(); cells];
    for probed in probes {
        probed.iter().for_each(|&cell| visits[cell].push(probed));
    }
    let mut edges = Vec::new();
    let mut together = vec![0; cells];
    for (a, visits) in visits.into_iter().enumerate() {
        let others = || visits.iter().copied().flatten().copied().filter(|&b| b != a);
        others().for_each(|b| together[b] += 1);
        let weighed = others().map(|b| (Reverse(std::mem::take(&mut together[b])), a, b));
        let mut own: Vec<_> = weighed.filter(|edge| edge.0.0 > 0).collect();
        own.sort_unstable();
        edges.extend(own.into_iter().take(EDGES));
    }
    edges.sort_unstable();
    edges
}

/// Disjoint paths that cover the cells.
struct Paths {
    neighbours: Vec<Vec<usize>>,
    /// For a cell at the end of a path, the other end.
    far_end: Vec<usize>,
}

impl Paths {
    fn new(cells: usize) -> Self {
        Self { neighbours: vec![Vec::new(); cells], far_end: (0..cells).collect() }
    }

    fn is_end(&self, cell: usize) -> bool {
        self.neighbours[cell].len() < 2
    }

    /// Adds an edge, unless it would make a fork or a loop.
    fn join(&mut self, a: usize, b: usize) {
        if self.is_end(a) && self.is_end(b) && self.far_end[a] != b {
            let (first, last) = (self.far_end[a], self.far_end[b]);
            (self.far_end[first], self.far_end[last]) = (last, first);
            self.neighbours[a].push(b);
            self.neighbours[b].push(a);
        }
    }

    /// Every path from end to end, one after another.
    fn walk(&self) -> Vec<usize> {
        let mut order = Vec::with_capacity(self.neighbours.len());
        let cells = 0..self.neighbours.len();
        for start in cells.filter(|&cell| self.is_end(cell) && cell <= self.far_end[cell]) {
            let (mut before, mut next) = (start, Some(start));
            while let Some(cell) = next {
                order.push(cell);
                next = self.neighbours[cell].iter().copied().find(|&other| other != before);
                before = cell;
            }
        }
        order
    }
}
