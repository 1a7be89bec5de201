//! Decides which of a batch's columns are its ids, its vectors and its texts to embed. It looks at
//! no value.

use std::collections::HashSet;

use arrow_schema::{DataType, Schema};
use hashlake_base::{Error, Result};
use hashlake_columns::find_column;
use hashlake_protocol::track::{Shape, VectorShape};

use super::vectors::is_vector_type;
use super::{VectorOptions, WriteOptions};

/// The name of a vector column that was given none.
pub const USUAL_VECTOR: &str = "vector";

/// The roles of a batch's columns, which are given by their positions.
pub(super) struct Roles {
    pub id: Option<usize>,
    /// The track's vector columns in order, and then those that the batch adds.
    pub vectors: Vec<VectorRole>,
}

pub(super) struct VectorRole {
    /// Its name in the track, and the settings that the write gives it.
    pub options: VectorOptions,
    pub source: Source,
    is_named: bool,
}

/// Where a batch has the values of a vector column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Source {
    Absent,
    Vectors(usize),
    Text(usize),
}

struct Finder<'a> {
    schema: &'a Schema,
    options: &'a WriteOptions,
    known: Option<&'a Shape>,
    vectors: Vec<VectorRole>,
}

impl Roles {
    pub fn find(schema: &Schema, options: &WriteOptions, known: Option<&Shape>) -> Result<Self> {
        let mut names = HashSet::new();
        if let Some(twice) = schema.fields().iter().find(|field| !names.insert(field.name())) {
            return Err(Error::invalid(format!("there are two columns called {:?}", twice.name())));
        }
        let mut finder = Finder { schema, options, known, vectors: Vec::new() };
        let id = options.id.as_ref().map(|it| find_column(it, schema)).transpose()?;
        let id = id.or_else(|| finder.usual(known.map_or("id", |shape| &shape.id)));
        finder.take_known();
        options.common.embed.iter().try_for_each(|text| finder.take_text(text))?;
        options.vector.iter().try_for_each(|name| finder.take_one(name))?;
        options.vectors.iter().try_for_each(|named| finder.take_named(named))?;
        if finder.vectors.iter().all(|it| !it.is_named) {
            finder.guess()?;
            finder
                .vectors
                .iter_mut()
                .take(1)
                .for_each(|first| first.options = first.options.or(&options.common));
        }
        finder.check().map(|()| Self { id, vectors: finder.vectors })
    }

    /// Whether the batch has text to embed, which takes long.
    pub fn embeds(&self) -> bool {
        self.vectors.iter().any(|it| matches!(it.source, Source::Text(_)))
    }
}

