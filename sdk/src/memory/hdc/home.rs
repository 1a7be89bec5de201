//! Where a hyperdimensional memory lives, and how an operation reaches it there.

use std::fmt;
use std::fs::File;
use std::io::{self, Seek};
use std::path::Path;
use std::sync::{Arc, Mutex};

use hashlake_base::lock;
use hashlake_hdc::{
    Adapter, Error, KIND, LayerAdapter, Moment, Result, Session, Substrate, Writes,
};
use hashlake_memory::{Cache, Edit, NoCache};
use hashlake_timeline::Env;
use hashlake_track::store::off_thread;

use crate::layers::{Pending, Workbench};
use crate::memory::Handle;
use crate::{ErrorKind, Store};

#[derive(Clone)]
pub(super) struct Home {
    pub substrate: Arc<Substrate>,
    env: Env,
    keeper: Keeper,
}

#[derive(Clone)]
enum Keeper {
    Store(Handle),
    Adapter(Arc<Mutex<dyn Adapter + Send>>),
}

impl Home {
    pub fn in_store(store: &Store, name: &str) -> Self {
        Self {
            substrate: Arc::new(substrate(name, store.checkout.shared.settings.threads.count())),
            env: store.checkout.shared.timeline.env().clone(),
            keeper: Keeper::Store(Handle::new(store, name, KIND)),
        }
    }

    pub fn in_adapter(name: &str, adapter: impl Adapter + Send + 'static) -> Self {
        let keeper = Keeper::Adapter(Arc::new(Mutex::new(adapter)));
        Self { substrate: Arc::new(substrate(name, 0)), env: Env::system(), keeper }
    }

    pub async fn read<T: Send + 'static>(
        &self,
        operation: impl Fn(Session<'_>, Moment) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let run = self.runner(false, operation);
        match self.keeper.clone() {
            Keeper::Adapter(adapter) => blocking(move || run(&*lock(&adapter))).await,
            Keeper::Store(handle) => {
                let own = handle.clone();
                let read = handle.read(move |source, memory| {
                    sort(run(&LayerAdapter::new(source, memory, &own.cache())))
                });
                read.await.map_err(Error::storage)?
            }
        }
    }

    pub async fn write<T: Send + 'static>(
        &self,
        operation: impl Fn(Session<'_>, Moment) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let run = self.runner(true, operation);
        match self.keeper.clone() {
            Keeper::Adapter(adapter) => blocking(move || run(&*lock(&adapter))).await,
            Keeper::Store(handle) => {
                let own = handle.clone();
                let write = handle.write(move |bench| prepare(bench, &own.cache(), &run));
                write.await.map_err(Error::storage)?.0
            }
        }
    }

    /// Binds an operation to this moment. It may run again, if another writer or the collector
    /// comes first, and then makes the same ids.
    fn runner<T, F: Fn(Session<'_>, Moment) -> Result<T>>(
        &self,
        writes: bool,
        operation: F,
    ) -> impl Fn(&dyn Adapter) -> Result<T> + use<T, F> {
        let (substrate, now) = (self.substrate.clone(), moment(&self.env));
        move |adapter| substrate.transact(adapter, writes, |session| operation(session, now))
    }
}

impl fmt::Debug for Home {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.keeper {
            Keeper::Store(handle) => handle.fmt(f),
            Keeper::Adapter(_) => f.write_str("Adapter"),
        }
    }
}

/// What a transaction will write to one memory.
pub(super) struct Staged {
    pub writes: Writes,
    home: Home,
}

impl Staged {
    pub fn new(store: &Store, name: &str) -> Self {
        Self { writes: Writes::default(), home: Home::in_store(store, name) }
    }
}

impl Pending for Staged {
    fn prepare(&self, bench: &mut Workbench<'_>) -> crate::Result<Option<Edit>> {
        let run = self.home.runner(true, |session, now| session.write(&self.writes, now));
        let (edit, result) = prepare(bench, &NoCache, run)?;
        Ok(result.map(|()| edit)?)
    }
}

fn substrate(name: &str, threads: usize) -> Substrate {
    Substrate::new(name, hashlake_base::Threads::new(Some(threads)))
}

pub(super) fn moment(env: &Env) -> Moment {
    let nonce = u128::from(env.random()) << 64 | u128::from(env.random());
    Moment { millis: u64::try_from(env.now() / 1000).unwrap_or(0), nonce }
}

fn prepare<T>(
    bench: &mut Workbench<'_>,
    cache: &dyn Cache,
    run: impl Fn(&dyn Adapter) -> Result<T>,
) -> crate::Result<(Option<Edit>, Result<T>)> {
    let layers = LayerAdapter::new(bench.source, bench.memory, cache).writing(&mut bench.sink);
    let result = sort(run(&layers))?;
    Ok((layers.into_edit().filter(|_| result.is_ok()), result))
}

/// The store must see its own failures, to retry some. The engine's pass through it as results.
fn sort<T>(result: Result<T>) -> crate::Result<Result<T>> {
    match result {
        Err(error @ Error::Storage(_)) => Err(error.into()),
        result => Ok(result),
    }
}

pub(super) async fn blocking<T: Send + 'static>(
    job: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    off_thread(move || Ok(job())).await.map_err(Error::storage)?
}

pub(super) fn is_in_doubt(error: &Error) -> bool {
    let Error::Storage(cause) = error else { return false };
    cause.downcast_ref().is_some_and(|it: &crate::Error| it.kind() == ErrorKind::OutcomeUnknown)
}

/// Fills a temporary file, which then takes the place of `path`. A pipe or a device is written to.
pub(super) fn write_whole<T>(path: &Path, fill: impl FnOnce(&mut File) -> Result<T>) -> Result<T> {
    if path.metadata().is_ok_and(|existing| !existing.is_file()) {
        let (mut target, mut draft) = (File::create(path)?, tempfile::tempfile()?);
        let result = fill(&mut draft)?;
        draft.rewind()?;
        io::copy(&mut draft, &mut target)?;
        return Ok(result);
    }
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let folder = path.parent().unwrap_or(&path);
    let mut draft = tempfile::Builder::new().make_in(folder, |name| File::create_new(name))?;
    if let Ok(existing) = path.metadata() {
        draft.as_file().set_permissions(existing.permissions())?;
    }
    let result = fill(draft.as_file_mut())?;
    draft.as_file().sync_all()?;
    draft.persist(&path).map_err(|failure| failure.error)?;
    Ok(result)
}
