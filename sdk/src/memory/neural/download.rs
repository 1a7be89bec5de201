//! Copies a published graph from its blob to a local file, since a graph is read by mapping it.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use futures::TryStreamExt;
use hashlake_neural::Graph;
use hashlake_protocol::Address;
use hashlake_track::store::off_thread;
use tempfile::NamedTempFile;

use super::{Neural, in_file};
use crate::blob::Blob;
use crate::{Error, ErrorKind, Result};

/// Downloaded graphs go in this folder of the disk cache.
const CACHE_FOLDER: &str = "hashlake-graphs";

impl Neural {
    pub(super) async fn download(&self) -> Result<Graph> {
        let blob = self.store.blobs().open(&self.blob_name()).await.map_err(|error| {
            let why = format!("no neural index {:?} has been published: build one", self.name);
            if error.kind() == ErrorKind::NotFound { Error::not_found(why) } else { error }
        })?;
        let graph = match &self.store.checkout.shared.settings.cache_dir {
            Some(cache) => {
                let owner = [self.store.url(), self.store.branch_name(), &self.name].join("\n");
                let owner = Address::of(owner.as_bytes()).to_string();
                map_cached(&blob, cache.join(CACHE_FOLDER).join(owner)).await
            }
            None => map_temporary(&blob).await,
        };
        let place = format!("the blob {:?}", self.blob_name());
        let mut graph = graph.map_err(|error| error.context(place))?;
        graph.detach_from_file();
        Ok(graph)
    }
}

async fn map_temporary(blob: &Blob) -> Result<Graph> {
    let file = tempfile::tempfile().map_err(in_file(&std::env::temp_dir()))?;
    let file = copy(blob, file).await?;
    off_thread(move || Ok(Graph::map(&file)?)).await
}

/// Maps a blob's copy in a folder, which keeps only the latest. A process that has mapped an older
/// copy goes on reading it.
async fn map_cached(blob: &Blob, folder: PathBuf) -> Result<Graph> {
    let path = folder.join(blob.info().address.to_string());
    let cached = path.clone();
    let open = move || Ok(File::open(cached).ok().and_then(|file| Graph::map(&file).ok()));
    if let Some(graph) = off_thread(open).await? {
        return Ok(graph);
    }
    let draft = off_thread(move || clear_for_download(&folder).map_err(in_file(&folder))).await?;
    let draft = copy(blob, draft).await?;
    off_thread(move || {
        let graph = Graph::map(draft.as_file())?;
        // The graph is mapped, so a failure to keep the file costs only another download.
        if draft.as_file().sync_data().is_ok() {
            _ = draft.persist(path);
        }
        Ok(graph)
    })
    .await
}

/// Empties or creates the folder, and returns a new file in it.
fn clear_for_download(folder: &Path) -> std::io::Result<NamedTempFile> {
    fs::create_dir_all(folder)?;
    for old in fs::read_dir(folder)?.flatten() {
        _ = fs::remove_file(old.path());
    }
    NamedTempFile::new_in(folder)
}

async fn copy<W: Write + Send + 'static>(blob: &Blob, mut file: W) -> Result<W> {
    let mut pieces = blob.stream(..);
    while let Some(piece) = pieces.try_next().await? {
        let write = move || {
            file.write_all(&piece).map_err(hashlake_neural::Error::Io)?;
            Ok(file)
        };
        file = off_thread(write).await?;
    }
    Ok(file)
}
