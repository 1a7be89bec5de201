//! Tracks with several vector columns, with rows that lack one, with none, and in half precision.

use std::sync::Arc;

use hashlake::arrow_array::cast::AsArray;
use hashlake::arrow_array::types::Float32Type;
use hashlake::arrow_array::{Array, ArrayRef, BooleanArray, NullArray, RecordBatch};
use hashlake::blocking::{Store, wait};
use hashlake::{
    ErrorKind, Id, IndexKind, Metric, Precision, Query, Reindex, Scan, VectorOptions, WriteOptions,
};
use minio_testbed::TestBed;

use crate::data::*;

/// The vectors, but null wherever `has` refuses the row's index.
fn sparse(all: &[Vec<f32>], has: impl Fn(usize) -> bool) -> ArrayRef {
    let missing = BooleanArray::from_iter((0..all.len()).map(|row| Some(!has(row))));
    arrow_select::nullif::nullif(&vectors(all), &missing).unwrap()
}

fn both() -> WriteOptions {
    let image = VectorOptions::new("image").metric(Metric::L2).index(IndexKind::Imi);
    WriteOptions::new().vectors(["text".into(), image])
}

/// Of the rows with ids from 0, two thirds have a `text` and half have an `image`.
fn mixed(text: &[Vec<f32>], image: &[Vec<f32>]) -> RecordBatch {
    batch([
        ("id", integers(0..text.len() as i64)),
        ("text", sparse(text, |row| row % 3 > 0)),
        ("image", sparse(image, |row| row % 2 > 0)),
        ("n", integers((0..text.len() as i64).map(|id| id % 40))),
    ])
}

fn refusal(outcome: hashlake::Result<impl std::fmt::Debug>) -> String {
    let error = outcome.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput, "{error}");
    error.to_string()
}

#[test]
fn each_column_has_its_own_index_and_finds_only_the_rows_that_have_it() {
    for (count, key) in [(60, vec![]), (7000, vec![]), (24_000, vec![]), (24_000, vec!["n"])] {
        let (store, text, image) = (memory(), clustered(count, 48, 1), clustered(count, 8, 2));
        write(&store, mixed(&text, &image), both().optional_vectors(true).cluster_by(key)).unwrap();
        for _ in 0..2 {
            assert_eq!(scanned(&store, Scan::new().order_by("id")), mixed(&text, &image));
            for (column, all, metric, every) in
                [("text", &text, Metric::Cosine, 3), ("image", &image, Metric::L2, 2)]
            {
                let query = || Query::vectors(clustered(100, all[0].len(), 3)).using(column);
                let hits = store.search(&query().exact()).unwrap();
                let first = &clustered(1, all[0].len(), 3)[0];
                let mut truth = nearest(metric, all, first, count);
                truth.retain(|id| matches!(id, Id::Integer(id) if id % every > 0));
                assert_eq!(hits.ids()[..10], truth[..10]);
                for query in
                    [query(), query().filter("n = 7", []), query().filter("id % 4 = 1", [])]
                {
                    let recall = store.recall(&query).unwrap().recall;
                    assert!(recall >= 0.95, "{column} of {count}: {recall}");
                }
                assert_eq!(store.recall_on_sample(20, |it| it.using(column)).unwrap().queries, 20);
            }
            store.reindex(&Reindex::new().using("image").cells(16)).unwrap();
        }
        let algorithms =
            Vec::from_iter(store.info().unwrap().vectors.into_iter().map(|it| it.algorithm));
        assert_eq!(algorithms[1].as_ref().is_some_and(|it| it.contains("imi")), count > 60);
        assert_eq!(algorithms[0].as_ref().is_some_and(|it| it.contains("ivf")), count > 7000);
        assert_eq!(store.count_where("image is null", []).unwrap(), count as u64 / 2);
        assert!(
            refusal(store.search(&Query::like(2).using("image")))
                .contains("no vector in \"image\"")
        );
    }
}

#[test]
fn a_second_vector_and_a_large_value_take_no_trip_to_find() {
    let (site, text, image) =
        (TestBed::shared().site(), clustered(20_000, 16, 1), clustered(20_000, 24, 2));
    let notes =
        texts((0..20_000).map(|id| id.to_string().repeat(if id == 77 { 10_000 } else { 1 })));
    let rows = batch([("text", vectors(&text)), ("image", vectors(&image)), ("note", notes)]);
    write(&on(&site), rows, WriteOptions::new().vectors(["text", "image"]).replicate_probes(1))
        .unwrap();
    for (id, trips) in [(78, 4), (77, 5)] {
        let store = on(&site);
        let hits = store.search(&Query::vector(image[id].clone()).using("image").k(1)).unwrap();
        let note = id.to_string().repeat(if id == 77 { 10_000 } else { 1 });
        assert_eq!(
            (texts_of(hits.record_batch(), "note"), store.cost().round_trips),
            (vec![Some(note)], trips)
        );
    }
}

