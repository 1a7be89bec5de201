//! The commits of a branch.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use futures::{Stream, StreamExt, stream};
use hashlake_protocol::manifest::Manifest;
use hashlake_timeline::Log;
use hashlake_track::store::Checkout;

use crate::{CommitId, Result};

/// One commit in the log.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Commit {
    /// Its id, which is also a [`Revision`](crate::Revision).
    pub id: CommitId,
    /// When it was committed. Each commit is later than all before it.
    pub time: SystemTime,
    /// Its author, which may be empty.
    pub author: String,
    /// Its message, which may be empty.
    pub message: String,
    /// For a merge, the [number](CommitId::number) of the other branch's tip.
    pub merged: Option<u64>,
}

impl Commit {
    pub(crate) fn of(manifest: &Manifest) -> Self {
        Self {
            id: manifest.id,
            time: system_time(manifest.time),
            author: manifest.author.clone(),
            message: manifest.message.clone(),
            merged: manifest.merged.map(|link| link.number),
        }
    }
}

/// The commits of a checkout, newest first.
pub(crate) async fn log(
    checkout: &Checkout,
) -> Result<impl Stream<Item = Result<Commit>> + Send + Unpin + use<>> {
    let log = checkout.shared.timeline.log(&checkout.state().await?.view);
    let next = |mut log: Log| async move { Ok(log.next().await?.map(|it| (Commit::of(&it), log))) };
    Ok(stream::try_unfold(log, next).boxed())
}

fn system_time(micros: i64) -> SystemTime {
    let since = Duration::from_micros(micros.try_into().unwrap_or(0));
    UNIX_EPOCH.checked_add(since).unwrap_or(UNIX_EPOCH)
}
