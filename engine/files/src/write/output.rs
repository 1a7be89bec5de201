//! The destination of a writer. A file is written under a temporary name, then renamed into place.

use std::fs::{self, File};
use std::io::{self, BufWriter, Seek, Write};
use std::path::{Path, PathBuf};

use flate2::write::GzEncoder;
use tempfile::TempPath;

use crate::format::Compression;

/// A buffered output. A file appears, whole, only when [`finish`](Self::finish) succeeds.
pub struct Output {
    bytes: BufWriter<Destination>,
    /// The temporary file, which is deleted when dropped, and its final path.
    pending: Option<(TempPath, PathBuf)>,
}

enum Destination {
    File(File),
    Gzip(Box<GzEncoder<File>>),
    Zstd(zstd::Encoder<'static, File>),
    Stream(Box<dyn Write + Send>),
}

impl Output {
    pub(super) fn stream(stream: impl Write + Send + 'static) -> Self {
        Self::new(Destination::Stream(Box::new(stream)), None)
    }

    fn new(bytes: Destination, pending: Option<(TempPath, PathBuf)>) -> Self {
        Self { bytes: BufWriter::with_capacity(64 << 10, bytes), pending }
    }

    /// Starts a file that is never compressed, whatever its extension.
    pub fn exact_file(path: &Path) -> io::Result<Self> {
        Self::file(path, None)
    }

    pub(super) fn file(path: &Path, compression: Option<Compression>) -> io::Result<Self> {
        let existing = fs::metadata(path).ok();
        // A pipe or a device must be written to, not replaced.
        if existing.as_ref().is_some_and(|found| !found.is_file()) {
            return Ok(Self::stream(File::options().write(true).open(path)?));
        }
        let target = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        let folder = target.parent().unwrap_or(&target);
        fs::metadata(folder)?;
        // Create it by hand, so that it gets the user's usual permissions and not a temporary
        // file's.
        let create = |path: &Path| File::create_new(path);
        let (file, temporary) = tempfile::Builder::new().make_in(folder, create)?.into_parts();
        if let Some(existing) = existing {
            file.set_permissions(existing.permissions())?;
        }
        let bytes = match compression {
            Some(Compression::Gzip) => {
                Destination::Gzip(Box::new(GzEncoder::new(file, Default::default())))
            }
            Some(Compression::Zstd) => Destination::Zstd(zstd::Encoder::new(file, 0)?),
            None => Destination::File(file),
        };
        Ok(Self::new(bytes, Some((temporary, target))))
    }

    /// Seeks to the start, which works only for an uncompressed file.
    pub(super) fn rewind(&mut self) -> io::Result<()> {
        self.bytes.flush()?;
        match self.bytes.get_mut() {
            Destination::File(file) => file.rewind(),
            _ => Err(io::Error::other("this format needs a plain file, not compressed or a pipe")),
        }
    }

    /// Flushes the output and, for a file, renames it into place.
    pub fn finish(self) -> io::Result<()> {
        let file = match self.bytes.into_inner().map_err(io::IntoInnerError::into_error)? {
            Destination::File(file) => file,
            Destination::Gzip(encoder) => encoder.finish()?,
            Destination::Zstd(encoder) => encoder.finish()?,
            Destination::Stream(mut stream) => return stream.flush(),
        };
        file.sync_all()?;
        self.pending.map_or(Ok(()), |(temporary, target)| Ok(temporary.persist(target)?))
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.bytes.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.bytes.flush()
    }
}

impl Destination {
    fn inner(&mut self) -> &mut dyn Write {
        match self {
            Self::File(file) => file,
            Self::Gzip(encoder) => encoder,
            Self::Zstd(encoder) => encoder,
            Self::Stream(stream) => stream,
        }
    }
}

impl Write for Destination {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.inner().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner().flush()
    }
}
