//! Merges in any graph of branches, and what merges and diffs cost.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread;

use hashlake::arrow_array::{ArrayRef, Float64Array, StructArray};
use hashlake::blocking::Store;
use hashlake::{
    Difference, ErrorKind, Id, MergeOptions, OpenOptions, Prefer, Reindex, Scan, WriteOptions,
};
use minio_testbed::{Settings, TestBed};

use crate::data::*;
use crate::history::{everything, labels, put};

fn merge(into: &Store, from: &str) {
    into.merge(from, &MergeOptions::new()).unwrap();
}

fn conflicts(into: &Store, from: &str) -> Vec<Option<Id>> {
    let merged = into.merge(from, &MergeOptions::new().dry_run(true)).unwrap();
    merged.conflicts.into_iter().map(|conflict| conflict.id).collect()
}

fn branches<const N: usize>(from: &Store, names: [&str; N]) -> [Store; N] {
    names.map(|name| from.create_branch(name).unwrap())
}

pub fn with(store: &Store, id: i64, column: &str, value: ArrayRef) -> hashlake::Result<()> {
    let row =
        batch([("id", integers([id])), ("vector", vectors(&[vec![1.0, 2.0]])), (column, value)]);
    store.upsert([row]).map(drop)
}

pub fn object(fields: &[(&str, i64)]) -> ArrayRef {
    let fields: Vec<_> = fields.iter().map(|(name, value)| (*name, integers([*value]))).collect();
    Arc::new(StructArray::try_from(fields).unwrap())
}

pub fn float(value: f64) -> ArrayRef {
    Arc::new(Float64Array::from(vec![value]))
}

#[test]
fn a_branch_started_at_another_branch_keeps_its_rows_both_ways() {
    let main = memory();
    put(&main, &[(1, "main")]);
    put(&main.create_branch("trial").unwrap(), &[(2, "trial")]);
    let [a, b] = branches(&main.at("trial").unwrap(), ["a", "b"]);
    put(&a, &[(3, "a")]);
    put(&main, &[(4, "main")]);
    merge(&b, "main");
    assert_eq!(labels(&b), ["1 main", "2 trial", "4 main"]);
    merge(&main, "a");
    assert_eq!(labels(&main), ["1 main", "2 trial", "3 a", "4 main"]);
}

#[test]
fn a_criss_cross_revives_nothing_and_finds_what_its_bases_dispute() {
    let main = memory();
    put(&main, &[(0, "old"), (9, "old")]);
    let [one, two, staging] = branches(&main, ["one", "two", "staging"]);
    put(&one, &[(1, "one"), (9, "one")]);
    put(&two, &[(2, "two"), (9, "two")]);
    for (into, side) in [(&main, Prefer::Ours), (&staging, Prefer::Theirs)] {
        merge(into, "one");
        into.merge("two", &MergeOptions::new().prefer(side)).unwrap();
    }
    main.delete([1, 2]).unwrap();
    assert_eq!(conflicts(&main, "staging"), [Some(9.into())]);
    main.merge("staging", &MergeOptions::new().prefer(Prefer::Theirs)).unwrap();
    assert_eq!(labels(&main), ["0 old", "9 two"]);
}

#[test]
fn collection_never_changes_what_a_merge_does() {
    let main = memory();
    put(&main, &[(0, "old")]);
    let [feature, staging, other] = branches(&main, ["feature", "staging", "other"]);
    put(&feature, &[(1, "erased")]);
    merge(&staging, "feature");
    merge(&main, "staging");
    main.delete([1]).unwrap();
    put(&feature, &[(2, "later")]);
    merge(&other, "feature");
    for round in 0..2 {
        put(&feature, &[(3, &round.to_string())]);
        put(&other, &[(4, &round.to_string())]);
        main.compact().unwrap();
        main.gc(everything()).unwrap();
    }
    // These two last shared a commit that neither needs in order to merge with main.
    merge(&other, "feature");
    assert_eq!(labels(&other), ["0 old", "1 erased", "2 later", "3 1", "4 1"]);
    merge(&main, "feature");
    assert_eq!(labels(&main), ["0 old", "2 later", "3 1"]);
}

