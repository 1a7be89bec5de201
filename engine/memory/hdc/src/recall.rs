//! Recall: the items nearest a cue.

use std::fmt;
use std::sync::Arc;

use hashlake_base::Threads;
use serde_json::Value;

use crate::change::{Entry, Values};
use crate::config::{Config, within};
use crate::encode::Key;
use crate::error::{Error, Result};
use crate::hypervector::{Hypervector, similarity};
use crate::index::ItemIndex;
use crate::item::{Item, Metadata};

/// Fewer keys than this are not worth handing to another thread.
const KEYS_PER_THREAD: usize = 16;

type Predicate = dyn Fn(&[String], &Metadata) -> bool + Send + Sync;

/// The options of a recall. Filters apply before ranking, and an item must pass them all.
#[derive(Clone, Default)]
#[must_use]
pub struct Recall {
    k: Option<usize>,
    min_similarity: Option<f64>,
    filters: Vec<Arc<Predicate>>,
}

/// An item that a recall found.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Match {
    /// The item, as it was before this recall.
    pub item: Item,
    /// The share of bits in which its key agrees with the cue.
    pub similarity: f64,
}

impl Recall {
    /// The memory's own defaults, with no filter.
    pub fn new() -> Self {
        Self::default()
    }

    /// The most matches to return.
    pub fn k(mut self, k: usize) -> Self {
        self.k = Some(k);
        self
    }

    /// The lowest similarity to return, from 0 to 1. Unrelated keys score about 0.5.
    pub fn min_similarity(mut self, min_similarity: f64) -> Self {
        self.min_similarity = Some(min_similarity);
        self
    }

    /// Keeps the items that have this tag.
    pub fn tag(self, tag: impl Into<String>) -> Self {
        let tag = tag.into();
        self.filter(move |tags, _| tags.contains(&tag))
    }

    /// Keeps the items whose metadata `name` equals `scalar`. The numbers 1 and 1.0 are equal.
    pub fn meta(self, name: impl Into<String>, scalar: impl Into<Value>) -> Self {
        let (name, wanted) = (name.into(), scalar.into());
        self.filter(move |_, metadata| {
            metadata.get(&name).is_some_and(|found| {
                let floats = found.is_f64() || wanted.is_f64();
                if floats { found.as_f64() == wanted.as_f64() } else { *found == wanted }
            })
        })
    }

    /// Keeps the items whose tags and metadata satisfy `predicate`, which must not use the memory.
    pub fn filter(
        mut self,
        predicate: impl Fn(&[String], &Metadata) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.filters.push(Arc::new(predicate));
        self
    }

    /// The matches of each cue, best first. Only their values are read, in one fetch.
    pub(crate) fn run(
        &self,
        cues: &[Key],
        config: &Config,
        items: &ItemIndex,
        values: &dyn Values,
        threads: Threads,
    ) -> Result<Vec<Vec<Match>>> {
        let dimension = config.dimension;
        let floor = self.min_similarity.unwrap_or(config.default_min_similarity);
        within("the minimum similarity", floor, 0.0..=1.0)?;
        // Start a step too far, so that rounding cannot lose a match that lies on the floor.
        let beyond = ((1.0 - floor) * dimension as f64) as u32 + 1;
        let radius = (0..=beyond).rfind(|&far| similarity(far, dimension) >= floor).unwrap_or(0);
        let passes = |entry: &Entry| {
            self.filters.iter().all(|passes| passes(&entry.record.tags, &entry.record.metadata))
        };
        let cues = encode_all(&cues.iter().collect::<Vec<_>>(), config, "cue", threads)?;
        let k = self.k.unwrap_or(config.default_top_k);
        let filter = (!self.filters.is_empty()).then_some(&passes as _);
        let found = items.search(&cues, k, radius, filter, threads);

        let places: Vec<_> = found.iter().flatten().map(|(_, row)| row.entry.place).collect();
        let mut values = values.fetch(&places)?.into_iter();
        let matches = found.into_iter().map(|found| {
            let found = found.into_iter().zip(values.by_ref());
            found
                .map(|((distance, row), value)| Match {
                    item: row.item(value),
                    similarity: similarity(distance, dimension),
                })
                .collect()
        });
        Ok(matches.collect())
    }
}

/// Among several keys, an error names the first bad one, counting from 1.
pub(crate) fn encode_all(
    keys: &[&Key],
    config: &Config,
    what: &str,
    threads: Threads,
) -> Result<Vec<Hypervector>> {
    if let [key] = keys {
        return Ok(vec![config.encode(key)?]);
    }
    let encoded = threads.map_ranges(keys.len(), keys.len() / KEYS_PER_THREAD, |range| {
        keys[range].iter().map(|key| config.encode(key)).collect::<Vec<_>>()
    });
    let name = |(encoded, n): (Result<Hypervector>, usize)| {
        encoded.map_err(|error| match error {
            Error::Invalid(why) => Error::Invalid(format!("{what} {n}: {why}")),
            Error::DimensionMismatch { what: subject, expected, found } => {
                Error::DimensionMismatch {
                    what: format!("{subject} of {what} {n}"),
                    expected,
                    found,
                }
            }
            other => other,
        })
    };
    encoded.into_iter().flatten().zip(1..).map(name).collect()
}

impl fmt::Debug for Recall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recall")
            .field("k", &self.k)
            .field("min_similarity", &self.min_similarity)
            .field("filters", &self.filters.len())
            .finish()
    }
}
