//! Scans the codes of routed blocks, then scores the best candidates exactly: two round trips.

use std::collections::HashSet;
use std::sync::Arc;

use arrow_buffer::BooleanBuffer;
use hashlake_base::Result;
use hashlake_protocol::codes::prefetch;
use tracing::{Instrument, debug_span};

use super::plan::Access;
use super::route::Route;
use super::{TopK, VectorSearch};
use crate::Work;
use crate::read::Reader;
use crate::table::{BlockRef, Distinct, LoadedRow, OpenBlock, RowRef};

/// A scan reads about one part in this many of a block: the top bit plane and its factors.
const SCANNED_SHARE: usize = 3;
/// About what a row page takes in RAM.
const PAGE_BYTES: usize = 16 << 10;

/// Each query's best rows. The queries come back in any order.
pub(super) async fn rank(
    search: &Arc<VectorSearch>,
    reader: &Reader,
    mut routes: Vec<Route>,
) -> Result<Vec<TopK>> {
    // Near cells are adjacent, so queries in this order find their blocks in the CPU's cache.
    routes.sort_unstable_by_key(|route| route.blocks.first().map(BlockRef::key));
    let room = reader.budget().bytes() / 4;
    let mut ranked = Vec::with_capacity(routes.len());
    let mut routes = routes.into_iter().peekable();
    while routes.peek().is_some() {
        // Takes as many queries as have blocks that fit in RAM together.
        let (mut groups, mut loaded, mut scanned) = (Distinct::<BlockRef>::default(), 0, 0);
        let mut queries = Vec::new();
        while let Some(Route { top, blocks }) = routes.next_if(|_| loaded < room) {
            let slots = blocks.into_iter().map(|it| {
                scanned += it.row_group.block.len as usize / SCANNED_SHARE;
                groups.slot(it.key(), || {
                    loaded += it.row_group.block.len as usize;
                    it
                })
            });
            queries.push((top, slots.collect::<Vec<_>>()));
        }
        let span = debug_span!("read_codes", blocks = groups.items.len());
        let opened = search.table.open_blocks(reader, &groups.items).instrument(span).await?;
        let dim = search.column().dim();
        if let Some(it) = opened.iter().find(|it| it.block.codes.is_some() && it.block.dim != dim) {
            return Err(
                search.table.segments[it.segment].damaged("a block does not fit its column")
            );
        }
        let own = search.clone();
        let scanning = search.cpu.run(Work(scanned), move || Ok(scan(&own, &opened, queries)));
        let candidates = scanning.instrument(debug_span!("scan_codes")).await?;

        let mut candidates = candidates.into_iter().peekable();
        while candidates.peek().is_some() {
            // The same for their candidates' pages.
            let (mut queries, mut rows) = (Vec::new(), Vec::new());
            while let Some((top, own)) = candidates.next_if(|_| rows.len() * PAGE_BYTES < room) {
                queries.push((top, own.len()));
                rows.extend(own);
            }
            if rows.is_empty() {
                ranked.extend(queries.into_iter().map(|(top, _)| top));
                continue;
            }
            let span = debug_span!("read_rows", rows = rows.len());
            let rows = search.table.load(reader, rows).instrument(span).await?;
            let (own, work) = (search.clone(), Work(rows.len() * dim * 4));
            let scoring = search.cpu.run(work, move || Ok(rescore(&own, queries, rows)));
            ranked.extend(scoring.instrument(debug_span!("score_rows")).await?);
        }
    }
    Ok(ranked)
}

/// Finds each query's candidates among its blocks, which it names by their places in `opened`.
/// It scores those whose pages are cached, and returns the others.
fn scan(
    search: &VectorSearch,
    opened: &[Arc<OpenBlock>],
    queries: Vec<(TopK, Vec<usize>)>,
) -> Vec<(TopK, Vec<RowRef>)> {
    let scanner = || search.scanner();
    search.cpu.map(queries, scanner, |scanner, (mut top, slots)| {
        scanner.start(search.vector(top.query), search.plan.k);
        let (mut rows, mut seen) = (Vec::new(), HashSet::new());
        for (at, &slot) in slots.iter().enumerate() {
            let group = &opened[slot];
            let next = slots.get(at + 1).and_then(|&next| opened[next].block.codes.as_ref());
            next.inspect(|codes| codes.prefetch());
            // Only a list of no rows has no codes.
            let Some(codes) = &group.block.codes else { continue };
            match search.mask.as_ref().map(|it| &it.segments[group.segment]) {
                Some(mask) if !group.block.is_list() => {
                    scanner.scan_among(
                        slot as u32,
                        codes,
                        &mut mask.words(group.row_group.positions()),
                    );
                }
                Some(mask) => {
                    scanner.scan_among(slot as u32, codes, &mut passing(group, mask.flat()))
                }
                // A row that counted twice would raise the threshold above the true k-th best score.
                None if matches!(
                    search.plan.access[group.segment],
                    Access::Probe { replicas: true, .. }
                ) =>
                {
                    scanner.scan(slot as u32, codes, &mut |row| {
                        search.admits(group, row as usize)
                            && seen.insert((group.segment, group.position(row as usize)))
                    });
                }
                None => {
                    scanner.scan(slot as u32, codes, &mut |row| search.admits(group, row as usize))
                }
            }
        }
        let candidates = scanner.finish(search.plan.most_candidates()).iter();
        rows.extend(candidates.map(|it| RowRef {
            group: opened[it.row_group as usize].clone(),
            row: it.row as usize,
        }));
        search.offer(&mut top, search.table.take_resident(&mut rows, search.plan.column));
        (top, rows)
    })
}

/// Which of a list's rows have their positions' bits set, 64 to a word.
fn passing(list: &OpenBlock, bits: &BooleanBuffer) -> impl Iterator<Item = u64> {
    let passes = |row: usize| {
        let position = list.position(row) as usize;
        position < bits.len() && bits.value(position)
    };
    let rows = list.block.ids.len();
    (0..rows).step_by(64).map(move |first| {
        (first..rows.min(first + 64))
            .fold(0, |word, row| word | u64::from(passes(row)) << (row - first))
    })
}

/// `rows` has the candidates of each query in turn, and `queries` how many each has.
fn rescore(search: &VectorSearch, queries: Vec<(TopK, usize)>, rows: Vec<LoadedRow>) -> Vec<TopK> {
    let mut rows = rows.into_iter();
    let own = |(top, count)| (top, rows.by_ref().take(count).collect());
    let queries: Vec<(TopK, Vec<LoadedRow>)> = queries.into_iter().map(own).collect();
    let score = |(): &mut (), (mut top, rows): (TopK, Vec<LoadedRow>)| {
        let vectors = rows.iter().filter_map(|row| search.table.vector_of(row, search.plan.column));
        vectors.for_each(|vector| prefetch(vector.bytes()));
        search.offer(&mut top, rows);
        top
    };
    search.cpu.map(queries, || (), score)
}