#[test]
fn collection_keeps_what_the_bases_of_a_criss_cross_share() {
    let main = memory();
    put(&main, &[(0, "old")]);
    let a = main.create_branch("a").unwrap();
    put(&main, &[(1, "erased")]);
    put(&a, &[(2, "a")]);
    let b = a.create_branch("b").unwrap();
    merge(&b, "main");
    merge(&main, "a");
    main.delete([1]).unwrap();
    main.gc(everything()).unwrap();
    assert_eq!(conflicts(&main, "b"), []);
    main.merge("b", &MergeOptions::new().prefer(Prefer::Theirs)).unwrap();
    assert_eq!(labels(&main), ["0 old", "2 a"]);
}

#[test]
fn nothing_starts_from_a_base_that_a_later_collection_has_let_go() {
    let main = memory();
    let fork = put(&main, &[(0, "old")]);
    put(&main.create_branch("side").unwrap(), &[(1, "side")]);
    for label in ["newer", "newest"] {
        put(&main, &[(0, label)]);
        main.compact().unwrap();
    }
    main.gc(everything()).unwrap();
    main.delete_branch("side").unwrap();
    let base = main.at(fork).unwrap();
    main.gc(everything()).unwrap();
    assert!(base.create_branch("late").is_err());
    assert_eq!(main.verify().unwrap().damage, []);
}

#[test]
fn a_merge_whose_base_was_collected_is_refused_until_one_is_given() {
    let main = memory();
    put(&main, &[(0, "old")]);
    let side = main.create_branch("side").unwrap();
    put(&side, &[(1, "side")]);
    side.create_tag("shelved").unwrap();
    main.delete_branch("side").unwrap();
    put(&main, &[(2, "passing")]);
    main.delete([2]).unwrap();
    main.create_tag("like-the-base").unwrap();
    put(&main, &[(3, "main")]);
    main.gc(everything()).unwrap();

    main.at("shelved").unwrap().create_branch("again").unwrap();
    let refusal = main.merge("again", &MergeOptions::new().prefer(Prefer::Theirs)).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::NotFound);
    assert!(refusal.to_string().contains("commit 1, which has been collected"), "{refusal}");
    main.merge("again", &MergeOptions::new().base("like-the-base")).unwrap();
    assert_eq!(labels(&main), ["0 old", "1 side", "3 main"]);
}

#[test]
fn a_union_of_two_tracks_is_passed_on_by_a_merge_that_brings_no_row() {
    let main = memory();
    let [empty, union, late] = branches(&main, ["empty", "union", "late"]);
    put(&main, &[(1, "main")]);
    main.blobs().put("kept", b"main".to_vec()).unwrap();
    put(&empty, &[(2, "gone")]);
    empty.delete([2]).unwrap();
    empty.blobs().put("gone", Vec::new()).unwrap();
    empty.blobs().delete("gone").unwrap();
    for (into, from) in [(&union, "main"), (&union, "empty"), (&late, "main"), (&late, "union")] {
        merge(into, from);
    }
    put(&empty, &[(3, "later")]);
    empty.blobs().put("later", Vec::new()).unwrap();
    merge(&empty, "late");
    assert_eq!(labels(&empty), ["1 main", "3 later"]);
    assert_eq!(empty.blobs().list("").unwrap().len(), 2);
}

#[test]
fn a_track_that_was_made_again_is_another_track() {
    let main = memory();
    let before = put(&main.track("other"), &[(0, "")]);
    put(&main, &[(1, "old")]);
    let [changed, idle] = branches(&main, ["changed", "idle"]);
    put(&changed, &[(2, "for the old track")]);
    main.revert(before).unwrap();
    put(&main, &[(1, "old"), (3, "new")]);
    assert_eq!(conflicts(&main, "changed"), [None]);
    merge(&idle, "main");
    assert_eq!(labels(&idle), ["1 old", "3 new"]);
}

