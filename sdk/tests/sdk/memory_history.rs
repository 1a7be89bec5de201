//! Memories under branches, time travel and collection.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use hashlake::blocking::Store;
use hashlake::document::Query;
use hashlake::{Collected, Collection, MergeOptions};

use crate::blobs::noise;
use crate::data::*;

fn documents(store: &Store) -> String {
    let all = store.documents("m").query(&Query::new()).unwrap().into_iter();
    all.map(|it| format!("{}={} ", it.key, it.value.to_json())).collect()
}

fn put(store: &Store, key: &str, value: i64) -> u64 {
    store.documents("m").put(key, value).unwrap()
}

fn collect_all(store: &Store) -> Collected {
    store.gc(Collection::default().grace(Duration::ZERO).keep(Duration::ZERO)).unwrap()
}

#[test]
fn documents_merge_either_way_round_with_no_conflict() {
    let main = memory();
    main.documents("m").put_many([("gone", 0), ("later", 0), ("tied", 0)]).unwrap();
    let side = main.create_branch("side").unwrap();
    assert_eq!((put(&main, "tied", 1), put(&side, "tied", 2)), (4, 4));
    put(&side, "later", 2);
    main.documents("m").delete("gone").unwrap();
    // Enough that main's layers merge, and no longer look like the base's.
    (0..10).for_each(|n| _ = put(&main, "later", n));
    side.documents("only-theirs").put("k", 1).unwrap();

    let merged = main.merge("side", &MergeOptions::new()).unwrap();
    assert!(merged.conflicts.is_empty() && merged.skipped.is_empty(), "{merged:?}");
    assert_eq!(documents(&main), "later=9 tied=2 ");
    let version = main.documents("m").get("later").unwrap().unwrap().version;
    assert_eq!(version, [("main".to_owned(), 15), ("side".to_owned(), 5)].into());
    assert_eq!(main.documents("only-theirs").keys("").unwrap(), ["k"]);

    put(&side, "new", 3);
    side.merge("main", &MergeOptions::new()).unwrap();
    assert_eq!(documents(&side), "later=9 new=3 tied=2 ");
    assert_eq!(side.documents("m").why("tied").unwrap().len(), 3);
    assert_eq!(put(&side, "later", 4), 16, "above all that the branch has seen");
}

#[test]
fn merged_blobs_outlive_their_branch_and_a_clash_is_reported() {
    let main = memory();
    main.blobs().put("clash", vec![0]).unwrap();
    let side = main.create_branch("side").unwrap();
    main.blobs().put("clash", vec![1]).unwrap();
    side.blobs().put("clash", vec![2]).unwrap();
    side.blobs().put("new", noise(1 << 20, 1)).unwrap();

    let merged = main.merge("side", &MergeOptions::new()).unwrap();
    assert_eq!(merged.skipped, ["both branches changed the blob \"clash\""]);
    main.delete_branch("side").unwrap();
    assert!(collect_all(&main).deleted_objects > 0);
    assert_eq!(main.verify().unwrap().damage, []);
    assert_eq!(main.blobs().get("clash").unwrap(), [1].as_slice());
    assert!(main.blobs().get("new").unwrap() == noise(1 << 20, 1));
}

#[test]
fn an_old_commit_can_be_read_and_restored() {
    let store = memory();
    put(&store, "k", 1);
    let old = store.commit_id().unwrap();
    (2..=10).for_each(|n| _ = put(&store, "k", n));
    assert_eq!(documents(&store.at(old).unwrap()), "k=1 ");
    store.revert(old).unwrap();
    assert_eq!((documents(&store).as_str(), put(&store, "k", 0)), ("k=1 ", 11));
}

#[test]
fn content_is_freed_with_its_last_name_and_never_revived() {
    let [store, stale] = [(); 2].map(|()| Store::create("memory://freed-blobs").unwrap());
    let bytes = noise(1 << 20, 1);
    for name in ["a", "b"] {
        store.blobs().put(name, bytes.clone()).unwrap();
    }
    stale.refresh().unwrap();
    stale.blobs().list("").unwrap();
    for (name, still_named) in [("a", true), ("b", false)] {
        store.blobs().delete(name).unwrap();
        store.compact_memories().unwrap();
        assert_eq!(collect_all(&store).kept_bytes > 1 << 20, still_named);
    }

    // From its cache, this handle believes that the content is still there to refer to.
    stale.blobs().put("c", bytes.clone()).unwrap();
    store.refresh().unwrap();
    assert!(store.blobs().get("c").unwrap() == bytes);
    assert_eq!(store.verify().unwrap().damage, []);
}

#[test]
fn an_eager_collector_refuses_no_write_and_damages_nothing() {
    let open = || Store::create("memory://collected-memories").unwrap();
    let (store, done) = (open(), AtomicBool::new(false));
    let write = |writer: u64| {
        let store = open();
        for n in 0..20 {
            let (mut transaction, name) = (store.transaction(), format!("{writer}:{n}"));
            transaction.put_document("m", &name, n as i64).unwrap();
            transaction.put_blob(&format!("{writer}"), noise(300_000, n % 3)).unwrap();
            transaction.commit().unwrap();
            assert!(store.documents("m").get(&name).unwrap().is_some());
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                collect_all(&store);
            }
        });
        let writers = [0, 1, 2].map(|writer| scope.spawn(move || write(writer)));
        let ended = writers.map(|writer| writer.join());
        done.store(true, Relaxed);
        assert!(ended.iter().all(Result::is_ok));
    });

    let store = open();
    assert_eq!(store.verify().unwrap().damage, []);
    assert_eq!(store.documents("m").keys("").unwrap().len(), 60);
    assert!(store.blobs().get("2").unwrap() == noise(300_000, 19 % 3));
}
