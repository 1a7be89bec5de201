//! What queries return, at the edges.

use hashlake::{ErrorKind, Id, Metric, Param, Query, WriteOptions};

use crate::data::*;

#[test]
fn a_small_track_is_searched_exactly_at_once() {
    let query = clustered(1, 12, 2).remove(0);
    assert!(memory().search(&Query::vector(query.clone())).unwrap().is_empty());
    for count in [1, 5, 200] {
        let (store, base) = (memory(), clustered(count, 12, 1));
        store.upsert([rows(0, &base)]).unwrap();
        let hits = store.search(&Query::vector(query.clone()).k(1000)).unwrap();
        assert_eq!(hits.ids(), nearest(Metric::Cosine, &base, &query, 1000));
    }
}

#[test]
fn every_metric_has_its_recall_and_exact_scores() {
    for metric in [Metric::Cosine, Metric::L2, Metric::Dot] {
        let (store, mut base, queries) = (memory(), clustered(9000, 24, 1), clustered(40, 24, 2));
        for (at, row) in base.iter_mut().enumerate().filter(|_| metric != Metric::L2) {
            row.iter_mut().for_each(|x| *x *= 100f32.powf((at % 101) as f32 / 100.0));
        }
        write(&store, rows(0, &base), WriteOptions::new().metric(metric)).unwrap();
        assert!(store.info().unwrap().segments[0].algorithm.is_some());

        let hits = store.search(&Query::vectors(&queries)).unwrap();
        assert!(recall(metric, &base, &queries, &hits) >= 0.95, "{metric}");
        for (id, &found) in hits.ids().iter().zip(hits.scores()).take(10) {
            let Id::Integer(id) = id else { panic!("the ids are integers") };
            let exact = score(metric, &queries[0], &base[*id as usize]);
            assert!((f64::from(found) - exact).abs() <= 1e-5 * exact.abs(), "{metric}");
        }
        let exact = store.search(&Query::vector(queries[0].clone()).exact().k(30)).unwrap();
        assert_eq!(exact.ids(), nearest(metric, &base, &queries[0], 30));
        let few_probes =
            store.search(&Query::vector(queries[0].clone()).nprobe(1).k(2000)).unwrap();
        assert_eq!(few_probes.len(), 2000);
    }
}

#[test]
fn a_vector_far_from_the_origin_is_exactly_zero_from_itself() {
    let (store, mut base) = (memory(), clustered(9000, 24, 1));
    base.iter_mut().flatten().for_each(|x| *x += 10_000.0);
    write(&store, rows(0, &base), WriteOptions::new().metric(Metric::L2)).unwrap();
    let hits = store.search(&Query::vectors(&base[..50]).k(1)).unwrap();
    assert_eq!(hits.ids(), (0..50).map(Id::from).collect::<Vec<_>>());
    assert!(hits.scores().iter().all(|score| score.to_bits() == 0));
}

#[test]
fn recall_holds_when_half_of_the_vectors_are_identical() {
    let (store, mut base, queries) = (memory(), clustered(12_000, 24, 1), clustered(40, 24, 2));
    let twin = vec![1.0; 24];
    base.iter_mut().step_by(2).for_each(|row| row.clone_from(&twin));
    store.upsert([rows(0, &base)]).unwrap();
    assert!(
        recall(Metric::Cosine, &base, &queries, &store.search(&Query::vectors(&queries)).unwrap())
            >= 0.95
    );
    assert!(
        store.search(&Query::vector(twin)).unwrap().scores().iter().all(|&score| score > 0.99999)
    );
}

#[test]
fn a_thousand_queries_share_their_reads() {
    let (store, base) = (memory(), clustered(9000, 24, 1));
    store.upsert([rows(0, &base)]).unwrap();
    let hits = store.search(&Query::vectors(&base[..1000]).k(1)).unwrap();
    assert_eq!(hits.ids(), (0..1000).map(Id::from).collect::<Vec<_>>());
    assert!(hits.cost().requests <= 8 && hits.cost().round_trips == 3, "{:?}", hits.cost());
}

#[test]
fn a_query_by_id_selects_columns_and_a_uri_points_at_the_vector() {
    let (folder, base) = (tempfile::tempdir().unwrap(), clustered(9000, 24, 1));
    let store = hashlake::blocking::Store::create(folder.path().to_str().unwrap()).unwrap();
    store.upsert([rows(0, &base)]).unwrap();
    let query = Query::like(42).k(1).select(["_uri"]).filter("label <> ?", [Param::from("O'Neil")]);
    let hits = store.search(&query).unwrap();
    let names: Vec<_> =
        hits.record_batch().schema().fields().iter().map(|it| it.name().clone()).collect();
    assert_eq!(names, ["_query", "_score", "id", "_uri"]);

    let uri = texts_of(hits.record_batch(), "_uri").remove(0).unwrap();
    let (path, range) = uri.strip_prefix("file://").unwrap().split_once("#bytes=").unwrap();
    let (first, last) = range.split_once('-').unwrap();
    let bytes = &std::fs::read(path).unwrap()[first.parse().unwrap()..=last.parse().unwrap()];
    assert_eq!(bytes, bytemuck::cast_slice::<f32, u8>(&base[42]));
}

#[test]
fn a_bad_query_says_what_is_wrong() {
    let store = memory();
    store.upsert([rows(0, &[vec![1.0, 2.0]])]).unwrap();
    let good = || Query::vector([1.0, 0.0]);
    for (query, words) in [
        (Query::vector([1.0]), "has 1 dimensions, but the track has 2"),
        (Query::vectors([[1.0, 0.0], [f32::NAN, 0.0]]), "query 1 holds NaN"),
        (Query::vector([0.0, 0.0]), "zero"),
        (good().k(0), "k is 0"),
        (good().recall(1.5), "recall is 1.5"),
        (good().select(["lable"]), "did you mean \"label\""),
        (Query::text("hello"), "not made from text"),
    ] {
        let error = store.search(&query).unwrap_err();
        assert!(
            error.kind() == ErrorKind::InvalidInput && error.to_string().contains(words),
            "{error}"
        );
    }
    assert_eq!(store.search(&Query::like(5)).unwrap_err().kind(), ErrorKind::NotFound);
    assert!(store.track("other").search(&good()).unwrap_err().to_string().contains("\"default\""));
}
