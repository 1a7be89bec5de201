//! Time travel, diffs, reverts, merges and following.

use std::collections::BTreeMap;
use std::time::Duration;

use hashlake::ChangeKind::{Added, Changed, Removed};
use hashlake::blocking::Store;
use hashlake::{
    ChangeKind, Collection, CommitId, Difference, ErrorKind, Id, MergeOptions, Prefer, Query,
    Result, Scan,
};

use crate::data::*;

pub fn put(store: &Store, rows: &[(i64, &str)]) -> CommitId {
    let points: Vec<_> = rows.iter().map(|(id, _)| vec![1.0, *id as f32]).collect();
    let (ids, labels) = (integers(rows.iter().map(|it| it.0)), texts(rows.iter().map(|it| it.1)));
    let rows = batch([("id", ids), ("vector", vectors(&points)), ("label", labels)]);
    store.upsert([rows]).unwrap().commit
}

/// Each row as `ID LABEL`, by id.
pub fn labels(store: &Store) -> Vec<String> {
    let rows = scanned(store, Scan::new());
    let rows: BTreeMap<_, _> =
        integers_of(&rows, "id").into_iter().zip(texts_of(&rows, "label")).collect();
    rows.into_iter().map(|(id, label)| format!("{id} {}", label.unwrap_or_default())).collect()
}

fn changes(differences: impl Iterator<Item = Result<Difference>>) -> Vec<(ChangeKind, i64)> {
    let each = differences.flat_map(|difference| {
        let Difference::Rows { kind, ids, rows, .. } = difference.unwrap() else {
            panic!("a memory")
        };
        let in_rows = integers_of(&rows, "id");
        assert_eq!(ids, in_rows.iter().map(|&id| Id::from(id)).collect::<Vec<_>>());
        in_rows.into_iter().map(move |id| (kind, id))
    });
    each.collect()
}

pub fn everything() -> Collection {
    Collection::default().grace(Duration::ZERO).keep(Duration::ZERO)
}

