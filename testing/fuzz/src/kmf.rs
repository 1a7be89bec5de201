//! KMF files: as they are, and put together from a header and blocks.

use std::io::Cursor;

use hashlake_hdc::{Kmf, Recall};
use hashlake_protocol::wire::{self, Reader};
use serde_json::Value;

use crate::{Target, frozen, tagged};

pub const TARGET: Target = Target { name: "kmf", seeds, run };

const PREAMBLE: &[u8; 10] = b"KMF\x000.1.0\0";
const TRAILER: &[u8; 4] = b"FMK\0";

fn seeds() -> Vec<Vec<u8>> {
    let read = |name| std::fs::read(frozen(name)).expect("the frozen store has KMF files");
    let files = ["reference.kmf", "draft.kmf"].map(read);
    let apart = |file: &[u8]| take_apart(file).expect("a frozen file is sound");
    files.iter().flat_map(|file| [tagged(0, file), tagged(1, &apart(file))]).collect()
}

fn run(input: &[u8]) -> Option<()> {
    let file = match input.split_first()? {
        (0, file) => file.to_vec(),
        (_, parts) => put_together(parts)?,
    };
    Kmf::open(Cursor::new(file)).ok()?.recall("harbour", &Recall::new()).ok().map(drop)
}

/// The header and each block, uncompressed, each after its length.
fn take_apart(file: &[u8]) -> Option<Vec<u8>> {
    let plain = |bytes: &[u8]| wire::decompress("part", bytes, 1 << 20).unwrap_or(bytes.to_vec());
    let offset = u64::from_le_bytes(*file[PREAMBLE.len()..].first_chunk()?) as usize;
    let (header, mut parts) = (plain(&file[offset..file.len() - TRAILER.len()]), Vec::new());
    wire::put_bytes(&mut parts, &header);
    for block in serde_json::from_slice::<Value>(&header).ok()?["index"].as_array()? {
        let (offset, length) = (block["offset"].as_u64()?, block["length"].as_u64()?);
        wire::put_bytes(&mut parts, &plain(&file[offset as usize..][..length as usize]));
    }
    Some(parts)
}

fn put_together(parts: &[u8]) -> Option<Vec<u8>> {
    let (mut parts, mut blocks) = (Reader::new("input", parts), Vec::new());
    let mut header: Value = serde_json::from_slice(parts.bytes().ok()?).ok()?;
    let start = PREAMBLE.len() + size_of::<u64>();
    for entry in header.get_mut("index")?.as_array_mut()? {
        let (entry, block) = (entry.as_object_mut()?, parts.bytes().ok()?);
        entry.insert("offset".into(), (start + blocks.len()).into());
        entry.insert("length".into(), block.len().into());
        entry.insert("blake3".into(), blake3::hash(block).to_string().into());
        blocks.extend(block);
    }
    let offset = ((start + blocks.len()) as u64).to_le_bytes();
    Some([PREAMBLE, &offset[..], &blocks, header.to_string().as_bytes(), TRAILER].concat())
}
