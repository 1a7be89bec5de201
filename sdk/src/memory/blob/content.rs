//! Where a blob's bytes come from.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use hashlake_memory::blob::{Blob, CHUNK_BYTES, ContentWriter};
use hashlake_protocol::Address;

use crate::layers::LayerWriter;
use crate::{Error, ErrorKind, Result};

/// The bytes for a blob: some in memory, a file, or a stream. They are read during the commit.
pub struct Content(Origin);

enum Origin {
    Bytes(Bytes),
    File(PathBuf),
    Stream(Box<dyn Read + Send>),
}

impl Content {
    /// A file. It is hashed first, and uploaded only if the store lacks it.
    pub fn file(path: impl AsRef<Path>) -> Self {
        Self(Origin::File(path.as_ref().to_owned()))
    }

    /// A stream, which is uploaded as it is read. If the store turns out to have the same content,
    /// the blob refers to that, and `gc` frees the upload.
    pub fn stream(reader: impl Read + Send + 'static) -> Self {
        Self(Origin::Stream(Box::new(reader)))
    }

    /// Its address, if it can be read twice.
    pub(super) fn address(&self) -> Result<Option<Address>> {
        match &self.0 {
            Origin::Bytes(bytes) => Ok(Some(Address::of(bytes))),
            Origin::File(path) if path.is_file() => {
                let mut hasher = blake3::Hasher::new();
                let hashed = File::open(path).and_then(|file| hasher.update_reader(file));
                let hash = hashed.map_err(|why| unreadable(Some(path), &why))?.finalize();
                Ok(Some(Address::from_digest(hash.into())))
            }
            Origin::File(_) | Origin::Stream(_) => Ok(None),
        }
    }

    pub(super) fn upload(&mut self, writer: &LayerWriter<'_>) -> Result<Blob> {
        let (mut reader, path): (Box<dyn Read + '_>, _) = match &mut self.0 {
            Origin::Bytes(bytes) => (Box::new(&bytes[..]), None),
            Origin::Stream(reader) => (Box::new(reader), None),
            Origin::File(path) => {
                let file = File::open(&*path).map_err(|why| unreadable(Some(path), &why))?;
                (Box::new(file), Some(path.as_path()))
            }
        };
        let (content, (address, size)) = writer.attach(|sink| {
            let (mut chunks, mut chunk) = (ContentWriter::default(), Vec::new());
            loop {
                chunk.clear();
                let read = reader.by_ref().take(CHUNK_BYTES as u64).read_to_end(&mut chunk);
                if read.map_err(|why| unreadable(path, &why))? > 0 {
                    chunks.push(sink, &chunk)?;
                }
                if chunk.len() < CHUNK_BYTES {
                    let (root, address, size) = chunks.finish();
                    return Ok((root, (address, size)));
                }
            }
        })?;
        Ok(Blob { address, size, content })
    }
}

fn unreadable(path: Option<&Path>, why: &io::Error) -> Error {
    let kind = match why.kind() {
        io::ErrorKind::NotFound => ErrorKind::NotFound,
        io::ErrorKind::IsADirectory | io::ErrorKind::PermissionDenied => ErrorKind::InvalidInput,
        _ => ErrorKind::Unavailable,
    };
    match path {
        Some(path) => Error::new(kind, format!("cannot read {}: {why}", path.display())),
        None => Error::new(kind, format!("cannot read the blob's content: {why}")),
    }
}

impl From<Bytes> for Content {
    fn from(bytes: Bytes) -> Self {
        Self(Origin::Bytes(bytes))
    }
}

impl From<Vec<u8>> for Content {
    fn from(bytes: Vec<u8>) -> Self {
        Bytes::from(bytes).into()
    }
}

impl From<&[u8]> for Content {
    fn from(bytes: &[u8]) -> Self {
        Bytes::copy_from_slice(bytes).into()
    }
}

impl std::fmt::Debug for Content {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Content").finish_non_exhaustive()
    }
}
