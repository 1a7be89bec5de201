//! Runs an HDC operation on whatever stores the memory: a store, or the user's adapter.

use std::fmt;
use std::sync::{Arc, Mutex};

use hashlake_base::{Threads, lock};
use hashlake_hdc::{
    Adapter, Error, KIND, LayerAdapter, Moment, Result, Session, Substrate, Writes,
};
use hashlake_memory::Edit;
use hashlake_timeline::Env;
use hashlake_track::store::off_thread;

use crate::layers::{LayerWriter, MemoryView, StagedWrite};
use crate::memory::Handle;
use crate::{ErrorKind, Store};

/// A memory's storage, and its state in this process.
#[derive(Clone)]
pub(super) struct Backend {
    pub substrate: Arc<Substrate>,
    env: Env,
    storage: Storage,
}

#[derive(Clone)]
enum Storage {
    Store(Handle),
    Adapter(Arc<Mutex<dyn Adapter + Send>>),
}

impl Backend {
    pub fn in_store(store: &Store, name: &str) -> Self {
        let handle = Handle::new(store, name, KIND);
        let substrate = Arc::new(Substrate::new(name, handle.shared().settings.threads));
        Self { substrate, env: handle.env().clone(), storage: Storage::Store(handle) }
    }

    pub fn in_adapter(name: &str, adapter: impl Adapter + Send + 'static) -> Self {
        let substrate = Arc::new(Substrate::new(name, Threads::default()));
        let storage = Storage::Adapter(Arc::new(Mutex::new(adapter)));
        Self { substrate, env: Env::system(), storage }
    }

    pub async fn read<T: Send + 'static>(
        &self,
        operation: impl Fn(Session<'_>, Moment) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let run = self.bind(false, operation);
        match &self.storage {
            Storage::Adapter(adapter) => on_adapter(adapter.clone(), run).await,
            Storage::Store(handle) => {
                let read = handle.read(move |view| Ok(run(&adapter(view))?));
                read.await.map_err(Error::from_store)
            }
        }
    }

    pub async fn write<T: Send + Sync + 'static>(
        &self,
        operation: impl Fn(Session<'_>, Moment) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let run = self.bind(true, operation);
        match &self.storage {
            Storage::Adapter(adapter) => on_adapter(adapter.clone(), run).await,
            Storage::Store(handle) => {
                let write = handle.write_validated("", move |writer| prepare(writer, &run));
                write.await.map_err(Error::from_store)
            }
        }
    }

    /// Fixes an operation's time and nonce, so that it makes the same ids if it has to run again.
    fn bind<T, F: Fn(Session<'_>, Moment) -> Result<T>>(
        &self,
        writes: bool,
        operation: F,
    ) -> impl Fn(&dyn Adapter) -> Result<T> + use<T, F> {
        let (substrate, now) = (self.substrate.clone(), moment(&self.env));
        move |adapter| substrate.transact(adapter, writes, |session| operation(session, now))
    }
}

impl fmt::Debug for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.storage {
            Storage::Store(handle) => handle.fmt(f),
            Storage::Adapter(_) => f.write_str("Adapter"),
        }
    }
}

/// A transaction's puts and deletes for one memory.
pub(super) struct StagedItems {
    pub writes: Writes,
    backend: Backend,
}

impl StagedItems {
    pub fn new(store: &Store, name: &str) -> Self {
        Self { writes: Writes::default(), backend: Backend::in_store(store, name) }
    }
}

impl StagedWrite for StagedItems {
    type Output = ();

    fn prepare(&self, writer: &mut LayerWriter<'_>) -> crate::Result<(Option<Edit>, ())> {
        prepare(writer, self.backend.bind(true, |session, now| session.write(&self.writes, now)))
    }
}

pub(super) fn moment(env: &Env) -> Moment {
    let nonce = u128::from(env.random()) << 64 | u128::from(env.random());
    Moment { millis: u64::try_from(env.now() / 1000).unwrap_or(0), nonce }
}

fn adapter(view: MemoryView<'_>) -> LayerAdapter<'_> {
    LayerAdapter::new(view.source, view.memory, view.cache)
}

fn prepare<T>(
    writer: &mut LayerWriter<'_>,
    run: impl Fn(&dyn Adapter) -> Result<T>,
) -> crate::Result<(Option<Edit>, T)> {
    let adapter = adapter(writer.view).writing(&mut writer.sink);
    let output = run(&adapter)?;
    Ok((adapter.into_edit(), output))
}

async fn on_adapter<T: Send + 'static>(
    adapter: Arc<Mutex<dyn Adapter + Send>>,
    run: impl FnOnce(&dyn Adapter) -> Result<T> + Send + 'static,
) -> Result<T> {
    blocking(move || run(&*lock(&adapter))).await
}

/// Runs a job where it may block. Its error is not converted, so an adapter's own reaches the user.
pub(super) async fn blocking<T: Send + 'static>(
    job: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    off_thread(move || Ok(job())).await.map_err(Error::storage)?
}

/// Whether the write that failed may have committed.
pub(super) fn is_outcome_unknown(error: &Error) -> bool {
    let Error::Storage(cause) = error else { return false };
    cause.downcast_ref().is_some_and(|it: &crate::Error| it.kind() == ErrorKind::OutcomeUnknown)
}
