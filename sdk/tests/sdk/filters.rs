//! Filtered queries: their hits, their recall and what they cost cold.

use hashlake::blocking::Store;
use hashlake::{Cost, Hits, Id, IndexKind, Metric, OpenOptions, Param, Query, WriteOptions};
use tempfile::TempDir;

use crate::data::*;

/// A store in a folder, so that each new handle starts cold.
pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// Without upkeep, so that segments stay as they were written.
    pub fn open(&self) -> Store {
        let options = OpenOptions::new().create(true).upkeep(false);
        Store::open_with(self.0.path().to_str().unwrap(), options).unwrap()
    }

    /// The hits of a new handle, and the cost from its opening on.
    pub fn cold(&self, query: &Query) -> (Hits, Cost) {
        let store = self.open();
        (store.search(query).unwrap(), store.cost())
    }
}

/// Rows with a `draw` from 0 to 9,999 that has nothing to do with the vector, and a `side` that
/// has.
fn drawn(base: &[Vec<f32>]) -> hashlake::arrow_array::RecordBatch {
    batch([
        ("id", integers(0..base.len() as i64)),
        ("vector", vectors(base)),
        ("draw", integers((0..base.len()).map(draw))),
        ("side", texts(base.iter().map(|row| side(row)))),
    ])
}

fn draw(id: usize) -> i64 {
    id as i64 * 7919 % 10_000
}

fn side(row: &[f32]) -> &'static str {
    if row[0] + row[1] > 1.0 { "O'Neil" } else { "other" }
}

/// The ids of the nearest ten of the rows that `keep` accepts.
fn truth(
    metric: Metric,
    base: &[Vec<f32>],
    query: &[f32],
    keep: impl Fn(usize) -> bool,
) -> Vec<Id> {
    let kept = (0..base.len()).filter(|&id| keep(id));
    let mut scored: Vec<_> = kept.map(|id| (score(metric, query, &base[id]), id as i64)).collect();
    scored.sort_by(|a, b| b.0.total_cmp(&a.0));
    scored.iter().take(10).map(|&(_, id)| id.into()).collect()
}

/// Checks that each query has all its hits and no other row, and returns the recall.
fn checked_recall(
    base: &[Vec<f32>],
    queries: &[Vec<f32>],
    hits: &Hits,
    keep: &dyn Fn(usize) -> bool,
) -> f64 {
    let (mut found, mut wanted) = (0, 0);
    for (query, own) in queries.iter().zip(hits.queries()) {
        let (truth, own) = (truth(Metric::Cosine, base, query, keep), &hits.ids()[own]);
        assert_eq!(own.len(), truth.len());
        assert!(own.iter().all(|id| matches!(id, Id::Integer(id) if keep(*id as usize))));
        found += own.iter().filter(|id| truth.contains(id)).count();
        wanted += truth.len();
    }
    found as f64 / wanted as f64
}

#[test]
fn filters_of_every_selectivity_keep_their_recall_within_five_round_trips() {
    let (folder, base, queries) = (Folder::new(), clustered(20_000, 24, 1), clustered(20, 24, 2));
    folder.open().upsert([drawn(&base)]).unwrap();
    let every_code = folder.cold(&Query::vector(queries[0].clone()).nprobe(100_000)).1.bytes_read;
    let filters: [(&str, &dyn Fn(usize) -> bool); 7] = [
        ("draw < 7000", &|id| draw(id) < 7000),
        ("draw < 1300", &|id| draw(id) < 1300),
        ("draw < 300", &|id| draw(id) < 300),
        ("draw < 4", &|id| draw(id) < 4),
        ("draw = 77", &|id| draw(id) == 77),
        ("side = 'O''Neil'", &|id| side(&base[id]) != "other"),
        ("side LIKE '%Neil' AND id % 5 = 0", &|id| side(&base[id]) != "other" && id % 5 == 0),
    ];
    let warm = folder.open();
    for (sql, keep) in filters {
        let hits = warm.search(&Query::vectors(&queries).filter(sql, [])).unwrap();
        assert!(checked_recall(&base, &queries, &hits, keep) >= 0.95, "{sql}");
        for (query, own) in queries.iter().zip(hits.queries()).take(3) {
            let query = Query::vector(query.clone()).filter(sql, []);
            let (alone, cost) = folder.cold(&query);
            assert_eq!(alone.ids(), &hits.ids()[own], "{sql}");
            assert!(cost.round_trips <= 5 && cost.requests <= 40, "{sql}: {cost:?}");
            assert_eq!(warm.search(&query).unwrap().cost().requests, 0, "{sql}");
        }
        let exact = Query::vector(queries[0].clone()).filter(sql, []).exact();
        assert_eq!(folder.cold(&exact).0.ids(), truth(Metric::Cosine, &base, &queries[0], keep));
        let one_probe = Query::vectors(&queries).filter(sql, []).nprobe(1);
        checked_recall(&base, &queries, &warm.search(&one_probe).unwrap(), keep);
    }

    let cost = |sql| folder.cold(&Query::vector(queries[0].clone()).filter(sql, [])).1;
    assert!(cost("draw < 7000").bytes_read < every_code * 3 / 4);
    assert_eq!(cost("draw >= 0").round_trips, 4, "zone maps show that every row passes");
    assert_eq!(cost("side = 'nowhere'").round_trips, 2, "zone maps show that none does");
}

