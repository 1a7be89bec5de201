//! The SDK's errors as the exceptions of `hashlake._errors`.

use std::any::Any;
use std::fmt::Display;

use hashlake::{Error, ErrorKind};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;

/// The exception of the error's kind, with its message and its hint.
pub fn raise(error: impl Into<Error>) -> PyErr {
    let error = error.into();
    let class = match error.kind() {
        ErrorKind::InvalidInput => "InvalidInputError",
        ErrorKind::NotFound => "NotFoundError",
        ErrorKind::Denied => "DeniedError",
        ErrorKind::Conflict => "ConflictError",
        ErrorKind::Unavailable => "UnavailableError",
        ErrorKind::OutcomeUnknown => "OutcomeUnknownError",
        ErrorKind::Expired => "ExpiredError",
        ErrorKind::Corrupt => "CorruptError",
        ErrorKind::Unsupported => "UnsupportedError",
        _ => "Error",
    };
    let message = error.hint().map_or_else(|| error.to_string(), |it| format!("{error}; {it}"));
    let raised = exception(class, message, error.row());
    Python::attach(|py| raised.value(py).setattr("hint", error.hint())).err().unwrap_or(raised)
}

/// An `InvalidInputError`.
pub fn invalid(message: impl Display) -> PyErr {
    raise(Error::new(ErrorKind::InvalidInput, message))
}

/// An `InvalidInputError` that blames a row, counted from 0.
pub fn invalid_row(message: impl Display, row: usize) -> PyErr {
    exception("InvalidInputError", message.to_string(), Some(row))
}

/// A `TypeError` that reads "`expected`, not str".
pub fn wrong_type(expected: &str, given: &Bound<'_, PyAny>) -> PyErr {
    PyTypeError::new_err(format!("{expected}, not {}", type_name(given)))
}

pub fn type_name(value: &Bound<'_, PyAny>) -> String {
    value.get_type().name().map_or_else(|_| "this".to_owned(), |name| name.to_string())
}

/// The error message for a caught panic.
pub fn bug(panic: &(dyn Any + Send)) -> String {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let cause = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
    format!("internal error: {cause}; this is a bug, please report it")
}

pub fn exception(class: &str, message: String, row: Option<usize>) -> PyErr {
    Python::attach(|py| {
        let make = || py.import("hashlake._errors")?.getattr(class)?.call1((message, row));
        make().map_or_else(|failure| failure, PyErr::from_value)
    })
}
