//! Runs an engine on a thread of its own, where its reads and writes block on the store.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use futures::future::{Either, select, try_join_all};
use hashlake_base::lock;
use hashlake_memory::{Cache, Contents, Sink, Source};
use hashlake_protocol::memory::{Layer, Memory};
use hashlake_protocol::pack::{Bundle, Extent, PackWriter, Stored};
use hashlake_track::read::{Reader, Resources};
use hashlake_track::store::{Shared, WriteContext, off_thread};
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::sink::{DiscardingSink, Uploader};
use super::{LayerWriter, MemoryView, StoreCache};
use crate::{Error, ErrorKind, Result};

/// Turns the store's async reads into blocking ones.
pub(super) struct Bridge {
    pub reader: Reader,
    pub runtime: Handle,
    resources: Arc<Resources>,
    /// Closes when the caller drops its future, which fails the engine's next read or write.
    caller: watch::Receiver<()>,
    bundles: Mutex<HashMap<Stored, Bundle>>,
}

/// Runs a job that only reads.
pub(crate) async fn read<T: Send + 'static>(
    shared: &Shared,
    reader: Reader,
    job: impl FnOnce(&dyn Source, &dyn Cache) -> Result<T> + Send + 'static,
) -> Result<T> {
    run(shared, reader, |bridge| job(bridge, &StoreCache(&bridge.resources))).await
}

/// Runs a job that writes, and throws away what it writes.
pub(super) async fn dry_run<T: Send + 'static>(
    WriteContext { shared, reader, .. }: &WriteContext,
    job: impl FnOnce(&dyn Source, &mut dyn Sink) -> Result<T> + Send + 'static,
) -> Result<T> {
    let writer = PackWriter::new(0).pack_bytes(reader.budget().step());
    run(shared, reader.clone(), |bridge| job(bridge, &mut DiscardingSink(writer))).await
}

/// Runs a job on `memory` that may write one layer. Everything is uploaded when it returns.
pub(super) async fn write<T: Send + 'static>(
    WriteContext { shared, reader, uploads, .. }: &WriteContext,
    memory: Option<Memory>,
    job: impl FnOnce(&mut LayerWriter<'_>) -> Result<(Option<Contents>, T)> + Send + 'static,
) -> Result<(Option<Layer>, T)> {
    let uploads = uploads.clone();
    run(shared, reader.clone(), move |bridge| {
        let (uploader, cache) = (Uploader::new(bridge, uploads), StoreCache(&bridge.resources));
        let view = MemoryView { source: bridge, cache: &cache, memory: memory.as_ref() };
        let mut writer = LayerWriter { view, events: 0, sink: uploader.bundle() };
        let written = job(&mut writer).and_then(|(contents, result)| {
            Ok((contents.map(|contents| writer.sink.into_layer(&contents)).transpose()?, result))
        });
        // Wait even after a failure: a job that is run again reuses the bundles that it attached.
        uploader.wait_until(0)?;
        written
    })
    .await
}

async fn run<T: Send + 'static>(
    shared: &Shared,
    reader: Reader,
    job: impl FnOnce(&Bridge) -> Result<T> + Send + 'static,
) -> Result<T> {
    let _permit = shared.blocking_jobs.acquire().await;
    let (_waiting, caller) = watch::channel(());
    let bridge = Bridge {
        reader,
        runtime: Handle::current(),
        resources: shared.resources.clone(),
        caller,
        bundles: Mutex::default(),
    };
    off_thread(move || job(&bridge)).await
}

impl Bridge {
    pub fn block_on<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut caller = self.caller.clone();
        match self.runtime.block_on(select(pin!(caller.changed()), pin!(work))) {
            Either::Left(_) => {
                Err(Error::new(ErrorKind::Unavailable, "the operation was cancelled"))
            }
            Either::Right((outcome, _)) => outcome,
        }
    }

    async fn open(&self, bundles: impl Iterator<Item = Stored>) -> Result<Vec<Bundle>> {
        let open = async |stored: Stored| {
            if let Some(bundle) = lock(&self.bundles).get(&stored) {
                return Ok(bundle.clone());
            }
            let bundle = self.reader.bundle(&stored).await?;
            lock(&self.bundles).insert(stored, bundle.clone());
            Ok(bundle)
        };
        try_join_all(bundles.map(open)).await
    }
}

impl Source for Bridge {
    fn roots(&self, bundles: &[Stored]) -> Result<Vec<Bytes>> {
        let bundles = self.block_on(self.open(bundles.iter().copied()))?;
        Ok(bundles.iter().map(|bundle| bundle.root().clone()).collect())
    }

    fn read(&self, wanted: &[(Stored, Extent)]) -> Result<Vec<Bytes>> {
        self.block_on(async {
            let bundles = self.open(wanted.iter().map(|(stored, _)| *stored)).await?;
            let extents = wanted.iter().map(|(_, extent)| *extent);
            let pages =
                self.reader.load::<Bytes>(&Vec::from_iter(bundles.iter().zip(extents))).await?;
            Ok(pages.iter().map(|page| (**page).clone()).collect())
        })
    }
}
