//! Runs an engine on a thread of its own, where its reads and writes block on the store.

use std::cell::RefCell;
use std::collections::HashMap;
use std::pin::pin;
use std::sync::Mutex;

use bytes::Bytes;
use futures::future::{Either, select, try_join_all};
use hashlake_base::lock;
use hashlake_memory::{Contents, Sink, Source};
use hashlake_protocol::memory::{Layer, Memory, OWN_STAMP};
use hashlake_protocol::pack::{Bundle, Extent, Lane, Pack, PackWriter, Stored};
use hashlake_timeline::Uploads;
use hashlake_track::read::Reader;
use hashlake_track::store::{Shared, WriteContext, off_thread};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::{Error, ErrorKind, Result};

/// A full pack counts as this many of the uploads that may be under way, and a small one as one.
const PACK_WEIGHT: usize = 16;
const MOST_WEIGHT: usize = 4 * PACK_WEIGHT;

/// An engine's way to the store.
struct Bridge {
    reader: Reader,
    runtime: Handle,
    /// Closes when the caller has gone.
    caller: watch::Receiver<()>,
    bundles: Mutex<HashMap<Stored, Bundle>>,
}

/// Runs a job that only reads.
pub(crate) async fn read<T: Send + 'static>(
    shared: &Shared,
    reader: Reader,
    job: impl FnOnce(&dyn Source) -> Result<T> + Send + 'static,
) -> Result<T> {
    run(shared, reader, |bridge| job(bridge)).await
}

/// Runs a job that writes, and throws away what it writes.
pub(super) async fn rehearse<T: Send + 'static>(
    WriteContext { shared, reader, .. }: &WriteContext,
    job: impl FnOnce(&dyn Source, &mut dyn Sink) -> Result<T> + Send + 'static,
) -> Result<T> {
    let writer = PackWriter::new(0).pack_bytes(reader.budget().step());
    run(shared, reader.clone(), |bridge| job(bridge, &mut Discard(writer))).await
}

/// Runs a job on `memory` that may write one layer. Everything is uploaded when it returns.
pub(super) async fn write<T: Send + 'static>(
    WriteContext { shared, reader, uploads, .. }: &WriteContext,
    memory: Option<Memory>,
    job: impl FnOnce(&mut Workbench<'_>) -> Result<(Option<Contents>, T)> + Send + 'static,
) -> Result<(Option<Layer>, T)> {
    let uploads = uploads.clone();
    run(shared, reader.clone(), move |bridge| {
        let outbox = Outbox { bridge, uploads, under_way: RefCell::default() };
        let mut bench =
            Workbench { source: bridge, memory: memory.as_ref(), events: 0, sink: outbox.bundle() };
        let written = job(&mut bench).and_then(|(contents, result)| {
            Ok((contents.map(|contents| bench.sink.into_layer(&contents)).transpose()?, result))
        });
        // Even after a failure, since the job may count on what it attached when it is run again.
        outbox.wait_until(0)?;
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
    let bridge = Bridge { reader, runtime: Handle::current(), caller, bundles: Mutex::default() };
    off_thread(move || job(&bridge)).await
}

impl Bridge {
    fn block_on<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut caller = self.caller.clone();
        match self.runtime.block_on(select(pin!(caller.changed()), pin!(work))) {
            Either::Left(_) => Err(Error::new(ErrorKind::Unavailable, "the caller has gone")),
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

/// What a write is prepared with.
pub(crate) struct Workbench<'a> {
    pub source: &'a dyn Source,
    /// The memory as it is, if it exists.
    pub memory: Option<&'a Memory>,
    /// The highest event that has been used under its name, even if it does not exist.
    pub events: u64,
    /// The new layer.
    pub sink: BundleSink<'a>,
}

impl Workbench<'_> {
    /// Uploads a bundle for the layer to hold. `write` returns its root, and a result of its own.
    pub fn attach<T>(
        &self,
        write: impl FnOnce(&mut dyn Sink) -> Result<(Vec<u8>, T)>,
    ) -> Result<(Stored, T)> {
        let mut sink = self.sink.outbox.bundle();
        let (root, result) = write(&mut sink)?;
        Ok((Stored { stamp: OWN_STAMP, ..sink.finish(&root)?.0 }, result))
    }
}

/// A bundle whose packs are uploaded as they fill.
pub(crate) struct BundleSink<'a> {
    outbox: &'a Outbox<'a>,
    writer: PackWriter,
    sent: u64,
}

impl BundleSink<'_> {
    fn into_layer(mut self, contents: &Contents) -> Result<Layer> {
        let references = contents.put_references(&mut self)?;
        let (stored, bytes) = self.finish(&contents.root)?;
        Ok(Layer { stored, bytes, references, origin: None })
    }

    fn finish(self, root: &[u8]) -> Result<(Stored, u64)> {
        let (stored, packs) = self.writer.finish(root);
        Ok((stored, self.sent + self.outbox.send(packs)?))
    }
}

impl Sink for BundleSink<'_> {
    fn put(&mut self, lane: Lane, bytes: &[u8]) -> Result<Extent> {
        let extent = self.writer.append(lane, bytes);
        self.sent += self.outbox.send(self.writer.take_sealed())?;
        Ok(extent)
    }
}

/// A bundle whose packs are dropped as they fill.
struct Discard(PackWriter);

impl Sink for Discard {
    fn put(&mut self, lane: Lane, bytes: &[u8]) -> Result<Extent> {
        let extent = self.0.append(lane, bytes);
        self.0.take_sealed();
        Ok(extent)
    }
}

/// Uploads that go on while the engine works.
struct Outbox<'a> {
    bridge: &'a Bridge,
    uploads: Uploads,
    /// The uploads, each of which returns its weight, and the sum of those weights.
    under_way: RefCell<(JoinSet<Result<usize>>, usize)>,
}

impl Outbox<'_> {
    fn pack_bytes(&self) -> usize {
        self.bridge.reader.budget().step()
    }

    fn bundle(&self) -> BundleSink<'_> {
        let writer = PackWriter::new(self.uploads.stamp()).pack_bytes(self.pack_bytes());
        BundleSink { outbox: self, writer, sent: 0 }
    }

    /// Starts to upload packs, and returns their size.
    fn send(&self, packs: Vec<Pack>) -> Result<u64> {
        let size = packs.iter().map(|pack| pack.stored.size).sum();
        for Pack { stored, bytes } in packs {
            let weight = (bytes.len() * PACK_WEIGHT / self.pack_bytes()).clamp(1, MOST_WEIGHT);
            self.wait_until(MOST_WEIGHT - weight)?;
            let put = self.uploads.put(&stored.key(), bytes);
            let (tasks, total) = &mut *self.under_way.borrow_mut();
            tasks.spawn_on(async move { Ok(put.await.map(|()| weight)?) }, &self.bridge.runtime);
            *total += weight;
        }
        Ok(size)
    }

    fn wait_until(&self, weight: usize) -> Result<()> {
        let (tasks, total) = &mut *self.under_way.borrow_mut();
        self.bridge.block_on(async {
            while *total > weight
                && let Some(ended) = tasks.join_next().await
            {
                *total -= ended.map_err(|why| Error::new(ErrorKind::Unavailable, why))??;
            }
            Ok(())
        })
    }
}
