//! The graph that a handle holds: where it comes from, and who may change it.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Instant, SystemTime};

use futures::TryStreamExt;
use hashlake_neural::{Graph, GraphFile};
use hashlake_protocol::Address;
use hashlake_track::Work;
use hashlake_track::store::off_thread;
use tokio::sync::{OwnedRwLockReadGuard, OwnedRwLockWriteGuard};

use super::Neural;
use crate::blob::Blob;
use crate::{CommitId, Error, ErrorKind, Result, Store};

/// Downloaded graphs go in this folder of the disk cache.
const CACHE_FOLDER: &str = "hashlake-graphs";

type Outcome<T> = hashlake_neural::Result<T>;

#[derive(Debug, Default)]
pub(super) struct Held {
    graph: Option<Graph>,
    home: Option<GraphFile>,
    /// The commit that the graph is known to have the rows of.
    pub commit: Option<CommitId>,
    flushed_at: Option<Instant>,
}

/// The sole use of a graph that has been opened.
pub(super) struct Writer {
    /// On the graph's own track.
    pub store: Store,
    /// It is away while a job has it.
    held: Option<OwnedRwLockWriteGuard<Held>>,
}

/// Tells a job that nobody waits for it any longer.
#[derive(Clone, Default)]
pub(super) struct Stop(Arc<AtomicBool>);

impl Stop {
    pub fn is_set(&self) -> bool {
        self.0.load(Relaxed)
    }
}

impl Drop for Stop {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[expect(clippy::disallowed_methods, reason = "the simulator has no neural index")]
pub(super) fn now() -> u32 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs() as u32)
}

impl Neural {
    /// The graph, with the rows of the store's snapshot, to read.
    pub(super) async fn reader(&self) -> Result<OwnedRwLockReadGuard<Held, Graph>> {
        let (commit, mut held) =
            (self.store.commit_id().await?, self.held.clone().read_owned().await);
        if held.commit != Some(commit) {
            drop(held);
            held = Box::pin(self.writer()).await?.held.expect("no job has it").downgrade();
        }
        Ok(OwnedRwLockReadGuard::map(held, |held| held.graph.as_ref().expect("it has been opened")))
    }

    /// The same, to change.
    pub(super) async fn writer(&self) -> Result<Writer> {
        let mut writer = self.open().await?;
        writer.catch_up().await.map(|_| writer)
    }

    /// The graph as it is, which is first read from its file or else from the store.
    pub(super) async fn open(&self) -> Result<Writer> {
        let mut held = self.held.clone().write_owned().await;
        if held.graph.is_none() {
            let home = self.path.as_deref().map(claim).transpose()?;
            let (graph, home) = match (home, self.path.clone()) {
                (Some(home), Some(path)) if home.is_occupied() => {
                    let open = move || Ok((Graph::open(&home).map_err(at(&path))?, Some(home)));
                    off_thread(open).await?
                }
                (home, _) => (self.download().await?, home),
            };
            *held = Held { graph: Some(graph), home, ..Held::default() };
        }
        Ok(Writer::new(&self.store, held))
    }

    /// Puts another graph in place of any that the handle has.
    pub(super) async fn replace(&self, graph: Graph, path: Option<&Path>) -> Result<Writer> {
        let mut held = self.held.clone().write_owned().await;
        if let Some(path) = path.filter(|_| held.home.is_none()) {
            let home = claim(path)?;
            if home.is_occupied() && !home.is_graph() {
                return Err(Error::invalid(format!("{} is some other file", path.display())));
            }
            held.home = Some(home);
        }
        (held.graph, held.commit) = (Some(graph), None);
        Ok(Writer::new(&self.store, held))
    }

    async fn download(&self) -> Result<Graph> {
        let blob = self.store.blobs().open(&self.blob_name()).await.map_err(|error| {
            let why = format!("no neural index {:?} has been published: build one", self.name);
            if error.kind() == ErrorKind::NotFound { Error::not_found(why) } else { error }
        })?;
        let place = format!("the blob {:?}", self.blob_name());
        let mut graph = match &self.store.checkout.shared.settings.cache_dir {
            Some(cache) => {
                let owner = [self.store.url(), self.store.branch_name(), &self.name].join("\n");
                let folder =
                    cache.join(CACHE_FOLDER).join(Address::of(owner.as_bytes()).to_string());
                cached(&blob, &folder).await
            }
            None => {
                let file = tempfile::tempfile().map_err(at(&std::env::temp_dir()))?;
                copy(&blob, &file).await.and_then(|()| Ok(Graph::map(&file)?))
            }
        }
        .map_err(|error| error.context(place))?;
        graph.detach_from_file();
        Ok(graph)
    }
}

