//! Where bytes come from: a file, something that can be opened again, or a pipe.

use std::fs::{self, File};
use std::io::{self, Cursor, Read, Seek};
use std::path::{Path, PathBuf};

use crate::format::Compression;
use crate::{Error, Format, Result};

pub(crate) type Stream = Box<dyn Read + Send>;

/// How much of a file is looked at to tell its format and dialect.
pub(crate) const HEAD_BYTES: usize = 512 << 10;

/// One file to read. Gzip and zstd are detected by content and decompressed.
pub struct Input {
    name: String,
    backing: Backing,
}

enum Backing {
    Path(PathBuf),
    Opener(Box<dyn Fn() -> io::Result<Stream> + Send>),
    Pipe(Stream),
    /// A pipe's content, copied to an unnamed temporary file.
    Spool(File),
}

impl Input {
    /// The file at `path`, or the data files below it in the order of their paths.
    pub fn at(path: impl AsRef<Path>) -> Result<Vec<Self>> {
        let path = path.as_ref();
        let name = path.display().to_string();
        Self::find(path, &name).map_err(|error| error.in_file(&name))
    }

    fn find(path: &Path, name: &str) -> Result<Vec<Self>> {
        let kind = fs::metadata(path)?.file_type();
        let mut paths = Vec::new();
        if kind.is_file() {
            paths.push(path.to_owned());
        } else if kind.is_dir() {
            walk(path, &mut paths)?;
            paths.sort();
        } else {
            return Ok(vec![Self::pipe(name, File::open(path)?)]);
        }
        if paths.is_empty() {
            return Err(Error::invalid("the folder holds no file of a known format"));
        }
        let input =
            |path: PathBuf| Self { name: path.display().to_string(), backing: Backing::Path(path) };
        Ok(paths.into_iter().map(input).collect())
    }

    /// Bytes that can be read only once, such as standard input.
    pub fn pipe(name: impl Into<String>, bytes: impl Read + Send + 'static) -> Self {
        Self { name: name.into(), backing: Backing::Pipe(Box::new(bytes)) }
    }

    /// Bytes that `open` gives from their start each time, such as an object in a bucket.
    pub fn reopening<R: Read + Send + 'static>(
        name: impl Into<String>,
        open: impl Fn() -> io::Result<R> + Send + 'static,
    ) -> Self {
        let open = move || open().map(|bytes| Box::new(bytes) as Stream);
        Self { name: name.into(), backing: Backing::Opener(Box::new(open)) }
    }

    /// Whether a file at this path within a folder counts as data. Hidden files do not, nor the
    /// `_SUCCESS` and `_temporary` that batch jobs leave.
    pub fn is_data(path: &str) -> bool {
        Format::of_name(path).is_some() && !path.split('/').any(is_hidden)
    }

    /// The name that messages use.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The content from its start. For a pipe, only the first call gives any.
    pub(crate) fn open(&mut self) -> Result<Stream> {
        let raw: Stream = match &mut self.backing {
            Backing::Path(path) => Box::new(File::open(path)?),
            Backing::Opener(open) => open()?,
            Backing::Pipe(stream) => std::mem::replace(stream, Box::new(io::empty())),
            Backing::Spool(file) => Box::new(rewound(file)?),
        };
        let (magic, raw) = peek(raw, 4)?;
        Ok(match Compression::of_content(&magic) {
            Some(Compression::Gzip) => Box::new(flate2::read::MultiGzDecoder::new(raw)),
            Some(Compression::Zstd) => Box::new(zstd::Decoder::new(raw)?),
            None => raw,
        })
    }

    /// The first bytes of the content, without consuming them.
    pub(crate) fn head(&mut self) -> Result<Vec<u8>> {
        let (head, whole) = peek(self.open()?, HEAD_BYTES)?;
        if let Backing::Pipe(stream) = &mut self.backing {
            *stream = whole;
        }
        Ok(head)
    }

    /// Spools a pipe to a temporary file, so that the content can be read more than once.
    pub(crate) fn keep(&mut self) -> Result<()> {
        if matches!(self.backing, Backing::Pipe(_)) {
            self.backing = Backing::Spool(spool(self.open()?)?);
        }
        Ok(())
    }

    /// The content as a file, if it is one already.
    pub(crate) fn local_file(&self) -> Result<Option<File>> {
        let Backing::Path(path) = &self.backing else { return Ok(None) };
        let file = File::open(path)?;
        let (magic, _) = peek(Box::new(file.try_clone()?), 4)?;
        Ok(Compression::of_content(&magic).is_none().then_some(rewound(&file)?))
    }

    /// The content as a file, copied to a temporary one if need be.
    pub(crate) fn seekable(&mut self) -> Result<File> {
        self.local_file()?.map_or_else(|| spool(self.open()?), Ok)
    }
}

fn is_hidden(name: &str) -> bool {
    name.starts_with(['.', '_'])
}

/// Links to files are followed, and links to folders are not, because they may form a loop.
fn walk(folder: &Path, found: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if entry.file_type()?.is_dir() && !is_hidden(&name) {
            walk(&entry.path(), found)?;
        } else if Input::is_data(&name) && !entry.path().is_dir() {
            found.push(entry.path());
        }
    }
    Ok(())
}

fn peek(mut stream: Stream, len: usize) -> io::Result<(Vec<u8>, Stream)> {
    let mut head = Vec::with_capacity(len);
    stream.by_ref().take(len as u64).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(stream))))
}

fn rewound(file: &File) -> io::Result<File> {
    let mut file = file.try_clone()?;
    file.rewind()?;
    Ok(file)
}

fn spool(mut stream: Stream) -> Result<File> {
    let hint = "this input is copied to a temporary file first; TMPDIR says where";
    let file = tempfile::tempfile().map_err(|error| Error::from(error).with_hint(hint))?;
    let mut copy = io::BufWriter::with_capacity(1 << 20, &file);
    io::copy(&mut stream, &mut copy).and_then(|_| io::Write::flush(&mut copy)).map_err(
        |error| {
            let full = error.kind() == io::ErrorKind::StorageFull;
            if full { Error::from(error).with_hint(hint) } else { error.into() }
        },
    )?;
    Ok(rewound(&file)?)
}

/// Fills as much of `buffer` as the stream has left, and returns how much that was.
pub(crate) fn read_up_to(stream: &mut impl Read, buffer: &mut [u8]) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        match stream.read(&mut buffer[filled..]) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(filled)
}
