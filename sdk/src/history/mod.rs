//! A store's past: the log, differences between commits, following a branch, and merges.

mod diff;
mod follow;
mod log;
mod merge;

pub use diff::Difference;
pub(crate) use diff::differences;
pub use follow::Update;
pub(crate) use follow::follow;
pub use log::Commit;
pub(crate) use log::log;
pub(crate) use merge::merge;
pub use merge::{MergeOptions, Merged, Prefer};

use crate::{ErrorKind, Result};

/// How often an operation is tried while garbage collection keeps expiring its snapshot.
const ATTEMPTS: u32 = 12;

/// Repeats an operation for as long as it fails as expired, within a limit.
pub(crate) async fn retry_expired<T, F: Future<Output = Result<T>>>(
    attempt: impl Fn() -> F,
) -> Result<T> {
    let mut attempts = 1..ATTEMPTS;
    loop {
        match attempt().await {
            Err(error) if error.kind() == ErrorKind::Expired && attempts.next().is_some() => {}
            outcome => return outcome,
        }
    }
}
