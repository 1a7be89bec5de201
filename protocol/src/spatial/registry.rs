//! Algorithms by name: the nine built in, and any that the application adds.

use std::{
    borrow::Cow,
    collections::BTreeMap,
    fmt,
    str::FromStr,
    sync::{Arc, PoisonError, RwLock},
};

use super::{Object, Params, Training, imi, ivf, lsh, object::malformed, train};
use crate::{
    Error, Metric, Result,
    kernel::{Kernel, normalize},
};

const DREAMDB: &str = "dreamdb.";
const OURS: &str = "io.hashlake.";

static ADDED: RwLock<BTreeMap<String, Arc<dyn Algorithm>>> = RwLock::new(BTreeMap::new());

/// A kind of spatial index: a way of dividing vector space into cells.
pub trait Algorithm: Send + Sync {
    /// Trains an index on a sample. Returns the width of its keys in bits, and its parameters.
    fn train(&self, training: &Training) -> Result<(u32, Params)>;

    /// Loads an index from its stored object. Treat the object as untrusted input.
    fn load(&self, object: &Object) -> Result<Box<dyn Partition>>;
}

/// A loaded index, which maps vectors to cells. Vectors arrive as the user gave them, not
/// normalised.
pub trait Partition: Send + Sync {
    /// How many cells there are. Every key is below this.
    fn cells(&self) -> u64;

    /// The key of each row's cell. It must be the same on every machine and kernel.
    fn keys(&self, kernel: Kernel, rows: &[f32]) -> Vec<u64>;

    /// Fills the empty `keys` with distinct cells to search, most promising first.
    fn probes(&self, kernel: Kernel, query: &[f32], probe: Probe, keys: &mut Vec<u64>);

    /// The centre of a cell, if the algorithm has such a thing.
    fn centroid(&self, _key: u64) -> Option<Vec<f32>> {
        None
    }

    /// Whether probes are found by flipping bits, and so are limited by [`Probe::max_hamming`].
    fn flips_bits(&self) -> bool {
        false
    }
}

/// How far a query looks in one index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probe {
    /// The most cells to visit. At least 1, and at most [`Partition::cells`].
    pub count: usize,
    /// The most bits in which their keys may differ from the query's own.
    pub max_hamming: u32,
}

/// A family of built-in algorithms, with one member for each metric.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// Locality-sensitive hashing: seeded projections, with nothing to train.
    Lsh,
    /// An inverted file: one centroid for each cell.
    Ivf,
    /// An inverted multi-index: centroids for each half of a vector, and a cell for each pair.
    Imi,
}

impl Kind {
    /// Every family.
    #[doc(hidden)]
    pub const ALL: [Self; 3] = [Self::Lsh, Self::Ivf, Self::Imi];

    /// `lsh`, `ivf` or `imi`.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Lsh => "lsh",
            Self::Ivf => "ivf",
            Self::Imi => "imi",
        }
    }

    /// The name of its algorithm for `metric`.
    #[doc(hidden)]
    pub fn algorithm(self, metric: Metric) -> String {
        let owner = if metric == Metric::Cosine { DREAMDB } else { OURS };
        format!("{owner}{self}-{metric}")
    }

    /// The family and metric of a built-in algorithm.
    #[doc(hidden)]
    pub fn of(algorithm: &str) -> Option<(Self, Metric)> {
        let (kind, metric) = algorithm.rsplit_once('.')?.1.split_once('-')?;
        let (kind, metric) = (kind.parse::<Self>().ok()?, metric.parse().ok()?);
        (kind.algorithm(metric) == algorithm).then_some((kind, metric))
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Kind {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let kind = Self::ALL.into_iter().find(|kind| kind.name().eq_ignore_ascii_case(name));
        kind.ok_or_else(|| Error::Invalid(format!("unknown index {name:?}: use lsh, ivf or imi")))
    }
}

impl Algorithm for Kind {
    fn train(&self, training: &Training) -> Result<(u32, Params)> {
        match self {
            Self::Lsh => train::lsh(training),
            Self::Ivf => train::ivf(training),
            Self::Imi => train::imi(training),
        }
    }

    fn load(&self, object: &Object) -> Result<Box<dyn Partition>> {
        let Object { algorithm, metric, .. } = object;
        if *algorithm != self.algorithm(*metric) {
            return Err(malformed(format!("{algorithm} cannot have the metric {metric}")));
        }
        match self {
            Self::Lsh => lsh::load(object),
            Self::Ivf => ivf::load(object),
            Self::Imi => imi::load(object),
        }
    }
}

/// Adds an algorithm for the life of the process, under a reverse-DNS name such as
/// `com.example.learned-hash`. A name can be taken once.
pub fn register(name: &str, algorithm: impl Algorithm + 'static) -> Result<()> {
    let refuse =
        |why| Err(Error::Invalid(format!("cannot register the algorithm {name:?}: {why}")));
    let is_label = |label: &str| {
        let is_allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
        label.bytes().all(is_allowed) && label.starts_with(char::is_alphanumeric)
    };
    if name.starts_with(DREAMDB) || name.starts_with(OURS) {
        return refuse("its prefix is reserved");
    }
    if name.split('.').count() < 3 || !name.split('.').all(is_label) {
        return refuse("use a lower-case reverse-DNS name, such as com.example.learned-hash");
    }
    let mut added = ADDED.write().unwrap_or_else(PoisonError::into_inner);
    if added.contains_key(name) {
        return refuse("the name is taken");
    }
    added.insert(name.to_owned(), Arc::new(algorithm));
    Ok(())
}

/// Whether this process can train and load indexes of the named algorithm.
pub fn is_registered(name: &str) -> bool {
    find(name).is_ok()
}

pub fn find(name: &str) -> Result<Arc<dyn Algorithm>> {
    if let Some((kind, _)) = Kind::of(name) {
        return Ok(Arc::new(kind));
    }
    let added = ADDED.read().unwrap_or_else(PoisonError::into_inner).get(name).cloned();
    added.ok_or_else(|| Error::UnknownAlgorithm(name.to_owned()))
}

/// Rows as the built-in algorithms assign them to cells: normalised under cosine.
pub fn prepared(metric: Metric, dim: usize, rows: &[f32]) -> Cow<'_, [f32]> {
    let mut rows = Cow::Borrowed(rows);
    if metric == Metric::Cosine {
        rows.to_mut().chunks_mut(dim).for_each(|row| _ = normalize(row));
    }
    rows
}

/// A query as the built-in algorithms rank cells for it: normalised under cosine, and also under
/// dot, where its length does not affect the order.
pub fn prepared_query(metric: Metric, query: &[f32]) -> Cow<'_, [f32]> {
    prepared(if metric == Metric::L2 { metric } else { Metric::Cosine }, query.len(), query)
}
