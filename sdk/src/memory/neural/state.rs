//! A handle's graph: how it is opened, and the lock under which it is read and changed.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use hashlake_neural::{Graph, GraphFile};
use hashlake_track::Work;
use hashlake_track::store::off_thread;
use tokio::sync::{OwnedRwLockReadGuard, OwnedRwLockWriteGuard};

use super::{Neural, in_file};
use crate::{CommitId, Error, Result, Store};

/// What the clones of a handle share.
#[derive(Debug, Default)]
pub(super) struct GraphState {
    graph: Option<Graph>,
    file: Option<GraphFile>,
    /// The commit that the graph is known to have the rows of.
    pub commit: Option<CommitId>,
    /// In microseconds since 1970.
    flushed_at: Option<i64>,
}

/// Exclusive access to a graph that has been opened.
pub(super) struct GraphWriter {
    /// On the graph's own track.
    pub store: Store,
    /// `None` while a job on another thread owns the guard.
    state: Option<OwnedRwLockWriteGuard<GraphState>>,
}

/// What a job on the graph is told.
pub(super) struct Job {
    /// When it was started, in seconds since 1970.
    pub now: u32,
    cancelled: Arc<AtomicBool>,
}

impl Job {
    /// Whether its caller has stopped waiting for it.
    pub fn is_cancelled(&self) -> bool {
        self.cancelled.load(Relaxed)
    }
}

struct CancelOnDrop(Arc<AtomicBool>);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// The store's time, in the engine's unit: seconds since 1970.
pub(super) fn now(store: &Store) -> u32 {
    u32::try_from(now_micros(store).max(0) / 1_000_000).unwrap_or(u32::MAX)
}

fn now_micros(store: &Store) -> i64 {
    store.checkout.shared.timeline.env().now()
}

impl Neural {
    /// The graph, with the rows of the store's snapshot, to read.
    pub(super) async fn reader(&self) -> Result<OwnedRwLockReadGuard<GraphState, Graph>> {
        let (commit, mut state) =
            (self.store.commit_id().await?, self.state.clone().read_owned().await);
        if state.commit != Some(commit) {
            drop(state);
            state = Box::pin(self.writer()).await?.state.expect("no job is running").downgrade();
        }
        Ok(OwnedRwLockReadGuard::map(state, |state| {
            state.graph.as_ref().expect("the graph has been opened")
        }))
    }

    /// The same, to change.
    pub(super) async fn writer(&self) -> Result<GraphWriter> {
        let mut writer = self.open().await?;
        writer.catch_up().await.map(|_| writer)
    }

    /// The graph as it is, which is first read from its file or else from the store.
    pub(super) async fn open(&self) -> Result<GraphWriter> {
        let mut state = self.state.clone().write_owned().await;
        if state.graph.is_none() {
            let file = self.path.as_deref().map(lock_file).transpose()?;
            let (graph, file) = match (file, self.path.clone()) {
                (Some(file), Some(path)) if file.is_occupied() => {
                    let open =
                        move || Ok((Graph::open(&file).map_err(in_file(&path))?, Some(file)));
                    off_thread(open).await?
                }
                (file, _) => (self.download().await?, file),
            };
            *state = GraphState { graph: Some(graph), file, ..GraphState::default() };
        }
        Ok(GraphWriter::new(&self.store, state))
    }

    /// Puts another graph in place of any that the handle has.
    pub(super) async fn replace(&self, graph: Graph, path: Option<&Path>) -> Result<GraphWriter> {
        let mut state = self.state.clone().write_owned().await;
        if let Some(path) = path.filter(|_| state.file.is_none()) {
            let file = lock_file(path)?;
            if file.is_occupied() && !file.is_graph() {
                return Err(Error::invalid(format!(
                    "{} exists and is not a neural index: choose another path",
                    path.display()
                )));
            }
            state.file = Some(file);
        }
        (state.graph, state.commit) = (Some(graph), None);
        Ok(GraphWriter::new(&self.store, state))
    }
}

fn lock_file(path: &Path) -> Result<GraphFile> {
    GraphFile::lock(path).map_err(in_file(path))
}

impl GraphWriter {
    fn new(store: &Store, state: OwnedRwLockWriteGuard<GraphState>) -> Self {
        let store =
            store.track(&state.graph.as_ref().expect("the graph has been opened").source().track);
        Self { store, state: Some(state) }
    }

    pub fn state(&mut self) -> &mut GraphState {
        self.state.as_mut().expect("no job is running")
    }

    pub fn graph(&mut self) -> &mut Graph {
        self.state().graph.as_mut().expect("the graph has been opened")
    }

    /// Runs a job on the store's threads. If this is dropped, the job keeps the graph until it stops.
    pub async fn run<T: Send + 'static>(
        &mut self,
        job: impl FnOnce(&mut Graph, &Job) -> hashlake_neural::Result<T> + Send + 'static,
    ) -> Result<T> {
        self.run_on_state(|state, context| {
            job(state.graph.as_mut().expect("the graph has been opened"), context)
        })
        .await
    }

    async fn run_on_state<T: Send + 'static>(
        &mut self,
        job: impl FnOnce(&mut GraphState, &Job) -> hashlake_neural::Result<T> + Send + 'static,
    ) -> Result<T> {
        let mut state = self.state.take().expect("no job is running");
        let cancel = CancelOnDrop(Arc::default());
        let context = Job { now: now(&self.store), cancelled: cancel.0.clone() };
        // The guard comes back even if the job fails, since the caller may go on.
        let job = move || Ok((job(&mut state, &context), state));
        let (outcome, state) =
            self.store.checkout.shared.resources.cpu.run(Work::HEAVY, job).await?;
        self.state = Some(state);
        Ok(outcome?)
    }

    pub async fn flush(&mut self) -> Result<usize> {
        self.state().flushed_at = Some(now_micros(&self.store));
        let flush = |state: &mut GraphState, job: &Job| match state {
            GraphState { graph: Some(graph), file: Some(file), .. } => graph.flush(file, job.now),
            _ => Ok(0),
        };
        self.run_on_state(flush).await
    }

    pub async fn flush_if_due(&mut self) -> Result<()> {
        let (interval, now) = (self.graph().flush_interval(), now_micros(&self.store));
        // A clock that is set back must not put the flush off.
        let is_due = |then: i64| Duration::from_micros(now.abs_diff(then)) >= interval;
        if self.state().file.is_some() && self.state().flushed_at.is_none_or(is_due) {
            self.flush().await?;
        }
        Ok(())
    }
}
