//! Work that is split among processes, for an engine such as Ray to schedule.
//!
//! A driver makes a plan, tasks that know nothing of each other carry it out, and the driver commits
//! their results at once. A task only reads and uploads, so it can fail or run twice with no effect
//! on any row. Plans and results are [`Message`]s, which travel as bytes.
//!
//! | Work | Driver | Each task | Driver |
//! |---|---|---|---|
//! | write | [`Transaction::into_plan`] | [`Transaction::use_plan`], [`Transaction::into_part`] | [`Transaction::add_part`] |
//! | scan | [`Store::split_scan`] | [`Store::scan_share`] | |
//! | compact, reindex | [`Store::plan_rewrite`] | [`Store::run_task`] | [`Store::end_round`] |
//!
//! All of it must end within the collector's grace period.

mod rewrite;
mod scan;
mod tasks;
mod write;

use hashlake_protocol::cbor;
use hashlake_protocol::segment::Curve;
use hashlake_protocol::track::{Index, Shape};
use hashlake_timeline::Snapshot;
pub use rewrite::Rewrite;
pub use scan::Share;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
pub use tasks::Outcome;
pub use write::{Part, WritePlan};

#[cfg(doc)]
use crate::Transaction;
use crate::read::Reader;
use crate::table::load_index;
use crate::write::{Choice, Context, Placement};
use crate::{Error, ErrorKind, Result, Store};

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
struct Place {
    store: u64,
    track: String,
    /// The branch to write to, and when it was made. A scan needs none.
    branch: Option<(String, Option<u64>)>,
}

impl Place {
    /// For a write on the handle's branch, as `snapshot` has it.
    fn of(store: &Store, snapshot: &Snapshot) -> Self {
        let branch = Some((store.branch_name().to_owned(), snapshot.created(store.branch_name())));
        Self { store: snapshot.store(), track: store.track_name().to_owned(), branch }
    }

    /// A worker's handle may be older than the plan, so it is refreshed before it is refused.
    async fn check(&self, store: &Store) -> Result<()> {
        if self.check_at(store, &store.snapshot()).is_err() {
            store.refresh().await?;
        }
        self.check_at(store, &store.snapshot())
    }

    /// Readies a write that can land only on the branch that the job was planned for.
    async fn context(&self, store: &Store) -> Result<Context> {
        self.check(store).await?;
        let context = store.write_context().await?;
        self.check_at(store, context.uploads.snapshot()).map(|()| context)
    }

    fn check_at(&self, store: &Store, snapshot: &Snapshot) -> Result<()> {
        let mut here = Self::of(store, snapshot);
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

/// Has segments placed by an index that is already stored.
async fn under(
    reader: &Reader,
    shape: &Shape,
    index: &Index,
    ceiling: Option<Curve>,
) -> Result<Choice> {
    let (index, tables) = (index.clone(), load_index(reader, shape, index).await?);
    Ok(Choice::Given(Box::new(Placement { index, tables, packs: Vec::new(), ceiling })))
}
