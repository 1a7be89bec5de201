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
use crate::write::{Choice, Placement};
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
}

impl Place {
    fn of(store: &Store) -> Self {
        Self { store: store.snapshot().store(), track: store.track_name().to_owned() }
    }

    fn check(&self, store: &Store) -> Result<()> {
        if *self == Self::of(store) {
            return Ok(());
        }
        Err(Error::invalid("the job was planned for another store or track than this handle's"))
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
