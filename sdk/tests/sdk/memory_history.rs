//! Memories under branches, time travel and collection.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use hashlake::blocking::Store;
use hashlake::cartridge::{Batch, Operation, Search};
use hashlake::document::Query;
use hashlake::hdc::Put;
use hashlake::{Collected, Collection, ErrorKind, MergeOptions, Merged, Prefer};

use crate::blobs::noise;
use crate::data::*;

fn documents(store: &Store) -> String {
    let all = store.documents("m").query(&Query::new()).unwrap().into_iter();
    all.map(|it| format!("{}={} ", it.key, it.value.to_json())).collect()
}

fn put(store: &Store, key: &str, value: i64) -> u64 {
    store.documents("m").put(key, value).unwrap()
}

/// Gives `key` a value in a memory of each kind, and returns the cartridge's transaction.
fn put_everywhere(store: &Store, key: &str, value: &str) -> u64 {
    store.blobs().put(key, value.as_bytes().to_vec()).unwrap();
    store.documents("m").put(key, value).unwrap();
    store.hdc("h").put(Put::new(key, value.to_owned()).id(key)).unwrap();
    let batch = Batch::of([Operation::create_entity(key, "thing").text(value)]).unwrap();
    store.cartridge("g").apply(batch).unwrap().txn
}

/// The values of `a`, `b` and `c`, which must be the same in every kind of memory.
fn everywhere(store: &Store) -> String {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let value = |key| {
        let blob = store.blobs().get(key).ok().map(|it| text(&it));
        assert_eq!(store.hdc("h").get(key).ok().map(|it| text(&it.value)), blob);
        assert_eq!(store.cartridge("g").get(key).ok().flatten().map(|it| it.text), blob);
        let document = store.documents("m").get(key).unwrap().map(|it| it.value);
        assert_eq!(document, blob.as_deref().map(Into::into));
        blob.unwrap_or("-".to_owned())
    };
    ["a", "b", "c"].map(value).join(" ")
}

fn conflicts(merged: &Merged) -> Vec<String> {
    let all = merged.memory_conflicts.iter();
    all.map(|it| format!("{} {}", it.memory, it.key.as_deref().unwrap_or("*"))).collect()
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

    let merged = main.merge("side", &MergeOptions::new().prefer(Prefer::Ours)).unwrap();
    assert_eq!(merged.skipped, ["both branches changed the blob \"clash\""]);
    main.delete_branch("side").unwrap();
    assert!(collect_all(&main).deleted_objects > 0);
    assert_eq!(main.verify().unwrap().damage, []);
    assert_eq!(main.blobs().get("clash").unwrap(), [1].as_slice());
    assert!(main.blobs().get("new").unwrap() == noise(1 << 20, 1));
}

#[test]
fn a_conflict_in_any_memory_stops_a_merge_until_a_side_is_preferred() {
    for (prefer, expected) in
        [(Prefer::Ours, "ours ours theirs"), (Prefer::Theirs, "theirs ours theirs")]
    {
        let main = memory();
        put_everywhere(&main, "a", "base");
        let side = main.create_branch("side").unwrap();
        ["b", "a"].into_iter().for_each(|key| _ = put_everywhere(&main, key, "ours"));
        ["a", "c"].into_iter().for_each(|key| _ = put_everywhere(&side, key, "theirs"));
        let before = main.commit_id().unwrap();

        let found = main.merge("side", &MergeOptions::new().dry_run(true)).unwrap();
        assert_eq!(conflicts(&found), ["/blobs a", "g a", "h a"]);
        let error = main.merge("side", &MergeOptions::new()).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Conflict);
        let options = MergeOptions::new().prefer(prefer);
        let rehearsed = main.merge("side", &options.clone().dry_run(true)).unwrap();
        assert_eq!(main.commit_id().unwrap(), before);

        let merged = main.merge("side", &options).unwrap();
        assert_eq!(conflicts(&merged), ["/blobs a", "g a", "h a", "m a"]);
        assert_eq!(
            (conflicts(&rehearsed), &rehearsed.skipped),
            (conflicts(&merged), &merged.skipped)
        );
        assert_eq!(merged.skipped.len(), if prefer == Prefer::Ours { 4 } else { 0 });
        assert_eq!(everywhere(&main), expected);

        put_everywhere(&side, "c", "later");
        assert_eq!(conflicts(&side.merge("main", &options).unwrap()), [""; 0]);
        assert_eq!(everywhere(&side), expected.replace("ours theirs", "ours later"));
    }
}

#[test]
fn a_dry_run_stores_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let main = Store::create(folder.path().to_str().unwrap()).unwrap();
    put_everywhere(&main, "a", "base");
    let side = main.create_branch("side").unwrap();
    put_everywhere(&main, "a", "ours");
    put_everywhere(&side, "a", "theirs");
    fn files(folder: &std::path::Path) -> usize {
        let entries = folder.read_dir().unwrap().map(|it| it.unwrap().path());
        entries.map(|path| if path.is_dir() { files(&path) } else { 1 }).sum()
    }
    let before = files(folder.path());
    let merged = main.merge("side", &MergeOptions::new().prefer(Prefer::Theirs).dry_run(true));
    assert_eq!((conflicts(&merged.unwrap()).len(), files(folder.path())), (4, before));
}

