//! The track engine's read side under a host with no runtime and no thread, as a browser is.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use futures::executor::block_on;
use futures::future::{BoxFuture, ready};
use futures::{FutureExt, TryStreamExt};
use hashlake::blocking::{Store, wait};
use hashlake::bytes::Bytes;
use hashlake::{Cost, Error, ErrorKind, Query, Result, Scan, WriteOptions};
use hashlake_timeline::{Env, Timeline};
use hashlake_track::host::{Executor, Fetch, Job};
use hashlake_track::read::{Cache, Reader, Resources};
use hashlake_track::table::OpenTrack;
use hashlake_track::{Budget, Cpu, Models, get, scan, search};

use crate::data::*;

/// Reads a folder, and flips a bit in every reply if it is `damaged`.
struct Folder {
    root: PathBuf,
    damaged: bool,
}

impl Fetch for Folder {
    fn get_range(&self, key: &str, range: Range<u64>) -> BoxFuture<'static, Result<Bytes>> {
        let object = std::fs::read(self.root.join(key)).unwrap();
        let mut bytes = object[range.start as usize..range.end as usize].to_vec();
        bytes[0] ^= u8::from(self.damaged);
        ready(Ok(bytes.into())).boxed()
    }

    fn diagnose<'a>(&'a self, _: &'a str, error: Error) -> BoxFuture<'a, Error> {
        ready(error).boxed()
    }

    fn url_of(&self, key: &str) -> String {
        key.to_owned()
    }

    fn cost(&self) -> Cost {
        Cost::default()
    }
}

struct Inline;

impl Executor for Inline {
    fn compute(&self, job: Job) -> BoxFuture<'static, Result<()>> {
        self.block(job)
    }

    fn block(&self, job: Job) -> BoxFuture<'static, Result<()>> {
        job();
        ready(Ok(())).boxed()
    }

    fn parallelism(&self) -> usize {
        1
    }

    fn for_each(&self, count: usize, task: &(dyn Fn(usize) + Sync)) {
        (0..count).for_each(task);
    }

    fn spawn(&self, mut task: BoxFuture<'static, ()>) {
        while (&mut task).now_or_never().is_none() {}
    }
}

fn reader(folder: Folder) -> Reader {
    let resources = Resources {
        cache: Cache::new(64 << 20),
        range_cache: None,
        flights: Default::default(),
        cpu: Cpu::new(Inline),
        budget: Budget::new(0),
        models: Models::new(|_| Err(Error::new(ErrorKind::Unsupported, "no model"))),
        reporter: Default::default(),
    };
    Reader::new(Arc::new(resources), folder)
}

#[test]
fn another_host_gets_the_same_answers_and_has_its_bytes_verified() {
    let folder = tempfile::tempdir().unwrap();
    let (root, url) = (folder.path(), folder.path().to_str().unwrap());
    let store = Store::create(url).unwrap();
    write(&store, rows(0, &clustered(9000, 16, 1)), WriteOptions::new().keywords("label")).unwrap();
    store.upsert([rows(8990, &clustered(20, 16, 2))]).unwrap();
    let view = wait(async {
        let connector = hashlake_connector::Connector::open(url, &Default::default()).unwrap();
        let timeline = Timeline::new(connector, Env::system());
        timeline.resolve(&timeline.open().await.unwrap(), "main", None).await.unwrap()
    });
    let track = &view.registry.tracks[hashlake::DEFAULT_TRACK];

    let sound = reader(Folder { root: root.to_owned(), damaged: false });
    let open = || Arc::new(OpenTrack::new(Arc::new(track.clone())).unwrap());
    let table = Some(open());
    let many = Query::vectors(clustered(300, 16, 3));
    for query in [many.clone(), many.filter("id > 4000", []), Query::like(5).hybrid("8995")] {
        let hits = block_on(search::search(table.clone(), sound.clone(), &query)).unwrap();
        assert_eq!(hits.record_batch(), store.search(&query).unwrap().record_batch());
    }
    let row = block_on(get::get(table.clone(), sound.clone(), &[8995.into()], None)).unwrap();
    assert_eq!(row, store.get([8995]).unwrap());
    let batches = block_on(scan::scan(table, sound, &Scan::new())).unwrap();
    let rows = block_on(batches.try_fold(0, async |rows, batch| Ok(rows + batch.num_rows())));
    assert_eq!(rows.unwrap(), 9010);

    let damaged = reader(Folder { root: root.to_owned(), damaged: true });
    let refused = block_on(open().table(&damaged)).err().unwrap();
    assert_eq!(refused.kind(), ErrorKind::Corrupt);
}
