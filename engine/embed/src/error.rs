//! Why a model could not be loaded or run.

use std::fmt::Display;

/// The result of loading or running a model.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a model could not be loaded or run.
#[derive(Debug, thiserror::Error)]
#[error("model {model}: {problem}")]
pub struct Error {
    model: String,
    problem: String,
}

/// An error that does not yet name its model.
#[derive(Debug)]
pub(crate) struct Problem(pub String);

impl Problem {
    pub fn of(self, model: &str) -> Error {
        Error { model: model.to_owned(), problem: self.0 }
    }
}

impl From<candle_core::Error> for Problem {
    fn from(error: candle_core::Error) -> Self {
        // Candle appends a backtrace when those are on.
        Self(error.to_string().lines().next().unwrap_or_default().to_owned())
    }
}

/// For `map_err`: says what was being read or done.
pub(crate) fn about<E: Display>(subject: impl Display) -> impl FnOnce(E) -> Problem {
    move |error| Problem(format!("{subject}: {error}"))
}
