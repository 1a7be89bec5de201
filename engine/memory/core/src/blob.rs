//! Blobs: named byte strings of any size.
//!
//! The content of a blob is a bundle of checksummed chunks. The names are a memory like any other,
//! whose layers reference those bundles. A layer has two B-trees: one from name to blob, and one from
//! address to bundle, by which a writer finds content that is already stored.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use hashlake_base::Result;
use hashlake_protocol::Address;
use hashlake_protocol::memory::{Layer, LayerId, read_reference, write_reference};
use hashlake_protocol::pack::{Extent, Lane, Stored};
use hashlake_protocol::three_way::Verdict;
use hashlake_protocol::wire::{self, Reader};

use crate::btree::{self, BTree, BTreeWriter, Cursor, KeyRange, Row};
use crate::{Contents, Engine, Replay, Sides, Sink, Source, check_version, malformed};

/// The kind of the memory that names blobs.
pub const KIND: &str = "blob";
/// That memory's name, which no other may have.
pub const MEMORY: &str = "/blobs";
/// The longest name, in bytes.
pub const MAX_NAME_BYTES: usize = 4096;
/// The size of a chunk. A read by range fetches whole chunks.
pub const CHUNK_BYTES: usize = 256 << 10;

const VERSION: u8 = 1;
const LAYER: &str = "blob layer";
const CONTENT: &str = "blob";

/// The content under one name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Blob {
    /// The address of its bytes.
    pub address: Address,
    /// How many there are.
    pub size: u64,
    /// The bundle that stores them.
    pub content: Stored,
}

impl Blob {
    /// Encodes a blob, or with `None` the tombstone of one.
    fn encode(blob: Option<&Self>) -> Vec<u8> {
        let mut out = Vec::new();
        if let Some(blob) = blob {
            out.extend_from_slice(blob.address.digest());
            wire::put_varint(&mut out, blob.size);
            write_reference(&mut out, &blob.content);
        }
        out
    }

    fn decode(bytes: &[u8], layer: &Layer) -> Result<Option<Self>> {
        if bytes.is_empty() {
            return Ok(None);
        }
        let mut reader = Reader::new(LAYER, bytes);
        let (address, size) = (Address::from_digest(reader.array()?), reader.varint()?);
        let content = read_reference(&mut reader, &layer.stored)?;
        reader.finish()?;
        Ok(Some(Self { address, size, content }))
    }
}

/// Writes a blob's content, a chunk at a time.
#[derive(Debug, Default)]
pub struct ContentWriter {
    hasher: blake3::Hasher,
    chunks: Vec<u8>,
}

impl ContentWriter {
    /// Adds a chunk. All but the last have [`CHUNK_BYTES`], and none is empty.
    pub fn push(&mut self, sink: &mut dyn Sink, chunk: &[u8]) -> Result<()> {
        let alone = self.chunks.is_empty() && chunk.len() < CHUNK_BYTES;
        sink.put(if alone { Lane::Root } else { Lane::Packs(0) }, chunk)?.write(&mut self.chunks);
        self.hasher.update(chunk);
        Ok(())
    }

    /// The bundle's root, then the address and size of the content.
    pub fn finish(self) -> (Vec<u8>, Address, u64) {
        let address = Address::from_digest(self.hasher.finalize().into());
        ([&[VERSION], &self.chunks[..]].concat(), address, self.hasher.count())
    }
}

/// The chunks of `blob`, given the root of its content.
pub fn chunks(blob: &Blob, root: &[u8]) -> Result<Vec<Extent>> {
    let mut reader = Reader::new(CONTENT, root);
    check_version(CONTENT, reader.u8()?.into(), VERSION.into())?;
    let (mut chunks, mut left) = (Vec::new(), blob.size);
    while left > 0 {
        let chunk = Extent::read(&mut reader)?;
        if u64::from(chunk.len) != left.min(CHUNK_BYTES as u64) {
            return Err(reader.malformed("a chunk has the wrong length").into());
        }
        left -= u64::from(chunk.len);
        chunks.push(chunk);
    }
    reader.finish()?;
    Ok(chunks)
}

