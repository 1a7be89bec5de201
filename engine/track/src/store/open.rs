//! The tracks that a checkout has open. They outlive a commit that leaves them as they were.

use std::num::NonZeroUsize;
use std::sync::{Arc, Mutex};

use hashlake_base::{Result, lock};
use hashlake_protocol::manifest::Link;
use hashlake_protocol::track::Track;
use lru::LruCache;

use crate::table::OpenTrack;

/// How many are kept. One that is dropped is opened again from the cache.
const KEPT: NonZeroUsize = NonZeroUsize::new(256).expect("it is not zero");

/// A track, after the latest commit that is known to have it so.
type Known = (Link, Arc<OpenTrack>);

/// The tracks by name.
pub(super) struct OpenTracks(Mutex<LruCache<Arc<str>, Known>>);

impl Default for OpenTracks {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(KEPT)))
    }
}

impl OpenTracks {
    /// The track, if it has been opened on this commit.
    pub fn get(&self, commit: Link, name: &str) -> Option<Arc<OpenTrack>> {
        lock(&self.0).get(name).filter(|known| known.0 == commit).map(|known| known.1.clone())
    }

    /// Opens the track that a commit has, unless it is open in the same state.
    pub fn open(&self, commit: Link, name: &Arc<str>, track: Arc<Track>) -> Result<Arc<OpenTrack>> {
        let known = lock(&self.0).peek(name).map(|known| known.1.clone());
        let open = match known.filter(|known| *known.track() == track) {
            Some(known) => known,
            None => Arc::new(OpenTrack::new(track)?),
        };
        // What this replaces is freed after the lock is released.
        let _replaced = lock(&self.0).push(name.clone(), (commit, open.clone()));
        Ok(open)
    }
}
