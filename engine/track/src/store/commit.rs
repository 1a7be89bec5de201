//! One commit, and the tables that have been opened on it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use hashlake_base::{Error, Result, lock};
use hashlake_protocol::registry::Name;
use hashlake_protocol::track::Track;
use hashlake_timeline::View;

use super::find_track;
use crate::read::Reader;
use crate::table::{Indexes, Table};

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
    pub async fn tracks(&self, _: &Reader) -> Result<Vec<String>> {
        let registry = &self.view.registry;
        let opaque = registry.opaque.keys().filter_map(|name| match name {
            Name::Track(name) => Some(name),
            Name::Memory(_) => None,
        });
        let mut names: Vec<_> = registry.tracks.keys().chain(opaque).cloned().collect();
        names.sort_unstable();
        Ok(names)
    }

    /// A track, if there is one. It is an error if this release cannot read it.
    pub async fn supported_track(&self, reader: &Reader, name: &str) -> Result<Option<Arc<Track>>> {
        let registry = &self.view.registry;
        let track = find_track(reader, registry, name).await?;
        if track.is_none() {
            registry.check_supported(&Name::Track(name.to_owned()))?;
        }
        Ok(track)
    }

    /// A track, or `None` in a store that has none yet, where every track reads as empty.
    pub async fn track(&self, reader: &Reader, name: &str) -> Result<Option<Arc<Track>>> {
        if let Some(track) = self.supported_track(reader, name).await? {
            return Ok(Some(track));
        }
        let known: Vec<_> =
            self.tracks(reader).await?.iter().take(20).map(|name| format!("{name:?}")).collect();
        if known.is_empty() {
            return Ok(None);
        }
        let known = known.join(", ");
        Err(Error::not_found(format!("there is no track {name:?}; the tracks are {known}")))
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
