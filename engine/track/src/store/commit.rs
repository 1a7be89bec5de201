//! One commit, and the tables that have been opened on it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use hashlake_base::{Error, Result, lock};
use hashlake_protocol::paged::Inline;
use hashlake_protocol::track::Track;
use hashlake_timeline::View;

use super::lookup::{find_track, track_names};
use crate::read::Reader;
use crate::table::{Indexes, Table};

/// The most tracks that an error message lists.
const TRACKS_SHOWN: u64 = 20;

/// One commit, with those of its tracks that have been opened.
pub struct OpenCommit {
    /// The commit, and the snapshot through which it was found.
    pub view: View,
    tables: Mutex<BTreeMap<Arc<str>, Arc<Table>>>,
}

impl OpenCommit {
    pub(super) fn new(view: View) -> Self {
        Self { view, tables: Mutex::default() }
    }

    /// The names of the tracks, in order, including any that this release cannot read.
    pub async fn tracks(&self, reader: &Reader) -> Result<Vec<String>> {
        track_names(reader, &self.view.registry).await
    }

    /// A track, if there is one. It is an error if this release cannot read it.
    pub async fn supported_track(&self, reader: &Reader, name: &str) -> Result<Option<Arc<Track>>> {
        find_track(reader, &self.view.registry, name).await
    }

    /// A track, or `None` in a store that has none yet, where every track reads as empty.
    pub async fn track(&self, reader: &Reader, name: &str) -> Result<Option<Arc<Track>>> {
        if let Some(track) = self.supported_track(reader, name).await? {
            return Ok(Some(track));
        }
        let registry = &self.view.registry;
        let known = match registry.track_count() {
            0 => return Ok(None),
            ..=TRACKS_SHOWN if registry.paged.is_empty() => {
                let mut names: Vec<_> = registry.names().collect();
                names.sort_unstable();
                let quoted: Vec<_> = names.iter().map(|name| format!("{name:?}")).collect();
                format!("the tracks are {}", quoted.join(", "))
            }
            count => format!("`hashlake tracks` lists the {count} that there are"),
        };
        Err(Error::not_found(format!("there is no track {name:?}; {known}")))
    }

    /// Opens a track, or returns the table that an earlier call opened.
    pub async fn table(
        &self,
        reader: &Reader,
        name: &Arc<str>,
        indexes: Indexes,
    ) -> Result<Option<Arc<Table>>> {
        if let Some(table) = lock(&self.tables).get(name) {
            return Ok(Some(table.clone()));
        }
        let Some(track) = self.track(reader, name).await? else { return Ok(None) };
        let table = Arc::new(Box::pin(Table::open(reader, &track, indexes)).await?);
        Ok(Some(lock(&self.tables).entry(name.clone()).or_insert(table).clone()))
    }
}
