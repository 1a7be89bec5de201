//! Lines on standard error: the command's own, and the library's events and spans.
//!
//! Warnings are shown. `HASHLAKE_LOG=info`, `debug` or `trace` shows more; from `debug` on, that
//! includes each stage of the work as it ends, with its time.

use std::cell::RefCell;
use std::fmt::{Debug, Write as _};
use std::io::Write as _;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use hashlake::face::{event_text, is_ours};
use hashlake_files::printable;
use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};

use crate::progress;
use crate::stages::Stages;

thread_local! {
    /// The spans that this thread is in, outermost first.
    static ENTERED: RefCell<Vec<u64>> = const { RefCell::new(Vec::new()) };
}

/// Installs the logger. With `timed`, it times the stages even if it does not log them.
pub fn install(quiet: bool, timed: bool) {
    let usual = if quiet { LevelFilter::ERROR } else { LevelFilter::WARN };
    let asked = std::env::var("HASHLAKE_LOG").ok().and_then(|level| level.parse().ok());
    let logged = asked.unwrap_or(usual);
    let spans = if timed { logged.max(LevelFilter::DEBUG) } else { logged };
    _ = tracing::subscriber::set_global_default(Logger { logged, spans });
}

/// The time of each stage so far.
pub fn stage_times() -> Vec<(&'static str, Duration)> {
    stages().totals().to_vec()
}

fn stages() -> MutexGuard<'static, Stages> {
    static STAGES: LazyLock<Mutex<Stages>> =
        LazyLock::new(|| Mutex::new(Stages::new(Instant::now())));
    STAGES.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Writes a line as it is. If standard error is closed, the line is dropped.
pub fn line(text: &str) {
    progress::set_aside(|| _ = writeln!(std::io::stderr(), "{text}"));
}

/// Writes `label: message`, with control characters escaped.
pub fn labelled(label: &str, message: &str) {
    let style = console::Style::new().for_stderr().bold();
    let style = match label {
        "error" => style.red(),
        "warning" => style.yellow(),
        _ => style,
    };
    line(&format!("{} {}", style.apply_to(format!("{label}:")), printable(message)));
}

/// Prints hashlake's events, and times its spans. The library never clones a span.
struct Logger {
    /// The most detailed level that is printed.
    logged: LevelFilter,
    /// The most detailed level of spans that is timed.
    spans: LevelFilter,
}

impl Subscriber for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        *metadata.level() <= if metadata.is_span() { self.spans } else { self.logged }
            && is_ours(metadata)
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.spans)
    }

    fn event(&self, event: &Event<'_>) {
        let text = event_text(event);
        match *event.metadata().level() {
            Level::WARN => labelled("warning", &text),
            level => labelled(&level.as_str().to_lowercase(), &text),
        }
    }

    fn new_span(&self, span: &Attributes<'_>) -> Id {
        let name = span.metadata().name();
        let mut label = name.to_owned();
        span.record(&mut |field: &Field, value: &dyn Debug| {
            _ = write!(label, " {field}={value:?}")
        });
        let parent = ENTERED.with_borrow(|entered| entered.last().copied());
        Id::from_u64(stages().begin(name, label, parent, Instant::now()))
    }

    fn try_close(&self, id: Id) -> bool {
        let ended = stages().end(id.into_u64(), Instant::now());
        if let Some(span) = ended.filter(|_| self.logged >= LevelFilter::DEBUG) {
            let ms = span.began.elapsed().as_secs_f64() * 1e3;
            labelled("debug", &format!("{}: {ms:.2} ms", span.label));
        }
        true
    }

    fn enter(&self, id: &Id) {
        ENTERED.with_borrow_mut(|entered| entered.push(id.into_u64()));
    }

    fn exit(&self, _: &Id) {
        ENTERED.with_borrow_mut(Vec::pop);
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
}
