//! The file in which one handle saves its graph.

use std::fs::{self, File, TryLockError};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use super::layout::MAGIC;
use super::{Image, PAGE, Pages, log};
use crate::{Error, Result};

/// A graph's file, under an exclusive lock that is released on drop.
#[derive(Debug)]
pub struct GraphFile {
    path: PathBuf,
    /// The lock is on a separate file, since the graph's own is replaced when its sections move.
    _lock: File,
}

impl GraphFile {
    /// Locks the path. There need be no file there yet.
    pub fn lock(path: &Path) -> Result<Self> {
        let path = std::path::absolute(path)?;
        let lock = File::options().append(true).create(true).open(beside(&path, ".lock"))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path, _lock: lock }),
            Err(TryLockError::WouldBlock) => Err(Error::Busy),
            Err(TryLockError::Error(why)) => Err(why.into()),
        }
    }

    /// Whether the file there starts as a graph's does.
    pub fn is_graph(&self) -> bool {
        let mut start = [0; MAGIC.len()];
        File::open(&self.path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
            && start == MAGIC
    }

    /// Whether there is a file with anything in it.
    pub fn is_occupied(&self) -> bool {
        self.path.metadata().is_ok_and(|it| it.len() > 0)
    }

    /// Finishes any flush that a crash cut short, and maps the file.
    pub(crate) fn open(&self) -> Result<(Image, Vec<u8>)> {
        let file = self.file()?;
        log::play(&file)?;
        Image::map(&file)
    }

    /// Makes the file equal to the image, and returns how many pages that wrote.
    pub(crate) fn flush(&self, image: &mut Image, state: &[u8]) -> Result<usize> {
        let (pages, len) = (image.seal(state)?, image.layout.len());
        if image.dirty.is_none() {
            self.replace(&image.map[..len])?;
        } else if !pages.is_empty() {
            let file = self.file()?;
            // An earlier flush may have failed half way through playing its log.
            log::play(&file)?;
            log::append(&file, len as u64, pages.iter().map(|&it| (it, image.page(it))))?;
            log::play(&file)?;
        }
        image.dirty = Some(Pages::new(len / PAGE));
        Ok(pages.len())
    }

    fn replace(&self, bytes: &[u8]) -> Result<()> {
        let draft = beside(&self.path, ".new");
        let mut file = File::create(&draft)?;
        file.write_all(bytes).and_then(|()| file.sync_all())?;
        fs::rename(draft, &self.path)?;
        #[cfg(unix)]
        self.path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())?;
        Ok(())
    }

    fn file(&self) -> Result<File> {
        Ok(File::options().read(true).write(true).open(&self.path)?)
    }
}

fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}