#[test]
fn tracks_that_two_branches_each_made_become_one() {
    let main = memory();
    let side = main.create_branch("side").unwrap();
    for round in 0..2 {
        put(&main, &[(round, "main")]);
        put(&side, &[(10 + round, "side")]);
        merge(&main, "side");
    }
    assert_eq!(labels(&main), ["0 main", "1 main", "10 side", "11 side"]);

    // They stay one, even if the merge is reverted.
    main.revert(main.log().unwrap().last().unwrap().unwrap().id).unwrap();
    put(&side, &[(12, "side")]);
    merge(&main, "side");
    assert_eq!(labels(&main), ["0 main", "12 side"]);
}

#[test]
fn a_merge_does_not_undo_the_settings_that_reindex_gave_the_fork() {
    let main = memory();
    main.upsert([rows(0, &clustered(9000, 2, 1))]).unwrap();
    put(&main.create_branch("side").unwrap(), &[(-1, "side")]);
    main.reindex(&Reindex::new().cells(4)).unwrap();
    merge(&main, "side");
    main.compact().unwrap();
    assert_eq!(main.info().unwrap().segments[0].index.as_ref().map(|index| index.cells), Some(4));
}

#[test]
fn types_make_no_false_conflict_and_a_true_clash_fails_the_dry_run_too() {
    let main = memory();
    with(&main, 1, "meta", object(&[("a", 1)])).unwrap();
    let side = main.create_branch("side").unwrap();
    with(&main, 2, "meta", object(&[("a", 1), ("b", 2)])).unwrap();
    with(&side, 1, "meta", object(&[("c", 3), ("a", 1)])).unwrap();
    assert_eq!(conflicts(&main, "side"), []);

    with(&main, 3, "price", integers([1])).unwrap();
    with(&side, 4, "price", float(0.5)).unwrap();
    for dry_run in [true, false] {
        let refusal = main.merge("side", &MergeOptions::new().dry_run(dry_run)).unwrap_err();
        assert!(refusal.to_string().contains("\"price\""), "{refusal}");
    }
    merge(&side, "main");
    merge(&main, "side");
    assert_eq!(scanned(&main, Scan::new().filter("price >= 0.5", [])).num_rows(), 2);
}

#[test]
fn a_merge_that_rewrites_rows_brings_their_settings() {
    let main = memory();
    put(&main, &[(0, "old")]);
    let side = main.create_branch("side").unwrap();
    let (options, row) =
        (WriteOptions::new().keywords("label").cells(4), rows(1, &clustered(1, 2, 0)));
    write(&side, row, options).unwrap();
    put(&main, &[(2, "main")]);
    merge(&main, "side");
    assert_eq!(main.info().unwrap().keywords.as_deref(), Some("label"));
    main.upsert([rows(10, &clustered(300, 2, 1))]).unwrap();
    let segments = main.info().unwrap().segments;
    assert_eq!(segments.last().unwrap().index.as_ref().map(|index| index.cells), Some(4));
}

/// A handle that runs `meanwhile` once, while it is storing its first large segment.
pub fn interrupted(url: &str, meanwhile: impl FnOnce() + Send + 'static) -> Store {
    let meanwhile = Mutex::new(Some(meanwhile));
    let hook = move |progress: hashlake::Progress| {
        if progress.stage == hashlake::Stage::Storing
            && let Some(meanwhile) = meanwhile.lock().unwrap().take()
        {
            thread::spawn(meanwhile).join().unwrap();
        }
    };
    Store::open_with(url, OpenOptions::new().progress(hook)).unwrap()
}

#[test]
fn a_merge_that_loses_a_race_keeps_its_upload_and_sees_the_new_conflict() {
    for prefer in [None, Some(Prefer::Ours), Some(Prefer::Theirs)] {
        let url = format!("memory://overtaken-merge-{prefer:?}").replace(['(', ')'], "");
        let main = Store::create(&url).unwrap();
        main.upsert([rows(0, &clustered(10, 64, 0))]).unwrap();
        let theirs = main.create_branch("side").unwrap().upsert([rows(0, &clustered(4000, 64, 1))]);
        main.upsert([rows(-1, &clustered(1, 64, 2))]).unwrap();
        let writer = main.clone();
        let merger = interrupted(&url, move || _ = writer.delete([5, -1]).unwrap());

        let options = prefer.into_iter().fold(MergeOptions::new(), MergeOptions::prefer);
        let merged = merger.merge("side", &options);
        assert!(merger.cost().bytes_written < theirs.unwrap().cost.bytes_written * 13 / 10);
        main.refresh().unwrap();
        let rows = main.info().unwrap().rows;
        match prefer {
            None => assert_eq!((merged.unwrap_err().kind(), rows), (ErrorKind::Conflict, 9)),
            Some(side) => {
                assert_eq!(merged.unwrap().conflicts[0].id, Some(5.into()));
                assert_eq!(rows, if side == Prefer::Ours { 3999 } else { 4000 });
            }
        }
    }
}

