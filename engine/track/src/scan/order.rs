//! An order of rows, as sort keys: byte strings that compare as their rows do. No I/O.

use arrow_array::RecordBatch;
use hashlake_base::{Error, Result};
use hashlake_columns::{Bounds, SortKeys, describe_type, find_column, is_sortable};
use hashlake_protocol::{Checksum, IdRef};

use crate::table::{Columns, IdColumn, Projection};

/// Sort keys that come before, and after, those of all values.
const BEFORE_ALL: u8 = 0;
const AFTER_ALL: u8 = u8::MAX;

/// What rows are ordered by.
#[derive(Clone)]
pub(crate) enum Order {
    /// Some columns, and whether each is descending. With none, all rows tie.
    Columns(Vec<String>, Vec<bool>),
    /// A hash of this seed and the id.
    Random(u64),
}

impl Order {
    /// Parses what follows SQL's `ORDER BY`: columns, each perhaps with `asc` or `desc`.
    pub fn parse(text: Option<&str>, columns: &Columns) -> Result<Self> {
        let (schema, mut names, mut directions) = (columns.schema(), Vec::new(), Vec::new());
        let terms = match text {
            Some(name) if schema.index_of(name).is_ok() => vec![name],
            _ => text.into_iter().flat_map(split_terms).collect(),
        };
        for term in terms {
            let (name, descending) = match term.trim().rsplit_once(char::is_whitespace) {
                _ if schema.index_of(term).is_ok() => (term, false),
                Some((name, word)) if word.eq_ignore_ascii_case("desc") => (name.trim(), true),
                Some((name, word)) if word.eq_ignore_ascii_case("asc") => (name.trim(), false),
                _ => (term.trim(), false),
            };
            let quoted = name.strip_prefix('"').and_then(|it| it.strip_suffix('"'));
            let name = quoted
                .filter(|_| schema.index_of(name).is_err())
                .map_or(name.to_owned(), |it| it.replace("\"\"", "\""));
            let found = find_column(&name, schema).map_err(|why| {
                Error::from(why)
                    .context("cannot order the rows")
                    .with_hint("write the order as 'COL', 'COL desc' or 'COL, COL desc'")
            });
            let field = schema.field(found?);
            if !is_sortable(field.data_type()) {
                let (name, found) = (field.name(), describe_type(field.data_type()));
                return Err(Error::invalid(format!(
                    "cannot order the rows by {name:?}, which is {found}"
                )));
            }
            if !names.contains(field.name()) {
                names.push(field.name().clone());
                directions.push(descending);
            }
        }
        Ok(Self::Columns(names, directions))
    }

    /// By these columns, each ascending.
    pub fn ascending(names: &[&str]) -> Self {
        Self::Columns(names.iter().map(|&name| name.to_owned()).collect(), vec![false; names.len()])
    }

    /// The columns whose bounds say where in the order some rows lie.
    pub fn bounded_by(&self) -> &[String] {
        match self {
            Self::Columns(names, _) => names,
            Self::Random(_) => &[],
        }
    }

    /// The columns that [`keys`](Self::keys) needs.
    pub fn projection(&self, columns: &Columns) -> Result<Projection> {
        columns.select(self.bounded_by(), matches!(self, Self::Random(_)))
    }

    /// Gives `visit` each of some rows of a batch, with its sort key, which it may append to.
    pub fn keys(
        &self,
        batch: &RecordBatch,
        rows: impl Iterator<Item = usize>,
        mut visit: impl FnMut(usize, &mut Vec<u8>),
    ) -> Result<()> {
        let mut key = Vec::new();
        match self {
            Self::Columns(_, directions) => {
                let columns = batch.columns().iter().zip(directions);
                let columns: Vec<_> =
                    columns.map(|(array, &descending)| SortKeys::new(array, descending)).collect();
                for row in rows {
                    key.clear();
                    columns.iter().for_each(|column| column.append(row, &mut key));
                    visit(row, &mut key);
                }
            }
            Self::Random(seed) => {
                let ids = IdColumn::new(batch.column(0))?;
                for row in rows {
                    key.clear();
                    key.extend(seed.to_le_bytes());
                    match ids.get(row) {
                        IdRef::Integer(id) => key.extend(id.to_le_bytes()),
                        IdRef::Text(id) => key.extend(id.as_bytes()),
                    }
                    let hash = Checksum::of(&key);
                    key.clear();
                    key.push(BEFORE_ALL + 1);
                    key.extend(hash.0);
                    visit(row, &mut key);
                }
            }
        }
        Ok(())
    }

    /// A sort key that none of some rows comes before, and one that none comes after, given the
    /// bounds of each column that the order is [bounded by](Self::bounded_by).
    pub fn span<'a>(&self, bounds: impl Iterator<Item = Option<&'a Bounds>>) -> [Vec<u8>; 2] {
        let Self::Columns(_, directions) = self else { return [vec![BEFORE_ALL], vec![AFTER_ALL]] };
        let [mut first, mut last] = [Vec::new(), Vec::new()];
        for (bounds, &descending) in bounds.zip(directions) {
            match bounds {
                Some(bounds) => {
                    bounds.append_first(descending, &mut first);
                    bounds.append_last(descending, &mut last);
                }
                None => {
                    first.push(BEFORE_ALL);
                    last.push(AFTER_ALL);
                }
            }
        }
        [first, last]
    }
}

/// Splits text at the commas that are not within double quotes.
fn split_terms(text: &str) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    text.split(move |letter| {
        is_quoted ^= letter == '"';
        letter == ',' && !is_quoted
    })
}
