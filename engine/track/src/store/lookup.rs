//! Finds tracks in a registry, reading its pages where they are not inline.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::future::try_join_all;
use hashlake_base::Result;
use hashlake_protocol::pack::Stored;
use hashlake_protocol::paged::{Inline, Loaded, Page};
use hashlake_protocol::registry::Registry;
use hashlake_protocol::track::Track;

use crate::read::{Reader, unreadable};

/// A track of any commit, if there is one. It is an error if this release cannot read it.
pub async fn find_track(
    reader: &Reader,
    registry: &Registry,
    name: &str,
) -> Result<Option<Arc<Track>>> {
    let Some(stored) = registry.page_of(name) else {
        return Ok(registry.inline_track(name)?.cloned().map(Arc::new));
    };
    let page = Box::pin(reader.object::<Page>(stored)).await?;
    let Some(entry) = page.get(name) else { return Ok(None) };
    let alone = Registry::of_entry(name, entry).map_err(|why| unreadable(stored, why))?;
    Ok(alone.inline_track(name)?.cloned().map(Arc::new))
}

/// The names of the tracks that differ between two commits. It reads no page that they share.
pub async fn differing_tracks(
    reader: &Reader,
    a: &Registry,
    b: &Registry,
) -> Result<BTreeSet<String>> {
    let loaded = load(reader, a.unshared_pages(b).collect()).await?;
    Ok(a.differing_tracks(b, &loaded).expect("their unshared pages are loaded"))
}

/// The names of all of a commit's tracks, in order.
pub(super) async fn track_names(reader: &Reader, registry: &Registry) -> Result<Vec<String>> {
    let loaded = load(reader, registry.paged.stored().collect()).await?;
    let paged = loaded.values().flat_map(|page| page.iter().map(|(name, _)| name));
    let mut names: Vec<_> = registry.names().chain(paged).map(str::to_owned).collect();
    names.sort_unstable();
    Ok(names)
}

async fn load(reader: &Reader, pages: Vec<&Stored>) -> Result<Loaded> {
    let reads: Vec<_> = pages.iter().map(|page| reader.object::<Page>(page)).collect();
    let read = try_join_all(reads).await?;
    Ok(pages.iter().map(|page| page.address).zip(read).collect())
}
