//! A scan into a file.

use std::path::Path;

use hashlake_files::{Format, Writer};

use crate::blocking::{Store, wait};
use crate::{Error, Result, Scan};

impl Store {
    /// Writes a scan's rows to a local file, atomically, and returns their number. The format is
    /// the one that the extension names, or else `fallback`.
    pub fn export(&self, scan: &Scan, path: &Path, fallback: Option<Format>) -> Result<u64> {
        if path.to_string_lossy().contains("://") {
            return Err(Error::invalid(format!(
                "{} is a URL; only a local file can be written",
                path.display()
            )));
        }
        let track = wait(self.0.checkout.read_track())?;
        let vector =
            track.as_ref().and_then(|track| Some(track.shape.vectors.first()?.name.as_str()));
        let batches = self.scan(scan)?;
        let mut writer = Writer::create(path, fallback, batches.schema(), vector)?;
        let mut rows = 0;
        for batch in batches {
            let batch = batch?;
            writer.write(&batch)?;
            rows += batch.num_rows() as u64;
        }
        writer.finish()?;
        Ok(rows)
    }
}
