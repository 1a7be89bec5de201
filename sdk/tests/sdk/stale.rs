//! Handles that write from an old snapshot, and work that others overtake.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use hashlake::arrow_array::cast::AsArray;
use hashlake::arrow_array::types::Float64Type;
use hashlake::blocking::{Store, wait};
use hashlake::{ErrorKind, OpenOptions, Query, Reindex, Scan, WriteOptions, Written};

use crate::data::*;
use crate::history::{everything, labels, put};
use crate::merges::{float, interrupted, object, with};

fn new_url() -> String {
    static STORES: AtomicU32 = AtomicU32::new(0);
    format!("memory://stale-{}", STORES.fetch_add(1, Relaxed))
}

fn count(store: &Store, condition: &str) -> usize {
    scanned(store, Scan::new().filter(condition, [])).num_rows()
}

fn keyed(store: &Store, key: &str, id: i64) -> Written {
    let mut transaction = store.transaction();
    transaction.idempotency_key(key).upsert(rows(id, &[vec![1.0, 2.0]])).unwrap();
    transaction.commit().unwrap()
}

#[test]
fn writers_that_add_a_column_at_once_fare_as_if_they_had_taken_turns() {
    let url = new_url();
    let [first, second, third, fourth] = [(); 4].map(|()| Store::create(&url).unwrap());
    with(&first, 1, "meta", object(&[("a", 1)])).unwrap();
    with(&second, 2, "meta", object(&[("b", 2)])).unwrap();
    with(&first, 3, "price", float(0.5)).unwrap();
    // Enough rows to have stripes and zone maps, which are of integers.
    let (ids, points) = (|| integers(10..9010), vectors(&clustered(9000, 2, 1)));
    third.upsert([batch([("id", ids()), ("vector", points), ("price", ids())])]).unwrap();
    let refusal = with(&fourth, 4, "price", texts(["cheap"])).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::InvalidInput, "{refusal}");

    for compacts in [false, true] {
        compacts.then(|| first.compact().unwrap());
        let store = Store::open(&url).unwrap();
        let rows = store.get([1, 2, 10]).unwrap();
        let meta = rows["meta"].as_struct();
        assert_eq!(
            (meta["a"].is_valid(0), meta["a"].is_valid(1), meta["b"].is_valid(1)),
            (true, false, true)
        );
        assert_eq!(rows["price"].as_primitive::<Float64Type>().value(2), 10.0);
        assert_eq!([count(&store, "price < 11.5"), count(&store, "price > 9000.5")], [3, 9]);
    }
}

#[test]
fn after_a_revert_a_write_fails_once_and_brings_back_nothing_that_it_only_saw() {
    let url = new_url();
    let main = Store::create(&url).unwrap();
    let before = put(&main, &[(0, "")]);
    with(&main, 1, "price", integers([5])).unwrap();
    write(&main, rows(9, &[vec![1.0, 2.0]]), WriteOptions::new().keywords("label")).unwrap();
    let [priced, plain, worded] = [(); 3].map(|()| Store::open(&url).unwrap());
    main.revert(before).unwrap();

    put(&plain, &[(2, "")]);
    let info = plain.info().unwrap();
    assert_eq!((info.keywords, info.schema.fields().len()), (None, 3));
    with(&main, 1, "price", texts(["dear"])).unwrap();
    assert_eq!(with(&priced, 3, "price", integers([65])).unwrap_err().kind(), ErrorKind::Conflict);
    assert_eq!(
        with(&priced, 3, "price", integers([65])).unwrap_err().kind(),
        ErrorKind::InvalidInput
    );
    with(&worded, 4, "price", texts(["cheap"])).unwrap();
    assert_eq!(count(&worded, "price IS NOT NULL"), 2);
}