#[test]
fn a_handle_on_the_past_stays_there_and_cannot_write() {
    let store = memory();
    let first = put(&store, &[(1, "old")]);
    put(&store, &[(1, "new")]);
    let past = store.at(first).unwrap();
    put(&store, &[(2, "later")]);
    past.refresh().unwrap();
    assert_eq!(labels(&past), ["1 old"]);
    assert_eq!(past.search(&Query::vector([1.0, 2.0])).unwrap().ids(), [Id::from(1)]);
    assert_eq!(past.delete([1]).unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!(past.revert(first).unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!(labels(&past.create_branch("again").unwrap()), ["1 old"]);
}

#[test]
fn a_diff_is_by_value_whatever_upkeep_has_done() {
    let store = memory();
    let before = put(&store, &[(1, "same"), (2, "old"), (3, "doomed"), (4, "untouched")]);
    put(&store, &[(1, "same"), (2, "new"), (5, "fresh"), (6, "brief")]);
    store.delete([3, 6, 99]).unwrap();
    for _ in 0..2 {
        assert_eq!(
            changes(store.diff(before, "main").unwrap()),
            [(Added, 5), (Changed, 2), (Removed, 3)]
        );
        assert_eq!(
            changes(store.diff("main", before).unwrap()),
            [(Added, 3), (Changed, 2), (Removed, 5)]
        );
        store.compact().unwrap();
    }
}

#[test]
fn a_new_column_changes_only_the_rows_that_have_it() {
    let store = memory();
    let before = put(&store, &[(1, "a"), (2, "b")]);
    let points = vectors(&[vec![1.0, 1.0], vec![1.0, 2.0]]);
    let extra = std::sync::Arc::new(hashlake::arrow_array::Int64Array::from(vec![None, Some(7)]));
    let wider = [
        ("id", integers([1, 2])),
        ("vector", points),
        ("label", texts(["a", "b"])),
        ("extra", extra),
    ];
    store.upsert([batch(wider)]).unwrap();
    assert_eq!(changes(store.diff(before, "main").unwrap()), [(Changed, 2)]);
}

#[test]
fn a_small_diff_of_a_large_track_reads_little() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::create(folder.path().to_str().unwrap()).unwrap();
    let before = store.upsert([rows(0, &clustered(6000, 64, 1))]).unwrap().commit;
    store.upsert([rows(17, &clustered(1, 64, 2))]).unwrap();
    let cold = Store::open(store.url()).unwrap();
    assert_eq!(changes(cold.diff(before, "main").unwrap()), [(Changed, 17)]);
    assert!(cold.cost().bytes_read < store.info().unwrap().bytes / 4, "{:?}", cold.cost());
}

#[test]
fn a_revert_restores_every_track_and_reuses_no_id() {
    let store = memory();
    let numbered = || batch([("vector", vectors(&[vec![1.0, 0.0]])), ("label", texts(["x"]))]);
    let first = store.upsert([numbered()]).unwrap().commit;
    store.upsert([numbered()]).unwrap();
    let last = put(&store.track("other"), &[(1, "a")]);
    store.revert(first).unwrap();
    assert_eq!(store.tracks().unwrap(), ["default"]);
    store.upsert([numbered()]).unwrap();
    assert_eq!(labels(&store), ["0 x", "2 x"]);

    store.revert(last).unwrap();
    store.gc(everything()).unwrap();
    assert_eq!(
        (labels(&store), labels(&store.track("other"))),
        (vec!["0 x".into(), "1 x".into()], vec!["1 a".into()])
    );
    assert_eq!(store.verify().unwrap().damage, []);
}

/// Two branches with every pairing of kept, changed and deleted.
fn diverged() -> Store {
    let main = memory();
    put(&main, &(1..=9).map(|id| (id, "base")).collect::<Vec<_>>());
    let side = main.create_branch("side").unwrap();
    put(&main, &[(1, "ours"), (4, "ours"), (5, "agreed"), (6, "ours"), (10, "ours"), (12, "ours")]);
    main.delete([7, 8]).unwrap();
    put(
        &side,
        &[
            (1, "base"),
            (2, "theirs"),
            (4, "theirs"),
            (5, "agreed"),
            (7, "theirs"),
            (11, "theirs"),
            (12, "theirs"),
        ],
    );
    side.delete([3, 6, 8]).unwrap();
    main
}

#[test]
fn a_merge_reports_conflicts_and_settles_them_as_told() {
    let (main, options) = (diverged(), MergeOptions::new());
    let tip = main.commit_id().unwrap();
    assert_eq!(main.merge("side", &options).unwrap_err().kind(), ErrorKind::Conflict);
    let found = main.merge("side", &options.clone().dry_run(true)).unwrap();
    let ids: Vec<_> = found.conflicts.iter().map(|it| it.id.clone().unwrap()).collect();
    assert_eq!((ids, main.commit_id().unwrap()), ([4, 6, 7, 12].map(Id::from).to_vec(), tip));

    for (side, expected) in [
        (Prefer::Ours, "1 ours,2 theirs,4 ours,5 agreed,6 ours,9 base,10 ours,11 theirs,12 ours"),
        (
            Prefer::Theirs,
            "1 ours,2 theirs,4 theirs,5 agreed,7 theirs,9 base,10 ours,11 theirs,12 theirs",
        ),
    ] {
        let main = diverged();
        // History has gone, and the branches still know where they parted.
        main.compact().unwrap();
        main.gc(everything()).unwrap();
        assert_eq!(
            main.merge("side", &options.clone().prefer(side)).unwrap().conflicts,
            found.conflicts
        );
        assert_eq!(labels(&main).join(","), expected);
        assert_eq!(main.merge("side", &options).unwrap().commit, None);

        let side = main.branch("side").unwrap();
        side.merge("main", &options).unwrap();
        assert_eq!(labels(&side).join(","), expected);
    }
}

#[test]
fn a_merge_adopts_what_only_the_other_side_touched_and_keeps_row_times() {
    let main = memory();
    put(&main, &[(1, "base")]);
    let side = main.create_branch("side").unwrap();
    put(&side, &[(2, "theirs")]);
    side.track("new").upsert([rows(0, &clustered(500, 32, 1))]).unwrap();
    put(&main, &[(3, "ours")]);
    let written = main.cost().bytes_written;
    main.merge("side", &MergeOptions::new()).unwrap();
    assert!(main.cost().bytes_written - written < 10_000);
    let time = |store: &Store| store.get_columns([2], ["_time"]).unwrap();
    assert_eq!(time(&main), time(&side));

    main.delete_branch("side").unwrap();
    main.gc(everything()).unwrap();
    assert_eq!(main.track("new").info().unwrap().rows, 500);
    assert_eq!(main.verify().unwrap().damage, []);
}

#[test]
fn tracks_of_different_dimensions_do_not_merge() {
    let main = memory();
    main.create_branch("side").unwrap().upsert([rows(0, &clustered(1, 3, 1))]).unwrap();
    put(&main, &[(5, "ours")]);
    let error = main.merge("side", &MergeOptions::new().prefer(Prefer::Theirs)).unwrap_err();
    assert!(error.to_string().contains("dimension is 2"), "{error}");
}

#[test]
fn a_follower_gets_each_change_once_and_in_order() {
    let store = memory();
    let start = put(&store, &[(0, "before")]);
    let mut updates = store.follow(Duration::from_millis(1)).unwrap();
    let writer = store.clone();
    let writer = std::thread::spawn(move || {
        (1..=20).map(|id| put(&writer, &[(id, "x")])).collect::<Vec<_>>()
    });
    let seen: Vec<_> = updates.by_ref().take(20).map(Result::unwrap).collect();
    assert_eq!(seen.iter().map(|it| it.commit.id).collect::<Vec<_>>(), writer.join().unwrap());
    for (id, update) in (1..).zip(&seen) {
        assert_eq!(changes(update.changes_blocking()), [(Added, id)]);
    }
    let resumed = store.at(start).unwrap();
    assert_eq!(
        resumed.follow(Duration::ZERO).unwrap().next().unwrap().unwrap().commit,
        seen[0].commit
    );

    store.delete([3]).unwrap();
    assert_eq!(changes(updates.next().unwrap().unwrap().changes_blocking()), [(Removed, 3)]);
    put(&store, &[(21, "x")]);
    put(&store, &[(22, "x")]);
    store.gc(everything()).unwrap();
    assert_eq!(updates.next().unwrap().unwrap_err().kind(), ErrorKind::Expired);
}

#[test]
fn a_scan_ends_within_the_grace_period_and_expires_after_it() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::create(folder.path().to_str().unwrap()).unwrap();
    store.upsert([rows(0, &clustered(4000, 64, 1))]).unwrap();
    let begin = || Store::open(store.url()).unwrap().scan(&Scan::new()).unwrap();
    let (early, late) = (begin(), begin());
    store.delete([0]).unwrap();
    store.compact().unwrap();

    store.gc(everything().grace(Duration::from_secs(3600))).unwrap();
    assert_eq!(early.map(|batch| batch.unwrap().num_rows()).sum::<usize>(), 4000);
    store.gc(everything()).unwrap();
    let error = late.collect::<Result<Vec<_>>>().unwrap_err();
    assert!(error.kind() == ErrorKind::Expired && error.to_string().contains("expired"), "{error}");
}
