//! Chooses the row groups that each query reads under a filter, by how many of their rows match.
//!
//! Zone maps estimate the filter's selectivity, which says how far down the probe order to look:
//! the *horizon*. The filter is evaluated on the stripes within it, which takes one round trip, and
//! `shortlist` then picks row groups by their exact counts of matches. So a selective filter goes
//! straight to its rows, however far they are from the query.

use std::collections::BTreeSet;
use std::sync::Arc;

use hashlake_base::Result;
use tracing::{Instrument, debug_span};

use super::plan::Access;
use super::query::Effort;
use super::route::Route;
use super::shortlist::{Matches, Outlook, shortlist};
use super::{TopK, VectorSearch};
use crate::read::Reader;
use crate::table::{FilterMask, RowGroupRef, Slice, Table};

/// The horizon of a filter that keeps every row, as a multiple of the unfiltered probes.
const HORIZON: f32 = 6.0;
/// No more cells than this are put in probe order. Only LSH has more, and most of those are empty.
const MAX_HORIZON: usize = 1 << 16;
/// A segment of up to this many rows is filtered whole, so that it never needs a second round trip.
const SMALL_ROWS: u32 = 1 << 18;

/// The row groups of one segment that are within one query's horizon.
struct Window {
    segment: usize,
    /// In probe order, unless there is no `unfiltered`.
    row_groups: Vec<RowGroupRef>,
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

/// Every route has at least `k` matches, or all that there are.
pub(super) async fn route(
    search: &Arc<VectorSearch>,
    reader: &Reader,
    mask: &Arc<FilterMask>,
    tops: Vec<TopK>,
) -> Result<Vec<Route>> {
    let (table, work) = (&search.table, search.routing_work(tops.len()));
    let (span, own) = (debug_span!("route", queries = tops.len()), search.clone());
    let look = async {
        let directories = table.read_directories(reader, |_| true);
        let shares = futures::try_join!(mask.shares(table, reader), directories)?.0.to_vec();
        let start = move |own: &VectorSearch, keys: &mut Vec<u64>, top: TopK| {
            let coded = (0..shares.len()).filter(|&at| own.plan.access[at] != Access::Exact);
            let windows = coded.map(|at| window(own, top.query, at, Some(shares[at]), keys));
            PartialRoute {
                windows: windows.collect(),
                route: Route { top, row_groups: Vec::new() },
            }
        };
        let start_all = move || Ok(own.cpu.map(tops, Vec::new, |keys, top| start(&own, keys, top)));
        search.cpu.run(work, start_all).await
    };
    let mut partial = look.instrument(span).await?;
    while partial.iter().any(|it| !it.windows.is_empty()) {
        mask.evaluate(table, reader, is_in_a_window(table, &partial)).await?;
        let (own, mask) = (search.clone(), mask.clone());
        let choose_all =
            move || Ok(own.cpu.map(partial, Vec::new, |keys, it| choose(&own, &mask, it, keys)));
        partial = search.cpu.run(work, choose_all).instrument(debug_span!("route")).await?;
    }
    Ok(partial.into_iter().map(|it| it.route).collect())
}

/// Accepts the slices on which the filter must be evaluated.
fn is_in_a_window(table: &Table, partial: &[PartialRoute]) -> impl Fn(&Slice) -> bool + use<> {
    let mut whole: Vec<_> = table.segments.iter().map(|it| it.root.rows <= SMALL_ROWS).collect();
    let mut firsts = BTreeSet::new();
    for window in partial.iter().flat_map(|it| &it.windows) {
        whole[window.segment] |= window.beyond.is_none();
        if !whole[window.segment] {
            firsts.extend(window.row_groups.iter().map(|it| (it.segment, it.row_group.first)));
        }
    }
    move |&Slice { segment, ref positions, .. }| {
        whole[segment]
            || firsts.range((segment, positions.start)..(segment, positions.end)).next().is_some()
    }
}

/// The window that suits a filter which keeps this share of a segment, or with no share, all of it.
fn window(
    search: &VectorSearch,
    query: usize,
    at: usize,
    share: Option<f32>,
    keys: &mut Vec<u64>,
) -> Window {
    let segment = &search.table.segments[at];
    let own = |&row_group| RowGroupRef { segment: at, row_group };
    let probes = match search.plan.access[at] {
        Access::Filtered { probes } => probes,
        _ => None,
    };
    let index = search.table.index_of(segment).map(|tables| &tables.indexes()[0]);
    let horizon = index.zip(probes).and_then(|(index, probes)| {
        let cells = usize::try_from(index.cells()).unwrap_or(usize::MAX);
        let wanted = share.map_or(cells, |share| (HORIZON * probes as f32 / share.sqrt()) as usize);
        let horizon = if wanted < cells / 2 { wanted } else { cells };
        (horizon <= MAX_HORIZON).then_some((index, probes, horizon, horizon < cells))
    });
    let Some((index, probes, horizon, stops_short)) = horizon else {
        let row_groups = segment.row_groups().map(own).collect();
        return Window { segment: at, row_groups, unfiltered: None, beyond: None };
    };
    index.probes(search.vector(query), horizon, keys);
    let (near, far) = keys.split_at(probes.min(keys.len()));
    let of = |&key: &u64| segment.row_groups_of(key..key + 1).map(own);
    let mut row_groups = Vec::with_capacity(keys.len());
    row_groups.extend(near.iter().flat_map(of));
    let unfiltered = Some(row_groups.len());
    row_groups.extend(far.iter().flat_map(of));
    Window { segment: at, row_groups, unfiltered, beyond: share.filter(|_| stops_short) }
}

/// Picks row groups from each window. One with too few matches is widened to its whole segment.
fn choose(
    search: &VectorSearch,
    mask: &FilterMask,
    PartialRoute { mut route, windows }: PartialRoute,
    keys: &mut Vec<u64>,
) -> PartialRoute {
    let mut wider = Vec::new();
    for seen in windows {
        match pick(search, mask, &seen) {
            Some(keep) => {
                let kept = seen.row_groups.into_iter().zip(keep).filter(|(_, keep)| *keep);
                route.row_groups.extend(kept.map(|(row_group, _)| row_group));
            }
            None => wider.push(window(search, route.top.query, seen.segment, None, keys)),
        }
    }
    PartialRoute { route, windows: wider }
}

/// Which of a window's row groups to read, or `None` if it has too few matches.
fn pick(search: &VectorSearch, mask: &FilterMask, window: &Window) -> Option<Vec<bool>> {
    let (k, effort) = (search.plan.k, search.plan.effort);
    let count = |it: &RowGroupRef| Matches { rows: it.row_group.rows, matches: mask.count(it) };
    let counts: Vec<_> = window.row_groups.iter().map(count).collect();
    let rows_in = |counts: &[Matches]| counts.iter().map(|it| it.rows).sum::<u32>();
    if let (Some(unfiltered @ 1..), Effort::Recall(recall)) = (window.unfiltered, effort) {
        let rows = search.table.segments[window.segment].root.rows;
        let unseen = f64::from(rows.saturating_sub(rows_in(&counts)));
        let unlisted = window.beyond.map_or(0.0, |share| (f64::from(share) * unseen).max(1.0));
        let usual_rows = rows_in(&counts[..unfiltered]);
        return shortlist(&counts, Outlook { k, recall, rows, usual_rows, unlisted });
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