#[test]
fn a_key_is_for_one_branch_and_one_track_and_outlives_neither() {
    let main = memory();
    let before = put(&main, &[(0, "")]);
    let side = main.create_branch("side").unwrap();
    assert_eq!([keyed(&side, "k", 1).repeated, keyed(&side, "k", 1).repeated], [false, true]);
    main.delete_branch("side").unwrap();
    assert!(!keyed(&main.create_branch("side").unwrap(), "k", 1).repeated);

    let [left, right] = ["left", "right"].map(|name| main.track(name));
    assert_eq!([&left, &right, &left].map(|it| keyed(it, "k", 1).repeated), [false, false, true]);
    main.revert(before).unwrap();
    assert!(!keyed(&left, "k", 1).repeated);
}

#[test]
fn a_keyed_delete_that_matched_nothing_takes_no_later_row() {
    let store = memory();
    put(&store, &[(0, "")]);
    let delete = || {
        let mut transaction = store.transaction();
        transaction.idempotency_key("event").delete_where("label = 'spam'", []).unwrap();
        transaction.commit().unwrap().repeated
    };
    assert!(!delete());
    put(&store, &[(1, "spam")]);
    assert!(delete());
    assert_eq!(labels(&store).len(), 2);
}

#[test]
fn a_key_does_not_hold_for_an_older_track_that_a_revert_brings_back() {
    let store = memory();
    let without = put(&store.track("other"), &[(0, "")]);
    let older = put(&store, &[(1, "old")]);
    store.revert(without).unwrap();
    assert!(!keyed(&store, "event", 2).repeated);
    store.revert(older).unwrap();
    assert!(!keyed(&store, "event", 2).repeated);
    assert!(keyed(&store, "event", 2).repeated);
}

#[test]
fn automatic_ids_avoid_the_explicit_ids_of_their_commit() {
    let store = memory();
    let unnamed = || batch([("vector", vectors(&clustered(2, 2, 1)))]);
    let written = store.upsert([unnamed(), rows(0, &clustered(2, 2, 2)), unnamed()]).unwrap();
    assert_eq!((written.first_id, store.info().unwrap().rows), (Some(2), 6));

    let mut transaction = store.transaction();
    transaction.upsert(unnamed()).unwrap();
    transaction.delete([7]).unwrap();
    assert_eq!((transaction.commit().unwrap().first_id, store.info().unwrap().rows), (Some(8), 8));
}

#[test]
fn a_delete_from_a_track_that_is_made_meanwhile_is_not_dropped() {
    let url = new_url();
    let [early, other] = [(); 2].map(|()| Store::create(&url).unwrap());
    let mut transaction = early.transaction();
    transaction.delete([1]).unwrap();
    transaction.track("log").upsert(rows(0, &[vec![1.0, 2.0]])).unwrap();
    put(&other, &[(1, "doomed"), (2, "kept")]);
    transaction.commit().unwrap();
    assert_eq!(labels(&early), ["2 kept"]);
}

#[test]
fn no_commit_rewrites_a_track_for_its_keywords_and_compact_does() {
    let url = new_url();
    let main = Store::create(&url).unwrap();
    let size = main.upsert([rows(0, &clustered(9000, 16, 1))]).unwrap().cost.bytes_written;
    let stale = Store::open(&url).unwrap();
    let asked = write(&main, rows(-1, &clustered(1, 16, 2)), WriteOptions::new().keywords("label"));
    let later = stale.upsert([rows(-2, &clustered(1, 16, 3))]);
    assert!(asked.unwrap().cost.bytes_written + later.unwrap().cost.bytes_written < size / 20);

    let search = || {
        let cold = Store::open(&url).unwrap();
        assert_eq!(cold.search(&Query::keywords("7000").k(3)).unwrap().ids(), [7000.into()]);
    };
    search();
    assert!(main.compact().unwrap().cost.bytes_written > size / 2);
    search();
}