#[test]
fn a_column_can_be_added_beside_a_stale_writer_and_across_a_merge() {
    let (url, text, image) = ("memory://added", clustered(8, 4, 1), clustered(8, 2, 2));
    let (store, stale) = (Store::create(url).unwrap(), Store::open(url).unwrap());
    let one = |id: usize| batch([("id", integers([id as i64])), ("text", vectors(&text[id..=id]))]);
    let two = |id: usize| {
        batch([
            ("id", integers([id as i64])),
            ("text", vectors(&text[id..=id])),
            ("image", vectors(&image[id..=id])),
        ])
    };
    store.upsert([one(0)]).unwrap();
    stale.refresh().unwrap();
    store.create_branch("images").unwrap();
    let add = || WriteOptions::new().vector("image").metric(Metric::Dot).precision(Precision::F16);
    write(&store.branch("images").unwrap(), two(1), add()).unwrap();
    store.upsert([one(2)]).unwrap();
    store.merge("images", &Default::default()).unwrap();
    stale.upsert([one(3)]).unwrap();
    stale.upsert([two(4)]).unwrap();
    let image = stale.info().unwrap().vectors.remove(1);
    assert_eq!(
        (image.dim, image.metric, image.precision, image.optional),
        (2, Metric::Dot, Precision::F16, true)
    );
    let mut found = stale.search(&Query::vector([1.0, 1.0]).using("IMAGE")).unwrap().ids().to_vec();
    found.sort();
    assert_eq!(found, [1.into(), 4.into()]);
    let all = scanned(&stale, Scan::new().order_by("id"));
    assert!(
        stale.upsert([all.clone()]).is_ok() && scanned(&stale, Scan::new().order_by("id")) == all
    );
}

#[test]
fn writers_that_disagree_on_what_a_new_column_is_do_not_both_land() {
    for first_is_vector in [true, false] {
        let url = format!("memory://disagree-{first_is_vector}");
        let (store, two) = (Store::create(&url).unwrap(), clustered(2, 4, 1));
        store.upsert([batch([("vector", vectors(&two))])]).unwrap();
        let begin = |is_vector: bool| {
            let mut transaction = Store::open(&url).unwrap().transaction();
            let options = WriteOptions::new().vectors(is_vector.then_some("more"));
            transaction
                .options(options)
                .upsert(batch([("vector", vectors(&two)), ("more", vectors(&two))]))
                .unwrap();
            transaction
        };
        let (first, second) = (begin(first_is_vector), begin(!first_is_vector));
        first.commit().unwrap();
        assert!(second.commit().unwrap_err().to_string().contains("\"more\""));
        assert_eq!(scanned(&Store::open(&url).unwrap(), Scan::new()).num_rows(), 4);
    }
}

#[test]
fn a_track_can_have_no_vector_and_gain_one() {
    let (store, labels) = (memory(), || texts((0..40_000).map(|id| format!("row number {id}"))));
    let plain = batch([("id", integers(0..40_000)), ("label", labels())]);
    assert!(refusal(store.upsert([plain.clone()])).contains("no column of vectors"));
    write(&store, plain.clone(), WriteOptions::new().optional_vectors(true).keywords("label"))
        .unwrap();
    assert_eq!(store.search(&Query::keywords("39999")).unwrap().ids(), [39_999.into()]);
    assert_eq!((store.info().unwrap().vector, store.get([5]).unwrap()), (None, plain.slice(5, 1)));
    assert!(refusal(store.search(&Query::vector([1.0]))).contains("no vector column"));

    let unknown = batch([("id", integers([1])), ("vector", Arc::new(NullArray::new(1)))]);
    write(&store, unknown, WriteOptions::new().metric(Metric::L2)).unwrap();
    assert!(store.search(&Query::vector([1.0])).unwrap().is_empty());
    store.upsert([batch([("id", integers([2])), ("vector", vectors(&[vec![3.0, 0.0]]))])]).unwrap();
    store.compact().unwrap();
    assert_eq!(store.search(&Query::vector([1.0, 0.0])).unwrap().scores(), [-4.0]);
    assert_eq!(scanned(&store, Scan::new().select(["vector"])).column(0).null_count(), 39_999);
}

