//! The neural index: a local graph of a track's rows that learns from feedback.
//!
//! One long-lived process builds it, teaches it and publishes it as a blob. Any other process maps
//! that blob and queries it. `docs/neural.md` is the manual.
//!
//! ```
//! use hashlake::arrow_array::RecordBatch;
//! use hashlake::neural::{Config, Feedback, Query};
//! use hashlake::{Id, blocking::Store, vector_column};
//!
//! let store = Store::create("memory://")?;
//! let vectors = vector_column(vec![1.0, 0.0, 1.0, 0.2, 0.0, 1.0], 2)?;
//! store.upsert([RecordBatch::try_from_iter([("vector", vectors)])?])?;
//!
//! let index = store.neural("taste");
//! index.build(&Config::default())?;
//! index.learn([Feedback::new([1.0, 0.05], [1])])?;
//! index.publish()?;
//!
//! let answers = store.neural("taste").search(&Query::vector([1.0, 0.05]))?;
//! assert_eq!(answers[0].ids[0], Id::from(1));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod bridges;
mod download;
mod rows;
mod search;
mod state;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use hashlake_neural::{
    Answer, Config, Edge, Expression, Feedback, Info, MAX_K, Mode, Soft, Tier, TierInfo, Trained,
};
use hashlake_neural::{Graph, Source};
use hashlake_protocol::track::VectorShape;
use hashlake_track::table::find_vector;
pub use rows::CaughtUp;
pub use search::Query;
use state::{GraphState, Job, now};
use tokio::sync::RwLock;

use crate::blob::{BlobInfo, Content};
use crate::{Error, Result, Store};

/// A neural index, as one process has it.
///
/// It starts from the published graph, and before each call takes in the rows of its [`Store`]'s
/// snapshot. What it learns stays in this process until it is [published](Self::publish). Clones
/// share the graph; searches run side by side, and wait for any other call.
#[derive(Clone, Debug)]
pub struct Neural {
    store: Store,
    name: Arc<str>,
    path: Option<PathBuf>,
    using: Option<String>,
    state: Arc<RwLock<GraphState>>,
}

impl Neural {
    pub(super) fn new(store: &Store, name: &str) -> Self {
        Self {
            store: store.clone(),
            name: name.into(),
            path: None,
            using: None,
            state: Arc::default(),
        }
    }

    /// A new handle that keeps its graph in a file, and starts from the one there if there is one.
    /// It has the file to itself until its last clone is dropped.
    #[must_use]
    pub fn kept_in(&self, path: impl AsRef<Path>) -> Self {
        Self { path: Some(path.as_ref().to_owned()), state: Arc::default(), ..self.clone() }
    }

    /// A handle whose [`build`](Self::build) takes this vector column, and not the track's first. The
    /// graph remembers it.
    #[must_use]
    pub fn using(&self, column: impl Into<String>) -> Self {
        Self { using: Some(column.into()), ..self.clone() }
    }

    /// Replaces the graph with a new, untrained one of the track's rows that have its vector.
    pub async fn build(&self, config: &Config) -> Result<Info> {
        let (found, track) = (self.store.checkout.read_track().await?, self.store.track_name());
        let Some(shape) = found.as_ref().map(|it| &it.shape) else {
            return Err(Error::not_found("the store has no rows to index: ingest some first"));
        };
        let column = find_vector(shape, self.using.as_deref())?;
        let VectorShape { name, dim, metric, .. } = shape.vectors[column].clone();
        if dim == 0 {
            return Err(Error::not_found(format!("no row has a vector in {name:?} yet")));
        }
        let (vector, dim, ids) = ((column > 0).then_some(name), dim as usize, shape.ids);
        let source =
            Source { track: track.to_owned(), vector, commit: String::new(), dim, metric, ids };
        let graph = Graph::new(source, config.clone())?;
        let mut writer = self.replace(graph, self.path.as_deref().or(config.path())).await?;
        writer.catch_up().await?;
        writer.flush().await?;
        writer.run(|graph, _| graph.info()).await
    }

    /// Refreshes the store, and takes in what its track has changed.
    pub async fn catch_up(&self) -> Result<CaughtUp> {
        self.store.refresh().await?;
        self.open().await?.catch_up().await
    }

    /// Trains on feedback, or with none on the graph's own links. A tenth is held out, and a model
    /// that does no better on that is not kept. An error's [`row`](Error::row) is the feedback's.
    pub async fn train(&self, feedback: impl IntoIterator<Item = Feedback>) -> Result<Trained> {
        let (feedback, mut writer) = (Vec::from_iter(feedback), self.writer().await?);
        let trained = writer
            .run(move |graph, job| graph.train(&feedback, job.now, &|_, _| !job.is_cancelled()));
        let trained = trained.await?;
        writer.flush().await.map(|_| trained)
    }

    /// Learns from feedback at once, in a few steps that move only the rows that it concerns.
    pub async fn learn(&self, feedback: impl IntoIterator<Item = Feedback>) -> Result<()> {
        let (feedback, mut writer) = (Vec::from_iter(feedback), self.writer().await?);
        writer.run(move |graph, job| graph.learn(&feedback, job.now)).await?;
        writer.flush_if_due().await
    }

    /// Moves each vector to the tier that this graph's queries call for, and returns how many it
    /// encoded.
    pub async fn retier(&self) -> Result<usize> {
        self.writer().await?.retier(None).await
    }

    /// Moves every vector to one tier, and returns how many it encoded.
    pub async fn retier_to(&self, tier: Tier) -> Result<usize> {
        self.writer().await?.retier(Some(tier)).await
    }

    /// What a long-lived process calls now and then: it catches up, and then retiers and flushes if
    /// their intervals have passed.
    pub async fn maintain(&self) -> Result<CaughtUp> {
        let (caught_up, mut writer) = (self.catch_up().await?, self.writer().await?);
        if writer.graph().is_retier_due(now(&self.store)) {
            writer.retier(None).await?;
        }
        writer.flush_if_due().await.map(|()| caught_up)
    }

    /// Makes every change so far survive a crash, and returns the pages that it wrote to the
    /// [file](Self::kept_in). With no file it does nothing.
    pub async fn flush(&self) -> Result<usize> {
        self.writer().await?.flush().await
    }

    /// Stores the graph for other processes, in one commit. The last to publish wins.
    pub async fn publish(&self) -> Result<BlobInfo> {
        self.store.checkout.check_writable()?;
        let export = |graph: &mut Graph, job: &Job| {
            let mut file = tempfile::NamedTempFile::new()?;
            graph.export(&mut file, job.now)?;
            file.flush()?;
            Ok(file)
        };
        let file = self.writer().await?.run(export).await?;
        self.store.blobs().put(&self.blob_name(), Content::file(file.path())).await
    }

    /// Reads and checks the whole graph, so that no query waits for the disk.
    pub async fn prefetch(&self) -> Result<()> {
        self.writer().await?.run(|graph, _| graph.prefetch()).await
    }

    /// Describes the graph.
    pub async fn info(&self) -> Result<Info> {
        self.writer().await?.run(|graph, _| graph.info()).await
    }

    fn blob_name(&self) -> String {
        format!("neural/{}", self.name)
    }
}

/// Converts an error, and names the file or folder in which it happened.
fn in_file<E: Into<hashlake_neural::Error>>(path: &Path) -> impl Fn(E) -> Error {
    move |error| Error::from(error.into()).context(path.display())
}
