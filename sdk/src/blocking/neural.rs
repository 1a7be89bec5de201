//! The neural index, without `await`.

use std::path::Path;

use super::{Store, waiting};
use crate::blob::BlobInfo;
use crate::neural::{Answer, CaughtUp, Config, Expression, Feedback, Info, Query, Tier, Trained};
use crate::{Hits, Id};

impl Store {
    /// See [`Store::neural`](crate::Store::neural).
    pub fn neural(&self, name: &str) -> Neural {
        Neural(self.0.neural(name))
    }
}

/// A blocking [`Neural`](crate::Neural).
#[derive(Clone, Debug)]
pub struct Neural(crate::Neural);

impl Neural {
    /// See [`Neural::kept_in`](crate::Neural::kept_in).
    #[must_use]
    pub fn kept_in(&self, path: impl AsRef<Path>) -> Self {
        Self(self.0.kept_in(path))
    }

    /// See [`Neural::using`](crate::Neural::using).
    #[must_use]
    pub fn using(&self, column: impl Into<String>) -> Self {
        Self(self.0.using(column))
    }

    waiting! { Neural:
        fn build(&self, config: &Config) -> Info;
        fn catch_up(&self) -> CaughtUp;
        fn train(&self, feedback: impl IntoIterator<Item = Feedback>) -> Trained;
        fn learn(&self, feedback: impl IntoIterator<Item = Feedback>) -> ();
        fn retier(&self) -> usize;
        fn retier_to(&self, tier: Tier) -> usize;
        fn maintain(&self) -> CaughtUp;
        fn flush(&self) -> usize;
        fn publish(&self) -> BlobInfo;
        fn prefetch(&self) -> ();
        fn info(&self) -> Info;
        fn search(&self, query: &Query) -> Vec<Answer>;
        fn hits(&self, answers: &[Answer], select: Option<&[String]>) -> Hits;
        fn remember(&self, id: impl Into<Id>, text: &str) -> Vec<Id>;
        fn context(&self, text: &str, depth: usize) -> Hits;
        fn ground(&self, expression: &Expression) -> Vec<f32>;
        fn lift(&self, vector: &[f32], k: usize) -> Vec<(Expression, f32)>;
    }
}
