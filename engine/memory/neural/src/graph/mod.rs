//! HNSW over an [`Image`]: what a graph is, and how it is opened and saved.

mod beam;
mod insert;
mod nodes;
mod remove;

use std::collections::HashMap;
use std::fs::File;
use std::io::Write;
use std::sync::OnceLock;
use std::time::Duration;

pub(crate) use beam::{Descent, Found};
use hashlake_protocol::kernel::Kernel;
use hashlake_protocol::{Id, IdKind, Metric, cbor};
pub(crate) use nodes::{NONE, Node, Status};
use serde::{Deserialize, Serialize};

use crate::image::{GraphFile, Image, Section};
use crate::network::Learned;
use crate::tiers::{Decoder, Tally, TierInfo};
use crate::{Config, Error, Result};

const MAX_DIM: usize = 16_384;

/// A progress callback, given the work done and the total. Returning false stops the work.
pub type Watch<'a> = &'a (dyn Fn(usize, usize) -> bool + Sync);

/// The rows that a graph stands for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Source {
    /// Their track.
    pub track: String,
    /// Their vector column, unless that is the track's first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub vector: Option<String>,
    /// The commit that the graph has caught up with.
    pub commit: String,
    /// The length of their vectors.
    pub dim: usize,
    /// How those are scored.
    pub metric: Metric,
    /// The kind of their ids.
    pub ids: IdKind,
}

/// The graph's scalar state, which the header stores beside the layout.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct State {
    pub source: Source,
    pub config: Config,
    /// Where every search starts: a node of the highest level.
    pub entry: u32,
    /// No node before this one is staged.
    pub linked: u32,
    /// The nodes that are removed, and still take up room.
    pub removed: u32,
    /// What scores are divided by, so that they are about as large as cosines.
    pub unit: f32,
    pub inserts_since_codebooks: u64,
    pub retiered_at: u32,
    pub learned: Learned,
}

/// A graph index of a track's rows.
pub struct Graph {
    pub(crate) image: Image,
    pub(crate) state: State,
    pub(crate) kernel: Kernel,
    pub(crate) decoder: Decoder,
    pub(crate) tally: Tally,
    /// The node of each row, worked out when it is first needed.
    by_id: OnceLock<HashMap<Id, u32>>,
    pub(crate) network: OnceLock<crate::network::Network>,
}

/// A description of a graph.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Info {
    /// The track that it indexes.
    pub track: String,
    /// The commit that it has caught up with.
    pub commit: String,
    /// Its rows.
    pub rows: usize,
    /// The length of their vectors.
    pub dim: usize,
    /// How those are scored.
    pub metric: Metric,
    /// The levels of its graph.
    pub levels: usize,
    /// Whether its network has learned anything.
    pub trained: bool,
    /// The size of its file.
    pub bytes: usize,
    /// How much of that is vectors and their codebooks.
    pub vector_bytes: usize,
    /// Its tiers, from the most precise.
    pub tiers: Vec<TierInfo>,
}

impl Graph {
    /// An empty graph, in memory.
    pub fn new(source: Source, config: Config) -> Result<Self> {
        if let Some(dim) = config.neural.embedding_dim.filter(|&dim| dim != source.dim) {
            let why = format!("embedding_dim is {dim}, but the track has {}", source.dim);
            return Err(Error::Invalid(why));
        }
        let state = State {
            source,
            config,
            entry: NONE,
            linked: 0,
            removed: 0,
            unit: 1.0,
            inserts_since_codebooks: 0,
            retiered_at: 0,
            learned: Learned::Nothing,
        };
        Self::assemble(Image::empty()?, state)
    }

    /// Maps a file that nothing will write to again. Changes stay in memory.
    pub fn map(file: &File) -> Result<Self> {
        Self::decode(Image::map(file)?)
    }

    /// Maps the graph that was last flushed to a file.
    pub fn open(graph_file: &GraphFile) -> Result<Self> {
        Self::decode(graph_file.open()?)
    }

    fn decode((image, state): (Image, Vec<u8>)) -> Result<Self> {
        let state = cbor::decode("header", &state).map_err(Error::damaged)?;
        let graph = Self::assemble(image, state).map_err(Error::damaged)?;
        let State { entry, linked, removed, unit, .. } = graph.state;
        let count = graph.count();
        let sound = count < NONE as usize
            && (entry == NONE || (entry as usize) < count)
            && linked.max(removed) as usize <= count
            && unit.is_normal()
            && graph.columns().all(|(it, size)| graph.image.count::<u8>(it) == size * count);
        if sound { Ok(graph) } else { Err(Error::damaged("its sections disagree on its size")) }
    }

