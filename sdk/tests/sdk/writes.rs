//! What writes accept, refuse and report.

use std::sync::Arc;

use hashlake::arrow_array::types::{Float64Type, Int32Type};
use hashlake::arrow_array::{ArrayRef, BinaryArray, Float64Array, ListArray, UInt64Array};
use hashlake::blocking::Store;
use hashlake::{ErrorKind, Id, Metric, OpenOptions, Query, Scan, WriteOptions};

use crate::data::*;

fn lists(rows: &[Option<&[f64]>]) -> ArrayRef {
    let rows = rows.iter().map(|row| row.map(|row| row.iter().copied().map(Some)));
    Arc::new(ListArray::from_iter_primitive::<Float64Type, _, _>(rows))
}

#[test]
fn a_bad_row_is_named_and_nothing_is_committed() {
    let good: Option<&[f64]> = Some(&[1.0, 2.0]);
    for (bad, words) in [
        (Some(&[1.0, f64::NAN][..]), "holds NaN"),
        (Some(&[f64::INFINITY, 0.0]), "holds infinity"),
        (Some(&[1e30, 0.0]), "is too large"),
        (Some(&[1.0, 2.0, 3.0]), "has 3 dimensions, but the track has 2"),
        (Some(&[0.0, 0.0]), "is zero"),
        (None, "is missing"),
    ] {
        let (store, rows) =
            (memory(), batch([("id", integers([5, 6, 7])), ("v", lists(&[good, bad, good]))]));
        let before = store.commit_id().unwrap();
        let error = store.upsert([rows.clone()]).unwrap_err();
        let expected = format!("row 2, column \"v\": the vector of id \"6\" {words}");
        assert!(error.to_string().starts_with(&expected) && error.row() == Some(1), "{error}");
        assert_eq!(store.commit_id().unwrap(), before);

        let written = write(&store, rows, WriteOptions::new().skip_bad_rows(true)).unwrap();
        assert_eq!(
            (written.rows, written.skipped, written.skip_reasons),
            (2, 1, vec![error.to_string()])
        );
    }
}

#[test]
fn a_zero_vector_is_a_row_under_l2_and_integers_are_vectors() {
    let vectors = ListArray::from_iter_primitive::<Int32Type, _, _>([Some([Some(0), Some(0)])]);
    let store = memory();
    write(&store, batch([("point", Arc::new(vectors))]), WriteOptions::new().metric(Metric::L2))
        .unwrap();
    assert_eq!(store.search(&Query::vector([3.0, 4.0])).unwrap().scores(), [-25.0]);
    let error = write(&store, rows(0, &[vec![1.0, 1.0]]), WriteOptions::new().metric(Metric::Dot));
    assert!(error.unwrap_err().to_string().contains("metric is l2"));
}

#[test]
fn ids_keep_their_meaning_or_are_refused() {
    let one = || vectors(&[vec![1.0]]);
    let store = memory();
    for id in [integers([1]), texts(["2"]), Arc::new(Float64Array::from(vec![3.0]))] {
        store.upsert([batch([("id", id), ("vector", one())])]).unwrap();
    }
    assert_eq!(integers_of(&store.get(["3", "2", "001", "1"]).unwrap(), "id"), [3, 2, 1]);
    for (id, words) in [
        (texts(["007"]), "\"007\" is text"),
        (Arc::new(Float64Array::from(vec![1.5])), "1.5 is not an exact integer"),
        (Arc::new(Float64Array::from(vec![None])), "is missing"),
        (Arc::new(UInt64Array::from(vec![u64::MAX])), "does not fit"),
    ] {
        let error = store.upsert([batch([("id", id), ("vector", one())])]).unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
    }
}

#[test]
fn rows_without_ids_are_numbered_above_every_other() {
    let (store, base) = (memory(), clustered(3, 4, 1));
    let unnamed = || batch([("vector", vectors(&base))]);
    assert_eq!(store.upsert([unnamed(), unnamed()]).unwrap().first_id, Some(0));
    store.upsert([rows(100, &base[..1])]).unwrap();
    assert_eq!(store.upsert([unnamed()]).unwrap().first_id, Some(101));
    store.delete([102]).unwrap();
    let ids = |scan: Scan| integers_of(&scanned(&store, scan), "id");
    assert_eq!(ids(Scan::new()), [0, 1, 2, 3, 4, 5, 100, 101, 103]);
    assert_eq!(ids(Scan::new().filter("id > 100", [])), [101, 103]);
}

#[test]
fn of_two_rows_with_one_id_the_last_wins() {
    let store = memory();
    let twice = batch([
        ("id", texts(["a", "b", "a"])),
        ("vector", vectors(&clustered(3, 4, 1))),
        ("n", integers(0..3)),
    ]);
    let written = store.upsert([twice]).unwrap();
    assert_eq!((written.rows, written.duplicates), (2, 1));
    assert_eq!(integers_of(&store.get(["a", "b"]).unwrap(), "n"), [2, 1]);
}

#[test]
fn columns_come_and_go_but_do_not_clash() {
    let (store, base) = (memory(), clustered(1, 4, 1));
    store.upsert([rows(0, &base)]).unwrap();
    store
        .upsert([batch([("id", integers([1])), ("vector", vectors(&base)), ("n", integers([7]))])])
        .unwrap();
    for _ in 0..2 {
        let both = store.get([0, 1]).unwrap();
        assert_eq!(texts_of(&both, "label"), [Some("row 0".to_owned()), None]);
        assert_eq!((both["n"].is_null(0), integers_of(&both, "n")[1]), (true, 7));
        store.compact().unwrap();
    }
    let error =
        store.upsert([batch([("vector", vectors(&base)), ("n", texts(["seven"]))])]).unwrap_err();
    assert!(error.to_string().contains("column \"n\" is int64"), "{error}");
}

