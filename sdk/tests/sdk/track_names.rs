//! Dropping and renaming tracks.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use hashlake::blocking::Store;
use hashlake::{ChangeKind, Difference, ErrorKind, MergeOptions, Prefer};

use crate::data::*;
use crate::history::{labels, put};

/// The tracks `a` and `b`, which one commit creates with the same id.
fn twins(url: &str) -> Store {
    let (store, point) = (Store::create(url).unwrap(), vectors(&[vec![1.0, 1.0]]));
    let mut transaction = store.transaction();
    for name in ["a", "b"] {
        let row =
            batch([("id", integers([1])), ("vector", point.clone()), ("label", texts([name]))]);
        transaction.track(name).upsert(row).unwrap();
    }
    transaction.commit().unwrap();
    store
}

#[test]
fn a_refusal_names_the_track_and_changes_nothing() {
    use ErrorKind::{InvalidInput, NotFound};
    let store = twins("memory://");
    let before = store.commit_id().unwrap();
    for (refused, kind, part) in [
        (store.drop_track("c"), NotFound, "no track \"c\""),
        (store.rename_track("c", "d"), NotFound, "no track \"c\""),
        (store.rename_track("a", "b"), InvalidInput, "already a track \"b\""),
        (store.rename_track("a", "a"), InvalidInput, "already a track \"a\""),
        (store.rename_track("a", "x\ny"), InvalidInput, "\"x\\ny\""),
        (store.drop_track(""), InvalidInput, "\"\""),
        (store.at("main").unwrap().drop_track("a"), InvalidInput, "cannot write"),
    ] {
        let error = refused.unwrap_err();
        assert!(error.kind() == kind && error.to_string().contains(part), "{error}");
    }
    assert_eq!(store.commit_id().unwrap(), before);
}

#[test]
fn a_track_that_takes_the_name_of_its_twin_is_another_track() {
    let url = "memory://twin-names";
    let store = twins(url);
    let before = store.commit_id().unwrap();
    let [writer, deleter, filterer] = [(); 3].map(|()| Store::open(url).unwrap().track("a"));
    store.drop_track("a").unwrap();
    store.rename_track("b", "a").unwrap();

    let row = rows(2, &[vec![1.0, 2.0]]);
    for stale in [writer.upsert([row]), deleter.delete([1]), filterer.delete_where("id = 1", [])] {
        let error = stale.unwrap_err();
        assert!(
            error.kind() == ErrorKind::Conflict && error.to_string().contains("\"a\""),
            "{error}"
        );
    }
    assert_eq!((store.tracks().unwrap(), labels(&writer)), (vec!["a".into()], vec!["1 b".into()]));

    let changes = store.diff(before, "main").unwrap().map(|it| match it.unwrap() {
        Difference::Rows { track, kind, .. } => (track, kind),
        other => panic!("{other:?}"),
    });
    assert!(changes.eq([("a".into(), ChangeKind::Changed), ("b".into(), ChangeKind::Removed)]));
    store.revert(before).unwrap();
    assert_eq!([labels(&store.track("a")), labels(&store.track("b"))], [["1 a"], ["1 b"]]);
}

#[test]
fn automatic_ids_go_on_above_those_of_both_names() {
    let store = memory();
    let add = |name, count| {
        let rows = batch([("vector", vectors(&clustered(count, 2, 1)))]);
        store.track(name).upsert([rows]).unwrap().first_id.unwrap()
    };
    assert_eq!([add("long", 9), add("short", 2)], [0, 0]);
    store.rename_track("long", "new").unwrap();
    store.rename_track("short", "long").unwrap();
    assert_eq!([add("new", 1), add("long", 1), add("short", 1)], [9, 9, 2]);
}

#[test]
fn a_rename_beside_writers_keeps_every_row_that_was_acknowledged() {
    let url = "memory://rename-race";
    let (store, written) = (twins(url), AtomicU32::new(0));
    let conflicts = std::thread::scope(|scope| {
        let writers = [1, 2, 3].map(|writer| {
            let (store, written) = (Store::open(url).unwrap().track("a"), &written);
            scope.spawn(move || {
                for id in writer * 1000..writer * 1000 + 30 {
                    match store.upsert([rows(id, &[vec![1.0, 2.0]])]) {
                        Ok(_) => _ = written.fetch_add(1, Relaxed),
                        Err(error) => return Some(error.kind()),
                    }
                }
                None
            })
        });
        while written.load(Relaxed) < 6 && !writers.iter().all(|it| it.is_finished()) {
            std::thread::yield_now();
        }
        store.rename_track("a", "c").unwrap();
        writers.map(|it| it.join().unwrap())
    });
    assert!(conflicts.iter().flatten().all(|it| *it == ErrorKind::Conflict), "{conflicts:?}");
    // A writer that saw the rename before its next write has created `a` again.
    store.refresh().unwrap();
    let rows = store.tracks().unwrap().into_iter().map(|it| store.track(&it).info().unwrap().rows);
    assert_eq!(rows.sum::<u64>(), 2 + u64::from(written.into_inner()));
}

#[test]
fn a_rename_conflicts_with_writes_to_the_old_name_on_another_branch() {
    let main = twins("memory://");
    let side = main.create_branch("side").unwrap();
    side.rename_track("a", "c").unwrap();
    side.drop_track("b").unwrap();
    put(&main.track("a"), &[(2, "ours")]);
    let refusal = main.merge("side", &MergeOptions::new()).unwrap_err().to_string();
    assert!(refusal.ends_with("the whole track \"a\""), "{refusal}");
    main.merge("side", &MergeOptions::new().prefer(Prefer::Ours)).unwrap();
    assert_eq!(main.tracks().unwrap(), ["a", "c"]);
    assert_eq!(labels(&main.track("c")), ["1 a"]);
}
