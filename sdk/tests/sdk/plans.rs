//! A query's plan, and that running the query follows it.

use hashlake::blocking::Store;
use hashlake::{ErrorKind, IndexKind, Metric, PlanStep, Query, Scan, WriteOptions};

use crate::data::*;

/// An indexed segment of 9,000 rows, a small one, and one that only deletes.
fn three_segments(url: &str) -> Store {
    let options = hashlake::OpenOptions::new().create(true).upkeep(false);
    let store = Store::open_with(url, options).unwrap();
    let indexed = WriteOptions::new().keywords("label").cells(64);
    write(&store, rows(0, &clustered(9000, 16, 1)), indexed).unwrap();
    store.upsert([rows(9000, &clustered(20, 16, 2))]).unwrap();
    store.delete([3]).unwrap();
    store
}

fn outline(steps: &[PlanStep]) -> String {
    let one = |it: &PlanStep| match it.segment.zip(it.rows) {
        Some((segment, rows)) => format!("{}({segment}: {rows})", it.step),
        None => it.step.clone(),
    };
    steps.iter().map(one).collect::<Vec<_>>().join(" ")
}

#[test]
fn each_kind_of_query_has_its_steps() {
    let (store, near) = (three_segments("memory://"), || Query::vector(vec![1.0; 16]));
    for (query, expected) in [
        (near(), "probe(0: 9000) score(1: 20) rerank return"),
        (near().exact(), "score(0: 9000) score(1: 20) return"),
        (near().nprobe(64), "scan(0: 9000) score(1: 20) rerank return"),
        (
            Query::like(7).filter("id < 5", []),
            "filter get probe(0: 9000) score(1: 20) rerank return",
        ),
        (Query::keywords("row 7"), "keywords(0: 9000) keywords(1: 20) rank return"),
        (
            near().exact().hybrid("7"),
            "score(0: 9000) score(1: 20) keywords(0: 9000) keywords(1: 20) rank fuse return",
        ),
    ] {
        assert_eq!(outline(&store.explain(&query).unwrap()), format!("hide(2: 0) {expected}"));
    }
    assert_eq!(outline(&memory().explain(&near()).unwrap()), "return");
}

#[test]
fn a_plan_shows_the_rows_that_compaction_would_drop() {
    let store = memory();
    store.upsert([rows(0, &clustered(12_000, 16, 1))]).unwrap();
    // Enough for the writer to record them in the segment's bitmap.
    store.delete_where("id < 9000", []).unwrap();
    let shows = || {
        let steps = store.explain(&Query::like(11_000)).unwrap();
        steps.iter().any(|it| it.detail.contains("9000 of its rows are replaced or deleted"))
    };
    assert!(shows());
    store.compact().unwrap();
    assert!(!shows());
}

#[test]
fn a_plan_is_refused_for_what_its_search_would_be() {
    let (store, near) = (three_segments("memory://"), || Query::vector(vec![1.0; 16]));
    let wrong = [near().k(0), near().filter("nope = 1", []), near().select(["nope"])];
    for query in wrong.into_iter().chain([Query::vector([1.0]), Query::text("no model")]) {
        let [explained, searched] = [store.explain(&query).err(), store.search(&query).err()]
            .map(|error| error.map(|it| (it.kind(), it.to_string())).unwrap());
        assert_eq!(explained.0, ErrorKind::InvalidInput);
        assert_eq!(explained, searched);
    }
}

#[test]
fn a_search_probes_what_its_plan_says_and_explaining_reads_no_rows() {
    let url = "memory://plans-probes";
    let probes = three_segments(url).info().unwrap().segments[0].index.clone().unwrap().probes;
    let (query, cold) =
        (Query::vector(clustered(1, 16, 3).remove(0)), || Store::open(url).unwrap());
    let store = cold();
    let detail = store.explain(&query).unwrap().remove(1).detail;
    assert!(detail.starts_with(&format!("{} of 64 cells", probes.unwrap())), "{detail}");
    assert_eq!(store.cost().round_trips, 2);

    let [planned, asked] =
        [query.clone(), query.nprobe(probes.unwrap())].map(|it| cold().search(&it).unwrap());
    assert_eq!(planned.ids(), asked.ids());
    assert!(planned.cost().bytes_read > store.cost().bytes_read);
}

/// With a row group for nearly every row, the directory no longer fits in the segment's root, and
/// each way of reading has to fetch its pages.
#[test]
fn a_segment_with_a_paged_directory_answers_like_any_other() {
    let (url, count) = ("memory://plans-paged", 40_000);
    let mut rng = hashlake_protocol::seeded::Rng::derive("paged", 0);
    let all: Vec<Vec<f32>> = (0..count).map(|_| (0..24).map(|_| rng.signed()).collect()).collect();
    let options = WriteOptions::new().index(IndexKind::Lsh).cells(1 << 18).keywords("label");
    write(&Store::create(url).unwrap(), rows(0, &all), options).unwrap();
    let cold = || Store::open(url).unwrap();
    let query = || Query::vector(all[31_234].clone());

    // The root and the index, then the directory's page, the block and the row page.
    let hits = cold().search(&query().k(1).nprobe(1)).unwrap();
    assert_eq!((hits.ids(), hits.cost().round_trips), (&[31_234.into()][..], 4));
    assert_eq!(cold().search(&query().k(500).nprobe(1)).unwrap().len(), 500);
    let truth = nearest(Metric::Cosine, &all, &all[31_234], 10);
    assert_eq!(cold().search(&query().exact()).unwrap().ids(), truth);
    let filtered = cold().search(&query().filter("id < 50", [])).unwrap();
    assert_eq!(filtered.ids(), nearest(Metric::Cosine, &all[..50], &all[31_234], 10));
    assert_eq!(cold().search(&Query::keywords("777").k(1)).unwrap().ids(), [777.into()]);
    assert_eq!(integers_of(&cold().get([39_999, 0, 20_000]).unwrap(), "id"), [39_999, 0, 20_000]);
    assert_eq!(scanned(&cold(), Scan::new().filter("id >= 39990", [])).num_rows(), 10);

    cold().delete([31_234]).unwrap();
    cold().compact().unwrap();
    assert_eq!(cold().info().unwrap().rows, count - 1);
    assert_eq!(cold().search(&query().k(9).exact()).unwrap().ids(), &truth[1..]);
}
