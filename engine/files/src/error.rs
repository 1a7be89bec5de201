//! Errors that say where: the file, and the row and column when there is one.

use std::fmt::{self, Display};
use std::io;
use std::sync::Arc;

use crate::write::printable;

/// The result of reading or writing a file.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What the caller can do about an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// One row is bad, and could be skipped.
    BadRow,
    /// The file, or an option, must be fixed.
    Invalid,
    /// The system could not read or write.
    Io(io::ErrorKind),
}

/// A failure to read or write a file.
#[derive(Clone, Debug)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug)]
struct Details {
    kind: ErrorKind,
    file: Option<String>,
    place: Option<RowLocation>,
    column: Option<String>,
    problem: String,
    hint: Option<String>,
    source: Option<Arc<io::Error>>,
}

/// Where a row is in its file. Both numbers count from 1, and only text has lines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct RowLocation {
    pub row: u64,
    pub line: Option<u64>,
}

impl Error {
    fn new(kind: ErrorKind, problem: impl Display) -> Self {
        let problem = problem.to_string();
        let (file, place, column, hint, source) = Default::default();
        Self(Box::new(Details { kind, file, place, column, problem, hint, source }))
    }

    pub(crate) fn invalid(problem: impl Display) -> Self {
        Self::new(ErrorKind::Invalid, problem)
    }

    pub(crate) fn bad_row(problem: impl Display) -> Self {
        Self::new(ErrorKind::BadRow, problem)
    }

    pub(crate) fn in_file(mut self, name: &str) -> Self {
        self.0.file.get_or_insert_with(|| name.to_owned());
        self
    }

    pub(crate) fn at(mut self, place: RowLocation) -> Self {
        self.0.place = Some(place);
        self
    }

    pub(crate) fn in_column(mut self, name: &str) -> Self {
        self.0.column.get_or_insert_with(|| name.to_owned());
        self
    }

    pub(crate) fn with_hint(mut self, hint: impl Display) -> Self {
        self.0.hint.get_or_insert_with(|| hint.to_string());
        self
    }

    /// What the caller can do about it.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The row at fault, counting from 1 and leaving out the header and blank lines.
    pub fn row(&self) -> Option<u64> {
        self.0.place.map(|place| place.row)
    }

    /// The column at fault.
    pub fn column(&self) -> Option<&str> {
        self.0.column.as_deref()
    }

    /// What to try next.
    pub fn hint(&self) -> Option<&str> {
        self.0.hint.as_deref()
    }
}

impl Display for RowLocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) if line == self.row => write!(f, "row {line}"),
            Some(line) => write!(f, "row {} (line {line})", self.row),
            None => write!(f, "row {} (index {})", self.row, self.row - 1),
        }
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Details { file, place, column, problem, .. } = &*self.0;
        let parts = [
            file.clone(),
            place.map(|place| place.to_string()),
            column.as_deref().map(|name| format!("column {}", quoted(name))),
        ];
        let location = parts.into_iter().flatten().collect::<Vec<_>>().join(", ");
        let separator = if location.is_empty() { "" } else { ": " };
        write!(f, "{}{separator}{}", printable(&location), printable(problem))
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(self.0.source.as_deref()?)
    }
}

impl From<Error> for hashlake_base::Error {
    fn from(error: Error) -> Self {
        use hashlake_base::ErrorKind::{Denied, InvalidInput, NotFound, Unavailable};
        let kind = match error.kind() {
            ErrorKind::Io(io::ErrorKind::NotFound) => NotFound,
            ErrorKind::Io(io::ErrorKind::PermissionDenied) => Denied,
            ErrorKind::Io(kind) if kind != io::ErrorKind::IsADirectory => Unavailable,
            _ => InvalidInput,
        };
        Self::new(kind, &error).with_hint(error.hint()).caused_by(error)
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::invalid("the file is cut short"),
            io::ErrorKind::InvalidData | io::ErrorKind::InvalidInput => Self::invalid(error),
            kind => {
                let mut wrapped = Self::new(ErrorKind::Io(kind), &error);
                wrapped.0.source = Some(Arc::new(error));
                wrapped
            }
        }
    }
}

impl From<arrow_schema::ArrowError> for Error {
    fn from(error: arrow_schema::ArrowError) -> Self {
        match error {
            arrow_schema::ArrowError::IoError(_, error) => error.into(),
            other => Self::invalid(other),
        }
    }
}

impl From<parquet::errors::ParquetError> for Error {
    fn from(error: parquet::errors::ParquetError) -> Self {
        match error {
            parquet::errors::ParquetError::External(cause) => {
                cause.downcast::<io::Error>().map_or_else(Self::invalid, |error| (*error).into())
            }
            other => Self::invalid(other),
        }
    }
}

/// A user's text for a message: in quotes, and short.
pub(crate) fn quoted(text: &str) -> String {
    match text.char_indices().nth(40) {
        Some((end, _)) => format!("\"{}…\"", &text[..end]),
        None => format!("\"{text}\""),
    }
}

/// The first few of `names`, for a message.
pub(crate) fn listed<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    let mut names = names.into_iter();
    let shown = names.by_ref().take(12).map(quoted).collect::<Vec<_>>().join(", ");
    match names.count() {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}
