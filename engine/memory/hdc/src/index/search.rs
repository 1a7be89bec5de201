//! Cleanup memory: the exact nearest keys, with ties settled by id.

use std::collections::BinaryHeap;
use std::ops::Range;

use hashlake_base::Threads;
use hashlake_protocol::kernel::Kernel;

use super::{ItemIndex, Row, Rows};
use crate::change::Entry;
use crate::hypervector::Hypervector;
use crate::popcount::{distance, distances};

/// The cache lines in a tile of keys. A tile stays in the L1 cache while a group of cues scans it.
const TILE_LINES: usize = 320;
/// The cache lines in a group of cues, which stays in the L2 cache.
const GROUP_LINES: usize = 4096;
/// Fewer lines of work than this are not worth handing to another thread.
const LINES_PER_THREAD: usize = 1 << 17;

/// Decides which items a search may return.
pub(crate) type Filter<'a> = &'a dyn Fn(&Entry) -> bool;

impl ItemIndex {
    /// For each cue, the `k` nearest items within `radius` that pass `filter`, nearest first.
    pub(crate) fn search(
        &self,
        cues: &[Hypervector],
        k: usize,
        radius: u32,
        filter: Option<Filter>,
        threads: Threads,
    ) -> Vec<Vec<(u32, Row<'_>)>> {
        let passing =
            filter.map(|passes| self.hot.entries().iter().map(passes).collect::<Vec<_>>());
        let scan = Scan { rows: &self.hot, passing: passing.as_deref(), k, radius };
        let groups = cues.chunks((GROUP_LINES / self.hot.stride()).max(1));
        let nearest = groups.flat_map(|group| scan.in_parallel(group, threads)).zip(cues);
        nearest
            .map(|(mut nearest, cue)| {
                self.search_attic(cue, filter, &mut nearest);
                let found = nearest.heap.into_sorted_vec().into_iter();
                found.filter_map(|(distance, id)| Some((distance, self.get(id)?))).collect()
            })
            .collect()
    }

    fn search_attic<'a>(&'a self, cue: &Hypervector, filter: Option<Filter>, to: &mut Nearest<'a>) {
        for bundle in &self.attic {
            if distance(cue.lines(), bundle.summary.lines()) > bundle.radius {
                continue;
            }
            for (row, entry) in bundle.members.entries().iter().enumerate() {
                if filter.is_none_or(|passes| passes(entry)) {
                    let key = bundle.members.keys(row..row + 1);
                    to.offer(distance(cue.lines(), key), &entry.record.id);
                }
            }
        }
    }
}

struct Scan<'a, 'b> {
    rows: &'a Rows,
    passing: Option<&'b [bool]>,
    k: usize,
    radius: u32,
}

impl<'a> Scan<'a, '_> {
    fn in_parallel(&self, cues: &[Hypervector], threads: Threads) -> Vec<Nearest<'a>> {
        let max_parts = self.rows.len() * self.rows.stride() * cues.len() / LINES_PER_THREAD;
        let parts = threads.map_ranges(self.rows.len(), max_parts, |range| self.over(range, cues));
        let merged = parts.into_iter().reduce(|mut ours, theirs| {
            for (ours, theirs) in ours.iter_mut().zip(theirs) {
                theirs.heap.into_iter().for_each(|(distance, id)| ours.offer(distance, id));
            }
            ours
        });
        merged.unwrap_or_default()
    }

    fn over(&self, rows: Range<usize>, cues: &[Hypervector]) -> Vec<Nearest<'a>> {
        let kernel = Kernel::best();
        let mut nearest: Vec<_> = cues.iter().map(|_| Nearest::new(self.k, self.radius)).collect();
        let mut found = vec![0; (TILE_LINES / self.rows.stride()).max(1)];
        let mut start = rows.start;
        while let Some(tile) = self.next_tile(start..rows.end, found.len()) {
            let (keys, found) = (self.rows.keys(tile.clone()), &mut found[..tile.len()]);
            for (cue, nearest) in cues.iter().zip(&mut nearest) {
                distances(kernel, cue.lines(), keys, found);
                for (row, &distance) in tile.clone().zip(&*found) {
                    if distance <= nearest.radius {
                        nearest.offer(distance, &self.rows.entries()[row].record.id);
                    }
                }
            }
            start = tile.end;
        }
        nearest
    }

    /// The first run of at most `longest` rows that all pass the filter.
    fn next_tile(&self, rest: Range<usize>, longest: usize) -> Option<Range<usize>> {
        let passes = |row: usize| self.passing.is_none_or(|passing| passing[row]);
        let start = rest.clone().find(|&row| passes(row))?;
        let limit = rest.end.min(start + longest);
        Some(start..(start..limit).find(|&row| !passes(row)).unwrap_or(limit))
    }
}

/// The `k` least (distance, id) pairs offered so far.
struct Nearest<'a> {
    k: usize,
    /// Nothing farther than this can enter. It shrinks once there are `k` pairs.
    radius: u32,
    heap: BinaryHeap<(u32, &'a str)>,
}

impl<'a> Nearest<'a> {
    fn new(k: usize, radius: u32) -> Self {
        Self { k, radius, heap: BinaryHeap::new() }
    }

    fn offer(&mut self, distance: u32, id: &'a str) {
        if distance > self.radius {
            return;
        }
        self.heap.push((distance, id));
        if self.heap.len() > self.k {
            self.heap.pop();
            self.radius = self.heap.peek().map_or(0, |worst| worst.0);
        }
    }
}