impl Finder<'_> {
    fn usual(&self, name: &str) -> Option<usize> {
        find_column(name, self.schema).ok()
    }

    /// A column of the batch that has this name, and not that of another of the track's columns.
    fn own(&self, name: &str) -> Option<usize> {
        self.usual(name).filter(|&at| self.name(at) == name || self.is_new(self.name(at)))
    }

    fn name(&self, at: usize) -> &str {
        self.schema.field(at).name()
    }

    fn shapes(&self) -> &[VectorShape] {
        self.known.map_or(&[], |shape| &shape.vectors)
    }

    fn is_new(&self, name: &str) -> bool {
        self.known.is_none_or(|shape| shape.column(name).is_none())
    }

    fn take_known(&mut self) {
        let role = |shape: &VectorShape| {
            let text = || Some(Source::Text(self.usual(&shape.embedding.as_ref()?.column)?));
            let source = self.own(&shape.name).map(Source::Vectors).or_else(text);
            VectorRole {
                options: VectorOptions::new(&shape.name),
                source: source.unwrap_or(Source::Absent),
                is_named: false,
            }
        };
        self.vectors = self.shapes().iter().map(role).collect();
    }

    /// The write's text goes to the column that has been made from it, or else to the first, unless
    /// the rows bring that one's vectors.
    fn take_text(&mut self, text: &str) -> Result<()> {
        let at = find_column(text, self.schema)?;
        let embeds =
            |it: &&VectorShape| it.embedding.as_ref().is_some_and(|it| it.column == self.name(at));
        let first = self.vectors.first().filter(|it| !matches!(it.source, Source::Vectors(_)));
        let first = self.shapes().first().filter(|_| first.is_some());
        let name = self.shapes().iter().find(embeds).or(first).map_or(USUAL_VECTOR, |it| &it.name);
        self.set(&VectorOptions::new(name), Source::Text(at));
        Ok(())
    }

    /// The one column of vectors that a write may name, which text to embed takes the place of.
    fn take_one(&mut self, name: &str) -> Result<()> {
        if self.options.common.embed.is_some() {
            if self.index_of(name).is_none() {
                tracing::warn!(
                    "{name:?} is not stored as vectors, since the write embeds text: to have both, name it in a list of vector columns"
                );
            }
            return Ok(());
        }
        match (self.shapes(), find_column(name, self.schema)) {
            ([only], found) if !only.optional && !self.options.optional_vectors => {
                let at = found?;
                match self.vectors[0].source {
                    Source::Vectors(own) if own != at => self.take_named(&VectorOptions::new(name)),
                    _ => {
                        self.set(&VectorOptions::new(&only.name), Source::Vectors(at));
                        Ok(())
                    }
                }
            }
            _ => self.take_named(&VectorOptions::new(name)),
        }
    }

    fn take_named(&mut self, named: &VectorOptions) -> Result<()> {
        let known = self.index_of(&named.name).map(|at| &self.vectors[at]);
        let (name, source) = match (&named.embed, known) {
            (Some(text), known) => (
                known.map_or(&named.name, |it| &it.options.name).clone(),
                Source::Text(find_column(text, self.schema)?),
            ),
            (None, Some(known)) => (known.options.name.clone(), known.source),
            (None, None) => {
                let at = find_column(&named.name, self.schema)?;
                (self.name(at).to_owned(), Source::Vectors(at))
            }
        };
        self.set(&VectorOptions { name, ..named.clone() }, source);
        Ok(())
    }

    /// The role with this name, or else the only one whose name differs in case alone.
    fn index_of(&self, name: &str) -> Option<usize> {
        let is_column = !self.is_new(name);
        let exact = self.vectors.iter().position(|it| it.options.name == name);
        let alike =
            |it: &VectorRole| it.options.name.to_lowercase() == name.to_lowercase() && !it.is_named;
        exact.or_else(|| self.vectors.iter().position(alike).filter(|_| !is_column))
    }

    fn set(&mut self, named: &VectorOptions, source: Source) {
        let role = VectorRole { options: named.or(&self.options.common), source, is_named: true };
        match self.vectors.iter_mut().find(|it| it.options.name == named.name) {
            Some(known) => *known = role,
            None => self.vectors.push(role),
        }
    }

    /// Looks for the vectors of rows that have no column by the name of the track's only one.
    fn guess(&mut self) -> Result<()> {
        if self.vectors.len() > 1 || self.vectors.iter().any(|it| it.source != Source::Absent) {
            return Ok(());
        }
        let is_list = |at: &usize| {
            is_vector_type(self.schema.field(*at).data_type()) && self.is_new(self.name(*at))
        };
        let lists: Vec<usize> = (0..self.schema.fields().len()).filter(is_list).collect();
        let is_untyped = |at: &usize| {
            self.schema.field(*at).data_type().is_null() && self.is_new(self.name(*at))
        };
        let usual = self
            .usual(USUAL_VECTOR)
            .filter(|at| self.known.is_none() || lists.contains(at) || is_untyped(at));
        let (only, VectorOptions { metric, precision, indexing, .. }) =
            (self.shapes().first(), &self.options.common);
        let found = match (only, usual, &lists[..]) {
            (Some(only), ..) if only.optional || self.options.optional_vectors => {
                // Such rows may well have no vector, so a list that could be one is not taken silently.
                let has_length = |at: &&usize| match self.schema.field(**at).data_type() {
                    DataType::FixedSizeList(_, len) => *len as u32 == only.dim,
                    _ => ["vector", "embedding", "embeddings", "emb"]
                        .contains(&self.name(**at).to_lowercase().as_str()),
                };
                let Some(&at) = lists.iter().find(has_length) else { return Ok(()) };
                let (ours, theirs) = (&only.name, self.name(at));
                return Err(Error::invalid(format!(
                    "the rows lack the track's vector column {ours:?}, but {theirs:?} could be it: rename it, \
                     or name {theirs:?} as a further vector column, or name {ours:?} to store {theirs:?} as a list"
                )));
            }
            (None, Some(at), _) => at,
            (_, _, &[at]) if only.is_some() || self.known.is_none() => at,
            (_, _, &[first, second, ..]) if only.is_some() || self.known.is_none() => {
                let [first, second] = [first, second].map(|at| self.name(at));
                return Err(Error::invalid(format!(
                    "both {first:?} and {second:?} could be the vectors: say which"
                )));
            }
            // The settings are kept for the vectors that are to come.
            (None, ..) if metric.is_some() || precision.is_some() || !indexing.is_automatic() => {
                let options = VectorOptions::new(USUAL_VECTOR);
                self.vectors.push(VectorRole { options, source: Source::Absent, is_named: false });
                return Ok(());
            }
            _ => return Ok(()),
        };
        let options = VectorOptions::new(only.map_or(self.name(found), |it| &it.name));
        self.vectors =
            vec![VectorRole { options, source: Source::Vectors(found), is_named: false }];
        Ok(())
    }

    /// Refuses rows that lack a vector column which they need.
    fn check(&self) -> Result<()> {
        let is_needed =
            |at: usize| self.shapes().get(at).map_or(self.known.is_none(), |it| !it.optional);
        let lacking = self
            .vectors
            .iter()
            .enumerate()
            .find(|(at, it)| it.source == Source::Absent && is_needed(*at));
        let why = match lacking {
            _ if self.options.optional_vectors => return Ok(()),
            Some((_, role)) if self.vectors.len() > 1 => {
                format!("the rows lack the vector column {:?}", role.options.name)
            }
            None if self.known.is_some() || !self.vectors.is_empty() => return Ok(()),
            _ => "the rows have no column of vectors, and no text to embed".to_owned(),
        };
        Err(Error::invalid(why)
            .with_hint("to store rows without vectors, make the track's vectors optional"))
    }
}