#[test]
fn a_large_value_is_read_only_when_it_is_selected() {
    let images: Vec<Vec<u8>> = (0..12).map(|n| vec![n; 400_000]).collect();
    let image: ArrayRef = Arc::new(BinaryArray::from_iter_values(&images));
    let all = batch([
        ("id", integers(0..12)),
        ("vector", vectors(&clustered(12, 4, 1))),
        ("image", image),
    ]);
    let store = memory();
    store.upsert([all.clone()]).unwrap();
    let light = store.search(&Query::like(3).select(["id"])).unwrap();
    assert!(light.len() == 10 && light.cost().bytes_read < 20_000, "{:?}", light.cost());
    store.delete([0]).unwrap();
    store.compact().unwrap();
    assert_eq!(store.get(0..12).unwrap(), all.slice(1, 11));
}

#[test]
fn rows_have_a_time_given_or_assigned() {
    let (store, base) = (memory(), clustered(2, 4, 1));
    let dated = batch([
        ("vector", vectors(&base)),
        ("at", texts(["2001-02-03", "2001-02-04T10:00:00+02:00"])),
    ]);
    write(&store, dated, WriteOptions::new().time("at")).unwrap();
    store.upsert([batch([("vector", vectors(&base))])]).unwrap();
    for _ in 0..2 {
        let ids = |scan: Scan| integers_of(&scanned(&store, scan), "id");
        assert_eq!(ids(Scan::new().until("2001-02-04T08:00:00Z")), [0]);
        assert_eq!(ids(Scan::new().since("2001-02-04T08:00:00Z").until("2020-01-01")), [1]);
        assert_eq!(ids(Scan::new().since("2020-01-01")), [2, 3]);
        store.compact().unwrap();
    }
    let error =
        store.upsert([batch([("vector", vectors(&base)), ("at", texts(["2001-02-03", "soon"]))])]);
    assert!(error.unwrap_err().to_string().contains("row 2, column \"at\""));
}

#[test]
fn a_transaction_changes_several_tracks_or_none() {
    let (store, base) = (Store::create("memory://two-tracks").unwrap(), clustered(2, 4, 1));
    let start = store.commit_id().unwrap();
    let both = |first| {
        let mut transaction = store.transaction();
        transaction.if_unchanged_since(start).track("a").upsert(rows(first, &base))?;
        transaction.track("b").upsert(rows(first, &base))?;
        transaction.delete([first])?;
        transaction.commit()
    };
    both(0).unwrap();
    assert_eq!(both(10).unwrap_err().kind(), ErrorKind::Conflict);
    assert_eq!(["a", "b"].map(|name| store.track(name).info().unwrap().rows), [2, 1]);
}

#[test]
fn a_filter_that_matched_nothing_is_checked_again_beside_other_writes() {
    let open = || Store::create("memory://delete-nothing").unwrap();
    let (stale, base) = (open(), clustered(2, 4, 1));
    stale.upsert([rows(0, &base)]).unwrap();
    open().upsert([rows(10, &base)]).unwrap();
    let mut transaction = stale.transaction();
    transaction.delete_where("id > 10", []).unwrap();
    transaction.track("other").upsert(rows(0, &base)).unwrap();
    assert_eq!(transaction.commit().unwrap().deleted, 1);
}

#[test]
fn a_delete_by_filter_sees_what_others_committed_first() {
    let open = || Store::create("memory://delete-where").unwrap();
    let (stale, base) = (open(), clustered(4, 4, 1));
    stale.upsert([rows(0, &base)]).unwrap();
    open().upsert([rows(10, &base)]).unwrap();
    assert_eq!(stale.delete_where("id >= 3", []).unwrap().deleted, 5);
    open().upsert([rows(20, &base)]).unwrap();
    assert_eq!(stale.delete_where("id > 20", []).unwrap().deleted, 3);
    assert_eq!(integers_of(&scanned(&open(), Scan::new()), "id"), [0, 1, 2, 20]);
}

#[test]
fn input_far_above_the_budget_spills_and_comes_back_whole() {
    let options = OpenOptions::new().create(true).memory(0);
    let (store, base) = (Store::open_with("memory://", options).unwrap(), clustered(9000, 8, 1));
    let note = |id: i64| format!("{id:04000}");
    let batches = (0..9500).step_by(500).map(|first| {
        let ids = (first..first + 500).map(|id| id % 9000);
        let own: Vec<_> = ids.clone().map(|id| base[id as usize].clone()).collect();
        batch([
            ("id", integers(ids)),
            ("vector", vectors(&own)),
            ("note", texts((first..first + 500).map(note))),
        ])
    });
    let written = store.upsert(batches).unwrap();
    assert_eq!((written.rows, written.duplicates), (9000, 500));
    let all = scanned(&store, Scan::new().select(["id", "note"]));
    let expected = integers_of(&all, "id")
        .into_iter()
        .map(|id| Some(note(if id < 500 { id + 9000 } else { id })));
    assert!(all.num_rows() == 9000 && texts_of(&all, "note").into_iter().eq(expected));
    assert_eq!(store.search(&Query::vector(base[8999].clone())).unwrap().ids()[0], Id::from(8999));
}

#[test]
fn the_source_of_an_upsert_may_query_the_store() {
    let (store, base) = (memory(), clustered(1, 4, 1));
    store.upsert([rows(0, &base)]).unwrap();
    store.upsert((1..4).map(|id| rows(id + store.info().unwrap().rows as i64, &base))).unwrap();
    assert_eq!(integers_of(&scanned(&store, Scan::new()), "id"), [0, 2, 3, 4]);
}
