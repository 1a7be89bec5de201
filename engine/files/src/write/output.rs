//! Where written bytes go. A file is written beside its place and renamed into it.

use std::fs::{self, File};
use std::io::{self, BufWriter, Seek, Write};
use std::path::{Path, PathBuf};

use flate2::write::GzEncoder;
use tempfile::TempPath;

use crate::format::Compression;

/// Bytes on their way out. A file appears, whole, only when [`finish`](Self::finish) succeeds.
pub struct Output {
    bytes: BufWriter<Bytes>,
    /// The temporary file, which is deleted when dropped, and the place that it is for.
    pending: Option<(TempPath, PathBuf)>,
}

enum Bytes {
    File(File),
    Gzip(Box<GzEncoder<File>>),
    Zstd(zstd::Encoder<'static, File>),
    Stream(Box<dyn Write + Send>),
}

impl Output {
    pub(super) fn stream(stream: impl Write + Send + 'static) -> Self {
        Self::new(Bytes::Stream(Box::new(stream)), None)
    }

    fn new(bytes: Bytes, pending: Option<(TempPath, PathBuf)>) -> Self {
        Self { bytes: BufWriter::with_capacity(64 << 10, bytes), pending }
    }

    /// Starts a file that holds exactly what is written, whatever its name.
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
        // Unlike a temporary file's, these permissions are the user's usual ones.
        let create = |path: &Path| File::create_new(path);
        let (file, temporary) = tempfile::Builder::new().make_in(folder, create)?.into_parts();
        if let Some(existing) = existing {
            file.set_permissions(existing.permissions())?;
        }
        let bytes = match compression {
            Some(Compression::Gzip) => {
                Bytes::Gzip(Box::new(GzEncoder::new(file, Default::default())))
            }
            Some(Compression::Zstd) => Bytes::Zstd(zstd::Encoder::new(file, 0)?),
            None => Bytes::File(file),
        };
        Ok(Self::new(bytes, Some((temporary, target))))
    }

    /// Goes back to the start, which only a plain file can.
    pub(super) fn rewind(&mut self) -> io::Result<()> {
        self.bytes.flush()?;
        match self.bytes.get_mut() {
            Bytes::File(file) => file.rewind(),
            _ => Err(io::Error::other("this format needs a plain file, not compressed or a pipe")),
        }
    }

    /// Writes what is left, and puts a file in its place.
    pub fn finish(self) -> io::Result<()> {
        let file = match self.bytes.into_inner().map_err(io::IntoInnerError::into_error)? {
            Bytes::File(file) => file,
            Bytes::Gzip(encoder) => encoder.finish()?,
            Bytes::Zstd(encoder) => encoder.finish()?,
            Bytes::Stream(mut stream) => return stream.flush(),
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

impl Bytes {
    fn inner(&mut self) -> &mut dyn Write {
        match self {
            Self::File(file) => file,
            Self::Gzip(encoder) => encoder,
            Self::Zstd(encoder) => encoder,
            Self::Stream(stream) => stream,
        }
    }
}

impl Write for Bytes {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.inner().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner().flush()
    }
}