/// For each chunk that `range` touches, its number and the part of it that is wanted.
pub fn parts(range: Range<u64>) -> impl Iterator<Item = (usize, Range<usize>)> {
    let size = CHUNK_BYTES as u64;
    let end = if range.is_empty() { 0 } else { range.end.div_ceil(size) };
    (range.start / size..end).map(move |chunk| {
        let within = |at: u64| at.saturating_sub(chunk * size).min(size) as usize;
        (chunk as usize, within(range.start)..within(range.end))
    })
}

/// Writes a layer from rising names, each with its blob or, for a tombstone, none.
pub fn write_layer(
    sink: &mut dyn Sink,
    entries: impl Iterator<Item = Result<(String, Option<Blob>)>>,
) -> Result<Contents> {
    let mut root = vec![VERSION];
    let (mut by_address, mut references) = (BTreeMap::new(), Vec::new());
    let mut names = BTreeWriter::new(sink);
    for entry in entries {
        let (name, blob) = entry?;
        names.push(name.as_bytes(), &Blob::encode(blob.as_ref()))?;
        if let Some(blob) = blob {
            // Writers that raced may have stored equal content twice, and both copies are named.
            let first = by_address.entry(blob.address).or_insert_with(|| {
                references.push(blob.content);
                blob
            });
            references.extend((first.content != blob.content).then_some(blob.content));
        }
    }
    names.finish()?.write(&mut root);
    let mut addresses = BTreeWriter::new(sink);
    for (address, blob) in &by_address {
        addresses.push(address.digest(), &Blob::encode(Some(blob)))?;
    }
    addresses.finish()?.write(&mut root);
    Ok(Contents { root, events: 0, references })
}

/// The blobs that some layers name.
pub struct Catalog<'a> {
    source: &'a dyn Source,
    layers: &'a [Layer],
    names: Vec<BTree>,
    addresses: Vec<BTree>,
}

impl<'a> Catalog<'a> {
    /// Reads the roots of `layers`.
    pub fn open(source: &'a dyn Source, layers: &'a [Layer]) -> Result<Self> {
        let (mut names, mut addresses) = (Vec::new(), Vec::new());
        for (layer, root) in layers.iter().zip(source.layer_roots(layers)?) {
            let mut reader = Reader::new(LAYER, &root);
            check_version(LAYER, reader.u8()?.into(), VERSION.into())?;
            for trees in [&mut names, &mut addresses] {
                trees.push(BTree { stored: layer.stored, top: Extent::read(&mut reader)? });
            }
            reader.finish()?;
        }
        Ok(Self { source, layers, names, addresses })
    }

    /// The blob with this name.
    pub fn get(&self, name: &str) -> Result<Option<Blob>> {
        let values = btree::get(self.source, &self.names, name.as_bytes())?;
        Ok(self.newest(values)?.map(|(blob, _)| blob))
    }

    /// For each address, stored content that has it, and the layer that keeps that alive.
    pub fn find(&self, addresses: &[Address]) -> Result<Vec<Option<(Blob, LayerId)>>> {
        let keys: Vec<_> = addresses.iter().map(Address::digest).collect();
        let found = btree::get_many(self.source, &self.addresses, &keys)?.into_iter();
        found.map(|values| Ok(self.newest(values)?.map(|(blob, it)| (blob, it.id())))).collect()
    }

    /// The names that start with `prefix`, in order, each with its blob or a tombstone.
    pub fn entries(&self, prefix: &str) -> impl Iterator<Item = Result<(String, Option<Blob>)>> {
        let rows = Cursor::new(self.source, &self.names, KeyRange::prefix(prefix.as_bytes()));
        rows.map(|row| {
            let row = row?;
            let blob = self.among(&row, 0..self.names.len())?;
            Ok((name(row)?, blob))
        })
    }

