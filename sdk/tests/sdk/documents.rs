//! Documents, and through them the mechanism that all memories share.

use futures::future::try_join_all;
use hashlake::blocking::{Store, wait};
use hashlake::document::{Query, Value};
use hashlake::{ErrorKind, OpenOptions};
use minio_testbed::{Fault, FaultKind, Settings, TestBed};

use crate::data::*;

fn value(store: &Store, key: &str) -> Option<Value> {
    store.documents("m").get(key).unwrap().map(|document| document.value)
}

/// Writes `keys` documents of `size` bytes and then 1,000 small commits, and reads some of them cold.
fn cold_reads_are_cheap(keys: usize, size: usize) {
    let url = format!("memory://cold-documents-{keys}");
    let documents = Store::create(&url).unwrap().documents("m");
    let key = |n: usize| format!("user:{:07}", n * 7919 % keys);
    documents.put_many((0..keys).map(|n| (key(n), format!("{n:size$}")))).unwrap();
    for n in 0..=1000 {
        if n % 50 == 0 {
            for sought in [key(n / 2), key(keys - 1 - n), "user:none".to_owned()] {
                let cold = Store::open(&url).unwrap();
                assert_eq!(value(&cold, &sought).is_some(), sought != "user:none");
                let cost = cold.cost();
                assert!(cost.round_trips <= 4 && cost.bytes_read <= 1_000_000, "{cost:?}");
                assert!(cost.requests <= 30, "{cost:?}");
                println!("after {n} writes: {cost:?}");

                value(&cold, &sought);
                assert_eq!(cold.cost(), cost, "a warm read touches no network");
            }
        }
        assert_eq!(documents.put(&key(n), n as i64).unwrap(), (keys + n + 1) as u64);
    }
    assert_eq!(value(&Store::open(&url).unwrap(), &key(500)), Some(500.into()));
}

#[test]
fn a_cold_get_takes_four_round_trips_through_three_levels_of_pages() {
    cold_reads_are_cheap(20_000, 1000);
}

#[test]
#[ignore = "takes a minute in a debug build: run scripts/test-slow"]
fn a_cold_get_among_a_million_keys_takes_four_round_trips() {
    cold_reads_are_cheap(1_000_000, 100);
}

#[test]
fn a_commit_changes_rows_documents_and_blobs_together_or_not_at_all() {
    let store = memory();
    let write = |number: i64, unchanged_since| {
        let mut transaction = store.transaction();
        transaction.upsert(rows(number, &clustered(1, 4, 1)))?;
        transaction.put_document("m", "k", number)?;
        transaction.put_document("log", "first", number)?;
        transaction.put_document("log", "second", number)?;
        transaction.put_blob("b", vec![number as u8])?;
        transaction.if_unchanged_since(unchanged_since);
        transaction.commit()
    };
    let empty = store.commit_id().unwrap();
    let written = write(1, empty).unwrap();
    assert_eq!((written.rows, written.events["m"], written.events["log"]), (1, 1, 2));

    assert_eq!(write(2, empty).unwrap_err().kind(), ErrorKind::Conflict);
    store.refresh().unwrap();
    assert_eq!((store.info().unwrap().rows, value(&store, "k")), (1, Some(1.into())));
    assert_eq!(store.blobs().get("b").unwrap(), [1].as_slice());
}

#[test]
fn the_later_acknowledged_write_wins_even_from_a_stale_handle() {
    let [fresh, stale] = [(); 2].map(|()| Store::create("memory://stale-documents").unwrap());
    (0..20).for_each(|n| _ = fresh.documents("m").put("k", n).unwrap());
    assert_eq!(value(&stale, "k"), None);
    assert_eq!(stale.documents("m").put("k", "last").unwrap(), 21);
    fresh.refresh().unwrap();
    assert_eq!(value(&fresh, "k"), Some("last".into()));
    assert_eq!(fresh.documents("m").get_at("k", 3).unwrap().unwrap().value, 2.into());
    assert_eq!(fresh.documents("m").why("k").unwrap().len(), 21);
}

