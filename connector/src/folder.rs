//! A store in a local folder, safe across processes and crashes.
//!
//! An object is written and synced in the staging folder, then renamed into place, so a crash
//! leaves all of it or none. A conditional write compares and renames under a file lock, which the
//! kernel releases when its holder dies. A version is a hash of the contents, like S3's ETag:
//! inode numbers are reused and timestamps are too coarse.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path as FilePath, PathBuf};
use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;
use object_store::UpdateVersion;
use object_store::path::Path;
use tempfile::NamedTempFile;

use crate::backend::{Backend, Fetched, ListPage, PageRequest, ReadScope};
use crate::hedge::Progress;
use crate::location::join_url;
use crate::{Entry, Error, ErrorKind, Expect, Protocol, Result, Version};

/// Holds the lock and unfinished writes. No key may name it and no listing shows it.
const STAGING: &str = ".staging";
const LOCK: &str = "lock";
/// A staged file untouched for this long is presumed left by a crash. If its writer is alive after
/// all, its rename fails and nothing is lost.
const ABANDONED_AFTER: Duration = Duration::from_secs(3600);

/// The lock is held only for one rename, so a process that holds it this long must be suspended.
const LOCK_TIMEOUT: Duration = Duration::from_secs(15);

pub(crate) struct Folder(Arc<Root>);

struct Root {
    path: PathBuf,
    swept: Once,
}

impl Folder {
    pub fn new(path: PathBuf) -> Self {
        Self(Arc::new(Root { path, swept: Once::new() }))
    }

    fn file(&self, key: &Path) -> Result<PathBuf> {
        // On Windows a backslash or a drive letter would lead out of the folder.
        let escapes = cfg!(windows) && key.as_ref().contains(['\\', ':']);
        if escapes || key.parts().any(|part| part.as_ref() == STAGING) {
            return Err(Error::new(ErrorKind::InvalidInput, "a local store reserves that name"));
        }
        Ok(self.0.path.join(key.as_ref()))
    }

    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Root) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let root = self.0.clone();
        let outcome = tokio::task::spawn_blocking(move || work(&root)).await;
        outcome.map_err(|error| Error::in_doubt(ErrorKind::Other, error))?
    }
}

#[async_trait]
impl Backend for Folder {
    async fn read(&self, key: &Path, scope: ReadScope, progress: Progress) -> Result<Fetched> {
        let file = self.file(key)?;
        let fetched = self.blocking(move |_| read(&file, scope).map_err(read_error)).await?;
        progress.received(fetched.bytes.len());
        Ok(fetched)
    }

    async fn write(&self, key: &Path, bytes: Bytes) -> Result<()> {
        let file = self.file(key)?;
        self.blocking(move |root| publish(root.stage(|to| to.write_all(&bytes))?, &file)).await
    }

    async fn write_if(&self, key: &Path, bytes: Bytes, expect: Expect) -> Result<Version> {
        let file = self.file(key)?;
        self.blocking(move |root| {
            // Check before staging too, so that a writer that has already lost skips the fsync and
            // the lock.
            check(&file, &expect)?;
            let staged = root.stage(|to| to.write_all(&bytes))?;
            let _lock = root.lock().map_err(io_error)?;
            check(&file, &expect)?;
            publish(staged, &file)?;
            Ok(version_of(&bytes))
        })
        .await
    }

    async fn list(&self, prefix: &Path, page: PageRequest) -> Result<ListPage> {
        let after =
            if let PageRequest::After(key) = page { key.to_string() } else { String::new() };
        let (folder, prefix) = (self.file(prefix)?, prefix.to_string());
        let entries =
            self.blocking(move |_| walk(folder, prefix, &after).map_err(read_error)).await?;
        Ok(ListPage { entries, next: None })
    }

    async fn delete(&self, keys: &[Path]) -> Result<()> {
        let files = keys.iter().map(|key| self.file(key)).collect::<Result<Vec<_>>>()?;
        self.blocking(move |_| {
            let remove = |file| unless_missing(fs::remove_file(file)).map(drop);
            files.iter().try_for_each(remove).map_err(io_error)
        })
        .await
    }

    async fn copy(&self, from: &Path, to: &Path) -> Result<()> {
        let (from, to) = (self.file(from)?, self.file(to)?);
        self.blocking(move |root| {
            let mut source = File::open(from).map_err(read_error)?;
            publish(root.stage(|to| io::copy(&mut source, to).map(drop))?, &to)
        })
        .await
    }

    async fn sync(&self, key: &Path) -> Result<()> {
        let file = self.file(key)?;
        self.blocking(move |_| sync_folder(file.parent().unwrap_or(&file)).map_err(io_error)).await
    }

    fn delete_batch(&self) -> usize {
        1000
    }

    fn url_of(&self, key: &str) -> String {
        let root = url::Url::from_file_path(&self.0.path).map(String::from).unwrap_or_default();
        join_url(root.trim_end_matches('/'), key)
    }

    fn protocol(&self) -> Protocol {
        Protocol::File
    }
}

impl Root {
    /// Fills a file in the staging folder and makes it durable.
    fn stage(&self, fill: impl FnOnce(&mut File) -> io::Result<()>) -> Result<NamedTempFile> {
        let staging = self.path.join(STAGING);
        create_folder(&staging).map_err(io_error)?;
        self.swept.call_once(|| sweep(&staging));
        // Opened by hand so that the umask sets the permissions, as for any other file.
        let staged = tempfile::Builder::new().make_in(&staging, |path| File::create_new(path));
        let mut staged = staged.map_err(io_error)?;
        fill(staged.as_file_mut()).and_then(|()| staged.as_file().sync_all()).map_err(io_error)?;
        Ok(staged)
    }