    pub(crate) fn assemble(image: Image, state: State) -> Result<Self> {
        state.config.check()?;
        if !(1..=MAX_DIM).contains(&state.source.dim) {
            return Err(Error::invalid(format!("a vector has from 1 to {MAX_DIM} dimensions")));
        }
        Ok(Self {
            decoder: Decoder::default(),
            tally: Tally::default(),
            image,
            state,
            kernel: Kernel::best(),
            by_id: OnceLock::new(),
            network: OnceLock::new(),
        })
    }

    /// Makes every change so far survive a crash, and returns the pages written. The file must be
    /// the one that it was opened from or last flushed to, unless it has been
    /// [detached](Self::detach_from_file).
    pub fn flush(&mut self, graph_file: &GraphFile, now: u32) -> Result<usize> {
        self.settle_usage(now)?;
        graph_file.flush(&mut self.image, &cbor::encode(&self.state))
    }

    /// Makes the next flush write every page, so that it can be to another file.
    pub fn detach_from_file(&mut self) {
        self.image.forget_file();
    }

    /// Writes a file for [`map`](Self::map).
    pub fn export(&mut self, out: &mut dyn Write, now: u32) -> Result<()> {
        self.settle_usage(now)?;
        self.image.set::<f32>(Section::Gradients, &[])?;
        self.image.export(&cbor::encode(&self.state), out)
    }

    /// Reads and checks the whole file, so that no query waits for the disk.
    pub fn prefetch(&self) -> Result<()> {
        self.image.prefetch()
    }

    /// The rows that it stands for.
    pub fn source(&self) -> &Source {
        &self.state.source
    }

    /// Notes that it now has the rows of this commit.
    pub fn advance(&mut self, commit: String) {
        self.state.source.commit = commit;
    }

    /// How long changes may go unflushed.
    pub fn flush_interval(&self) -> Duration {
        Duration::from_millis(self.state.config.neural.flush_interval_ms)
    }

    /// How many rows it has.
    pub fn rows(&self) -> usize {
        self.count() - self.state.removed as usize
    }

    /// Describes it. This reads each node's record.
    pub fn info(&self) -> Result<Info> {
        let (Source { track, commit, dim, metric, .. }, tiers) =
            (self.source().clone(), self.tiers()?);
        let vector_bytes = tiers.iter().map(|tier| tier.bytes).sum::<usize>();
        Ok(Info {
            track,
            commit,
            rows: self.rows(),
            dim,
            metric,
            levels: self.top()?.map_or(0, |top| top + 1),
            trained: self.is_trained(),
            bytes: self.image.bytes(),
            vector_bytes: vector_bytes + self.image.count::<u8>(Section::Codebooks),
            tiers,
        })
    }

    #[inline]
    pub(crate) fn dim(&self) -> usize {
        self.state.source.dim
    }

    #[inline]
    pub(crate) fn settings(&self) -> &crate::config::Neural {
        &self.state.config.neural
    }

    /// The score of two vectors as the graph keeps them, which is of unit length under cosine.
    #[inline(always)]
    pub(crate) fn score(&self, a: &[f32], b: &[f32]) -> f32 {
        match self.state.source.metric {
            Metric::L2 => 0.0 - self.kernel.l2(a, b),
            Metric::Cosine | Metric::Dot => self.kernel.dot(a, b),
        }
    }

    /// A vector in the form that the graph stores. An error completes a sentence about the vector.
    pub(crate) fn admit(&self, vector: &[f32]) -> Result<Vec<f32>, String> {
        let Source { dim, metric, .. } = self.state.source;
        if vector.len() != dim {
            return Err(format!("has {} dimensions, but the track has {dim}", vector.len()));
        }
        if let Some(fault) = metric.fault(vector) {
            return Err(fault.to_owned());
        }
        let length = if metric == Metric::Cosine { self.kernel.dot(vector, vector) } else { 1.0 };
        Ok(vector.iter().map(|element| element / length.sqrt()).collect())
    }
}

impl std::fmt::Debug for Graph {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Graph").field("source", self.source()).finish_non_exhaustive()
    }
}
