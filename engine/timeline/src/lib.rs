//! A store's history: committing among many writers, finding old commits, and collecting garbage.
//! `spec/timeline.md` gives the protocols and their invariants.
//!
//! Every operation is a *ticket* that is applied to the head, which is then replaced by
//! compare-and-swap (a *swap*, for short). A ticket has *landed* once a stored head includes it.
//! Under contention, one writer applies the tickets of many, as a group commit.
//!
//! The hard decisions do no I/O: `draft` applies tickets to a head, `readback` says whether one
//! landed, and `retention` says what may be deleted.
//!
//! This crate is internal to hashlake and may change in any release. Use the `hashlake` crate.

mod ancestry;
mod bases;
mod change;
mod collect;
mod combiner;
mod commit;
mod copy;
mod counters;
mod cut;
mod draft;
mod driver;
mod env;
mod error;
mod history;
mod keys;
mod pages;
mod queue;
mod reach;
mod readback;
mod recover;
mod refs;
mod retention;
mod revision;
mod snapshot;
mod spares;
mod ticket;
mod timeline;
mod turn;
mod uploads;
mod usage;
mod verify;

pub use bases::MergeBase;
pub use change::Change;
pub use collect::{Collected, Collection};
pub use commit::{Committed, Prepared};
pub use copy::Copied;
pub use env::Env;
pub use error::{Error, Result};
pub use hashlake_protocol::head::DEFAULT_BRANCH;
pub use hashlake_protocol::manifest::CommitId;
pub use history::Log;
pub use keys::REMEMBERED_KEYS;
pub use recover::Recovered;
pub use refs::Start;
pub use revision::Revision;
pub use snapshot::{Commit, Snapshot, View};
pub use ticket::RefKind;
pub use timeline::Timeline;
pub use turn::Attempts;
pub use uploads::Uploads;
pub use usage::Usage;
pub use verify::{Damage, Fault, Verified};
