//! A cartridge's pages, topic queries and questions, and lines of operations.

use std::sync::{LazyLock, Mutex};

use bytes::Bytes;
use hashlake_base::Result;
use hashlake_cartridge::{Batch, Cartridges, Direction, Follow, Reader, Search, Time};
use hashlake_memory::{Engine, NoCache, Shelf, Source};
use hashlake_protocol::memory::Layer;
use hashlake_protocol::pack::{Extent, PackWriter, Stored};
use hashlake_protocol::wire;

use crate::{Target, tagged, texts};

pub const PAGES: Target = Target { name: "cartridge", seeds: pages, run: with_page };
pub const TOPICS: Target = Target { name: "topics", seeds: || texts(&QUERIES), run: query };
pub const OPERATIONS: Target = Target { name: "operations", seeds: || texts(&BATCHES), run: apply };

const BATCHES: [&str; 2] = [
    r#"{"op": "create_entity", "id": "a", "type": "file", "text": "page cache eviction", "attributes": {"lines": 410, "tags": ["x", 1.5, {"y": null}]}, "by": "me", "confidence": 0.5}
{"op": "create_entity", "id": "b", "type": "person", "text": "Ada of 東京", "ttl": "700d"}
{"op": "create_entity", "id": "c", "type": "file", "text": "btree pager", "time": "2026-01-01"}
{"op": "add_relationship", "source": "b", "type": "changed", "target": "a", "half_life": 86400}
{"op": "add_relationship", "source": "a", "type": "uses", "target": "c", "weight": 2, "valid_to": "2030-01-01", "attributes": {"n": 1}}"#,
    r#"{"op": "update_entity", "id": "a", "add_text": "pager", "attributes": {"lines": null}}
{"op": "add_relationship", "source": "a", "type": "uses", "target": "a"}
{"op": "remove_relationship", "source": "a", "type": "uses"}
{"op": "delete_entity", "id": "c", "if_present": true}"#,
];
const QUERIES: [&str; 6] = [
    "pager AND (btree OR cache^2) NOT 東京",
    "\"page cache\" OR page NEAR/3 eviction",
    "evict* OR evicton~2 type=file lines>=400 time>=2026-03-01 txn>0 tags!=\"old\"",
    "who changed files about eviction since March?",
    "which files mentioning \"page cache\" or btree in the last 7 days",
    "list files changed by Ada before 2027",
];

/// A cartridge with a layer for each of [`BATCHES`].
static SOUND: LazyLock<(Shelf, Vec<Layer>)> = LazyLock::new(|| {
    let (shelf, mut layers) = (Shelf::default(), Vec::new());
    for lines in BATCHES {
        let written = shelf.layer(|sink| {
            let (contents, _) =
                open(&shelf, &layers)?.apply(&Batch::from_jsonl(lines)?, 0, sink)?;
            Ok(contents.unwrap_or_default())
        });
        layers.push(written.expect("the batch applies").0);
    }
    (shelf, layers)
});

/// Every root and page of it.
static PARTS: LazyLock<Vec<Bytes>> = LazyLock::new(|| {
    let source = Swapping { swap: None, seen: Mutex::default() };
    exercise(&source).expect("the cartridge is sound");
    source.seen.into_inner().expect("nothing has panicked")
});

/// The sound cartridge, with other bytes in place of one part.
struct Swapping {
    swap: Option<(Bytes, Bytes)>,
    seen: Mutex<Vec<Bytes>>,
}

impl Swapping {
    fn pass(&self, parts: Vec<Bytes>) -> Vec<Bytes> {
        let mut seen = self.seen.lock().expect("nothing has panicked");
        let pass = |part: Bytes| match &self.swap {
            Some((sound, other)) if *sound == part => other.clone(),
            None if !seen.contains(&part) => seen.push_mut(part).clone(),
            _ => part,
        };
        parts.into_iter().map(pass).collect()
    }
}

impl Source for Swapping {
    fn roots(&self, bundles: &[Stored]) -> Result<Vec<Bytes>> {
        Ok(self.pass(SOUND.0.roots(bundles)?))
    }

    fn read(&self, wanted: &[(Stored, Extent)]) -> Result<Vec<Bytes>> {
        Ok(self.pass(SOUND.0.read(wanted)?))
    }
}

fn open<'a>(source: &'a dyn Source, layers: &'a [Layer]) -> Result<Reader<'a>> {
    Reader::open(source, &NoCache, layers, "2026-06-15".parse::<Time>().expect("it is a time"))
}

fn unpacked(part: &[u8]) -> Option<Vec<u8>> {
    wire::decompress("page", part, 1 << 20).ok()
}

fn pages() -> Vec<Vec<u8>> {
    let seed = |(at, part): (usize, &Bytes)| tagged(at, &unpacked(part).unwrap_or(part.to_vec()));
    PARTS.iter().enumerate().map(seed).collect()
}

/// The number of a part, and what it is to unpack to.
fn with_page(input: &[u8]) -> Option<()> {
    let (&number, bytes) = input.split_first()?;
    let sound = PARTS.get(usize::from(number))?;
    let other = if unpacked(sound).is_some() { wire::compress(bytes) } else { bytes.to_vec() };
    exercise(&Swapping { swap: Some((sound.clone(), other.into())), seen: Mutex::default() })
}

/// Tries every kind of read, whether or not those before it failed, then a write and a merge.
fn exercise(source: &dyn Source) -> Option<()> {
    let (layers, follow) = (&SOUND.1, Follow::new().direction(Direction::Both).depth(3));
    let (reader, sink) = (open(source, layers).ok()?, &mut PackWriter::new(0));
    let batch = Batch::from_jsonl(BATCHES[0]).expect("it parses");
    let past = open(source, layers).and_then(|it| it.as_of(1));
    let outcomes = [
        reader.get_many(&["a", "b", "c"]).is_ok(),
        reader.history("a").is_ok(),
        QUERIES[..3].iter().all(|query| reader.entities(&Search::new(*query)).is_ok()),
        reader.walk("b", &follow).is_ok(),
        reader.relationships(&follow, 10).is_ok(),
        reader.evolution("a", ..).is_ok(),
        reader.centrality(&follow, 10).is_ok(),
        reader.plan(QUERIES[3]).and_then(|plan| reader.run(&plan, 10)).is_ok(),
        past.and_then(|past| past.walk("b", &follow)).is_ok(),
        reader.validate().is_ok_and(|report| report.problems.is_empty()),
        reader.apply(&batch, 0, sink).is_ok(),
        Cartridges::default().merge(source, layers, true, sink).is_ok(),
    ];
    outcomes.iter().all(|&sound| sound).then_some(())
}

fn query(input: &[u8]) -> Option<()> {
    let (text, reader) = (str::from_utf8(input).ok()?, open(&SOUND.0, &SOUND.1).ok()?);
    let asked = reader.plan(text).and_then(|plan| reader.run(&plan, 10)).map(drop);
    reader.search(&Search::new(text)).map(drop).or(asked).ok()
}

fn apply(input: &[u8]) -> Option<()> {
    let batch = Batch::from_jsonl(str::from_utf8(input).ok()?).ok()?;
    open(&SOUND.0, &SOUND.1).ok()?.apply(&batch, 0, &mut PackWriter::new(0)).ok().map(drop)
}
