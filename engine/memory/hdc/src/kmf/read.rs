//! Reads KMF in either dialect, trusting nothing in it.

use std::cell::RefCell;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;

use bytes::Bytes;
use hashlake_base::Threads;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::{Block, Header, Kind, MAGIC, PREAMBLE, Summary, TRAILER, VERSION, unnamed_config};
use crate::block::{self, MAX_EXPANDED};
use crate::change::{CO_ACTIVE_HITS, Change, Entry, ValueLocation, Values};
use crate::config::{Config, Descriptor};
use crate::encode::Key;
use crate::error::{Error, Result};
use crate::index::ItemIndex;
use crate::item::Record;
use crate::recall::{Match, Recall};

/// What the header, keys, records and attic may expand to in all, beyond [`EXPANSION`].
const ALLOWANCE: usize = 64 << 20;
/// How many times its own size a file's keys and records may expand to, beyond [`ALLOWANCE`].
const EXPANSION: usize = 32;

/// An open KMF file. Its keys and records are in memory, and values are read when they are needed.
pub struct Kmf<R> {
    pub(crate) descriptor: Descriptor,
    pub(crate) items: ItemIndex,
    file: RefCell<R>,
    /// Each block of values, with their number.
    value_blocks: Vec<(Block, usize)>,
    /// The position and values of the block last read.
    last_read: RefCell<Option<(usize, Vec<Bytes>)>>,
}

impl Kmf<File> {
    /// [Opens](Self::open) the file at `path`.
    pub fn open_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        File::open(path).map_err(Error::from).and_then(Self::open).map_err(|why| why.in_file(path))
    }
}

impl<R: Read + Seek> Kmf<R> {
    /// Reads and checks all but the values.
    pub fn open(mut file: R) -> Result<Self> {
        let size = file.seek(SeekFrom::End(0))?;
        let budget = ALLOWANCE.saturating_add((size as usize).saturating_mul(EXPANSION));
        let mut reader = Reader { file: &mut file, budget };
        let header = reader.header(size)?;
        let config = header.config.clone().unwrap_or_else(|| unnamed_config(header.dimension));
        let config = Config { dimension: header.dimension, ..config };
        config.check().map_err(Error::corrupt)?;

        let keys = reader.keys(&header)?;
        let records: Vec<Record> = reader.rows(&header, Kind::Records)?;
        let value_blocks = reader.value_blocks(&header)?;
        let values = value_blocks.iter().fold(0usize, |sum, (_, count)| sum.saturating_add(*count));
        expect_count("records", records.len(), &header)?;
        expect_count("values", values, &header)?;

        let key_bytes = header.dimension.div_ceil(8);
        let keys = keys.iter().flat_map(|block| block.chunks(key_bytes));
        let places = value_blocks.iter().enumerate().flat_map(|(block, (extent, count))| {
            // Compressed values may be of any size, so they are taken to be large.
            let size = (extent.length as usize * EXPANSION).div_ceil(*count.max(&1));
            (0..*count).map(move |slot| ValueLocation {
                block,
                slot,
                size,
                ..ValueLocation::default()
            })
        });
        let mut items = ItemIndex::new(header.dimension);
        items.reserve(records.len());
        for ((record, key), place) in records.into_iter().zip(keys).zip(places) {
            record.check().map_err(Error::corrupt)?;
            if items.get(&record.id).is_some() {
                return Err(Error::corrupt(format!("two items have the id {:?}", record.id)));
            }
            items.apply(Change::Set(Entry { record, place }), key);
        }
        for Summary { key, members } in reader.rows(&header, Kind::Attic)? {
            let is_hot = |id: &str| items.get(id).is_some_and(|row| !row.archived);
            if key.len() != key_bytes || members.is_empty() || !members.iter().all(|id| is_hot(id))
            {
                return Err(Error::corrupt("a summary in the attic does not match the items"));
            }
            items.apply(Change::Archive(members), &key);
        }
        let history = header.history.unwrap_or_default();
        if history.recalls.iter().any(|hits| hits.len() > CO_ACTIVE_HITS) {
            return Err(Error::corrupt("a recall in the history has too many hits"));
        }
        items.apply(Change::History(history), &[]);

        let descriptor = Descriptor::new(config, header.created_at);
        let (file, last_read) = (RefCell::new(file), RefCell::default());
        Ok(Self { descriptor, items, file, value_blocks, last_read })
    }

