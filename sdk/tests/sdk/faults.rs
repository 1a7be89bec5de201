//! Damage never yields a wrong answer.

use hashlake::blocking::Store;
use hashlake::{ErrorKind, Query};
use minio_testbed::{Fault, FaultKind, Settings, TestBed};

use crate::data::*;

#[test]
fn damage_in_transit_is_read_again_up_to_four_times() {
    let site = TestBed::shared().site();
    on(&site).upsert([rows(0, &clustered(50, 8, 1))]).unwrap();
    let query = Query::vector(clustered(1, 8, 2).remove(0));
    let expected = on(&site).search(&query).unwrap();
    let damaged = |times| {
        site.proxy().set(
            Settings::default().fault(Fault::new(FaultKind::Damage).key("objects/").times(times)),
        );
        on(&site).search(&query)
    };
    let hits = damaged(3).unwrap();
    assert_eq!((hits.record_batch(), hits.cost().requests), (expected.record_batch(), 4));
    let error = damaged(4).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Corrupt);
    assert!(error.to_string().contains("objects/d"), "{error}");
}

#[test]
fn a_flipped_cut_or_missing_object_is_named_or_harmless() {
    let (folder, base) = (tempfile::tempdir().unwrap(), clustered(9000, 24, 1));
    let url = folder.path().to_str().unwrap();
    Store::create(url).unwrap().upsert([rows(0, &base)]).unwrap();
    let query = Query::vectors(&base[..200]).filter("label <> 'row 3'", []);
    let search = || Store::open(url).unwrap().search(&query);
    let expected = search().unwrap();

    let mut noticed = 0;
    for file in std::fs::read_dir(folder.path().join("objects")).unwrap().map(Result::unwrap) {
        let (path, name) = (file.path(), file.file_name().into_string().unwrap());
        let whole = std::fs::read(&path).unwrap();
        let mut flipped = whole.clone();
        flipped[whole.len() / 2] ^= 1;
        for content in [Some(&flipped[..]), Some(&whole[..whole.len() / 2]), None] {
            match content {
                Some(content) => std::fs::write(&path, content).unwrap(),
                None => std::fs::remove_file(&path).unwrap(),
            }
            match search() {
                Ok(hits) => assert_eq!(hits.record_batch(), expected.record_batch()),
                Err(error) => {
                    assert!(
                        error.kind() == ErrorKind::Corrupt && error.to_string().contains(&name),
                        "{error}"
                    );
                    noticed += 1;
                }
            }
        }
        std::fs::write(&path, whole).unwrap();
    }
    assert!(noticed >= 12, "{noticed}");
}

#[test]
fn a_failed_upload_commits_nothing() {
    let site = TestBed::shared().site();
    let store = on(&site);
    let before = store.commit_id().unwrap();
    site.proxy().set(
        Settings::default().fault(Fault::new(FaultKind::Unavailable).method("PUT").key("objects/")),
    );
    let error = store.upsert([rows(0, &clustered(9000, 24, 1))]).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}");
    assert_eq!(on(&site).commit_id().unwrap(), before);
}