#[test]
fn lost_responses_and_refusals_neither_lose_nor_repeat_a_write() {
    let site = TestBed::shared().site();
    let documents = on(&site).documents("m");
    let lost = Fault::new(FaultKind::LoseResponse).method("PUT").rate(0.3);
    site.proxy().set(Settings::default().fault(lost));
    (1..=15).for_each(|n| assert_eq!(documents.put("k", n).unwrap(), n as u64));

    site.proxy().set(Settings::default());
    let history = on(&site).documents("m").why("k").unwrap();
    assert!(history.iter().map(|write| write.event).eq((1..=15).rev()));
}

#[test]
fn more_callers_than_threads_all_finish() {
    let folder = tempfile::tempdir().unwrap();
    let url = folder.path().to_str().unwrap();
    let documents = Store::create(url).unwrap().as_async().documents("m");
    let keys: Vec<_> = (0..100).map(|n| n.to_string()).collect();
    wait(try_join_all(keys.iter().map(|key| documents.put(key, key.as_str())))).unwrap();

    let cold = Store::open_with(url, OpenOptions::new().cache_size(0)).unwrap();
    assert!(cold.memories().unwrap()[0].layers <= 32, "{:?}", cold.memories());
    let documents = cold.as_async().documents("m");
    let reads = Vec::from_iter(keys.iter().cycle().take(700).map(|key| documents.get(key)));
    let found = wait(try_join_all(reads)).unwrap().into_iter().map(Option::unwrap);
    assert_eq!(found.filter(|it| it.value == it.key.as_str().into()).count(), 700);
}

#[tokio::test]
async fn the_async_face_works_in_tasks_on_one_thread() {
    let store = hashlake::Store::create("memory://").await.unwrap();
    let task = tokio::spawn(async move {
        store.documents("m").put("k", true).await?;
        store.blobs().put("b", vec![1, 2]).await?;
        store.compact_memories().await?;
        let (keys, blob) = (store.documents("m").keys("").await?, store.blobs().get("b").await?);
        Ok::<_, hashlake::Error>((keys, blob.to_vec()))
    });
    assert_eq!(task.await.unwrap().unwrap(), (vec!["k".to_owned()], vec![1, 2]));
}

#[test]
fn a_damaged_page_is_rebuilt_from_the_log_and_worse_damage_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let url = folder.path().to_str().unwrap();
    let all = (0..2000).map(|n| (format!("{n:04}"), n));
    Store::create(url).unwrap().documents("m").put_many(all).unwrap();
    let list = || Store::open(url).unwrap().documents("m").query(&Query::new());
    let expected = list().unwrap();

    let objects = std::fs::read_dir(folder.path().join("objects")).unwrap().map(Result::unwrap);
    let pack = objects.max_by_key(|object| object.metadata().unwrap().len()).unwrap();
    let mut bytes = std::fs::read(pack.path()).unwrap();
    bytes[20_000] ^= 1;
    std::fs::write(pack.path(), &bytes).unwrap();
    assert_eq!(list().unwrap(), expected);

    std::fs::write(pack.path(), vec![0; bytes.len()]).unwrap();
    let error = list().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Corrupt);
    assert!(error.to_string().contains(pack.file_name().to_str().unwrap()), "{error}");
}

#[test]
fn a_refused_write_leaves_no_trace() {
    let store = memory();
    let before = store.commit_id().unwrap();
    let mut transaction = store.transaction();
    for (memory, key, value, cause) in [
        ("m", "k", Value::Bytes(vec![0; 17 << 20]), "too large"),
        ("m", "", Value::Null, "cannot be a key"),
        ("", "k", Value::Null, "a memory's name"),
        ("/blobs", "k", Value::Null, "a memory's name"),
    ] {
        let error = transaction.put_document(memory, key, value).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
        assert!(error.to_string().contains(cause), "{error}");
    }
    assert_eq!(transaction.commit().unwrap().commit, before);
    assert_eq!(store.memories().unwrap(), []);
}
