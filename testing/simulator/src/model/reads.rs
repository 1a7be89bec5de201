//! Whether each reader saw what its commit holds.

use std::cmp::Ordering;
use std::collections::BTreeSet;

use hashlake::{ChangeKind, CommitId, Id};

use super::Model;
use crate::Violation;
use crate::bucket_log::Number;
use crate::client_log::{Changes, Observation, Order, Search, Selection};
use crate::contents::{DatasetId, Row, Rows, first_difference};
use crate::convert::TITLES;
use crate::report::{Checked, require};

/// How far apart two scores may be and still count as a tie.
const ROUNDING: f32 = 1e-4;

impl Model<'_> {
    pub(super) fn check_observation(&self, id: CommitId, observation: &Observation) -> Checked {
        let commit = id.number();
        let has_landed = self.bucket_log.commits.get(&commit).is_some_and(|landed| landed.id == id);
        require!(has_landed, "wrong-read", "no such commit landed");
        let rows =
            |dataset| self.state(commit, dataset).map(|it| it.rows.clone()).unwrap_or_default();
        match observation {
            Observation::Rows(dataset, selection, seen) => {
                check_rows(&select(rows(*dataset), selection), selection, seen)
            }
            Observation::Count(dataset, selection, seen) => {
                let due = select(rows(*dataset), selection).len() as u64;
                require!(*seen == due, "wrong-count", "{selection:?} has {due} rows, not {seen}");
                Ok(())
            }
            Observation::Ordered { dataset, selection, order, limit, rows: seen } => {
                check_order(&select(rows(*dataset), selection), *order, *limit, seen)
            }
            Observation::Tracks(seen) => {
                let name =
                    |dataset| if let DatasetId::Track(it) = dataset { Some(it) } else { None };
                let due = Vec::from_iter(self.datasets([commit]).into_iter().filter_map(name));
                require!(*seen == due, "wrong-read", "the tracks are {due:?}, not {seen:?}");
                Ok(())
            }
            Observation::Hits(dataset, search, hits) => check_hits(rows(*dataset), *search, hits),
            Observation::Changes { since, rows } => {
                let due = self.changes(*since, commit);
                require!(*rows == due, "wrong-diff", "since {since} it is {rows:?}, not {due:?}");
                Ok(())
            }
            Observation::Ancestors(seen) => {
                let line = self.bucket_log.line(commit).skip(1).take(seen.len());
                let due: Vec<_> = line.map(|landed| landed.id.number()).collect();
                require!(*seen == due, "wrong-log", "it follows {due:?}, not {seen:?}");
                Ok(())
            }
        }
    }

    fn changes(&self, from: Number, to: Number) -> Changes {
        let mut changes = Changes::new();
        for dataset in
            self.datasets([from, to]).into_iter().filter(|dataset| DatasetId::is_track(*dataset))
        {
            for id in self.causality.ids(&[from, to], dataset) {
                let (kind, row) = match [from, to].map(|commit| self.row(commit, dataset, &id)) {
                    [None, Some(new)] => (ChangeKind::Added, new),
                    [Some(old), None] => (ChangeKind::Removed, old),
                    [Some(old), Some(new)] if old != new => (ChangeKind::Changed, new),
                    _ => continue,
                };
                changes.insert((dataset, id), (kind, row.clone()));
            }
        }
        changes
    }
}

fn select(mut rows: Rows, selection: &Selection) -> Rows {
    rows.retain(|id, row| match selection {
        Selection::All => true,
        Selection::Shade(shade) => row.shade() == *shade,
        Selection::Ids(ids) => ids.contains(id),
        Selection::From(least) => row.value >= *least,
    });
    rows
}

fn check_rows(due: &Rows, selection: &Selection, seen: &Rows) -> Checked {
    first_difference(due, seen).map_or(Ok(()), |id| {
        let detail = format!("of {selection:?}, {id} is {:?}, not {:?}", seen.get(id), due.get(id));
        Err(Violation::new("wrong-read", detail))
    })
}

/// An ordered scan gives the first rows, once each. Those that tie may come in any order.
fn check_order(rows: &Rows, order: Order, limit: Option<u64>, seen: &[(Id, Row)]) -> Checked {
    let title = |row: &Row| TITLES[row.shade() as usize];
    let compare = |one: &Row, other: &Row| match order {
        Order::Any => Ordering::Equal,
        Order::Value => one.value.cmp(&other.value),
        Order::ValueDescending => other.value.cmp(&one.value),
        Order::ShadeThenValueDescending => {
            (one.shade(), other.value).cmp(&(other.shade(), one.value))
        }
        Order::TitleDescending => title(other).cmp(title(one)),
    };
    let mut due = Vec::from_iter(rows.values());
    due.sort_by(|one, other| compare(one, other));
    due.truncate(limit.map_or(usize::MAX, |limit| limit as usize));

    let live = seen.iter().filter(|(id, row)| rows.get(id) == Some(row));
    let distinct = BTreeSet::from_iter(live.map(|(id, _)| id));
    let is_right = [distinct.len(), due.len()] == [seen.len(); 2]
        && seen.iter().zip(&due).all(|((_, row), due)| compare(row, due).is_eq());
    require!(is_right, "wrong-order", "by {order:?}, {limit:?} rows are {due:?}, not {seen:?}");
    Ok(())
}

/// Every search gives live rows that qualify, once each. An exact one gives the best.
fn check_hits(mut rows: Rows, search: Search, hits: &[Id]) -> Checked {
    let (shade, by_image) = match search {
        Search::Nearest { shade, by_image, .. } => (shade, by_image),
        Search::Keyword { shade } => (Some(shade), false),
    };
    rows.retain(|_, row| shade.is_none_or(|it| row.shade() == it) && (row.has_image || !by_image));
    let distinct: BTreeSet<_> = hits.iter().filter(|id| rows.contains_key(id)).collect();
    require!(distinct.len() == hits.len(), "wrong-search", "{search:?} gave {hits:?}");

    if let Search::Nearest { to, k, exact: true, .. } = search {
        let score_of =
            |row: &Row| cosine(row.image().filter(|_| by_image).unwrap_or(row.vector()), to);
        let mut best: Vec<_> = rows.values().map(score_of).collect();
        best.sort_by(|one, other| other.total_cmp(one));
        best.truncate(k);
        let is_best = |(id, score): (&Id, &f32)| (score_of(&rows[id]) - score).abs() < ROUNDING;
        let are_best = hits.len() == best.len() && hits.iter().zip(&best).all(is_best);
        require!(are_best, "wrong-search", "{search:?} gave {hits:?}, which are not the best");
    }
    Ok(())
}

fn cosine(vector: [f32; 4], query: [f32; 4]) -> f32 {
    let dot =
        |one: [f32; 4], other: [f32; 4]| one.iter().zip(other).map(|(a, b)| a * b).sum::<f32>();
    dot(vector, query) / (dot(vector, vector) * dot(query, query)).sqrt()
}
