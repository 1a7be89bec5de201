//! The disk cache: a file for each range, named by its checksum and checked at every read.
//!
//! It is best effort: whatever goes wrong with it once it is open, the store is read instead.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use hashlake_base::{Error, Result, lock};
use hashlake_protocol::Checksum;

use crate::host::RangeCache;

/// Files go in a folder of our own, so that eviction can touch nobody else's.
const FOLDER: &str = "hashlake-ranges";

pub(super) struct Disk {
    folder: PathBuf,
    capacity: u64,
    /// The bytes in the folder, counted at the first write and at each eviction.
    used: Mutex<Option<u64>>,
}

impl Disk {
    pub fn open(parent: &Path, capacity: u64) -> Result<Self> {
        let folder = parent.join(FOLDER);
        fs::create_dir_all(&folder).map_err(|why| {
            Error::invalid(format!("cannot use {} as a cache: {why}", parent.display()))
        })?;
        Ok(Self { folder, capacity, used: Mutex::new(None) })
    }

    fn path(&self, checksum: Checksum) -> PathBuf {
        self.folder.join(format!("{:032x}", u128::from_be_bytes(checksum.0)))
    }

    /// When the cache is full, deletes the files that were used longest ago until a fifth is free.
    fn make_room(&self, bytes: u64) -> io::Result<()> {
        if bytes > self.capacity {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let mut used = lock(&self.used);
        if used.is_none_or(|used| used + bytes > self.capacity) {
            let mut files: Vec<_> = (fs::read_dir(&self.folder)?.flatten())
                .filter_map(|entry| Some((entry.metadata().ok()?, entry.path())))
                .collect();
            let mut total: u64 = files.iter().map(|(file, _)| file.len()).sum();
            if total + bytes > self.capacity {
                files.sort_by_key(|(file, _)| file.accessed().or_else(|_| file.modified()).ok());
                for (file, path) in files {
                    if total + bytes > self.capacity / 5 * 4 && fs::remove_file(path).is_ok() {
                        total -= file.len();
                    }
                }
            }
            *used = Some(total);
        }
        *used = used.map(|used| used + bytes);
        Ok(())
    }
}

impl RangeCache for Disk {
    fn capacity(&self) -> u64 {
        self.capacity
    }

    fn get(&self, checksum: Checksum) -> Option<Vec<u8>> {
        fs::read(self.path(checksum)).ok()
    }

    /// A file that is cut short by a crash, or read while it is written, fails its checksum.
    fn put(&self, checksum: Checksum, bytes: &[u8]) {
        let write = || {
            self.make_room(bytes.len() as u64)?;
            File::create(self.path(checksum))?.write_all(bytes)
        };
        if let Err(why) = write() {
            tracing::debug!("cannot write to the cache in {}: {why}", self.folder.display());
        }
    }
}