#[test]
fn half_precision_halves_the_vectors_and_keeps_three_digits() {
    let (all, queries) = (clustered(10_000, 128, 1), clustered(30, 128, 2));
    let [single, half] = [Precision::F32, Precision::F16].map(|precision| {
        let store = memory();
        write(&store, rows(0, &all), WriteOptions::new().precision(precision)).unwrap();
        store
    });
    let saved = single.info().unwrap().bytes - half.info().unwrap().bytes;
    assert!((2_560_000..2_600_000).contains(&saved), "{saved}");
    assert!(
        recall(Metric::Cosine, &all, &queries, &half.search(&Query::vectors(&queries)).unwrap())
            >= 0.95
    );
    let read = half.get([7]).unwrap();
    let elements = read["vector"].as_fixed_size_list().values().as_primitive::<Float32Type>();
    assert!(
        elements
            .values()
            .iter()
            .zip(&all[7])
            .all(|(a, b)| (a - b).abs() <= b.abs() / 2048.0 + 1e-7)
    );

    let commit = half.commit_id().unwrap();
    for (element, why) in
        [(-70_000.0, "-70000, which is too large for f16"), (1e-9, "too small for f16")]
    {
        let error = refusal(half.upsert([rows(1, &[all[0].clone(), vec![element; 128]])]));
        assert!(error.contains(why) && error.contains("row 2, column \"vector\""), "{error}");
    }
    let error = refusal(write(&half, read.clone(), WriteOptions::new().precision(Precision::F32)));
    assert!(error.contains("precision is f16") && half.commit_id().unwrap() == commit, "{error}");
    half.upsert([read.clone()]).unwrap();
    half.compact().unwrap();
    assert_eq!(half.get([7]).unwrap(), read);
}

#[test]
fn what_is_not_a_vector_column_is_refused_by_name() {
    let (store, text, image) = (memory(), clustered(6, 4, 1), clustered(6, 2, 2));
    assert!(
        refusal(write(&store, mixed(&text, &image), both()))
            .contains("column \"text\": the vector of id \"0\" is missing")
    );
    let full = mixed(&text, &image).slice(1, 1);
    assert!(
        refusal(write(&store, full.clone(), WriteOptions::new().vectors(["text", "n"])))
            .contains("\"n\" is")
    );
    assert!(
        refusal(write(&store, full.clone(), WriteOptions::new().vectors(["text", "sound"])))
            .contains("\"sound\"")
    );
    write(&store, full.clone(), both()).unwrap();
    assert!(
        refusal(store.upsert([full.project(&[0, 1]).unwrap()]))
            .contains("lack the vector column \"image\"")
    );
    let using = |column: &str| refusal(store.search(&Query::vector([1.0; 4]).using(column)));
    assert!(
        using("n").contains("\"n\" is not a vector column") && using("imgae").contains("\"image\"")
    );
    assert!(using("image").contains("the column \"image\" has 2"));
    assert!(refusal(store.reindex(&Reindex::new().using("id"))).contains("\"id\""));
}

#[test]
fn tasks_share_an_index_of_each_column() {
    let (store, text, image) = (memory(), clustered(36_000, 8, 1), clustered(36_000, 4, 2));
    let all = mixed(&text, &image);
    let mut driver = store.as_async().transaction();
    driver.options(both().optional_vectors(true));
    wait(driver.upsert(all.slice(0, 3000))).unwrap();
    let (plan, mut driver) =
        (wait(driver.into_plan(36_000)).unwrap(), store.as_async().transaction());
    for first in [0, 18_000] {
        let mut task = store.as_async().transaction();
        wait(task.use_plan(&plan)).unwrap();
        wait(task.upsert(all.slice(first, 18_000))).unwrap();
        wait(driver.add_part(wait(task.into_part()).unwrap())).unwrap();
    }
    wait(driver.commit()).unwrap();
    let mut rewrite = wait(store.as_async().plan_rewrite(None, 3)).unwrap().unwrap();
    while rewrite.tasks() > 0 {
        rewrite = crate::distributed::round(&store, &rewrite).unwrap();
    }
    assert_eq!(scanned(&store, Scan::new().order_by("id")), all);
    for column in ["text", "image"] {
        assert!(
            store.recall_on_sample(100, |it| it.using(column)).unwrap().recall >= 0.95,
            "{column}"
        );
    }
}
