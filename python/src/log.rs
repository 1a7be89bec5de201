//! Passes the SDK's warnings on to Python's `logging`.
//!
//! Warnings are emitted on any thread, perhaps under a lock, where waiting for the GIL could
//! deadlock. So they are queued until a call returns.

use std::sync::Mutex;

use hashlake::face::{event_text, is_ours};
use pyo3::prelude::*;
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
        it.is_event() && *it.level() <= Level::WARN && is_ours(it)
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(LevelFilter::WARN)
    }

    fn event(&self, event: &Event<'_>) {
        let message = event_text(event);
        if let Some(mut waiting) = WAITING.lock().ok().filter(|it| it.len() < MOST_WAITING) {
            waiting.push(message);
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