/// Maps a blob's copy in a folder, which keeps only the latest. Whoever has an older one mapped goes
/// on reading it.
async fn cached(blob: &Blob, folder: &Path) -> Result<Graph> {
    let path = folder.join(blob.info().address.to_string());
    if let Some(graph) = File::open(&path).ok().and_then(|file| Graph::map(&file).ok()) {
        return Ok(graph);
    }
    fs::create_dir_all(folder).map_err(at(folder))?;
    for old in fs::read_dir(folder).map_err(at(folder))?.flatten() {
        _ = fs::remove_file(old.path());
    }
    let draft = tempfile::NamedTempFile::new_in(folder).map_err(at(folder))?;
    copy(blob, draft.as_file()).await?;
    let graph = Graph::map(draft.as_file())?;
    if draft.as_file().sync_data().is_ok() {
        _ = draft.persist(path);
    }
    Ok(graph)
}

async fn copy(blob: &Blob, mut file: &File) -> Result<()> {
    let mut pieces = blob.stream(..);
    while let Some(piece) = pieces.try_next().await? {
        file.write_all(&piece).map_err(hashlake_neural::Error::Io)?;
    }
    Ok(())
}

fn claim(path: &Path) -> Result<GraphFile> {
    GraphFile::lock(path).map_err(at(path))
}

fn at<E: Into<hashlake_neural::Error>>(path: &Path) -> impl Fn(E) -> Error {
    move |error| Error::from(error.into()).context(path.display())
}

impl Writer {
    fn new(store: &Store, held: OwnedRwLockWriteGuard<Held>) -> Self {
        let store = store.track(&held.graph.as_ref().expect("it has been opened").source().track);
        Self { store, held: Some(held) }
    }

    pub fn held(&mut self) -> &mut Held {
        self.held.as_mut().expect("no job has it")
    }

    pub fn graph(&mut self) -> &mut Graph {
        self.held().graph.as_mut().expect("it has been opened")
    }

    /// Runs a job on the store's threads. If this is dropped, the job keeps the graph until it stops.
    pub async fn run<T: Send + 'static>(
        &mut self,
        job: impl FnOnce(&mut Graph, Stop) -> Outcome<T> + Send + 'static,
    ) -> Result<T> {
        self.run_held(|held, stop| job(held.graph.as_mut().expect("it has been opened"), stop))
            .await
    }

    async fn run_held<T: Send + 'static>(
        &mut self,
        job: impl FnOnce(&mut Held, Stop) -> Outcome<T> + Send + 'static,
    ) -> Result<T> {
        let (mut held, stop) = (self.held.take().expect("no job has it"), Stop::default());
        let told = stop.clone();
        let job = move || Ok((job(&mut held, told), held));
        let (outcome, held) =
            self.store.checkout.shared.resources.cpu.run(Work::HEAVY, job).await?;
        self.held = Some(held);
        Ok(outcome?)
    }

    #[expect(clippy::disallowed_methods, reason = "the simulator has no neural index")]
    pub async fn flush(&mut self) -> Result<usize> {
        self.held().flushed_at = Some(Instant::now());
        let flush = |held: &mut Held, _| match held {
            Held { graph: Some(graph), home: Some(home), .. } => graph.flush(home, now()),
            _ => Ok(0),
        };
        self.run_held(flush).await
    }

    #[expect(clippy::disallowed_methods, reason = "the simulator has no neural index")]
    pub async fn flush_if_due(&mut self) -> Result<()> {
        let (interval, held) = (self.graph().flush_interval(), self.held());
        if held.home.is_some() && held.flushed_at.is_none_or(|then| then.elapsed() >= interval) {
            self.flush().await?;
        }
        Ok(())
    }
}
