//! Chooses the blocks that each query reads under a filter, by how many rows of each cell match.
//!
//! Zone maps estimate the filter's selectivity, which says how far down the probe order to look:
//! the *horizon*. The filter is evaluated on the stripes within it, which takes one round trip, and
//! `shortlist` then picks cells by their exact counts of matches. So a selective filter goes
//! straight to its rows, however far they are from the query. Where rows are not stored by cell, no
//! stripe is beyond the horizon, and stripes of list numbers give the counts.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use futures::future::try_join_all;
use hashlake_base::Result;
use tracing::{Instrument, debug_span};

use super::plan::Access;
use super::query::Effort;
use super::route::Route;
use super::shortlist::{Matches, Outlook, shortlist};
use super::{TopK, VectorSearch, ranged};
use crate::read::Reader;
use crate::table::{
    BlockRef, FilterMask, ListMatches, OpenBlock, ROW_GROUPS, SegmentVectors, Table,
};

/// The horizon of a filter that keeps every row, as a multiple of the unfiltered probes.
const HORIZON: f32 = 6.0;
/// No more cells than this are put in probe order. Only LSH has more, and most of those are empty.
const MAX_HORIZON: usize = 1 << 16;
/// A segment of up to this many rows is filtered whole, so that it never needs a second round trip.
const SMALL_ROWS: u32 = 1 << 18;

/// The blocks of one segment that are within one query's horizon.
struct Window {
    segment: usize,
    /// In probe order, unless there is no `unfiltered`.
    blocks: Vec<BlockRef>,
    /// How many of them the query would read with no filter, or `None` if it must read all.
    unfiltered: Option<usize>,
    /// The estimated selectivity beyond the horizon, if any rows lie there.
    beyond: Option<f32>,
}

/// A query's route so far, and its windows on the segments that are still undecided.
struct PartialRoute {
    route: Route,
    windows: Vec<Window>,
}

/// What routing under one filter works from.
#[derive(Clone)]
struct Router {
    search: Arc<VectorSearch>,
    mask: Arc<FilterMask>,
    /// For each segment whose lists are apart from its rows, the matches in each list.
    listed: Vec<Option<Arc<ListMatches>>>,
}

/// Every route has at least `k` matches, or all that there are. With the routes come some of their
/// blocks, which have been read already and stay in RAM while they are held.
pub(super) async fn route(
    search: &Arc<VectorSearch>,
    reader: &Reader,
    mask: &Arc<FilterMask>,
    tops: Vec<TopK>,
) -> Result<(Vec<Route>, Vec<Arc<OpenBlock>>)> {
    let (table, work) = (&search.table, search.routing_work(tops.len()));
    let mut router = Router { search: search.clone(), mask: mask.clone(), listed: Vec::new() };
    let (span, own) = (debug_span!("route", queries = tops.len()), router.clone());
    let look = async {
        table.read_directories(reader, |at, number| router.reads(at, number)).await?;
        let start_all =
            move || Ok(own.search.cpu.map(tops, Vec::new, |keys, top| own.start(top, keys)));
        search.cpu.run(work, start_all).await
    };
    let mut partial = look.instrument(span).await?;

    // A narrow range's codes are read beside the stripes that say which of its rows match.
    let ranged: Vec<_> = (0..table.segments.len()).flat_map(|at| router.possible(at)).collect();
    let lists = (0..table.segments.len()).map(|at| router.count_lists(reader, at));
    let (listed, (), opened) = futures::try_join!(
        try_join_all(lists.collect::<Vec<_>>()),
        mask.evaluate(table, reader, router.is_wanted(&partial)),
        table
            .open_blocks(reader, &ranged)
            .instrument(debug_span!("read_codes", blocks = ranged.len())),
    )?;
    router.listed = listed;
    let has_match = |it: &&BlockRef| mask.segments[it.segment].count(it.row_group.positions()) > 0;
    let ranged: Vec<_> = ranged.iter().filter(has_match).copied().collect();
    partial.iter_mut().for_each(|it| it.route.blocks.extend(&ranged));

    while partial.iter().any(|it| !it.windows.is_empty()) {
        mask.evaluate(table, reader, router.is_wanted(&partial)).await?;
        let own = router.clone();
        let choose_all =
            move || Ok(own.search.cpu.map(partial, Vec::new, |keys, it| own.choose(it, keys)));
        partial = search.cpu.run(work, choose_all).instrument(debug_span!("route")).await?;
    }
    Ok((partial.into_iter().map(|it| it.route).collect(), opened))
}