#[test]
fn twelve_matches_far_from_the_query_give_the_nearest_ten() {
    let (base, query) = (clustered(9000, 24, 1), clustered(1, 24, 2).remove(0));
    let indexes = [
        (IndexKind::Ivf, Metric::Cosine),
        (IndexKind::Imi, Metric::L2),
        (IndexKind::Lsh, Metric::Cosine),
        (IndexKind::Ivf, Metric::Dot),
    ];
    for (kind, metric) in indexes {
        let folder = Folder::new();
        write(&folder.open(), drawn(&base), WriteOptions::new().index(kind).metric(metric))
            .unwrap();
        let farthest = nearest(metric, &base, &query, 9000).split_off(9000 - 12);
        let ids: Vec<_> = farthest.iter().map(Id::to_string).collect();
        let (hits, cost) =
            folder.cold(&Query::vector(query.clone()).filter("id IN ?", [ids.into()]));
        assert_eq!(hits.ids(), &farthest[..10], "{kind:?}");
        assert!(cost.round_trips <= 5, "{kind:?}: {cost:?}");
    }
}

#[test]
fn recall_holds_under_a_filter_with_every_kind_of_index() {
    let (base, queries) = (clustered(9000, 24, 1), clustered(30, 24, 2));
    for kind in [IndexKind::Imi, IndexKind::Lsh] {
        let store = memory();
        write(&store, drawn(&base), WriteOptions::new().index(kind)).unwrap();
        let filters: [(_, &dyn Fn(usize) -> bool); 2] = [
            ("draw < 1000", &|id| draw(id) < 1000),
            ("side <> 'other'", &|id| side(&base[id]) != "other"),
        ];
        for (sql, keep) in filters {
            let hits = store.search(&Query::vectors(&queries).filter(sql, [])).unwrap();
            assert!(checked_recall(&base, &queries, &hits, keep) >= 0.95, "{kind:?}: {sql}");
        }
    }
}

#[test]
fn a_filter_sees_only_the_latest_version_of_each_row() {
    let (folder, base) = (Folder::new(), clustered(9000, 24, 1));
    let store = folder.open();
    store.upsert([drawn(&base)]).unwrap();
    let query = Query::vector(base[0].clone()).filter("side = ?", [Param::from("O'Neil")]).k(3);
    let before = store.search(&query).unwrap();
    let [Id::Integer(moved), Id::Integer(deleted), stays] = before.ids() else { panic!("3 hits") };

    let changed = batch([
        ("id", integers([*moved, 9000])),
        ("vector", vectors(&[base[*moved as usize].clone(), base[0].clone()])),
        ("side", texts(["other", "O'Neil"])),
        ("added", integers([1, 1])),
    ]);
    store.upsert([changed]).unwrap();
    store.delete([*deleted]).unwrap();
    for compacted in [false, true] {
        let (hits, cost) = folder.cold(&query);
        assert_eq!(hits.ids()[..2], [9000.into(), stays.clone()], "compacted: {compacted}");
        assert!(hits.len() == 3 && cost.round_trips <= 5, "{cost:?}");
        assert_eq!(store.search(&query).unwrap().ids(), hits.ids());
        let count = |sql| store.search(&query.clone().filter(sql, []).k(10_000)).unwrap().len();
        assert_eq!((count("added IS NULL"), count("draw IS NULL")), (8998, 2));
        store.compact().unwrap();
    }
}

#[test]
fn a_broad_filter_on_a_large_segment_reads_only_the_stripes_near_the_query() {
    let (folder, base, queries) = (Folder::new(), clustered(270_000, 4, 1), clustered(3, 4, 2));
    write(&folder.open(), drawn(&base), WriteOptions::new().cells(400)).unwrap();
    let search = |query: &[f32], sql| folder.cold(&Query::vector(query).filter(sql, []));
    for query in &queries {
        let (near, cost) = search(query, "draw < 5000");
        assert!(
            checked_recall(&base, std::slice::from_ref(query), &near, &|id| draw(id) < 5000) >= 0.9
        );
        assert!(cost.round_trips <= 5, "{cost:?}");
        // Zone maps cannot tell that this keeps so little, so the query has to look again.
        let (far, whole) = search(query, "draw * 2 = 14");
        assert!(
            checked_recall(&base, std::slice::from_ref(query), &far, &|id| draw(id) == 7) >= 0.9
        );
        assert!(
            whole.round_trips <= 6 && cost.bytes_read < whole.bytes_read,
            "{cost:?} and {whole:?}"
        );
    }
}
