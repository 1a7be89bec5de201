//! How a command ends: the message, the hint and the exit code.

use std::fmt::Display;
use std::io::{self, ErrorKind::BrokenPipe};
use std::panic::{self, AssertUnwindSafe};
use std::process::ExitCode;
use std::sync::Mutex;

use crate::log;

pub type Result<T = ()> = std::result::Result<T, Failure>;

#[derive(Debug)]
pub struct Failure {
    ending: Ending,
    message: String,
    hint: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Ending {
    Failed,
    WrongUsage,
    /// The reader of our output closed the pipe, as `head` does. This exits silently with 0.
    ClosedPipe,
}

impl Failure {
    /// An ordinary failure, with exit code 1.
    pub fn new(message: impl Display) -> Self {
        Self { ending: Ending::Failed, message: message.to_string(), hint: None }
    }

    /// A usage error, with exit code 2.
    pub fn usage(message: impl Display) -> Self {
        Self { ending: Ending::WrongUsage, ..Self::new(message) }
    }

    /// Adds a hint that tells the user what to do next.
    pub fn hint(self, hint: impl Display) -> Self {
        Self { hint: Some(hint.to_string()), ..self }
    }

    /// A failure to read or write the file at `path`.
    pub fn file(path: &std::path::Path, error: impl Display) -> Self {
        Self::new(format!("{}: {error}", path.display()))
    }

    fn closed_pipe() -> Self {
        Self { ending: Ending::ClosedPipe, ..Self::new("") }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        if error.kind() == BrokenPipe { Self::closed_pipe() } else { Self::new(error) }
    }
}

impl From<hashlake::Error> for Failure {
    fn from(error: hashlake::Error) -> Self {
        Self { hint: error.hint().map(str::to_owned), ..Self::new(error) }
    }
}

impl From<hashlake_files::Error> for Failure {
    fn from(error: hashlake_files::Error) -> Self {
        match error.kind() {
            hashlake_files::ErrorKind::Io(BrokenPipe) => Self::closed_pipe(),
            _ => Self { hint: error.hint().map(str::to_owned), ..Self::new(error) },
        }
    }
}

/// Runs a command and reports how it ended.
pub fn exit_code(command: impl FnOnce() -> Result) -> ExitCode {
    // A decoder's panic on a damaged file is caught and becomes an ordinary error. So the hook only
    // records a panic, which is printed if it unwinds all the way to here.
    static LAST_PANIC: Mutex<String> = Mutex::new(String::new());
    if std::env::var_os("HASHLAKE_LOG").is_none() {
        panic::set_hook(Box::new(|info| {
            _ = LAST_PANIC.lock().map(|mut last| *last = info.to_string())
        }));
    }
    let outcome = panic::catch_unwind(AssertUnwindSafe(command)).unwrap_or_else(|_| {
        let cause = LAST_PANIC.lock().map(|last| last.replace('\n', " ")).unwrap_or_default();
        Err(Failure::new(format!("internal error: {cause}"))
            .hint("this is a bug; please report it"))
    });
    let Err(Failure { ending, message, hint }) = outcome else { return ExitCode::SUCCESS };
    if ending == Ending::ClosedPipe {
        return ExitCode::SUCCESS;
    }
    log::labelled("error", &message);
    hint.inspect(|hint| log::labelled("hint", hint));
    ExitCode::from(if ending == Ending::WrongUsage { 2 } else { 1 })
}