    fn newest(&self, values: Vec<Option<Bytes>>) -> Result<Option<(Blob, &Layer)>> {
        let mut present =
            self.layers.iter().zip(values).filter_map(|(it, value)| Some((it, value?)));
        let Some((layer, value)) = present.next_back() else { return Ok(None) };
        Ok(Blob::decode(&value, layer)?.map(|blob| (blob, layer)))
    }

    /// The row's blob in the newest of the layers at these positions that has the name.
    fn among(&self, row: &Row, layers: Range<usize>) -> Result<Option<Blob>> {
        let newest = row.values.iter().rfind(|(at, _)| layers.contains(at));
        newest.map_or(Ok(None), |(at, value)| Blob::decode(value, &self.layers[*at]))
    }
}

fn name(row: Row) -> Result<String> {
    String::from_utf8(row.key).map_err(|why| malformed(LAYER, why))
}

/// The engine of the memory that names blobs.
#[derive(Clone, Copy, Debug)]
pub struct Blobs;

impl Engine for Blobs {
    fn merge(
        &self,
        source: &dyn Source,
        run: &[Layer],
        oldest: bool,
        sink: &mut dyn Sink,
    ) -> Result<Contents> {
        let catalog = Catalog::open(source, run)?;
        let needed = |entry: &Result<_>| !(oldest && matches!(entry, Ok((_, None))));
        write_layer(sink, catalog.entries("").filter(needed))
    }

