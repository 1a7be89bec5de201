//! Passes the SDK's warnings on to Python's `logging`.
//!
//! They are raised on any thread, perhaps under a lock, where waiting for the GIL could deadlock.
//! So they queue until a call returns.

use std::fmt::{Debug, Write as _};
use std::sync::Mutex;

use pyo3::prelude::*;
use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};

const MOST_WAITING: usize = 1000;

static WAITING: Mutex<Vec<String>> = Mutex::new(Vec::new());

pub fn install() {
    _ = tracing::subscriber::set_global_default(Warnings);
}

pub fn flush(py: Python<'_>) -> PyResult<()> {
    let waiting = WAITING.try_lock().map(|mut waiting| std::mem::take(&mut *waiting));
    for message in waiting.unwrap_or_default() {
        let logger = py.import("logging")?.call_method1("getLogger", ("hashlake",))?;
        logger.call_method1("warning", ("%s", message))?;
    }
    Ok(())
}

struct Warnings;

impl Subscriber for Warnings {
    fn enabled(&self, it: &Metadata<'_>) -> bool {
        it.is_event() && *it.level() <= Level::WARN && it.target().starts_with("hashlake")
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(LevelFilter::WARN)
    }

    fn event(&self, event: &Event<'_>) {
        let mut message = String::new();
        event.record(&mut |_: &Field, value: &dyn Debug| _ = write!(message, "{value:?} "));
        if let Some(mut waiting) = WAITING.lock().ok().filter(|it| it.len() < MOST_WAITING) {
            waiting.push(message.trim_end().to_owned());
        }
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}