    #[expect(clippy::disallowed_methods, reason = "it blocks a thread on a real process")]
    fn lock(&self) -> io::Result<Lock> {
        let path = self.path.join(STAGING).join(LOCK);
        let (file, began) =
            (File::options().create(true).append(true).open(&path)?, Instant::now());
        while began.elapsed() < LOCK_TIMEOUT {
            match file.try_lock() {
                Ok(()) => return Ok(Lock(file)),
                Err(TryLockError::Error(error)) if error.kind() != io::ErrorKind::Interrupted => {
                    return Err(error);
                }
                // No system has a lock with a timeout, so this polls.
                Err(_) => std::thread::sleep((began.elapsed() / 16).min(Duration::from_millis(5))),
            }
        }
        Err(io::Error::other(format!(
            "another process has held the lock {} for {} seconds; if it is stopped, resume or end it",
            path.display(),
            LOCK_TIMEOUT.as_secs()
        )))
    }
}

struct Lock(File);

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing is not enough: a child forked meanwhile shares the descriptor, and so the lock.
        let _ = self.0.unlock();
    }
}

fn read(path: &FilePath, scope: ReadScope) -> io::Result<Fetched> {
    let mut file = File::open(path)?;
    let size = file.metadata()?.len();
    let range = match &scope {
        ReadScope::Range(range) => range.start.min(size)..range.end.min(size),
        ReadScope::Whole | ReadScope::Versioned => 0..size,
    };
    let len = range.end - range.start;
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(len as usize)?;
    file.seek(SeekFrom::Start(range.start))?;
    file.take(len).read_to_end(&mut bytes)?;
    let version = matches!(scope, ReadScope::Versioned).then(|| version_of(&bytes));
    Ok(Fetched { bytes: bytes.into(), size, version })
}

fn version_of(contents: &[u8]) -> Version {
    Version(UpdateVersion { e_tag: Some(blake3::hash(contents).to_string()), version: None })
}

fn check(file: &FilePath, expect: &Expect) -> Result<()> {
    let found = match unless_missing(fs::read(file)).map_err(io_error)? {
        Some(contents) => Expect::Version(version_of(&contents)),
        None => Expect::Absent,
    };
    if found == *expect { Ok(()) } else { Err(Error::condition_failed()) }
}

fn publish(staged: NamedTempFile, file: &FilePath) -> Result<()> {
    let folder = file.parent().unwrap_or(file);
    create_folder(folder).map_err(io_error)?;
    staged.persist(file).map_err(|failure| io_error(failure.error))?;
    sync_folder(folder).map_err(|error| Error::in_doubt(ErrorKind::Other, error))
}

/// Creates a folder and its ancestors so that each survives a power cut.
fn create_folder(folder: &FilePath) -> io::Result<()> {
    let Some(parent) = folder.parent().filter(|_| !folder.exists()) else { return Ok(()) };
    create_folder(parent)?;
    match fs::create_dir(folder) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
        _ => sync_folder(parent),
    }
}

fn sync_folder(folder: &FilePath) -> io::Result<()> {
    if cfg!(unix) { File::open(folder)?.sync_all() } else { Ok(()) }
}

/// Removes the staged files of crashed writers, as a best effort.
#[expect(clippy::disallowed_methods, reason = "the file system dates files in real time")]
fn sweep(staging: &FilePath) {
    for entry in fs::read_dir(staging).into_iter().flatten().flatten() {
        let modified = entry.metadata().and_then(|metadata| metadata.modified());
        let age = modified.ok().and_then(|time| time.elapsed().ok());
        if entry.file_name() != LOCK && age.is_some_and(|age| age > ABANDONED_AFTER) {
            let _ = fs::remove_file(entry.path());
        }
    }
}

/// Lists the files below a folder whose keys are beyond `after`, without following links. Files may
/// vanish meanwhile.
fn walk(folder: PathBuf, prefix: String, after: &str) -> io::Result<Vec<Entry>> {
    let (mut entries, mut pending) = (Vec::new(), vec![(folder, prefix)]);
    while let Some((folder, prefix)) = pending.pop() {
        for child in unless_missing(fs::read_dir(folder))?.into_iter().flatten() {
            let child = child?;
            let name = child.file_name().into_string().ok().filter(|name| name != STAGING);
            let Some(name) = name else { continue };
            let key = if prefix.is_empty() { name } else { format!("{prefix}/{name}") };
            if *key <= *after && child.file_type().is_ok_and(|it| it.is_file()) {
                continue;
            }
            let Some(metadata) = unless_missing(child.metadata())? else { continue };
            if metadata.is_dir() {
                pending.push((child.path(), key));
            } else if metadata.is_file() {
                entries.push(Entry {
                    key,
                    size: metadata.len(),
                    last_modified: metadata.modified()?,
                });
            }
        }
    }
    Ok(entries)
}

/// Whether an error means that no object is at the path: a folder is not an object, and no path
/// goes through a file.
fn is_missing(error: &io::Error) -> bool {
    use io::ErrorKind::{IsADirectory, NotADirectory, NotFound};
    matches!(error.kind(), NotFound | NotADirectory | IsADirectory)
}

fn unless_missing<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if is_missing(&error) => Ok(None),
        outcome => outcome.map(Some),
    }
}

fn read_error(error: io::Error) -> Error {
    if is_missing(&error) { Error::not_found() } else { io_error(error) }
}

fn io_error(error: io::Error) -> Error {
    let kind = match error.kind() {
        io::ErrorKind::PermissionDenied => ErrorKind::Denied,
        io::ErrorKind::ReadOnlyFilesystem => ErrorKind::ReadOnly,
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => ErrorKind::Full,
        _ => ErrorKind::Other,
    };
    Error::new(kind, &error).caused_by(error)
}
