//! Notes that writers leave in the store: tickets for the next swap to carry, and holds that ask
//! the collector to wait. They only speed things up. Any may be lost or deleted at any time.

use std::time::Duration;

use futures::future::join_all;
use hashlake_protocol::head::Head;
use hashlake_protocol::manifest::Nonce;

use crate::Timeline;
use crate::env::micros;
use crate::ticket::Ticket;

pub(crate) const WAITING: &str = "waiting";
pub(crate) const HOLDS: &str = "holds";

/// A ticket this old has no living owner, and would surprise whoever gave up on it by landing.
const TICKET_LIFETIME: Duration = Duration::from_secs(600);
const HOLD_LIFETIME: Duration = Duration::from_secs(60);

/// What a note's key says. Notes sort by time, which makes the queue first come, first served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Note {
    /// By its writer's clock.
    pub time: i64,
    /// A ticket's `since`, or the sequence whose uploads a hold protects.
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

    /// Whether its ticket may still be carried.
    pub fn is_waiting(&self, head: &Head, now: i64) -> bool {
        self.sequence >= head.queue_start()
            && head.receipt(self.nonce).is_none()
            && self.is_within(TICKET_LIFETIME, now)
    }

    pub fn is_holding(&self, now: i64) -> bool {
        self.is_within(HOLD_LIFETIME, now)
    }

    fn is_within(&self, lifetime: Duration, now: i64) -> bool {
        self.time.abs_diff(now) < micros(lifetime) as u64
    }
}

impl Timeline {
    /// The notes in a folder, oldest first. A writer that may not list gets by without them.
    pub(crate) async fn notes(&self, folder: &str) -> Option<Vec<Note>> {
        let listed = self.connector.list(folder).await;
        let listed = listed.inspect_err(|error| tracing::debug!(%error, "cannot list notes"));
        let entries = listed.ok()?;
        let mut notes: Vec<_> =
            entries.iter().filter_map(|it| Note::parse(folder, &it.key)).collect();
        notes.sort_unstable();
        Some(notes)
    }

    /// The tickets that can be read. The owners of the others will carry them themselves.
    pub(crate) async fn tickets(&self, notes: &[Note]) -> Vec<Ticket> {
        let replies =
            join_all(notes.iter().map(|note| self.connector.get(&note.key(WAITING)))).await;
        replies.iter().flatten().filter_map(|bytes| Ticket::decode(bytes)).collect()
    }

    /// Deletes notes. Any that remain are ignored, and go at the next collection.
    pub(crate) async fn discard(&self, folder: &str, notes: &[Note]) {
        if notes.is_empty() {
            return;
        }
        if let Err(error) = self.connector.delete(notes.iter().map(|note| note.key(folder))).await {
            tracing::debug!(%error, "cannot delete notes");
        }
    }
}
