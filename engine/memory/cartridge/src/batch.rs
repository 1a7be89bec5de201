//! A batch: operations that take effect in order, all or none, as one transaction.

use std::fmt;

use hashlake_base::Threads;
use hashlake_protocol::{Error, Result};

use crate::Operation;
use crate::draft::Interner;
use crate::operation::Verb;

const LINES_AT_ONCE: usize = 16_384;
/// Fewer lines are not worth handing to another thread.
const LINES_A_THREAD: usize = 1024;

/// Operations to be applied together. It stays in RAM until then.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub(crate) ids: Interner,
    pub(crate) kinds: Interner,
    pub(crate) steps: Vec<Step>,
    /// What the transaction is about. It is its commit's message too.
    pub message: String,
    /// A bookmark's name, the value that it must have, and the one that it gets.
    pub(crate) bookmark: Option<(String, Option<String>, String)>,
}

/// An operation whose names are interned. Most relationships need nothing more.
#[derive(Clone, Debug)]
pub(crate) struct Step {
    pub verb: Verb,
    pub place: Position,
    /// The entity, or the source.
    pub subject: u32,
    pub kind: Option<u32>,
    pub target: Option<u32>,
    pub weight: f64,
    pub detail: Option<Box<Operation>>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Position {
    Line(usize),
    Operation(usize),
}

impl Position {
    /// Prefixes the reason that an operation is refused with its place.
    fn locate(self, error: Error) -> Error {
        match error {
            Error::Invalid(why) => Error::Invalid(format!("{self}: {why}")),
            error => error,
        }
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line(number) => write!(f, "line {number}"),
            Self::Operation(number) => write!(f, "operation {number}"),
        }
    }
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
        Self::from_lines_on(lines, None)
    }

    /// As [`Batch::from_lines`], on at most so many threads. It is not part of the public API.
    #[doc(hidden)]
    pub fn from_lines_on<L: AsRef<str> + Sync>(
        lines: impl IntoIterator<Item = L>,
        threads: Option<usize>,
    ) -> Result<Self> {
        let (mut batch, mut lines, threads) =
            (Self::new(), lines.into_iter().zip(1..), Threads::new(threads));
        loop {
            let some: Vec<_> = lines.by_ref().take(LINES_AT_ONCE).collect();
            let parts = threads.map_ranges(some.len(), some.len() / LINES_A_THREAD, |range| {
                let filled = some[range].iter().filter_map(|(line, number)| {
                    let line = line.as_ref().trim_start_matches('\u{feff}').trim();
                    (!line.is_empty()).then_some((Position::Line(*number), line))
                });
                filled
                    .map(|(place, line)| Ok((place, parse(place, line)?)))
                    .collect::<Result<Vec<_>>>()
            });
            for part in parts {
                part?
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
        let place = Position::Operation(self.steps.len() + 1);
        operation.check().map_err(|why| place.locate(why))?;
        self.push_checked(place, operation);
        Ok(())
    }

    /// Adds an operation that is given as JSON.
    pub fn push_json(&mut self, json: &str) -> Result<()> {
        let place = Position::Operation(self.steps.len() + 1);
        self.push_checked(place, parse(place, json.trim())?);
        Ok(())
    }

    /// Sets the transaction's message, by which transactions are searched.
    #[must_use]
    pub fn message(self, message: impl Into<String>) -> Self {
        Self { message: message.into(), ..self }
    }

    /// Moves a bookmark with the batch, which fails unless the bookmark is still at `from`. An
    /// extractor keeps its place in one, so that it processes no row twice.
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

    fn push_checked(&mut self, place: Position, mut operation: Operation) {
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
fn parse(place: Position, json: &str) -> Result<Operation> {
    let refuse = |why: &str| place.locate(Error::Invalid(why.replace(" line 1 column", " column")));
    if !json.starts_with('{') {
        return Err(refuse("an operation is a JSON object, on a line of its own"));
    }
    let operation: Operation =
        serde_json::from_str(json).map_err(|why| refuse(&why.to_string()))?;
    operation.check().map_err(|why| place.locate(why))?;
    Ok(operation)
}
