//! Lines on standard error: the command's own, and the library's events.
//!
//! Warnings are shown. `HASHLAKE_LOG=info`, `debug` or `trace` shows more.

use std::fmt::{Debug, Write as _};
use std::io::Write as _;

use hashlake_files::printable;
use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};

use crate::progress;

pub fn install(quiet: bool) {
    let usual = if quiet { LevelFilter::ERROR } else { LevelFilter::WARN };
    let asked = std::env::var("HASHLAKE_LOG").ok().and_then(|level| level.parse().ok());
    _ = tracing::subscriber::set_global_default(Lines(asked.unwrap_or(usual)));
}

/// Writes a line as it is. A closed standard error is nobody's loss.
pub fn line(text: &str) {
    progress::set_aside(|| _ = writeln!(std::io::stderr(), "{text}"));
}

/// Writes `label: message`, with control characters spelled out.
pub fn labelled(label: &str, message: &str) {
    let style = console::Style::new().for_stderr().bold();
    let style = match label {
        "error" => style.red(),
        "warning" => style.yellow(),
        _ => style,
    };
    line(&format!("{} {}", style.apply_to(format!("{label}:")), printable(message)));
}

/// A subscriber for events alone: we have no use for spans.
struct Lines(LevelFilter);

impl Subscriber for Lines {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event()
            && *metadata.level() <= self.0
            && metadata.target().starts_with("hashlake")
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.0)
    }

    fn event(&self, event: &Event<'_>) {
        let mut text = String::new();
        event.record(&mut |field: &Field, value: &dyn Debug| match field.name() {
            "message" => text.insert_str(0, &format!("{value:?}")),
            name => _ = write!(text, " {name}={value:?}"),
        });
        match *event.metadata().level() {
            Level::WARN => labelled("warning", &text),
            level => labelled(&level.as_str().to_lowercase(), &text),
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
