//! Blobs.

use std::io::{self, Read};

use hashlake::blob::Content;
use hashlake::blocking::Store;
use hashlake::{ErrorKind, OpenOptions};
use hashlake_memory::blob::CHUNK_BYTES;
use hashlake_protocol::Address;
use hashlake_protocol::seeded::Rng;
use minio_testbed::TestBed;

use crate::data::*;

pub fn noise(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::derive("blob", seed).fill(&mut bytes);
    bytes
}

#[test]
fn any_range_of_any_size_comes_back() {
    // The least budget makes packs small, so that the largest blob spans many.
    let options = OpenOptions::new().create(true).memory(1);
    let blobs = Store::open_with("memory://", options).unwrap().blobs();
    let mut rng = Rng::derive("ranges", 0);
    for size in [0, 1, CHUNK_BYTES - 1, CHUNK_BYTES, CHUNK_BYTES + 1, 20 * CHUNK_BYTES + 7] {
        let bytes = noise(size, 1);
        let info = blobs.put("b", Content::stream(io::Cursor::new(bytes.clone()))).unwrap();
        assert_eq!((info.size, info.address), (size as u64, Address::of(&bytes)));
        let blob = blobs.open("b").unwrap();
        assert!(blob.read(..).unwrap() == bytes);
        for _ in 0..10 {
            let [start, end] = [(); 2].map(|()| rng.below(size as u64 * 5 / 4 + 2));
            let expected = bytes.get(start as usize..size.min(end as usize)).unwrap_or_default();
            assert!(blob.read(start..end).unwrap() == expected, "{start}..{end} of {size}");
        }
    }
}

#[test]
fn equal_content_is_uploaded_once_and_a_range_costs_one_chunk() {
    let (site, bytes) = (TestBed::shared().site(), noise(3 << 20, 1));
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, &bytes).unwrap();
    let store = on(&site);
    let mut transaction = store.transaction();
    transaction.put_blob("a", bytes.clone()).unwrap();
    transaction.put_blob("b", Content::file(&file)).unwrap();
    transaction.commit().unwrap();
    store.blobs().put("c", Content::file(&file)).unwrap();
    assert!(store.cost().bytes_written < (3 << 20) + 20_000, "{:?}", store.cost());

    let cold = on(&site);
    let range = cold.blobs().open("c").unwrap().read(2_000_000..2_000_010).unwrap();
    assert_eq!(range, bytes[2_000_000..2_000_010]);
    assert!(cold.cost().round_trips <= 4 && cold.cost().bytes_read < 300_000, "{:?}", cold.cost());
}

#[test]
fn many_blobs_take_little_of_the_head() {
    let store = Store::create("memory://many-blobs").unwrap();
    let names: Vec<_> = (0..300).map(|n| format!("dir{}/{n:03}", n / 100)).collect();
    names.iter().for_each(|name| _ = store.blobs().put(name, name.as_bytes()).unwrap());
    assert_eq!([(); 2].map(|()| store.blobs().delete(&names[199]).unwrap()), [true, false]);

    let cold = Store::open("memory://many-blobs").unwrap();
    assert!(cold.cost().bytes_read < 8000, "{:?}", cold.cost());
    let listed = cold.blobs().list("dir1/").unwrap().into_iter().map(|blob| blob.name);
    assert_eq!(listed.collect::<Vec<_>>(), names[100..199]);
    assert_eq!(cold.blobs().get(&names[7]).unwrap(), names[7]);
    assert_eq!(cold.blobs().get(&names[199]).unwrap_err().kind(), ErrorKind::NotFound);
}

#[test]
fn a_stale_handle_deletes_what_it_has_not_yet_seen() {
    let [fresh, stale] = [(); 2].map(|()| Store::create("memory://stale-blobs").unwrap());
    fresh.blobs().put("b", vec![1]).unwrap();
    assert!(stale.blobs().delete("b").unwrap());
}

#[test]
fn a_source_that_fails_half_way_commits_nothing() {
    struct Broken;
    impl Read for Broken {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::Error::other("the disk is on fire"))
        }
    }
    let blobs = memory().blobs();
    let error = blobs.put("b", Content::stream(io::repeat(1).take(1 << 20).chain(Broken)));
    assert!(error.unwrap_err().to_string().contains("on fire"));
    let error = blobs.put("b", Content::file("no/such/file")).unwrap_err();
    assert!(error.to_string().contains("no/such/file"), "{error}");
    assert_eq!(blobs.put("a\nb", vec![]).unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!(blobs.list("").unwrap(), []);
}

#[test]
fn damage_spoils_only_the_ranges_that_touch_it() {
    let (folder, bytes) = (tempfile::tempdir().unwrap(), noise(4 * CHUNK_BYTES, 1));
    let blobs = Store::create(folder.path().to_str().unwrap()).unwrap().blobs();
    blobs.put("b", bytes.clone()).unwrap();
    let objects = std::fs::read_dir(folder.path().join("objects")).unwrap().map(Result::unwrap);
    let pack = objects.max_by_key(|object| object.metadata().unwrap().len()).unwrap().path();
    let mut damaged = std::fs::read(&pack).unwrap();
    damaged[3 * CHUNK_BYTES] ^= 1;
    std::fs::write(&pack, damaged).unwrap();

    let (blob, sound) = (blobs.open("b").unwrap(), 3 * CHUNK_BYTES);
    assert!(blob.read(..sound as u64).unwrap() == bytes[..sound]);
    assert_eq!(blob.read(sound as u64 + 5..).unwrap_err().kind(), ErrorKind::Corrupt);
}