    fn replay(&self, source: &dyn Source, sides: Sides<'_>, sink: &mut dyn Sink) -> Result<Replay> {
        let (mut layers, mut spans) = (Vec::new(), Vec::new());
        for stack in sides.stacks() {
            spans.push(layers.len()..layers.len() + stack.len());
            layers.extend_from_slice(stack);
        }
        let catalog = Catalog::open(source, &layers)?;
        let (mut changes, mut replay) = (Vec::new(), Replay::default());
        for row in Cursor::new(source, &catalog.names, KeyRange::default()) {
            let row = row?;
            let blobs = spans.iter().map(|span| catalog.among(&row, span.clone()));
            let blobs = blobs.collect::<Result<Vec<_>>>()?;
            let addresses = Vec::from_iter(blobs.iter().map(|it| it.map(|blob| blob.address)));
            let (verdict, name) = (sides.judge(&addresses), name(row)?);
            replay.conflicts.extend((verdict == Verdict::Conflict).then(|| name.clone()));
            if verdict.takes_theirs(sides.prefer) {
                changes.push(Ok((name, *sides.split(&blobs).2)));
            } else if verdict == Verdict::Conflict {
                replay.skipped.push(format!("both branches changed the blob {name:?}"));
            }
        }
        let contents = (!changes.is_empty()).then(|| write_layer(sink, changes.into_iter()));
        Ok(Replay { contents: contents.transpose()?, ..replay })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Shelf;
    use hashlake_protocol::memory::{OWN_STAMP, decode_references};
    use hashlake_protocol::three_way::{Base, Side};

    fn blob(bytes: &str) -> Option<Blob> {
        let content = Stored::plain(bytes.as_bytes(), 0);
        (!bytes.is_empty()).then_some(Blob { address: content.address, size: 1, content })
    }

    fn layer(shelf: &Shelf, entries: &[(&str, &str)]) -> Layer {
        let entries = entries.iter().map(|(name, bytes)| Ok((name.to_string(), blob(bytes))));
        shelf.layer(|sink| write_layer(sink, entries)).unwrap().0
    }

    fn entries(shelf: &Shelf, layers: &[Layer]) -> Vec<(String, Option<Blob>)> {
        Catalog::open(shelf, layers).unwrap().entries("").map(Result::unwrap).collect()
    }

    /// The conflicts, and the entries of the new layer.
    fn replay(shelf: &Shelf, sides: Sides<'_>) -> (Vec<String>, Vec<(String, Option<Blob>)>) {
        let mut replay = Replay::default();
        let written = shelf.layer(|sink| {
            replay = Blobs.replay(shelf, sides, sink)?;
            Ok(replay.contents.clone().unwrap())
        });
        (replay.conflicts, entries(shelf, &[written.unwrap().0]))
    }

    #[test]
    fn a_merge_drops_references_that_no_name_needs() {
        let shelf = Shelf::default();
        let old = layer(&shelf, &[("a", "1"), ("b", "2"), ("c", "3"), ("d", "3")]);
        let run = [old, layer(&shelf, &[("a", "4"), ("b", "")])];
        for oldest in [false, true] {
            let (merged, contents) = shelf.layer(|s| Blobs.merge(&shelf, &run, oldest, s)).unwrap();
            assert_eq!(contents.references, ["4", "3"].map(|it| blob(it).unwrap().content));
            assert_eq!(entries(&shelf, &[merged]).len(), if oldest { 3 } else { 4 });
        }
    }

    #[test]
    fn content_uploaded_with_a_layer_follows_its_stamp() {
        let shelf = Shelf::default();
        let mut own = blob("1").unwrap();
        own.content.stamp = OWN_STAMP;
        let written = [Ok(("a".to_owned(), Some(own)))].into_iter();
        let mut layers = [shelf.layer(|sink| write_layer(sink, written)).unwrap().0];
        layers[0].stored.stamp = 9;
        let list = shelf.read(&[(layers[0].stored, layers[0].references.unwrap())]).unwrap();
        assert_eq!(decode_references(&list[0], &layers[0].stored).unwrap()[0].stamp, 9);
        assert_eq!(entries(&shelf, &layers)[0].1.unwrap().content.stamp, 9);
    }

    #[test]
    fn replay_takes_their_changes_and_reports_clashes() {
        let shelf = Shelf::default();
        let base = layer(&shelf, &[("clash", "0"), ("gone", "0"), ("ours", "0"), ("same", "0")]);
        let ours = [base.clone(), layer(&shelf, &[("clash", "1"), ("ours", "1"), ("same", "1")])];
        let theirs = [layer(&shelf, &[("clash", "2"), ("new", "2"), ("ours", "0"), ("same", "1")])];
        let ancestors = [&[base][..]];
        let sides = Sides::new(&Base::Commit(0), &ancestors, &ours, &theirs);
        let mut expected = vec![("gone".to_owned(), None), ("new".to_owned(), blob("2"))];
        assert_eq!(replay(&shelf, sides), (vec!["clash".to_owned()], expected.clone()));
        expected.insert(0, ("clash".to_owned(), blob("2")));
        let sides = Sides { prefer: Some(Side::Theirs), ..sides };
        assert_eq!(replay(&shelf, sides), (vec!["clash".to_owned()], expected));
    }

    #[test]
    fn replay_after_a_criss_cross_starts_from_both_ancestors() {
        let shelf = Shelf::default();
        let left = [layer(&shelf, &[("clash", "1"), ("left", "1")])];
        let right = [layer(&shelf, &[("clash", "2"), ("right", "2")])];
        let ours = [layer(&shelf, &[("clash", "1"), ("left", "1")])];
        let theirs = [layer(&shelf, &[("clash", "2"), ("right", "2")])];
        let base = Base::Merged([2, 0, 1].map(Base::Commit).into());
        let replayed = replay(&shelf, Sides::new(&base, &[&left, &right, &[]], &ours, &theirs));
        assert_eq!(replayed, (vec!["clash".to_owned()], vec![("left".to_owned(), None)]));
    }

    #[test]
    fn a_range_is_cut_at_chunks() {
        let chunk = CHUNK_BYTES as u64;
        assert_eq!(parts(5..5).count(), 0);
        assert_eq!(parts(chunk..2 * chunk).collect::<Vec<_>>(), [(1, 0..CHUNK_BYTES)]);
        assert_eq!(parts(3..chunk + 1).collect::<Vec<_>>(), [(0, 3..CHUNK_BYTES), (1, 0..1)]);
    }
}