    /// The settings that the file names, or else the reference implementation's.
    pub fn config(&self) -> &Config {
        &self.descriptor.config
    }

    /// Recalls straight from the file, reading only the blocks with the matches' values.
    pub fn recall(&self, cue: impl Into<Key>, options: &Recall) -> Result<Vec<Match>> {
        let mut matches =
            options.run(&[cue.into()], self.config(), &self.items, self, Threads::ONE)?;
        Ok(matches.pop().unwrap_or_default())
    }
}

impl<R: Read + Seek> Values for Kmf<R> {
    fn fetch(&self, places: &[ValueLocation]) -> Result<Vec<Bytes>> {
        let mut last_read = self.last_read.borrow_mut();
        let fetch = |place: &ValueLocation| {
            let values = match last_read.take() {
                Some((block, values)) if block == place.block => values,
                _ => {
                    let (block, count) = &self.value_blocks[place.block];
                    let bytes = read_block(&mut *self.file.borrow_mut(), block)?;
                    let values = block::split_values(bytes, *count)?;
                    if values.len() != *count {
                        return Err(Error::corrupt(format!("{block} has too few values")));
                    }
                    values
                }
            };
            Ok(last_read.insert((place.block, values)).1[place.slot].clone())
        };
        places.iter().map(fetch).collect()
    }
}

struct Reader<'a, R> {
    file: &'a mut R,
    /// How many more bytes decompression may produce.
    budget: usize,
}

impl<R: Read + Seek> Reader<'_, R> {
    fn header(&mut self, size: u64) -> Result<Header> {
        let preamble = read(self.file, 0, size.min(PREAMBLE as u64))?;
        if !preamble.starts_with(MAGIC) {
            return Err(Error::corrupt("this is not a KMF file: it does not start with \"KMF\""));
        }
        let truncated = || Error::corrupt("the file does not end with \"FMK\"; it was cut short");
        let Some(([_, _, _, _, version @ ..], offset)) = preamble.split_first_chunk::<10>() else {
            return Err(truncated());
        };
        check_version(String::from_utf8_lossy(version).trim_end_matches(['\0', ' ']))?;
        let offset = u64::from_le_bytes(offset.try_into().map_err(|_| truncated())?);
        let end = size - TRAILER.len() as u64;
        if read(self.file, end, TRAILER.len() as u64)? != TRAILER[..] {
            return Err(truncated());
        }
        if !(PREAMBLE as u64..end).contains(&offset) {
            return Err(Error::corrupt("the header's offset lies outside the file"));
        }
        let header = read(self.file, offset, end - offset)?;
        let header = self.expand(header, "the header")?;

        #[derive(Deserialize)]
        struct Versioned {
            spec_version: Option<String>,
        }
        let Versioned { spec_version } = from_json(&header, "the header")?;
        spec_version.as_deref().map_or(Ok(()), check_version)?;
        let header: Header = from_json(&header, "the header")?;
        check_extents(&header.index, offset)?;
        Ok(header)
    }

    fn keys(&mut self, header: &Header) -> Result<Vec<Bytes>> {
        let key_bytes = header.dimension.div_ceil(8);
        let size = |blocks: &[Bytes]| blocks.iter().map(Bytes::len).sum::<usize>();
        let blocks = of_kind(header, Kind::Keys).map(|block| read_block(self.file, block));
        let mut blocks: Vec<Bytes> = blocks.collect::<Result<_>>()?;
        // A key can start as a zstd frame does, so the length decides.
        if size(&blocks) != header.item_count.saturating_mul(key_bytes) {
            let expanded = blocks.into_iter().map(|block| self.expand(block, "a block of keys"));
            blocks = expanded.collect::<Result<_>>()?;
        }
        if blocks.iter().any(|block| block.len() % key_bytes != 0) {
            let dimension = header.dimension;
            return Err(Error::corrupt(format!("the keys are not of dimension {dimension}")));
        }
        expect_count("keys", size(&blocks) / key_bytes, header)?;
        Ok(blocks)
    }

    /// The rows of every block of a kind, each block in JSON or MessagePack.
    fn rows<T: DeserializeOwned>(&mut self, header: &Header, kind: Kind) -> Result<Vec<T>> {
        let mut rows = Vec::new();
        for block in of_kind(header, kind) {
            let (bytes, what) = (read_block(self.file, block)?, block.to_string());
            let bytes = self.expand(bytes, &what)?;
            rows.append(&mut if bytes.trim_ascii_start().starts_with(b"[") {
                from_json(&bytes, &what)?
            } else {
                block::unpack(&bytes, &what)?
            });
        }
        Ok(rows)
    }

    fn value_blocks(&mut self, header: &Header) -> Result<Vec<(Block, usize)>> {
        let alone = of_kind(header, Kind::Values).count() == 1;
        let counted = of_kind(header, Kind::Values).map(|block| {
            let count = match block.count.or(alone.then_some(header.item_count)) {
                Some(count) => count,
                None => {
                    block::split_values(read_block(self.file, block)?, header.item_count)?.len()
                }
            };
            Ok((block.clone(), count))
        });
        counted.collect()
    }

    fn expand(&mut self, block: Bytes, what: &str) -> Result<Bytes> {
        if !block::is_compressed(&block) {
            return Ok(block);
        }
        let expanded = block::expand(block, self.budget.min(MAX_EXPANDED), what)?;
        self.budget -= expanded.len();
        Ok(expanded)
    }
}

