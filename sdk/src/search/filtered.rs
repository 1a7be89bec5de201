//! Plans a filtered query by how many rows match in each row group.
//!
//! Summaries say how far down the probe order to look: the *horizon*. The filter runs on the stripes
//! within it, which takes one round trip, and the `shortlist` then picks row groups by their exact
//! counts. So a selective filter goes straight to its rows, however far they are from the query.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::plan::Plan;
use super::shortlist::{Outlook, Tally, shortlist};
use super::{Allowed, Effort, Search, Top};
use crate::Result;
use crate::read::Reader;
use crate::store::{Work, map_each};
use crate::table::{RowGroupRef, Slice};

/// The horizon of a filter that keeps every row, as a multiple of the usual probes.
const HORIZON: f32 = 6.0;
/// No more cells than this are put in order. Only a hash has more, and most of those are empty.
const MAX_HORIZON: usize = 1 << 16;
/// A segment of up to this many rows is filtered whole, so that it never takes a second look.
const SMALL_ROWS: u32 = 1 << 18;

/// The row groups of one segment that one query can see.
struct View {
    segment: usize,
    /// In probe order, unless there is no `usual`.
    row_groups: Vec<RowGroupRef>,
    /// How many of them the query would read with no filter, or `None` if it must read all.
    usual: Option<usize>,
    /// The share of the rows beyond the horizon that probably match, if there are any such rows.
    beyond: Option<f32>,
}

/// A query, the row groups chosen so far, and its views of the segments that remain.
struct Draft {
    plan: Plan,
    views: Vec<View>,
}

impl Search {
    pub(super) async fn plan_filtered(
        self: &Arc<Self>,
        reader: &Reader,
        allowed: &Arc<Allowed>,
        tops: Vec<Top>,
    ) -> Result<Vec<Plan>> {
        let table = &self.table;
        let (shares, ()) = futures::try_join!(
            allowed.shares(table, reader),
            table.read_directories(reader, |_| true)
        )?;
        let coded = (0..shares.len()).filter(|&at| !table.segments[at].is_whole());
        let coded: Vec<_> = coded.map(|at| (at, shares[at])).collect();
        let indexes = table.track.indexes.iter().flat_map(|index| &index.tables);
        let work =
            Work(tops.len().saturating_sub(1) * indexes.map(|it| it.size as usize).sum::<usize>());

        let search = self.clone();
        let look = move |keys: &mut Vec<u64>, top: Top| Draft {
            views: coded
                .iter()
                .map(|&(at, share)| search.view(top.query, at, Some(share), keys))
                .collect(),
            // Enough matches are always chosen, so there is never a reason to widen.
            plan: Plan { top, row_groups: Vec::new(), exhaustive: true },
        };
        let mut drafts =
            reader.shared.cpu.run(work, move || Ok(map_each(tops, Vec::new, look))).await?;
        while drafts.iter().any(|draft| !draft.views.is_empty()) {
            allowed.learn(table, reader, self.in_sight(&drafts)).await?;
            let (search, allowed) = (self.clone(), allowed.clone());
            let choose = move |keys: &mut Vec<u64>, draft| search.choose(&allowed, draft, keys);
            drafts =
                reader.shared.cpu.run(work, move || Ok(map_each(drafts, Vec::new, choose))).await?;
        }
        Ok(drafts.into_iter().map(|draft| draft.plan).collect())
    }

    /// Accepts the slices that the views need.
    fn in_sight(&self, drafts: &[Draft]) -> impl Fn(&Slice) -> bool + use<> {
        let mut whole: Vec<_> =
            self.table.segments.iter().map(|it| it.root.rows <= SMALL_ROWS).collect();
        let mut firsts = BTreeSet::new();
        for view in drafts.iter().flat_map(|draft| &draft.views) {
            whole[view.segment] |= view.beyond.is_none();
            if !whole[view.segment] {
                firsts.extend(view.row_groups.iter().map(|it| (it.segment, it.row_group.first)));
            }
        }
        move |&Slice { segment, ref positions, .. }| {
            whole[segment]
                || firsts
                    .range((segment, positions.start)..(segment, positions.end))
                    .next()
                    .is_some()
        }
    }

