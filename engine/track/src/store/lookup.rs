//! Finds tracks in a registry.

use std::collections::BTreeSet;
use std::sync::Arc;

use hashlake_base::Result;
use hashlake_protocol::registry::Registry;
use hashlake_protocol::track::Track;

use crate::read::Reader;

/// A track of any commit, if there is one that this release can read.
pub async fn find_track(_: &Reader, registry: &Registry, name: &str) -> Result<Option<Arc<Track>>> {
    Ok(registry.tracks.get(name).cloned().map(Arc::new))
}

/// The names of the readable tracks that differ between two commits.
pub async fn differing_tracks(_: &Reader, a: &Registry, b: &Registry) -> Result<BTreeSet<String>> {
    let names = a.tracks.keys().chain(b.tracks.keys());
    Ok(names.filter(|name| a.tracks.get(*name) != b.tracks.get(*name)).cloned().collect())
}
