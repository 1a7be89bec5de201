//! Objects in a bucket, or behind a link, as files to read.

use std::io::{self, Read};

use bytes::{Buf, Bytes};
use futures::stream::{self, BoxStream, StreamExt};
use hashlake_connector::Connector;
use hashlake_files::Input;

use crate::blocking::wait;
use crate::{ConnectOptions, Error, Result};

/// The first piece is read alone, because telling a file's format needs no more.
const FIRST_BYTES: u64 = 1 << 20;
const PIECE_BYTES: u64 = 4 << 20;
const READ_AHEAD: usize = 4;

/// The object at `url`, or else the data files below it.
pub(super) fn find(url: &str, connect: &ConnectOptions) -> Result<Vec<Input>> {
    let mut missing = None;
    let is_bucket = url.split_once("://").is_some_and(|(_, rest)| !rest.contains('/'));
    if !url.ends_with('/') && !is_bucket {
        let (folder, key) = Connector::open_object(url, connect)?;
        match wait(async { folder.size(&key).await }) {
            // Some tools mark a folder with an empty object.
            Ok(0) if !folder.is_read_only() => {}
            Ok(size) => return Ok(vec![input(folder, key, size)]),
            Err(error) if error.may_be_missing() && !folder.is_read_only() => missing = Some(error),
            Err(error) => return Err(error.into()),
        }
    }
    let folder = Connector::open(url, connect)?;
    let entries = wait(async { folder.list("").await })?
        .into_iter()
        .filter(|entry| Input::is_data(&entry.key));
    let inputs: Vec<Input> =
        entries.map(|entry| input(folder.clone(), entry.key, entry.size)).collect();
    match missing {
        _ if !inputs.is_empty() => Ok(inputs),
        Some(error) => Err(error.into()),
        None => Err(Error::not_found(format!(
            "{} is empty, or holds no file of a known format",
            folder.url()
        ))),
    }
}

fn input(folder: Connector, key: String, size: u64) -> Input {
    // The connector's URL leaves out the signature of a presigned link.
    let name = format!("{}/{key}", folder.url().trim_end_matches('/'));
    Input::reopening(name, move || Ok(Download::new(folder.clone(), key.clone(), size)))
}

struct Download {
    pieces: BoxStream<'static, io::Result<Bytes>>,
    piece: Bytes,
}

impl Download {
    fn new(folder: Connector, key: String, size: u64) -> Self {
        // Each piece is a task, so that it arrives while the one before is being decoded.
        let fetch = move |(start, len): (u64, u64)| {
            let task = tokio::spawn(folder.get_range(&key, start..size.min(start + len)));
            async { task.await?.map_err(io::Error::other) }
        };
        let first = stream::iter([(0, FIRST_BYTES)]).then(fetch.clone());
        let rest =
            (FIRST_BYTES..size).step_by(PIECE_BYTES as usize).map(|start| (start, PIECE_BYTES));
        let pieces = first.chain(stream::iter(rest).map(fetch).buffered(READ_AHEAD)).fuse().boxed();
        Self { pieces, piece: Bytes::new() }
    }
}

impl Read for Download {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.piece.is_empty() {
            self.piece = wait(self.pieces.next()).transpose()?.unwrap_or_default();
        }
        let len = buffer.len().min(self.piece.len());
        self.piece.copy_to_slice(&mut buffer[..len]);
        Ok(len)
    }
}