    /// Looks as far as suits a filter that keeps this share of a segment, or else at all of it.
    fn view(&self, query: usize, at: usize, share: Option<f32>, keys: &mut Vec<u64>) -> View {
        let segment = &self.table.segments[at];
        let own = |&row_group| RowGroupRef { segment: at, row_group };
        let probes = match self.effort {
            Effort::Probes(probes) => Some(probes),
            Effort::Recall(recall) => {
                segment.root.curve.as_ref().and_then(|it| it.probes_for(recall, self.k))
            }
            Effort::Exact => None,
        };
        let index = self.table.index_of(segment).map(|tables| &tables.indexes()[0]);
        let horizon = index.zip(probes).and_then(|(index, probes)| {
            let cells = usize::try_from(index.cells()).unwrap_or(usize::MAX);
            let wanted =
                share.map_or(cells, |share| (HORIZON * probes as f32 / share.sqrt()) as usize);
            let horizon = if wanted < cells / 2 { wanted } else { cells };
            (horizon <= MAX_HORIZON).then_some((index, probes, horizon, horizon < cells))
        });
        let Some((index, probes, horizon, stops_short)) = horizon else {
            return View {
                segment: at,
                row_groups: segment.row_groups().map(own).collect(),
                usual: None,
                beyond: None,
            };
        };
        index.probes(self.vector(query), horizon, keys);
        let (near, far) = keys.split_at(probes.min(keys.len()));
        let of = |&key: &u64| segment.row_groups_of(key..key + 1).map(own);
        let mut row_groups = Vec::with_capacity(keys.len());
        row_groups.extend(near.iter().flat_map(of));
        let usual = Some(row_groups.len());
        row_groups.extend(far.iter().flat_map(of));
        View { segment: at, row_groups, usual, beyond: share.filter(|_| stops_short) }
    }

    /// Picks row groups from each view. One that shows too few matches gives way to its whole segment.
    fn choose(
        &self,
        allowed: &Allowed,
        Draft { mut plan, views }: Draft,
        keys: &mut Vec<u64>,
    ) -> Draft {
        let mut wider = Vec::new();
        for view in views {
            match self.pick(allowed, &view) {
                Some(keep) => {
                    let kept = view.row_groups.into_iter().zip(keep).filter(|(_, keep)| *keep);
                    plan.row_groups.extend(kept.map(|(row_group, _)| row_group));
                }
                None => wider.push(self.view(plan.top.query, view.segment, None, keys)),
            }
        }
        Draft { plan, views: wider }
    }

    fn pick(&self, allowed: &Allowed, view: &View) -> Option<Vec<bool>> {
        let tally =
            |it: &RowGroupRef| Tally { rows: it.row_group.rows, matches: allowed.count(it) };
        let tallies: Vec<_> = view.row_groups.iter().map(tally).collect();
        let rows_in = |tallies: &[Tally]| tallies.iter().map(|it| it.rows).sum::<u32>();
        if let (Some(usual @ 1..), Effort::Recall(recall)) = (view.usual, self.effort) {
            let rows = self.table.segments[view.segment].root.rows;
            let unseen = f64::from(rows.saturating_sub(rows_in(&tallies)));
            let unlisted = view.beyond.map_or(0.0, |share| (f64::from(share) * unseen).max(1.0));
            let usual_rows = rows_in(&tallies[..usual]);
            return shortlist(&tallies, Outlook { k: self.k, recall, rows, usual_rows, unlisted });
        }
        // The caller's probes count only where there is a match, and go on until there are `k`.
        let probes = view.usual.filter(|_| matches!(self.effort, Effort::Probes(_)));
        let (mut probes, mut lacking) = (probes.unwrap_or(usize::MAX), self.k);
        let keep = tallies.iter().map(|it| {
            let keep = it.matches > 0 && (probes > 0 || lacking > 0);
            probes = probes.saturating_sub(keep.into());
            lacking = lacking.saturating_sub(it.matches as usize);
            keep
        });
        let keep = keep.collect();
        (view.beyond.is_none() || (probes, lacking) == (0, 0)).then_some(keep)
    }
}