#[test]
fn work_that_reads_finishes_beside_a_writer_that_never_pauses() {
    let site = TestBed::shared().site();
    let row = |id: String| {
        batch([
            ("id", texts([&id])),
            ("vector", vectors(&[vec![1.0, 2.0]])),
            ("label", texts([&id])),
        ])
    };
    let (main, done) = (on(&site), AtomicBool::new(false));
    main.upsert([row("doomed".into())]).unwrap();
    let side = main.create_branch("side").unwrap();
    side.upsert([row("theirs".into())]).unwrap();
    side.blobs().put("theirs", vec![1]).unwrap();
    site.proxy().set(Settings::s3_like());

    let written = thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let (store, mut count) = (on(&site), 0);
            while !done.load(Relaxed) {
                let mut transaction = store.transaction();
                transaction.upsert(row(format!("row {count}"))).unwrap();
                transaction.put_blob(&count.to_string(), vec![1]).unwrap();
                transaction.commit().unwrap();
                count += 1;
            }
            count
        });
        while on(&site).info().unwrap().rows < 3 && !writer.is_finished() {}
        let outcomes = [
            main.merge("side", &MergeOptions::new()).map(drop),
            main.delete_where("label = 'doomed'", []).map(drop),
            main.compact().map(drop),
            main.compact_memories().map(drop),
        ];
        done.store(true, Relaxed);
        outcomes.into_iter().for_each(Result::unwrap);
        writer.join().unwrap()
    });
    main.refresh().unwrap();
    assert_eq!(
        (main.info().unwrap().rows, main.get(["theirs"]).unwrap().num_rows()),
        (written + 1, 1)
    );
}

#[test]
fn a_diff_reads_each_side_once_even_in_several_passes() {
    let store = Store::create("memory://diff-cost").unwrap();
    let base = clustered(150_000, 4, 1);
    let first = store.upsert([rows(0, &base)]).unwrap().commit;
    let ids = || (0..150_000).step_by(3);
    let moved = |id: i64| if id % 2 == 0 { vec![1.0; 4] } else { base[id as usize].clone() };
    let labels = texts(ids().map(|id| format!("row {id}")));
    let points: Vec<_> = ids().map(moved).collect();
    store
        .upsert([batch([("id", integers(ids())), ("vector", vectors(&points)), ("label", labels)])])
        .unwrap();
    let second = store.delete([1, 2]).unwrap().commit;

    let cold =
        |memory| Store::open_with("memory://diff-cost", OpenOptions::new().memory(memory)).unwrap();
    let counts = |store: &Store, to| {
        let mut counts = [0; 3];
        for difference in store.diff(first, to).unwrap() {
            let Difference::Rows { kind, ids, .. } = difference.unwrap() else {
                panic!("a memory")
            };
            counts[kind as usize] += ids.len();
        }
        counts
    };
    let (differ, scanner) = (cold(128 << 20), cold(128 << 20));
    assert_eq!(counts(&differ, second), [0, 25_000, 2]);
    scanned(&scanner, Scan::new());
    assert!(
        differ.cost().bytes_read < store.info().unwrap().bytes * 11 / 10,
        "{:?}",
        differ.cost()
    );
    assert!(
        differ.cost().requests < 2 * scanner.cost().requests,
        "{:?}",
        (differ.cost(), scanner.cost())
    );

    // After this no segment is shared, and the ids of both sides outgrow the smallest budget.
    store.compact().unwrap();
    assert_eq!(counts(&cold(0), second), [0, 25_000, 2]);
}
