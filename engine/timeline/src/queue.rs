//! *Notes* are the advisory objects that writers store: tickets queued for a group commit, and
//! leases that ask the collector to wait. Safety depends on neither, so any may be lost or deleted.

use std::time::Duration;

use futures::future::join_all;
use hashlake_protocol::head::Head;
use hashlake_protocol::manifest::Nonce;

use crate::Timeline;
use crate::env::micros;
use crate::ticket::Ticket;

pub(crate) const WAITING: &str = "waiting";
pub(crate) const LEASES: &str = "holds";

/// An older ticket is not applied: its owner is presumed dead, and nobody expects it to land now.
const TICKET_LIFETIME: Duration = Duration::from_secs(600);
const LEASE_LIFETIME: Duration = Duration::from_secs(60);

/// The fields of a note's key. Notes sort by time, which makes the queue first come, first served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Note {
    /// When it was written, by its writer's clock.
    pub time: i64,
    /// A ticket's `since`, or the sequence whose uploads a lease protects.
    pub sequence: u64,
    pub nonce: Nonce,
}

impl Note {
    pub fn key(&self, folder: &str) -> String {
        format!("{folder}/{}.{}.{}", self.time, self.sequence, self.nonce)
    }

    /// Reads only a key that [`key`](Self::key) could have made.
    pub fn parse(folder: &str, key: &str) -> Option<Self> {
        let mut parts = key.strip_prefix(folder)?.strip_prefix('/')?.split('.');
        let note = Self {
            time: parts.next()?.parse().ok()?,
            sequence: parts.next()?.parse().ok()?,
            nonce: Nonce(u64::from_str_radix(parts.next()?, 16).ok()?),
        };
        (note.key(folder) == key).then_some(note)
    }

    /// Whether a leader may still apply its ticket.
    pub fn is_waiting(&self, head: &Head, now: i64) -> bool {
        self.sequence >= head.queue_start()
            && head.receipt(self.nonce).is_none()
            && self.is_within(TICKET_LIFETIME, now)
    }

    pub fn is_live_lease(&self, now: i64) -> bool {
        self.is_within(LEASE_LIFETIME, now)
    }

    fn is_within(&self, lifetime: Duration, now: i64) -> bool {
        self.time.abs_diff(now) < micros(lifetime) as u64
    }
}

impl Timeline {
    /// The notes in a folder, oldest first, or `None` if the LIST fails, as it may for lack of
    /// permission.
    pub(crate) async fn notes(&self, folder: &str) -> Option<Vec<Note>> {
        let listed = self.connector.list(folder).await;
        let listed = listed.inspect_err(|error| tracing::debug!(%error, "cannot list notes"));
        let entries = listed.ok()?;
        let mut notes: Vec<_> =
            entries.iter().filter_map(|it| Note::parse(folder, &it.key)).collect();
        notes.sort_unstable();
        Some(notes)
    }

    /// Reads queued tickets. One that cannot be read is skipped, and left for its owner to apply.
    pub(crate) async fn tickets(&self, notes: &[Note]) -> Vec<Ticket> {
        let replies =
            join_all(notes.iter().map(|note| self.connector.get(&note.key(WAITING)))).await;
        replies.iter().flatten().filter_map(|bytes| Ticket::decode(bytes)).collect()
    }

    /// Deletes notes, as a best effort. Any that remain are ignored, and the collector deletes
    /// them.
    pub(crate) async fn discard(&self, folder: &str, notes: &[Note]) {
        if notes.is_empty() {
            return;
        }
        if let Err(error) = self.connector.delete(notes.iter().map(|note| note.key(folder))).await {
            tracing::debug!(%error, "cannot delete notes");
        }
    }
}
