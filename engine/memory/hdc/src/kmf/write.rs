//! Writes a memory as KMF, in one pass over its values.

use std::io::{self, BufWriter, Seek, SeekFrom, Write};

use bytes::Bytes;
use serde::Serialize;

use super::{
    Block, Dialect, Header, Kind, MAGIC, PREAMBLE, Summary, TRAILER, VERSION, unnamed_config,
};
use crate::batch::with_values;
use crate::change::{History, Values};
use crate::config::Descriptor;
use crate::error::{Error, Result};
use crate::index::ItemIndex;

/// The draft dialect's keys and records to a block.
const CHUNK_ROWS: usize = 4096;
/// The size at which the draft dialect closes a block of values.
const CHUNK_BYTES: u64 = 1 << 20;

pub(crate) fn write(
    descriptor: &Descriptor,
    items: &ItemIndex,
    values: &dyn Values,
    dialect: Dialect,
    file: impl Write + Seek,
) -> Result<()> {
    let draft = dialect == Dialect::Draft;
    let mut file = BufWriter::new(file);
    let start = file.stream_position()?;
    file.write_all(&[MAGIC, VERSION.as_bytes(), &[0; 9]].concat())?;
    let mut blocks = Blocks::new(&mut file);

    // The reference's reader takes only the first block of each kind.
    let rows = items.rows();
    for chunk in rows.chunks(if draft { CHUNK_ROWS } else { usize::MAX }) {
        chunk.iter().try_for_each(|row| blocks.write_all(row.packed_key()))?;
        blocks.close(Kind::Keys, None);
        let records: Vec<_> = chunk.iter().map(|row| &row.entry.record).collect();
        blocks.serialize(&records, dialect)?;
        blocks.close(Kind::Records, None);
    }
    let mut count = 0;
    with_values(&rows, values, |_, value| {
        blocks.write_all(&(value.len() as u32).to_le_bytes())?;
        blocks.write_all(&value)?;
        count += 1;
        if draft && blocks.hasher.count() >= CHUNK_BYTES {
            blocks.close(Kind::Values, Some(std::mem::take(&mut count)));
        }
        Ok(())
    })?;
    blocks.close(Kind::Values, draft.then_some(count));
    if draft && items.archived() > 0 {
        let summaries = items.bundles().map(|(summary, members)| Summary {
            key: Bytes::copy_from_slice(summary.as_bytes()),
            members,
        });
        blocks.serialize(&summaries.collect::<Vec<_>>(), dialect)?;
        blocks.close(Kind::Attic, None);
    }

    let Blocks { offset, index, .. } = blocks;
    let config = &descriptor.config;
    let header = Header {
        spec_version: Some(VERSION.to_owned()),
        dimension: config.dimension,
        item_count: rows.len(),
        created_at: descriptor.created_at,
        index,
        config: (*config != unnamed_config(config.dimension)).then(|| config.clone()),
        history: (draft && *items.history() != History::default()).then(|| items.history().clone()),
    };
    let mut header = serde_json::to_vec(&header).map_err(Error::storage)?;
    if draft {
        let mut compressor = zstd::bulk::Compressor::new(zstd::DEFAULT_COMPRESSION_LEVEL)?;
        compressor.include_checksum(true)?;
        header = compressor.compress(&header)?;
    }
    file.write_all(&header)?;
    file.write_all(TRAILER)?;
    let end = file.stream_position()?;
    file.seek(SeekFrom::Start(start + PREAMBLE as u64 - 8))?;
    file.write_all(&offset.to_le_bytes())?;
    file.seek(SeekFrom::Start(end))?;
    Ok(file.flush()?)
}

/// Hashes and indexes the blocks that are written through it.
struct Blocks<W> {
    file: W,
    /// Where the open block starts.
    offset: u64,
    hasher: blake3::Hasher,
    index: Vec<Block>,
}

impl<W: Write> Blocks<W> {
    fn new(file: W) -> Self {
        Self { file, offset: PREAMBLE as u64, hasher: blake3::Hasher::new(), index: Vec::new() }
    }

    fn serialize(&mut self, rows: &impl Serialize, dialect: Dialect) -> Result<()> {
        let bytes = match dialect {
            Dialect::Reference => serde_json::to_vec(rows).map_err(Error::storage)?,
            Dialect::Draft => rmp_serde::to_vec_named(rows).map_err(Error::storage)?,
        };
        Ok(self.write_all(&bytes)?)
    }

    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.hasher.update(bytes);
        self.file.write_all(bytes)
    }

    /// Ends the open block, unless it is empty.
    fn close(&mut self, kind: Kind, count: Option<usize>) {
        let length = self.hasher.count();
        if length > 0 {
            let blake3 = self.hasher.finalize().to_string();
            self.index.push(Block { kind, offset: self.offset, length, blake3, count });
            self.offset += length;
            self.hasher.reset();
        }
    }
}
