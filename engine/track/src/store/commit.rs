//! One commit, and the tracks that it has.

use std::sync::Arc;

use hashlake_base::{Error, Result};
use hashlake_protocol::paged::Inline;
use hashlake_protocol::track::Track;
use hashlake_timeline::View;

use super::lookup::{find_track, track_names};
use super::open::OpenTracks;
use crate::read::Reader;
use crate::table::OpenTrack;

/// The most tracks that an error message lists.
const TRACKS_SHOWN: u64 = 20;

/// One commit, opened for reading.
pub struct OpenCommit {
    /// The commit, and the snapshot through which it was found.
    pub view: View,
    open: Arc<OpenTracks>,
}

impl OpenCommit {
    pub(super) fn new(view: View, open: Arc<OpenTracks>) -> Self {
        Self { view, open }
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

    /// Opens a [track](Self::track), or returns it as an earlier call did, even on an earlier commit.
    pub async fn open(&self, reader: &Reader, name: &Arc<str>) -> Result<Option<Arc<OpenTrack>>> {
        let link = self.view.commit.link();
        if let Some(known) = self.open.get(link, name) {
            return Ok(Some(known));
        }
        let track = Box::pin(self.track(reader, name)).await?;
        track.map(|track| self.open.open(link, name, track)).transpose()
    }
}
