//! KMF files: both dialects, other writers' choices, and damage.

use std::io::Cursor;

use hashlake_hdc::*;
use serde_json::{Value, json};

use crate::consolidation::with_cold_items;
use crate::rig::{Rig, config, key, named};

const D: usize = 1029;

/// A file assembled without our writer. `edit` may change the header.
fn assemble(items: usize, blocks: &[(&str, Vec<u8>)], edit: impl FnOnce(&mut Value)) -> Vec<u8> {
    let mut file = b"KMF\x000.1.0\0________".to_vec();
    let mut index = Vec::new();
    for (kind, block) in blocks {
        let hash = blake3::hash(block).to_string();
        index.push(
            json!({"kind": kind, "offset": file.len(), "length": block.len(), "blake3": hash}),
        );
        file.extend(block);
    }
    let offset = file.len() as u64;
    file[10..18].copy_from_slice(&offset.to_le_bytes());
    let mut header = json!({"dimension": D, "item_count": items, "created_at": 5, "index": index});
    edit(&mut header);
    [file, zstd(header.to_string().as_bytes()), b"FMK\0".to_vec()].concat()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::bulk::compress(bytes, 1).unwrap()
}

/// The three blocks of one item, with its times as a JavaScript writer might store them.
fn chunk(name: &str) -> Vec<(&'static str, Vec<u8>)> {
    let record = json!([{
        "id": name, "tags": ["t"], "metadata": {"n": 1.5},
        "createdAt": 1.79e12, "accessCount": 2, "lastAccessedAt": 1.79e12,
    }]);
    vec![
        ("hv_block", key(name, D).as_bytes().to_vec()),
        ("meta_block", rmp_serde::to_vec(&record).unwrap()),
        ("value_block", [&(name.len() as u32).to_le_bytes(), name.as_bytes()].concat()),
    ]
}

fn header(file: &[u8]) -> Value {
    let offset = u64::from_le_bytes(file[10..18].try_into().unwrap()) as usize;
    let header = &file[offset..file.len() - 4];
    serde_json::from_slice(&zstd::decode_all(header).unwrap_or(header.to_vec())).unwrap()
}

fn kinds(file: &[u8]) -> Vec<Value> {
    header(file)["index"].as_array().unwrap().iter().map(|block| block["kind"].clone()).collect()
}

fn refusal(file: &[u8]) -> Error {
    let mut rig = Rig::empty();
    let error = rig.import(file).unwrap_err();
    assert!(rig.memory().is_none(), "something was imported");
    error
}

#[test]
fn both_dialects_keep_items_and_encoders() {
    let mut settings = config(D);
    settings.encoder.text = TextEncoder::CharNgrams(2);
    let mut rig = Rig::new(&settings);
    rig.put(named("Zürich").tag("=1+1").meta("z", Value::Null).meta("a", u64::MAX).meta("x", 0.1));
    rig.put(Put::new(vec![0.5, -1.0], vec![0xff, 0, 0x28]).id("bytes"));
    for dialect in [Dialect::Reference, Dialect::Draft] {
        let mut copy = Rig::empty();
        assert_eq!(copy.import(&rig.export(dialect)).unwrap(), 2);
        assert_eq!(copy.info(), rig.info());
        for id in ["Zürich", "bytes"] {
            assert_eq!(copy.get(id).unwrap(), rig.get(id).unwrap());
        }
    }
}

#[test]
fn the_reference_dialect_has_one_block_of_each_kind_and_the_draft_has_chunks() {
    let mut rig = with_cold_items(D);
    rig.consolidate();
    rig.put_many((0..4100).map(|n| Put::new(n.to_string(), vec![n as u8; 300])));
    assert_eq!(kinds(&rig.export(Dialect::Reference)), ["hv_block", "meta_block", "value_block"]);

    let mut file = rig.export(Dialect::Draft);
    let expected = ["hv", "meta", "hv", "meta", "value", "value", "attic"];
    assert_eq!(kinds(&file), expected.map(|kind| format!("{kind}_block")));
    // With its first values damaged, the file still answers from its last ones.
    let offset = header(&file)["index"][4]["offset"].as_u64().unwrap();
    file[offset as usize] ^= 1;
    let kmf = Kmf::open(Cursor::new(&file)).unwrap();
    assert_eq!(kmf.recall("4099", &Recall::new().k(1)).unwrap()[0].item.value, [3; 300][..]);
    assert!(matches!(kmf.recall("0", &Recall::new().k(1)), Err(Error::CorruptSnapshot(_))));
}

#[test]
fn another_writers_chunks_are_read_compressed_or_not() {
    let plain = [chunk("a"), chunk("bb")].concat();
    let compressed: Vec<_> = plain.iter().map(|(kind, block)| (*kind, zstd(block))).collect();
    for blocks in [plain, compressed] {
        let mut rig = Rig::empty();
        assert_eq!(rig.import(&assemble(2, &blocks, |_| ())).unwrap(), 2);
        assert_eq!(rig.info().config.encoder.embedding, EmbeddingEncoder::Level);
        let item = &rig.recall("bb", Recall::new())[0].item;
        assert_eq!((&item.value[..], item.created_at), (&b"bb"[..], 1_790_000_000_000));
    }
}

