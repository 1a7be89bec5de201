//! Whether each reader saw what its commit holds.

use std::collections::BTreeSet;

use hashlake::{ChangeKind, CommitId, Id};

use super::Model;
use crate::Violation;
use crate::bucket_log::Number;
use crate::client_log::{Changes, Observation, Search, Selection};
use crate::contents::{DatasetId, Row, Rows, first_difference};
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
                check_rows(rows(*dataset), selection, seen)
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

fn check_rows(mut due: Rows, selection: &Selection, seen: &Rows) -> Checked {
    due.retain(|id, row| match selection {
        Selection::All => true,
        Selection::Shade(shade) => row.shade() == *shade,
        Selection::Ids(ids) => ids.contains(id),
    });
    first_difference(&due, seen).map_or(Ok(()), |id| {
        let detail = format!("of {selection:?}, {id} is {:?}, not {:?}", seen.get(id), due.get(id));
        Err(Violation::new("wrong-read", detail))
    })
}

/// Every search gives live rows that qualify, once each. An exact one gives the best.
fn check_hits(mut rows: Rows, search: Search, hits: &[Id]) -> Checked {
    let shade = match search {
        Search::Nearest { shade, .. } => shade,
        Search::Keyword { shade } => Some(shade),
    };
    rows.retain(|_, row| shade.is_none_or(|shade| row.shade() == shade));
    let distinct: BTreeSet<_> = hits.iter().filter(|id| rows.contains_key(id)).collect();
    require!(distinct.len() == hits.len(), "wrong-search", "{search:?} gave {hits:?}");

    if let Search::Nearest { to, k, exact: true, .. } = search {
        let mut best: Vec<_> = rows.values().map(|row| cosine(row, to)).collect();
        best.sort_by(|one, other| other.total_cmp(one));
        best.truncate(k);
        let is_best = |(id, score): (&Id, &f32)| (cosine(&rows[id], to) - score).abs() < ROUNDING;
        let are_best = hits.len() == best.len() && hits.iter().zip(&best).all(is_best);
        require!(are_best, "wrong-search", "{search:?} gave {hits:?}, which are not the best");
    }
    Ok(())
}

fn cosine(row: &Row, query: [f32; 4]) -> f32 {
    let dot =
        |one: [f32; 4], other: [f32; 4]| one.iter().zip(other).map(|(a, b)| a * b).sum::<f32>();
    let vector = row.vector();
    dot(vector, query) / (dot(vector, vector) * dot(query, query)).sqrt()
}