#[test]
fn a_rewrite_lands_under_a_tail_that_writers_have_merged_with_later_rows() {
    for reindex in [false, true] {
        let url = new_url();
        let writer = Store::create(&url).unwrap();
        let size = writer.upsert([rows(0, &clustered(9000, 16, 1))]).unwrap().cost.bytes_written;
        writer.upsert([rows(9000, &clustered(3, 16, 2))]).unwrap();
        writer.delete([0]).unwrap();
        let other = writer.clone();
        let store = interrupted(&url, move || {
            other.delete([1, 9000]).unwrap();
            (0..12).for_each(|n| _ = other.upsert([rows(9002 + n, &[vec![1.0; 16]])]).unwrap());
        });
        if reindex {
            store.reindex(&Reindex::new()).unwrap();
        } else {
            store.compact().unwrap();
        }
        assert!(store.cost().bytes_written < size * 13 / 10, "{:?}", store.cost());

        store.gc(everything()).unwrap();
        let mut ids = integers_of(&scanned(&store, Scan::new()), "id");
        ids.sort_unstable();
        assert!(ids.into_iter().eq((2..9014).filter(|id| *id != 9000)));
        assert_eq!(
            store.get([9002]).unwrap()["vector"].as_ref(),
            vectors(&[vec![1.0; 16]]).as_ref()
        );
        assert_eq!(store.info().unwrap().segments[0].hidden, 4);
    }
}

#[test]
fn a_job_lands_on_no_branch_or_track_but_its_own() {
    let main = memory();
    let empty = put(&main.track("other"), &[(0, "")]);
    put(&main, &[(1, "main")]);
    let side = main.create_branch("side").unwrap();
    put(&side, &[(2, "side")]);
    let rewrite = wait(side.as_async().plan_rewrite(None, 1)).unwrap().unwrap();
    let run = |store: &Store| {
        wait(store.as_async().run_task(&rewrite, 0)).map(drop).map_err(|it| it.kind())
    };
    assert_eq!([run(&side), run(&main)], [Ok(()), Err(ErrorKind::InvalidInput)]);
    main.delete_branch("side").unwrap();
    assert_eq!(run(&main.create_branch("side").unwrap()), Err(ErrorKind::InvalidInput));

    let store = main.as_async();
    let committed = wait(async {
        let mut task = store.transaction();
        task.use_plan(&store.transaction().into_plan(1).await?).await?;
        task.upsert(rows(3, &[vec![1.0, 2.0]])).await?;
        let part = task.into_part().await?;
        store.revert(empty).await?;
        store.upsert([rows(4, &[vec![1.0, 2.0]])]).await?;
        let mut driver = store.transaction();
        driver.add_part(part).await?;
        driver.commit().await
    });
    assert_eq!(committed.unwrap_err().kind(), ErrorKind::Conflict);
}

#[test]
fn a_track_whose_commits_never_come_last_is_merged_too() {
    let store = memory();
    let [a, b] = ["a", "b"].map(|name| store.as_async().track(name));
    for id in 0..60 {
        let row = || [rows(id, &[vec![1.0, 2.0]])];
        wait(futures::future::try_join3(b.upsert(row()), a.upsert(row()), b.upsert(row())))
            .unwrap();
    }
    assert!(store.track("a").info().unwrap().segments.len() <= 17);
}

#[test]
fn an_idle_handle_does_not_reuse_an_index_that_has_been_collected() {
    let url = new_url();
    let idle = Store::open_with(&url, OpenOptions::new().create(true).upkeep(false)).unwrap();
    idle.upsert([rows(0, &clustered(9000, 8, 1))]).unwrap();
    idle.search(&Query::like(1i64)).unwrap();
    let other = Store::open(&url).unwrap();
    other.reindex(&Reindex::new().cells(16)).unwrap();
    other.gc(everything()).unwrap();
    idle.upsert([rows(9000, &clustered(9000, 8, 2))]).unwrap();
    assert_eq!((idle.info().unwrap().rows, idle.verify().unwrap().damage), (18_000, vec![]));
}

#[test]
fn a_follower_does_not_move_to_a_new_branch_of_the_same_name() {
    let main = memory();
    put(&main, &[(0, "")]);
    let mut updates = main.create_branch("side").unwrap().follow(Duration::ZERO).unwrap();
    main.delete_branch("side").unwrap();
    put(&main.create_branch("side").unwrap(), &[(1, "")]);
    assert_eq!(updates.next().unwrap().unwrap_err().kind(), ErrorKind::NotFound);
}