#[test]
fn a_key_that_starts_like_zstd_is_still_a_key() {
    let mut blocks = chunk("a");
    blocks[0].1[..4].copy_from_slice(&zstd(b"")[..4]);
    let mut rig = Rig::empty();
    rig.import(&assemble(1, &blocks, |_| ())).unwrap();
    assert_eq!(rig.get("a").unwrap().key.as_bytes(), blocks[0].1);
}

#[test]
fn every_truncation_and_every_flipped_byte_is_refused_or_harmless() {
    let mut rig = Rig::new(&config(D));
    rig.put_many(["a", "b"].map(named));
    for dialect in [Dialect::Reference, Dialect::Draft] {
        let file = rig.export(dialect);
        let header_start = u64::from_le_bytes(file[10..18].try_into().unwrap()) as usize;
        for at in 0..file.len() {
            assert!(matches!(refusal(&file[..at]), Error::CorruptSnapshot(_)), "cut at {at}");
            let (mut damaged, mut copy) = (file.clone(), Rig::empty());
            damaged[at] ^= 0x10;
            match copy.import(&damaged) {
                Err(Error::CorruptSnapshot(_) | Error::UnsupportedSpecVersion { .. }) => {
                    assert!(copy.memory().is_none());
                }
                // The format gives a plain header no checksum.
                Ok(_) if at >= header_start => {
                    assert_eq!(copy.get("b").unwrap(), rig.get("b").unwrap());
                }
                other => panic!("byte {at} of {dialect:?}: {other:?}"),
            }
        }
    }
}

#[test]
fn a_newer_version_is_refused_by_name() {
    for version in ["1.0.0", "0.2.0"] {
        let mut in_preamble = assemble(0, &[], |_| ());
        in_preamble[4..9].copy_from_slice(version.as_bytes());
        let in_header = assemble(0, &[], |header| *header = json!({"spec_version": version}));
        for error in [refusal(&in_preamble), refusal(&in_header)] {
            assert!(
                matches!(error, Error::UnsupportedSpecVersion { found, .. } if found == version)
            );
        }
    }
}

#[test]
fn a_file_that_contradicts_itself_is_corrupt() {
    let edited = |pointer: &str, value: Value| {
        assemble(1, &chunk("a"), |header| *header.pointer_mut(pointer).unwrap() = value)
    };
    let replaced = |block: usize, bytes: Vec<u8>| {
        let mut blocks = chunk("a");
        blocks[block].1 = bytes;
        assemble(1, &blocks, |_| ())
    };
    let nested = format!("[{{\"metadata\":{{\"a\":{}", "[".repeat(100_000));
    let packed = [&b"\x91\x81\xa8metadata\x81\xa1a"[..], &[0x91; 100_000]].concat();
    let crowded = assemble(0, &[], |it| it["history"] = json!({"recalls": [vec!["a"; 65]]}));
    let stranger = ("attic_block", br#"[{"key": [1], "members": ["nobody"]}]"#.to_vec());
    for (file, why) in [
        (edited("/item_count", json!(u64::MAX)), "but there are 1 keys"),
        (edited("/item_count", json!(0)), "but there are 1 keys"),
        (edited("/dimension", json!(0)), "the dimension must be"),
        (edited("/dimension", json!(2048)), "not of dimension 2048"),
        (edited("/index/0/length", json!(u64::MAX)), "overlaps"),
        (edited("/index/1/offset", json!(18)), "overlaps"),
        (edited("/index/2/kind", json!("new_block")), "unknown variant `new_block`"),
        (assemble(2, &[chunk("a"), chunk("a")].concat(), |_| ()), "two items have the id \"a\""),
        (assemble(1, &chunk("a")[..2], |_| ()), "there are 0 values"),
        (assemble(1, &[chunk("a"), vec![stranger]].concat(), |_| ()), "in the attic"),
        (crowded, "too many hits"),
        (replaced(2, vec![0xff; 9]), "does not end with its last one"),
        (replaced(2, vec![0; 8]), "does not end with its last one"),
        (replaced(2, Vec::new()), "too few values"),
        (replaced(1, nested.into_bytes()), "recursion limit"),
        (replaced(1, packed), "depth limit"),
        (replaced(1, zstd(&[0; 1 << 20]).repeat(80)), "expands past the limit"),
    ] {
        let error = refusal(&file);
        assert!(matches!(&error, Error::CorruptSnapshot(text) if text.contains(why)), "{error}");
    }
}

#[test]
fn an_import_adds_to_a_memory_only_if_it_fits() {
    let file = assemble(1, &chunk("abc"), |_| ());
    let into = |edit: fn(&mut Config)| {
        let mut settings = config(D);
        edit(&mut settings);
        let mut rig = Rig::new(&settings);
        rig.put(named("x"));
        (rig.import(&file).map_err(|error| error.to_string()), rig.info().items)
    };
    assert_eq!(into(|_| ()), (Ok(1), 2));
    let refused = |(result, items): (Result<usize, String>, usize), start: &str| {
        assert!(
            result.as_ref().is_err_and(|why| why.starts_with(start)) && items == 1,
            "{result:?}"
        );
    };
    refused(into(|it| it.dimension = 2048), "DimensionMismatch: the file has dimension 1029");
    refused(into(|it| it.value_cap_bytes = 2), "ValueTooLarge");
    refused(into(|it| it.encoder.text = TextEncoder::Words), "the file uses the encoder whole");
}
