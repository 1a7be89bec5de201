//! A spinner or progress bar on standard error, shown only on a terminal.

use std::io::IsTerminal;
use std::sync::Mutex;
use std::time::Duration;

use hashlake::Stage;
use indicatif::{ProgressBar, ProgressStyle};

use crate::context::Context;

/// The bar on the screen, if there is one.
static SHOWN: Mutex<Option<ProgressBar>> = Mutex::new(None);

/// A guard that shows the progress line until it is dropped.
pub struct Progress(ProgressBar);

impl Context {
    /// Starts a spinner beside `doing`, such as "verifying".
    pub fn progress(&self, doing: &'static str) -> Progress {
        if self.quiet || !std::io::stderr().is_terminal() {
            return Progress(ProgressBar::hidden());
        }
        let bar = ProgressBar::no_length().with_style(style("{spinner} {msg}  {elapsed}"));
        bar.set_message(doing);
        bar.enable_steady_tick(Duration::from_millis(120));
        _ = SHOWN.lock().map(|mut shown| shown.replace(bar.clone()));
        Progress(bar)
    }
}

/// Turns the spinner, if there is one, into a count of rows. Any thread may call it.
pub fn show(doing: impl ToString, done: u64, total: Option<u64>) {
    let Some(bar) = shown() else { return };
    let doing = doing.to_string();
    bar.set_style(style(match total {
        Some(_) if doing == Stage::Copying.to_string() => {
            "{spinner} {msg:8} [{bar:30}] {human_pos} of {human_len} objects  {elapsed}"
        }
        Some(_) => "{spinner} {msg:8} [{bar:30}] {human_pos} of {human_len} rows  {elapsed}",
        None => "{spinner} {msg:8} {human_pos} rows  {elapsed}",
    }));
    bar.update(|state| {
        state.set_len(total.unwrap_or(done));
        state.set_pos(done);
    });
    bar.set_message(doing);
}

fn shown() -> Option<ProgressBar> {
    SHOWN.lock().ok()?.clone()
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.0.finish_and_clear();
        _ = SHOWN.lock().map(|mut shown| shown.take());
    }
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).expect("the templates are fixed").progress_chars("=> ")
}

/// Hides the bar while `write` uses the terminal.
pub fn set_aside(write: impl FnOnce()) {
    match shown() {
        Some(bar) => bar.suspend(write),
        None => write(),
    }
}
