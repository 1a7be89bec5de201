//! Which documents, in which order.

use hashlake_base::Result;
use hashlake_memory::btree::KeyRange;

use crate::{Document, Value, ValueType};

/// A test that a document must pass.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Filter {
    /// Its key starts with this. Only those keys are read.
    KeyPrefix(String),
    /// Its key is above this one, as when asking for the next page. Only those keys are read.
    KeyAfter(String),
    /// Its value is of this type.
    TypeEquals(ValueType),
    /// What [`Value::at`] finds along this path equals this value.
    FieldEquals(Vec<String>, Value),
    /// It was written after this event.
    EventAfter(u64),
}

/// The order of a query's results. Keys sort by their UTF-8 bytes, and break ties between events.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Order {
    /// By ascending key. This order stops reading at the limit.
    #[default]
    Key,
    /// By ascending event.
    Oldest,
    /// By descending event.
    Newest,
}

/// A choice of documents. The default is all of them, by key.
#[derive(Clone, Debug, Default, PartialEq)]
#[must_use]
pub struct Query {
    filters: Vec<Filter>,
    order: Order,
    limit: Option<usize>,
    pub(crate) at_event: Option<u64>,
}

impl Query {
    /// Every document, by key.
    pub fn new() -> Self {
        Self::default()
    }

    /// Keeps the documents that pass this filter as well.
    pub fn filter(mut self, filter: Filter) -> Self {
        self.filters.push(filter);
        self
    }

    /// Short for [`Filter::KeyPrefix`].
    pub fn prefix(self, prefix: impl Into<String>) -> Self {
        self.filter(Filter::KeyPrefix(prefix.into()))
    }

    /// Sets the order.
    pub fn order_by(self, order: Order) -> Self {
        Self { order, ..self }
    }

    /// Returns at most this many.
    pub fn limit(self, limit: usize) -> Self {
        Self { limit: Some(limit), ..self }
    }

    /// Leaves out every write after this event.
    pub fn at_event(self, event: u64) -> Self {
        Self { at_event: Some(event), ..self }
    }

    pub(crate) fn range(&self) -> KeyRange {
        let range = |filter: &Filter| match filter {
            Filter::KeyPrefix(prefix) => KeyRange::prefix(prefix.as_bytes()),
            Filter::KeyAfter(key) => KeyRange { start: key.clone().into(), end: None },
            _ => KeyRange::default(),
        };
        self.filters.iter().map(range).fold(KeyRange::default(), KeyRange::intersect)
    }

    /// Filters, sorts and cuts documents that come by ascending key.
    pub(crate) fn run(&self, all: impl Iterator<Item = Result<Document>>) -> Result<Vec<Document>> {
        let passes = |document: &Document| self.filters.iter().all(|it| it.passes(document));
        let matches = all.filter(|document| document.as_ref().map_or(true, passes));
        let limit = self.limit.unwrap_or(usize::MAX);
        let rank: fn(&Document) -> u64 = match self.order {
            Order::Key => return matches.take(limit).collect(),
            Order::Oldest => |document| document.event,
            Order::Newest => |document| !document.event,
        };
        let cut = |kept: &mut Vec<Document>| {
            kept.sort_by_key(rank);
            kept.truncate(limit);
        };
        let mut kept = Vec::new();
        for document in matches {
            kept.push(document?);
            if kept.len() > limit.saturating_mul(2) {
                cut(&mut kept);
            }
        }
        cut(&mut kept);
        Ok(kept)
    }
}

impl Filter {
    /// Short for [`FieldEquals`](Self::FieldEquals) along a path with dots, such as `user.tags.0`.
    pub fn field(path: &str, value: impl Into<Value>) -> Self {
        Self::FieldEquals(path.split('.').map(str::to_owned).collect(), value.into())
    }

    fn passes(&self, document: &Document) -> bool {
        match self {
            Self::KeyPrefix(prefix) => document.key.starts_with(prefix),
            Self::KeyAfter(key) => document.key > *key,
            Self::TypeEquals(kind) => document.value.value_type() == *kind,
            Self::FieldEquals(path, value) => document.value.at(path) == Some(value),
            Self::EventAfter(event) => document.event > *event,
        }
    }
}
