//! Splits a command's wall time among the library's `tracing` spans.
//!
//! Each instant belongs to the innermost spans that are open then, in equal shares if they run side
//! by side. So the stages never add up to more than the whole.

use std::collections::HashMap;
use std::time::{Duration, Instant};

/// The open spans, and the time of each stage so far.
pub struct Stages {
    open: HashMap<u64, Span>,
    last_id: u64,
    /// The time up to this instant has been added to `totals`.
    settled: Instant,
    /// Each stage's time, in the order in which the stages first began.
    totals: Vec<(&'static str, Duration)>,
}

/// An open span.
pub struct Span {
    /// Its name and fields, for the log.
    pub label: String,
    pub began: Instant,
    /// Its place in `totals`.
    stage: usize,
    parent: Option<u64>,
    open_children: usize,
}

impl Stages {
    pub fn new(now: Instant) -> Self {
        Self { open: HashMap::new(), last_id: 0, settled: now, totals: Vec::new() }
    }

    /// Opens a span, and returns its id, which is never 0.
    pub fn begin(
        &mut self,
        name: &'static str,
        label: String,
        parent: Option<u64>,
        now: Instant,
    ) -> u64 {
        self.settle(now);
        let stage = self.totals.iter().position(|(known, _)| *known == name).unwrap_or_else(|| {
            self.totals.push((name, Duration::ZERO));
            self.totals.len() - 1
        });
        if let Some(parent) = parent.and_then(|id| self.open.get_mut(&id)) {
            parent.open_children += 1;
        }
        self.last_id += 1;
        self.open.insert(self.last_id, Span { label, began: now, stage, parent, open_children: 0 });
        self.last_id
    }

    pub fn end(&mut self, id: u64, now: Instant) -> Option<Span> {
        self.settle(now);
        let span = self.open.remove(&id)?;
        if let Some(parent) = span.parent.and_then(|id| self.open.get_mut(&id)) {
            parent.open_children -= 1;
        }
        Some(span)
    }

    pub fn totals(&self) -> &[(&'static str, Duration)] {
        &self.totals
    }

    fn settle(&mut self, now: Instant) {
        let elapsed = now - std::mem::replace(&mut self.settled, now);
        let innermost = || self.open.values().filter(|span| span.open_children == 0);
        let share = elapsed.checked_div(innermost().count() as u32).unwrap_or_default();
        innermost().for_each(|span| self.totals[span.stage].1 += share);
    }
}
