//! Reads back every commit of a finished run, even those that were collected.
//!
//! Some outcomes are the store's to choose, such as which rows a filter catches beside a writer. So
//! the model does not predict each commit: it is shown each, and says whether that was allowed.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::sync::Arc;

use hashlake::{Error, ErrorKind, OpenOptions, Result, Store};
use hashlake_connector::Connector;
use hashlake_timeline::{Env, Timeline};
use object_store::ObjectStoreExt;
use object_store::memory::InMemory;

use crate::bucket::{Bucket, HEAD};
use crate::chronicle::{Landed, Number};
use crate::contents::{Contents, Place, Table};
use crate::report::Checked;
use crate::{Violation, tables};

struct Auditor {
    /// A handle on a copy of the bucket from which nothing was ever deleted.
    store: Store,
    known: HashMap<(Place, blake3::Hash), Rc<Table>>,
}

/// Notes what each commit holds, up to the first that cannot be read.
pub async fn audit(bucket: &Bucket, commits: &mut BTreeMap<Number, Contents>) -> Checked {
    let copy = Arc::new(InMemory::new());
    let put = async |key: &str, bytes: &bytes::Bytes| {
        copy.put(&key.into(), bytes.clone().into()).await.expect("memory takes any write")
    };
    for (key, bytes) in bucket.archive.iter().filter(|(key, _)| key.starts_with("objects/")) {
        put(key, bytes).await;
    }
    let mut auditor = None;
    for (number, head) in bucket.exhibits() {
        put(HEAD, &head).await;
        let landed = &bucket.chronicle.commits[&number];
        let contents = async {
            match &mut auditor {
                Some(auditor) => auditor,
                none => none.insert(Auditor::open(copy.clone()).await?),
            }
            .read(landed)
            .await
        };
        let unreadable = |error| Violation::new("unreadable", format!("commit {number}: {error}"));
        commits.insert(number, contents.await.map_err(unreadable)?);
    }
    Ok(())
}

impl Auditor {
    async fn open(copy: Arc<InMemory>) -> Result<Self> {
        let timeline = Timeline::new(Connector::over(copy), Env::new(|| 0, || 0));
        let store = OpenOptions::new().memory(64 << 20).open_timeline(timeline).await?;
        Ok(Self { store, known: HashMap::new() })
    }

    async fn read(&mut self, landed: &Landed) -> Result<Contents> {
        self.store.refresh().await?;
        if self.store.commit_id().await? != landed.id {
            return Err(Error::new(ErrorKind::Corrupt, "the handle did not move to it"));
        }
        let mut contents = Contents::new();
        for (&place, storage) in &landed.tables {
            let key = (place, storage.digest);
            let table = match self.known.get(&key) {
                Some(table) => table.clone(),
                None => {
                    let table = tables::read(&self.store, place).await?;
                    Rc::new(Table { settings: storage.settings.clone(), ..table })
                }
            };
            self.known.insert(key, table.clone());
            contents.insert(place, table);
        }
        Ok(contents)
    }
}
