//! How to open a store.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use hashlake_base::Threads;
use hashlake_connector::Connector;
use hashlake_timeline::{DEFAULT_BRANCH, Env, Revision, Timeline};
use hashlake_track::store::{Checkout, Settings, Shared};
use hashlake_track::{Models, Reporter};
use tracing::{Instrument, debug_span};

use super::{DEFAULT_TRACK, Store};
use crate::{ConnectOptions, Embedder, Progress, Result};

/// Settings for [`open`](Self::open). None is needed.
#[derive(Clone, Default)]
#[must_use]
pub struct OpenOptions {
    create: bool,
    branch: Option<String>,
    at: Option<Revision>,
    track: Option<String>,
    connect: ConnectOptions,
    embedder: Option<Arc<dyn Embedder>>,
    settings: Settings,
}

impl OpenOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether to create the store if there is none.
    pub fn create(self, create: bool) -> Self {
        Self { create, ..self }
    }

    /// The branch to read and write, in place of [`DEFAULT_BRANCH`].
    pub fn branch(self, name: impl Into<String>) -> Self {
        Self { branch: Some(name.into()), ..self }
    }

    /// Reads the store as of a commit, a tag or a time. Such a handle cannot write.
    pub fn at(self, revision: impl Into<Revision>) -> Self {
        Self { at: Some(revision.into()), ..self }
    }

    /// The track to read and write, in place of [`DEFAULT_TRACK`].
    pub fn track(self, name: impl Into<String>) -> Self {
        Self { track: Some(name.into()), ..self }
    }

    /// How to reach the store, where the standard variables and files do not say.
    pub fn connect(self, connect: ConnectOptions) -> Self {
        Self { connect, ..self }
    }

    /// The threads for computing. The default is one for each core.
    pub fn threads(self, threads: usize) -> Self {
        Self {
            settings: Settings { threads: Threads::new(Some(threads)), ..self.settings },
            ..self
        }
    }

    /// The bytes that writes and merges may hold; past them, rows wait in a temporary file. The
    /// default is a quarter of what the process may use, and the least is 16 MiB.
    pub fn memory(self, bytes: usize) -> Self {
        Self { settings: Settings { memory: Some(bytes), ..self.settings }, ..self }
    }

    /// The bytes of the memory cache. The default is the [memory](Self::memory) budget.
    pub fn cache_size(self, bytes: u64) -> Self {
        Self { settings: Settings { cache_size: Some(bytes), ..self.settings }, ..self }
    }

    /// Keeps what is read in this folder too. Any number of processes and stores can share it.
    pub fn cache_dir(self, folder: impl Into<PathBuf>) -> Self {
        Self { settings: Settings { cache_dir: Some(folder.into()), ..self.settings }, ..self }
    }

    /// The bytes of the [disk cache](Self::cache_dir). The default is 16 GiB.
    pub fn cache_dir_size(self, bytes: u64) -> Self {
        Self { settings: Settings { cache_dir_size: Some(bytes), ..self.settings }, ..self }
    }

    /// Refreshes before any read of a snapshot that is this old. The default is never.
    pub fn staleness(self, bound: Duration) -> Self {
        Self { settings: Settings { staleness: Some(bound), ..self.settings }, ..self }
    }

    /// Sets the author of this handle's commits.
    pub fn author(self, name: impl Into<String>) -> Self {
        Self { settings: Settings { author: name.into(), ..self.settings }, ..self }
    }

    /// Whether a commit goes on to merge small segments, which is the default. Without that,
    /// queries slow down until another writer does it, or [`Store::compact`].
    pub fn upkeep(self, upkeep: bool) -> Self {
        Self { settings: Settings { no_upkeep: !upkeep, ..self.settings }, ..self }
    }

    /// The model for tracks that embed their text.
    pub fn embedder(self, embedder: Arc<dyn Embedder>) -> Self {
        Self { embedder: Some(embedder), ..self }
    }

    /// Sets a callback for the progress of long writes. It is called from any thread.
    pub fn progress(self, callback: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self {
            settings: Settings { reporter: Reporter(Some(Arc::new(callback))), ..self.settings },
            ..self
        }
    }

    /// Opens the store at a URL or a path.
    pub async fn open(self, url: &str) -> Result<Store> {
        let connector = Connector::open(url, &self.connect)?;
        self.open_timeline(Timeline::new(connector, Env::system())).await
    }

    /// Opens a store whose transport, clock and randomness a simulation supplies.
    #[doc(hidden)]
    pub async fn open_timeline(self, timeline: Timeline) -> Result<Store> {
        let head =
            async { if self.create { timeline.create().await } else { timeline.open().await } };
        let snapshot = head.instrument(debug_span!("read_head")).await?;
        let shared =
            Shared::new(timeline, models(self.embedder, self.settings.threads), self.settings)?;
        let branch = self.branch.as_deref().unwrap_or(DEFAULT_BRANCH);
        let track = self.track.as_deref().unwrap_or(DEFAULT_TRACK).into();
        let checkout = Checkout::new(shared, snapshot, branch, self.at, track);
        if checkout.revision().is_some() || branch != DEFAULT_BRANCH {
            checkout.state().instrument(debug_span!("read_head")).await?;
        }
        Ok(Store { checkout })
    }
}

impl fmt::Debug for OpenOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("OpenOptions").field("create", &self.create))
            .field("branch", &self.branch)
            .field("at", &self.at)
            .field("track", &self.track)
            .finish_non_exhaustive()
    }
}

/// The user's embedder serves its own model and the default. Any other is a built-in sentence
/// model.
#[cfg_attr(not(feature = "embed"), expect(unused_variables))]
fn models(given: Option<Arc<dyn Embedder>>, threads: Threads) -> Models {
    Models::new(move |model| {
        match given.as_ref().filter(|given| model.is_none_or(|model| model == given.model())) {
            Some(given) => Ok(given.clone()),
            #[cfg(feature = "embed")]
            None => crate::sentence::load(model, threads),
            #[cfg(not(feature = "embed"))]
            None => Err(crate::Error::new(
                crate::ErrorKind::Unsupported,
                format!(
                    "no embedder was given for the model {:?}, and the feature `embed` is off",
                    model.unwrap_or("default")
                ),
            )),
        }
    })
}
