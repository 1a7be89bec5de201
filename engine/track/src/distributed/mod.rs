//! Work that is split among processes. A driver makes a plan, independent tasks carry it out, and
//! the driver commits their results at once. `hashlake::distributed` says how the calls fit
//! together.

mod key_range;
mod rewrite;
mod scan;
mod tasks;
mod write;

use hashlake_base::{Error, ErrorKind, Result};
use hashlake_protocol::cbor;
use hashlake_protocol::segment::Curve;
use hashlake_protocol::track::{Index, Shape};
use hashlake_timeline::Snapshot;
pub use rewrite::{Rewrite, end_round, plan_rewrite};
pub use scan::{Share, scan_share, split_scan};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
pub use tasks::{Outcome, run_task};
pub use write::{Part, Task, WritePlan};

use crate::read::Reader;
use crate::store::{Checkout, WriteContext};
use crate::table::load_index;
use crate::write::{IndexChoice, Placement};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// A plan or a result. Only the version of hashlake that wrote its bytes reads them.
pub trait Message: Serialize + DeserializeOwned {
    /// Its bytes.
    fn to_bytes(&self) -> Vec<u8> {
        [VERSION.as_bytes(), b"\0", &cbor::encode(self)].concat()
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote.
    fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let body = bytes.strip_prefix(VERSION.as_bytes()).and_then(|it| it.strip_prefix(b"\0"));
        let why = || format!("every process of a job must run the same hashlake, here {VERSION}");
        let body = body.ok_or_else(|| Error::new(ErrorKind::Unsupported, why()))?;
        cbor::decode("message", body).map_err(Error::invalid)
    }
}

impl Message for WritePlan {}
impl Message for Part {}
impl Message for Share {}
impl Message for Rewrite {}
impl Message for Outcome {}

/// The track that a message is about. Its objects exist in no other store.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct JobTarget {
    store: u64,
    track: String,
    /// The branch to write to, and when it was made. A scan needs none.
    branch: Option<(String, Option<u64>)>,
}

impl JobTarget {
    /// For a write on the handle's branch, as `snapshot` has it.
    fn of(checkout: &Checkout, snapshot: &Snapshot) -> Self {
        let branch = Some((checkout.branch().to_owned(), snapshot.created(checkout.branch())));
        Self { store: snapshot.store(), track: checkout.track.to_string(), branch }
    }

    /// A worker's handle may be older than the plan, so it is refreshed before it is refused.
    async fn check(&self, checkout: &Checkout) -> Result<()> {
        if self.check_at(checkout, &checkout.snapshot()).is_err() {
            checkout.refresh().await?;
        }
        self.check_at(checkout, &checkout.snapshot())
    }

    /// Readies a write that can land only on the branch that the job was planned for.
    async fn context(&self, checkout: &Checkout) -> Result<WriteContext> {
        self.check(checkout).await?;
        let context = checkout.write_context().await?;
        self.check_at(checkout, context.uploads.snapshot()).map(|()| context)
    }

    fn check_at(&self, checkout: &Checkout, snapshot: &Snapshot) -> Result<()> {
        let mut here = Self::of(checkout, snapshot);
        here.branch.take_if(|_| self.branch.is_none());
        if *self == here {
            return Ok(());
        }
        Err(Error::invalid(
            "the job was planned for another store, branch or track than this handle's, or for one \
             of the same name that has been deleted",
        ))
    }
}

/// The choice of indexes that are already stored. `ceiling` is for that of the first vector column.
async fn stored_indexes(
    reader: &Reader,
    shape: &Shape,
    indexes: &[Index],
    mut ceiling: Option<Curve>,
) -> Result<IndexChoice> {
    let mut given = Vec::new();
    for vectors in &shape.vectors {
        let ceiling = ceiling.take();
        if let Some(index) = indexes.iter().find(|it| it.column == shape.id_of(&vectors.name)) {
            let (index, tables) = (index.clone(), load_index(reader, vectors, index).await?);
            given.push(Placement { index, tables, packs: Vec::new(), ceiling });
        }
    }
    Ok(IndexChoice { fresh: None, given })
}