impl Router {
    fn table(&self) -> &Table {
        &self.search.table
    }

    /// The vector column of a segment whose cells are to be chosen among.
    fn windowed(&self, at: usize) -> Option<SegmentVectors<'_>> {
        let is_windowed = matches!(self.search.plan.access[at], Access::Filtered { .. });
        self.table().segments[at].vectors(self.search.plan.column).filter(|_| is_windowed)
    }

    /// Whether routing needs all of a directory.
    fn reads(&self, at: usize, number: usize) -> bool {
        let VectorSearch { table, plan, .. } = &*self.search;
        let is_coded = !matches!(plan.access[at], Access::Skip | Access::Exact);
        let vectors = table.segments[at].vectors(plan.column).filter(|_| is_coded);
        vectors.is_some_and(|it| {
            [Some(ROW_GROUPS), it.codes.by_row, it.codes.by_cell].contains(&Some(number))
        })
    }

    /// The blocks of a segment whose range of keys is scanned.
    fn possible(&self, at: usize) -> impl Iterator<Item = BlockRef> {
        let (segment, plan) = (&self.table().segments[at], &self.search.plan);
        let by_row = segment.vectors(plan.column).filter(|_| plan.access[at] == Access::Range);
        let by_row = by_row.and_then(|it| it.codes.by_row).into_iter();
        by_row.flat_map(move |it| {
            ranged::possible(&segment.directories[it], at, &self.mask.segments[at])
        })
    }

    async fn count_lists(&self, reader: &Reader, at: usize) -> Result<Option<Arc<ListMatches>>> {
        let Some(vectors) = self.windowed(at).filter(|it| it.has_lists()) else { return Ok(None) };
        Box::pin(self.mask.list_matches(self.table(), reader, (at, vectors))).await.map(Some)
    }

    fn start(&self, top: TopK, keys: &mut Vec<u64>) -> PartialRoute {
        let window =
            |at: usize| self.window(top.query, at, Some(self.mask.segments[at].share), keys);
        let windows = (0..self.mask.segments.len()).filter_map(window).collect();
        PartialRoute { windows, route: Route { top, blocks: Vec::new() } }
    }

    /// Accepts the slices on which the filter must be evaluated, other than for counting lists.
    fn is_wanted(&self, partial: &[PartialRoute]) -> impl Fn(usize, &Range<u32>) -> bool + use<> {
        let access = self.search.plan.access.iter();
        let mut whole: Vec<_> = access.map(|it| *it == Access::Range).collect();
        let mut firsts = BTreeSet::new();
        for Window { segment: at, blocks, beyond, .. } in partial.iter().flat_map(|it| &it.windows)
        {
            if self.windowed(*at).is_some_and(|it| !it.has_lists()) {
                whole[*at] |=
                    beyond.is_none() || self.table().segments[*at].root.rows <= SMALL_ROWS;
                if !whole[*at] {
                    firsts.extend(blocks.iter().map(|it| (*at, it.row_group.first)));
                }
            }
        }
        move |at, positions| {
            whole[at] || firsts.range((at, positions.start)..(at, positions.end)).next().is_some()
        }
    }

    /// The window that suits a filter which keeps this share of a segment, or with no share, all of it.
    fn window(
        &self,
        query: usize,
        at: usize,
        share: Option<f32>,
        keys: &mut Vec<u64>,
    ) -> Option<Window> {
        let (segment, vectors, plan) =
            (&self.table().segments[at], self.windowed(at)?, &self.search.plan);
        let Access::Filtered { probes } = plan.access[at] else { return None };
        let directory = &segment.directories[vectors.codes.by_cell.or(vectors.codes.by_row)?];
        let index = self.table().index_of(segment, plan.column).map(|tables| &tables.indexes()[0]);
        let horizon = index.zip(probes).and_then(|(index, probes)| {
            let cells = usize::try_from(index.cells()).unwrap_or(usize::MAX);
            let wanted =
                share.map_or(cells, |share| (HORIZON * probes as f32 / share.sqrt()) as usize);
            let horizon = if wanted < cells / 2 { wanted } else { cells };
            (horizon <= MAX_HORIZON).then_some((index, probes, horizon, horizon < cells))
        });
        let Some((index, probes, horizon, stops_short)) = horizon else {
            return Some(Window {
                segment: at,
                blocks: directory.all(at).collect(),
                unfiltered: None,
                beyond: None,
            });
        };
        index.probes(self.search.vector(query), horizon, keys);
        let (near, far) = keys.split_at(probes.min(keys.len()));
        let of = |&key: &u64| directory.of_cells(at, key..key + 1);
        let mut blocks = Vec::with_capacity(keys.len());
        blocks.extend(near.iter().flat_map(of));
        let unfiltered = Some(blocks.len());
        blocks.extend(far.iter().flat_map(of));
        Some(Window { segment: at, blocks, unfiltered, beyond: share.filter(|_| stops_short) })
    }

    /// Picks blocks from each window. One with too few matches is widened to its whole segment.
    fn choose(
        &self,
        PartialRoute { mut route, windows }: PartialRoute,
        keys: &mut Vec<u64>,
    ) -> PartialRoute {
        let mut wider = Vec::new();
        for seen in windows {
            let (at, segment) = (seen.segment, &self.table().segments[seen.segment]);
            let Some(vectors) = self.windowed(at) else { continue };
            let listed = self.listed[at].as_deref().zip(vectors.codes.by_cell);
            let listed = listed.map(|(matches, by_cell)| (matches, &segment.directories[by_cell]));
            let count = |it: &BlockRef| Matches {
                rows: it.row_group.rows,
                matches: match listed {
                    Some((matches, by_cell)) => matches.counts[by_cell.place_of(it)],
                    None => self.mask.segments[at].count(it.row_group.positions()),
                },
            };
            let counts: Vec<_> = seen.blocks.iter().map(count).collect();
            let Some(keep) = self.pick(&seen, &counts, vectors.root.rows) else {
                wider.extend(self.window(route.top.query, at, None, keys));
                continue;
            };
            let kept =
                seen.blocks.into_iter().zip(keep).filter_map(|(block, keep)| keep.then_some(block));
            match listed.zip(vectors.codes.by_row) {
                Some(((matches, by_cell), by_row)) => {
                    let directories = (by_cell, &segment.directories[by_row]);
                    route.blocks.extend(ranged::cheaper(kept.collect(), directories, matches));
                }
                None => route.blocks.extend(kept),
            }
        }
        PartialRoute { route, windows: wider }
    }

    /// Which of a window's blocks to read, or `None` if it has too few matches. Its segment has
    /// `rows` vectors.
    fn pick(&self, window: &Window, counts: &[Matches], rows: u32) -> Option<Vec<bool>> {
        let (k, effort) = (self.search.plan.k, self.search.plan.effort);
        let rows_in = |counts: &[Matches]| counts.iter().map(|it| it.rows).sum::<u32>();
        if let (Some(unfiltered @ 1..), Effort::Recall(recall)) = (window.unfiltered, effort) {
            let unseen = f64::from(rows.saturating_sub(rows_in(counts)));
            let estimate = |share: f32| match &self.listed[window.segment] {
                Some(all) => f64::from(
                    all.counts.iter().sum::<u32>()
                        - counts.iter().map(|it| it.matches).sum::<u32>(),
                ),
                None => (f64::from(share) * unseen).max(1.0),
            };
            let (unlisted, usual_rows) =
                (window.beyond.map_or(0.0, estimate), rows_in(&counts[..unfiltered]));
            return shortlist(counts, Outlook { k, recall, rows, usual_rows, unlisted });
        }
        // The caller's probes count only where there is a match, and go on until there are `k` matches.
        let probes = window.unfiltered.filter(|_| matches!(effort, Effort::Probes(_)));
        let (mut probes, mut lacking) = (probes.unwrap_or(usize::MAX), k);
        let keep = counts.iter().map(|it| {
            let keep = it.matches > 0 && (probes > 0 || lacking > 0);
            probes = probes.saturating_sub(keep.into());
            lacking = lacking.saturating_sub(it.matches as usize);
            keep
        });
        let keep = keep.collect();
        (window.beyond.is_none() || (probes, lacking) == (0, 0)).then_some(keep)
    }
}