fn of_kind(header: &Header, kind: Kind) -> impl Iterator<Item = &Block> {
    header.index.iter().filter(move |block| block.kind == kind)
}

/// Until version 1, a new minor version may change anything; a new patch version may not.
fn check_version(version: &str) -> Result<()> {
    let mut numbers = version.split(['.', '-']).map(|number| number.parse::<u32>().ok());
    match [(); 3].map(|()| numbers.next().flatten()) {
        [Some(0), Some(0 | 1), Some(_)] => Ok(()),
        [Some(_), Some(_), Some(_)] => Err(Error::UnsupportedSpecVersion {
            found: version.escape_debug().take(32).collect(),
            supported: VERSION.to_owned(),
        }),
        _ => Err(Error::corrupt("the file's version is not a version number")),
    }
}

/// Blocks must lie between the preamble and the header, and apart, so no byte is read twice.
fn check_extents(index: &[Block], header_offset: u64) -> Result<()> {
    let mut blocks: Vec<&Block> = index.iter().collect();
    blocks.sort_unstable_by_key(|block| (block.offset, block.length));
    let mut free = PREAMBLE as u64;
    for block in blocks {
        let end = block.offset.saturating_add(block.length);
        if block.offset < free || end > header_offset {
            return Err(Error::corrupt(format!("{block} overlaps another part of the file")));
        }
        free = end;
    }
    Ok(())
}

fn expect_count(what: &str, found: usize, header: &Header) -> Result<()> {
    let items = header.item_count;
    if found == items {
        return Ok(());
    }
    Err(Error::corrupt(format!("the header counts {items} items, but there are {found} {what}")))
}

fn from_json<T: DeserializeOwned>(bytes: &[u8], what: &str) -> Result<T> {
    serde_json::from_slice(bytes).map_err(|cause| Error::corrupt(format!("in {what}: {cause}")))
}

fn read_block(file: &mut (impl Read + Seek), block: &Block) -> Result<Bytes> {
    let bytes = read(file, block.offset, block.length)?;
    if blake3::Hash::from_hex(&block.blake3).ok() != Some(blake3::hash(&bytes)) {
        return Err(Error::corrupt(format!(
            "{block} does not match its hash; the file is damaged"
        )));
    }
    Ok(bytes)
}

/// Reads a range that is known to lie within the file.
fn read(file: &mut (impl Read + Seek), offset: u64, length: u64) -> Result<Bytes> {
    let mut bytes = vec![0; length as usize];
    file.seek(SeekFrom::Start(offset))?;
    file.read_exact(&mut bytes)?;
    Ok(bytes.into())
}