#[test]
fn a_revert_on_either_side_survives_a_merge_of_compacted_memories() {
    for (into, from) in [("main", "side"), ("side", "main")] {
        let main = memory();
        put_everywhere(&main, "a", "old");
        let old = main.commit_id().unwrap();
        ["a", "b"].into_iter().for_each(|key| _ = put_everywhere(&main, key, "undone"));
        let side = main.create_branch("side").unwrap();
        side.revert(old).unwrap();
        put_everywhere(&main, "c", "new");
        main.compact_memories().unwrap();

        let [ours, theirs] = if into == "main" { [&main, &side] } else { [&side, &main] };
        ours.merge(from, &MergeOptions::new()).unwrap();
        assert_eq!(everywhere(ours), "old - new");
        theirs.merge(into, &MergeOptions::new()).unwrap();
        assert_eq!(everywhere(theirs), "old - new");
        assert_eq!(put_everywhere(&main, "a", "next"), 6, "the merge was transaction 5");
        assert_eq!(main.cartridge("g").validate().unwrap().problems, [""; 0]);
    }
}

#[test]
fn a_memory_that_they_removed_goes_unless_we_changed_it() {
    let all = ["/blobs *", "g *", "h *", "m *"];
    for (is_changed, is_remade, prefer, expected) in [
        (false, false, Prefer::Ours, "- - -"),
        (false, true, Prefer::Ours, "- - remade"),
        (true, false, Prefer::Ours, "base ours -"),
        (true, false, Prefer::Theirs, "- - -"),
        (true, true, Prefer::Ours, "base ours -"),
        (true, true, Prefer::Theirs, "- - remade"),
    ] {
        let main = memory();
        let empty = main.commit_id().unwrap();
        put_everywhere(&main, "a", "base");
        let side = main.create_branch("side").unwrap();
        side.revert(empty).unwrap();
        let ours = is_changed.then(|| put_everywhere(&main, "b", "ours"));
        let theirs = is_remade.then(|| put_everywhere(&side, "c", "remade"));
        let merged = main.merge("side", &MergeOptions::new().prefer(prefer)).unwrap();
        assert_eq!(conflicts(&merged), if is_changed { &all[..] } else { &[] });
        assert_eq!(everywhere(&main), expected);
        assert_eq!(main.memories().unwrap().is_empty(), expected == "- - -");
        assert_eq!(put_everywhere(&main, "a", "next"), ours.max(theirs).unwrap_or(1) + 1);
    }
}

#[test]
fn a_memory_that_we_removed_comes_back_only_if_theirs_is_preferred() {
    for (prefer, expected) in [(Prefer::Ours, "- - -"), (Prefer::Theirs, "base theirs -")] {
        let main = memory();
        let empty = main.commit_id().unwrap();
        put_everywhere(&main, "a", "base");
        put_everywhere(&main.create_branch("side").unwrap(), "b", "theirs");
        main.revert(empty).unwrap();
        assert_eq!(
            main.merge("side", &MergeOptions::new()).unwrap_err().kind(),
            ErrorKind::Conflict
        );
        main.merge("side", &MergeOptions::new().prefer(prefer)).unwrap();
        assert_eq!(everywhere(&main), expected);
    }
}

#[test]
fn memories_that_each_branch_created_become_one() {
    let main = memory();
    let side = main.create_branch("side").unwrap();
    put_everywhere(&main, "a", "ours");
    put_everywhere(&side, "b", "theirs");
    main.merge("side", &MergeOptions::new()).unwrap();
    put_everywhere(&side, "c", "later");
    main.merge("side", &MergeOptions::new()).unwrap();
    assert_eq!(everywhere(&main), "ours theirs later");
}

#[test]
fn a_merge_passes_the_events_that_they_reverted() {
    let main = memory();
    put_everywhere(&main, "a", "base");
    let (base, side) = (main.commit_id().unwrap(), main.create_branch("side").unwrap());
    put_everywhere(&side, "b", "undone");
    side.revert(base).unwrap();
    main.merge("side", &MergeOptions::new()).unwrap();
    assert_eq!((put_everywhere(&main, "c", "new"), put(&main, "k", 0)), (3, 4));
}

#[test]
fn a_memory_that_is_made_again_reuses_no_number_and_no_cached_answer() {
    let store = memory();
    let (empty, graph, items) = (store.commit_id().unwrap(), store.cartridge("g"), store.hdc("h"));
    let found = |word| {
        Vec::from_iter(graph.search(&Search::new(word)).unwrap().into_iter().map(|it| it.id))
    };
    put_everywhere(&store, "a", "first");
    assert_eq!((found("first"), items.get("a").is_ok()), (vec!["a".to_owned()], true));

    store.revert(empty).unwrap();
    assert_eq!(put_everywhere(&store, "b", "first"), 2);
    assert_eq!(store.documents("m").get("b").unwrap().unwrap().event, 2);
    assert_eq!((found("first"), items.get("a").is_ok()), (vec!["b".to_owned()], false));
}

#[test]
fn a_stale_handle_reuses_no_reverted_transaction() {
    let [store, stale] = [(); 2].map(|()| Store::create("memory://reverted-transactions").unwrap());
    let apply = |store: &Store, id| {
        let batch = Batch::of([Operation::create_entity(id, "thing")]).unwrap();
        store.cartridge("g").apply(batch).unwrap().txn
    };
    apply(&stale, "a");
    let old = stale.commit_id().unwrap();
    store.refresh().unwrap();
    assert_eq!(apply(&store, "b"), 2);
    store.revert(old).unwrap();
    assert_eq!(apply(&stale, "c"), 3);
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
