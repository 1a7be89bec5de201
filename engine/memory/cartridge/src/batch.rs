//! A batch: operations that take effect in order, all or none, as one transaction.

use hashlake_memory::{Contents, Sink};
use hashlake_protocol::threads::Threads;
use hashlake_protocol::{Error, Result};
use serde::Serialize;

use crate::draft::{Draft, EdgeKey, Names, Needs};
use crate::operation::Verb;
use crate::{Operation, Reader};

const LINES_AT_ONCE: usize = 16_384;
/// Fewer are not worth starting a thread for.
const LINES_A_THREAD: usize = 1024;

/// Operations to be applied together. It is held in memory until then.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    ids: Names,
    kinds: Names,
    steps: Vec<Step>,
    /// What the transaction is about. It is its commit's message too.
    pub message: String,
    /// A bookmark's name, the value that it must have, and the one that it gets.
    bookmark: Option<(String, Option<String>, String)>,
}

/// An operation whose names are interned. Most relationships need nothing more.
#[derive(Clone, Debug)]
struct Step {
    verb: Verb,
    place: Place,
    /// The entity, or the source.
    subject: u32,
    kind: Option<u32>,
    target: Option<u32>,
    weight: f64,
    detail: Option<Box<Operation>>,
}

#[derive(Clone, Copy, Debug)]
enum Place {
    Line(usize),
    Operation(usize),
}

impl Place {
    fn blame(self, error: Error) -> Error {
        match (self, error) {
            (Self::Line(n), Error::Invalid(why)) => Error::Invalid(format!("line {n}: {why}")),
            (Self::Operation(n), Error::Invalid(why)) => {
                Error::Invalid(format!("operation {n}: {why}"))
            }
            (_, error) => error,
        }
    }
}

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

impl Batch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// A batch of these operations.
    pub fn of(operations: impl IntoIterator<Item = Operation>) -> Result<Self> {
        let mut batch = Self::new();
        operations.into_iter().try_for_each(|operation| batch.push(operation))?;
        Ok(batch)
    }

    /// Reads JSON with one operation a line. Errors name the line, now and when it is applied.
    pub fn from_jsonl(text: &str) -> Result<Self> {
        Self::from_lines(text.lines())
    }

    /// As [`Batch::from_jsonl`], from a file's lines. They are parsed on every core.
    pub fn from_lines<L: AsRef<str> + Sync>(lines: impl IntoIterator<Item = L>) -> Result<Self> {
        let (mut batch, mut lines, threads) =
            (Self::new(), lines.into_iter().zip(1..), Threads::all());
        loop {
            let some: Vec<_> = lines.by_ref().take(LINES_AT_ONCE).collect();
            let shares = threads.share(some.len(), some.len() / LINES_A_THREAD, |share| {
                let filled = some[share].iter().filter_map(|(line, number)| {
                    let line = line.as_ref().trim_start_matches('\u{feff}').trim();
                    (!line.is_empty()).then_some((Place::Line(*number), line))
                });
                filled
                    .map(|(place, line)| Ok((place, parse(place, line)?)))
                    .collect::<Result<Vec<_>>>()
            });
            for share in shares {
                share?
                    .into_iter()
                    .for_each(|(place, operation)| batch.push_checked(place, operation));
            }
            if some.len() < LINES_AT_ONCE {
                return Ok(batch);
            }
        }
    }

    /// Adds an operation. One that is refused leaves the batch as it was.
    pub fn push(&mut self, operation: Operation) -> Result<()> {
        let place = Place::Operation(self.steps.len() + 1);
        operation.check().map_err(|why| place.blame(why))?;
        self.push_checked(place, operation);
        Ok(())
    }

    /// Adds an operation that is given as JSON.
    pub fn push_json(&mut self, json: &str) -> Result<()> {
        let place = Place::Operation(self.steps.len() + 1);
        self.push_checked(place, parse(place, json.trim())?);
        Ok(())
    }

    /// Says what the transaction is about. Transactions are searched by this.
    #[must_use]
    pub fn message(self, message: impl Into<String>) -> Self {
        Self { message: message.into(), ..self }
    }

    /// Moves a bookmark with the batch, which fails unless the bookmark is still at `from`. An
    /// extractor keeps its place in one, so that it takes in nothing twice.
    #[must_use]
    pub fn bookmark(self, name: &str, from: Option<&str>, to: &str) -> Self {
        Self { bookmark: Some((name.into(), from.map(Into::into), to.into())), ..self }
    }

    /// How many operations it has.
    pub fn len(&self) -> usize {
        self.steps.len()
    }

    /// Whether it has none.
    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    fn push_checked(&mut self, place: Place, mut operation: Operation) {
        let subject = operation.id.take().or(operation.source.take()).unwrap_or_default();
        self.steps.push(Step {
            verb: operation.op,
            place,
            subject: self.ids.intern(&subject),
            kind: operation.kind.take().map(|kind| self.kinds.intern(&kind)),
            target: operation.target.take().map(|target| self.ids.intern(&target)),
            // Adding 0 turns -0 into 0, which the weight index needs.
            weight: operation.weight.unwrap_or(1.0) + 0.0,
            detail: operation.has_detail().then(|| operation.into()),
        });
    }
}

/// Reads an operation, and checks it.
fn parse(place: Place, json: &str) -> Result<Operation> {
    let refuse = |why: &str| place.blame(Error::Invalid(why.replace(" line 1 column", " column")));
    if !json.starts_with('{') {
        return Err(refuse("an operation is a JSON object, on a line of its own"));
    }
    let operation: Operation =
        serde_json::from_str(json).map_err(|why| refuse(&why.to_string()))?;
    operation.check().map_err(|why| place.blame(why))?;
    Ok(operation)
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
        let mut needs = Needs::default();
        for step in &batch.steps {
            match (step.verb, step.edge()) {
                (Verb::Remove, Some(edge)) => needs.edges.push(edge),
                (Verb::Remove | Verb::Delete, _) => needs.all_edges_of.push(step.subject),
                _ => {}
            }
        }
        let txn = self.txn().max(events) + 1;
        let mut draft = Draft::load(self, txn, batch.ids.clone(), batch.kinds.clone(), needs)?;
        if let Some((name, from, to)) = &batch.bookmark {
            if self.bookmark(name) != from.as_deref() {
                let why = format!("another writer has moved the bookmark {name:?}");
                return Err(Error::Invalid(why));
            }
            draft.bookmarks.insert(name.clone(), to.clone());
        }
        let plain = Operation::default();
        for step in &batch.steps {
            let detail = step.detail.as_deref().unwrap_or(&plain);
            step.apply(detail, &mut draft).map_err(|why| step.place.blame(why))?;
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
            Some(edge) => Err(Error::Invalid(format!("there is no {}", draft.describe(edge)))),
            None => Err(crate::reader::no_entity(draft.id(subject))),
        }
    }
}
