//! Applies a batch to the state that a reader sees, which makes one new layer.

use hashlake_base::{Error, ErrorKind, Result};
use hashlake_memory::{Contents, Sink};
use serde::Serialize;

use crate::batch::Step;
use crate::draft::{Draft, EdgeKey, EdgesToLoad};
use crate::operation::Verb;
use crate::{Batch, Operation, Reader};

/// What a batch did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Applied {
    /// Its transaction, or the one before if it changed nothing.
    pub txn: u64,
    /// Its operations.
    pub operations: usize,
    /// The entities that it created, changed or deleted.
    pub entities: usize,
    /// The relationships that it added, replaced or ended.
    pub relationships: usize,
}

impl Reader<'_> {
    /// Writes the layer that applies `batch` above this reader's, unless it changes nothing. Its
    /// transaction comes after `events` too, so that a revert gives out no number twice.
    pub fn apply(
        &self,
        batch: &Batch,
        events: u64,
        sink: &mut dyn Sink,
    ) -> Result<(Option<Contents>, Applied)> {
        let mut to_load = EdgesToLoad::default();
        for step in &batch.steps {
            match (step.verb, step.edge()) {
                (Verb::Remove, Some(edge)) => to_load.edges.push(edge),
                (Verb::Remove | Verb::Delete, _) => to_load.all_edges_of.push(step.subject),
                _ => {}
            }
        }
        let txn = self.txn().max(events) + 1;
        let mut draft = Draft::load(self, txn, batch.ids.clone(), batch.kinds.clone(), to_load)?;
        if let Some((name, from, to)) = &batch.bookmark {
            if self.bookmark(name) != from.as_deref() {
                let why = format!("another writer has moved the bookmark {name:?}");
                return Err(Error::invalid(why));
            }
            draft.bookmarks.insert(name.clone(), to.clone());
        }
        let plain = Operation::default();
        for step in &batch.steps {
            let detail = step.detail.as_deref().unwrap_or(&plain);
            step.apply(detail, &mut draft).map_err(|error| match error.kind() {
                ErrorKind::InvalidInput => error.context(step.place),
                _ => error,
            })?;
        }
        let (contents, applied) = draft.write(&batch.message, sink)?;
        Ok((contents, Applied { operations: batch.len(), ..applied }))
    }
}

impl Step {
    fn edge(&self) -> Option<EdgeKey> {
        Some(EdgeKey { source: self.subject, kind: self.kind?, target: self.target? })
    }

    fn apply(&self, detail: &Operation, draft: &mut Draft<'_>) -> Result<()> {
        let (subject, now) = (self.subject, draft.now());
        let kind = self.kind.map(|kind| draft.kind(kind));
        let found = match (self.verb, self.edge()) {
            (Verb::Create, _) if detail.if_absent == Some(true) && draft.exists(subject)? => true,
            (Verb::Create, _) => {
                let body = detail.entity_body(None, kind, now);
                draft.put(subject, body).map(|()| true)?
            }
            (Verb::Update, _) => match draft.entity(subject)? {
                None => false,
                old => {
                    let body = detail.entity_body(old, kind, now);
                    draft.put(subject, body).map(|()| true)?
                }
            },
            (Verb::Delete, _) => draft.delete(subject),
            (Verb::Add, Some(edge)) => {
                draft.link(edge, detail.edge_body(self.weight, now)).map(|()| true)?
            }
            (_, Some(edge)) => draft.unlink(edge),
            (_, None) => {
                draft.unlink_all(subject, |it| it.source == subject && Some(it.kind) == self.kind);
                true
            }
        };
        match self.edge() {
            _ if found || detail.if_present == Some(true) => Ok(()),
            Some(edge) => Err(Error::invalid(format!("there is no {}", draft.describe(edge)))),
            None => Err(crate::reader::no_entity(draft.id(subject))),
        }
    }
}
