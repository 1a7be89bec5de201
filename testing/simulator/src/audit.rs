//! Reads back every commit of a finished run, even those that were collected.
//!
//! The store may choose some outcomes, such as which rows a filter deletes during a concurrent
//! write. So the model does not predict each commit: it is given each, and checks that it is
//! allowed.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::sync::Arc;

use hashlake::{Error, ErrorKind, OpenOptions, Result, Store};
use hashlake_connector::Connector;
use hashlake_timeline::{Env, Timeline};
use object_store::ObjectStoreExt;
use object_store::memory::InMemory;

use crate::bucket::{Bucket, HEAD};
use crate::bucket_log::{Landed, Number};
use crate::contents::{Contents, DatasetId, DatasetState};
use crate::report::Checked;
use crate::{Violation, convert};

struct Auditor {
    /// A handle on a copy of the bucket from which nothing was ever deleted.
    store: Store,
    known: HashMap<(DatasetId, blake3::Hash), Rc<DatasetState>>,
}

/// Reads the contents of each commit into `commits`, up to the first that cannot be read.
pub async fn audit(bucket: &Bucket, commits: &mut BTreeMap<Number, Contents>) -> Checked {
    let copy = Arc::new(InMemory::new());
    let put = async |key: &str, bytes: &bytes::Bytes| {
        copy.put(&key.into(), bytes.clone().into()).await.expect("memory takes any write")
    };
    for (key, bytes) in bucket.archive.iter().filter(|(key, _)| key.starts_with("objects/")) {
        put(key, bytes).await;
    }
    let mut auditor = None;
    for (number, head) in bucket.heads_for_audit() {
        put(HEAD, &head).await;
        let landed = &bucket.bucket_log.commits[&number];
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
        for (&dataset, storage) in &landed.datasets {
            let key = (dataset, storage.digest);
            let state = match self.known.get(&key) {
                Some(state) => state.clone(),
                None => {
                    let state = convert::read(&self.store, dataset).await?;
                    Rc::new(DatasetState { settings: storage.settings.clone(), ..state })
                }
            };
            self.known.insert(key, state.clone());
            contents.insert(dataset, state);
        }
        Ok(contents)
    }
}
