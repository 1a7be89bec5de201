//! Writes an exported file whole or not at all.

use std::fs::File;
use std::io::{self, Seek};
use std::path::Path;

use hashlake_hdc::Result;

/// Fills a temporary file, and renames it to `path`. A pipe or a device gets a copy instead.
pub(super) fn write_atomically<T>(
    path: &Path,
    fill: impl FnOnce(&mut File) -> Result<T>,
) -> Result<T> {
    if path.metadata().is_ok_and(|existing| !existing.is_file()) {
        let (mut target, mut draft) = (File::create(path)?, tempfile::tempfile()?);
        let result = fill(&mut draft)?;
        draft.rewind()?;
        io::copy(&mut draft, &mut target)?;
        return Ok(result);
    }
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let folder = path.parent().unwrap_or(&path);
    let mut draft = tempfile::Builder::new().make_in(folder, |name| File::create_new(name))?;
    if let Ok(existing) = path.metadata() {
        draft.as_file().set_permissions(existing.permissions())?;
    }
    let result = fill(draft.as_file_mut())?;
    draft.as_file().sync_all()?;
    draft.persist(&path).map_err(|failure| failure.error)?;
    Ok(result)
}
