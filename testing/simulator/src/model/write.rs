//! Checks a transaction's commit against its parent.

use std::collections::BTreeSet;

use hashlake::Id;

use super::causality::Item;
use super::{Cause, Model};
use crate::Violation;
use crate::bucket_log::{Landed, Number};
use crate::client_log::{Call, Edit, Outcome, Write};
use crate::contents::{Columns, DOCUMENTS, DatasetId, DatasetState, Row, Rows, first_difference};
use crate::report::{Checked, require};

impl Model<'_> {
    pub(super) fn check_write(
        &self,
        commit: Number,
        parent: Number,
        call: &Call,
        write: &Write,
    ) -> Checked {
        let holds = write.only_after.is_none_or(|tip| tip.number() == parent);
        require!(holds, "precondition", "it landed on {parent}, not on {:?}", write.only_after);
        let empty = DatasetState::default();
        for dataset in self.datasets([commit, parent]).union(&write.datasets()).copied() {
            let (before, after) = (self.state(parent, dataset), self.state(commit, dataset));
            let puts = write.edits_to(dataset).any(|edit| matches!(edit, Edit::Put { .. }));
            let is_made = before.is_none() && after.is_some() && dataset.is_track();
            require!(puts || !is_made, "revived-schema", "a delete brought back {dataset:?}");
            require!(after.is_some() || before.is_none(), "wrong-write", "{dataset:?} is gone");

            let (before, after) = (before.unwrap_or(&empty), after.unwrap_or(&empty));
            let mut rows = before.rows.clone();
            self.apply_filters(&mut rows, &after.rows, (parent, dataset), call, write)?;
            for edit in write.edits_to(dataset) {
                match edit {
                    Edit::Put { ids, rows: new, .. } if ids.is_empty() => {
                        let ids = self.automatic_ids(dataset, new, &after.rows, call, write)?;
                        rows.extend(ids.into_iter().zip(new.clone()));
                    }
                    Edit::Put { ids, rows: new, .. } => {
                        rows.extend(ids.iter().cloned().zip(new.clone()));
                    }
                    Edit::Delete(ids) => ids.iter().for_each(|id| _ = rows.remove(id)),
                    Edit::DeleteWhere { .. } => {}
                }
            }
            if let Some(id) = first_difference(&rows, &after.rows) {
                let (due, found) = (rows.get(id), after.rows.get(id));
                let kind = match (due, found) {
                    (Some(due), Some(found)) if due.value == found.value => "garbled-value",
                    (None, Some(_)) if before.rows.contains_key(id) => "lost-delete",
                    _ => "wrong-write",
                };
                let detail = format!("row {id} of {dataset:?} is {found:?}, not {due:?}");
                return Err(Violation::new(kind, detail));
            }
            self.check_schema(dataset, before, after, write)?;
        }
        self.check_event_is_new(commit, parent, call, write)
    }

    /// A filter deletes only rows that match, and may spare only those written during its call.
    fn apply_filters(
        &self,
        rows: &mut Rows,
        after: &Rows,
        (parent, dataset): (Number, DatasetId),
        call: &Call,
        write: &Write,
    ) -> Checked {
        for edit in write.edits_to(dataset) {
            let Edit::DeleteWhere { shade } = edit else { continue };
            rows.retain(|id, row| row.shade() != *shade || after.contains_key(id));
            for (id, _) in rows.iter().filter(|(_, row)| row.shade() == *shade) {
                let is_rewritten = write.edits_to(dataset).any(|edit| edit.ids().contains(id));
                let is_excused = is_rewritten || self.is_written_during(call, parent, dataset, id);
                require!(is_excused, "filter-missed-row", "row {id} of {dataset:?} matched");
            }
        }
        Ok(())
    }

    pub(super) fn is_written_during(
        &self,
        call: &Call,
        tip: Number,
        dataset: DatasetId,
        id: &Id,
    ) -> bool {
        let writes = |landed: &Landed| match self.cause(landed) {
            Cause::Write(_, write) if write.edits_to(dataset).any(|it| it.ids().contains(id)) => {
                true
            }
            Cause::Revert(_) => true,
            _ => {
                let (commit, whole) = (landed.id.number(), Item::Identity(dataset));
                self.causality.is_event(commit, &whole)
                    || landed.parent.map(|it| self.row(it, dataset, id))
                        != Some(self.row(commit, dataset, id))
            }
        };
        self.bucket_log.line(tip).take_while(|landed| landed.time >= call.began).any(writes)
    }

    /// The ids that the store gave to some rows, which have values that no other row has.
    fn automatic_ids(
        &self,
        dataset: DatasetId,
        new: &[Row],
        after: &Rows,
        call: &Call,
        write: &Write,
    ) -> Result<Vec<Id>, Violation> {
        let mut ids = Vec::new();
        for row in new {
            let Some((id, _)) = after.iter().find(|(_, it)| it.value == row.value) else {
                return Err(Violation::new("automatic-id", "a row that had no id is lost"));
            };
            let is_given = write.edits_to(dataset).any(|edit| edit.ids().contains(id));
            require!(!is_given, "automatic-id", "{id} is also an id that the commit gives");
            let is_used = self.used_ids.contains(&(dataset, id.clone()));
            require!(!is_used, "automatic-id", "{id} of {dataset:?} has been written before");
            ids.push(id.clone());
        }
        if let Outcome::Wrote(written) = &call.outcome {
            let told = written.first_id.into_iter().flat_map(|first| first..).map(Id::Integer);
            let told: Vec<_> = told.take(ids.len()).collect();
            require!(told == ids, "automatic-id", "the caller was told {told:?}, not {ids:?}");
        }
        Ok(ids)
    }

    pub(super) fn note_used_ids(&mut self, commit: Number, write: &Write) {
        for (dataset, edit) in &write.edits {
            if let Edit::Put { ids, .. } = edit {
                let state = self.state(commit, *dataset).filter(|_| ids.is_empty());
                let numbered = state.into_iter().flat_map(|state| state.rows.keys());
                self.used_ids.extend(ids.iter().chain(numbered).map(|id| (*dataset, id.clone())));
            }
        }
    }

    /// A write adds the columns and settings that it gives, and none that its handle only saw.
    fn check_schema(
        &self,
        dataset: DatasetId,
        before: &DatasetState,
        after: &DatasetState,
        write: &Write,
    ) -> Checked {
        let (mut names, mut due) = (before.columns.names.clone(), before.settings.clone());
        for edit in write.edits_to(dataset) {
            if let Edit::Put { rows, settings, .. } = edit {
                names.extend(Columns::of(&rows[0]).names);
                due.keywords = settings.keywords.clone().or(due.keywords);
                due.cells = settings.cells.or(due.cells);
                due.cluster_by = settings.cluster_by.clone().or(due.cluster_by);
            }
        }
        if self.was_reindexed {
            due.cells = after.settings.cells;
        }
        let (found, due) = ((&after.columns.names, &after.settings), (&names, &due));
        let has_more = !found.0.is_subset(due.0)
            || found.1.keywords.is_some() && due.1.keywords.is_none()
            || found.1.cells.is_some() && found.1.cells != due.1.cells
            || found.1.cluster_by.is_some() && found.1.cluster_by != due.1.cluster_by;
        let kind = if has_more { "revived-schema" } else { "lost-schema" };
        require!(found == due, kind, "{dataset:?} has {found:?}, not {due:?}");
        Ok(())
    }

    /// A branch never reuses a memory's event number, even after a revert.
    fn check_event_is_new(
        &self,
        commit: Number,
        parent: Number,
        call: &Call,
        write: &Write,
    ) -> Checked {
        let events = |commit| self.state(commit, DatasetId::Documents).map(|state| &state.events);
        let written = write.edits_to(DatasetId::Documents).flat_map(Edit::ids);
        let given: BTreeSet<_> = written.filter_map(|id| events(commit)?.get(id)).collect();
        let Some((&first, &last)) = given.first().zip(given.last()) else { return Ok(()) };

        let created = self.bucket_log.created(call.branch, commit);
        let own = self.bucket_log.line(parent).map(|it| it.id.number()).filter(|it| *it > created);
        let highest =
            own.chain([parent]).filter_map(|earlier| events(earlier)?.values().max()).max();
        require!(Some(first) > highest, "reused-event", "event {first} follows {highest:?}");
        if let Outcome::Wrote(written) = &call.outcome {
            let told = written.events.get(DOCUMENTS);
            require!(told == Some(last), "wrong-answer", "its event is {last}, not {told:?}");
        }
        Ok(())
    }

    /// Whether a write would change nothing on top of a commit, and so need make none.
    pub(super) fn is_idle(&self, tip: Number, call: &Call, write: &Write) -> bool {
        write.edits.iter().all(|(dataset, edit)| match (edit, self.state(tip, *dataset)) {
            (Edit::Put { .. }, _) => false,
            (_, None) => true,
            (Edit::Delete(ids), Some(state)) => !ids.iter().any(|id| state.rows.contains_key(id)),
            (Edit::DeleteWhere { shade }, Some(state)) => {
                let mut matching = state.rows.iter().filter(|(_, row)| row.shade() == *shade);
                matching.all(|(id, _)| self.is_written_during(call, tip, *dataset, id))
            }
        })
    }
}
