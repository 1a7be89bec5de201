//! Rows in the order of a key or of time: that no answer depends on it, and what it saves.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hashlake::arrow_array::{Int64Array, RecordBatch, StringArray, TimestampSecondArray};
use hashlake::blocking::{Store, wait};
use hashlake::{
    Collection, Cost, ErrorKind, Id, Metric, OpenOptions, Query, Reindex, Scan, WriteOptions,
};
use hashlake_protocol::seeded::Rng;
use minio_testbed::TestBed;

use crate::data::*;

const DIM: usize = 32;
const DAY: i64 = 86_400;

/// Tenant 0 has half the rows, tenant 1 a quarter, and so on. One row in 500 has none.
fn tenant(id: i64) -> Option<String> {
    let rank = (Rng::derive("tenant", id as u64).u64() | 1 << 12).trailing_zeros();
    (id % 500 != 499).then(|| format!("https://tenants.example.com/accounts/{rank:02}"))
}

fn of_tenant(rank: u32) -> String {
    format!("tenant = 'https://tenants.example.com/accounts/{rank:02}'")
}

fn tenants(first: i64, vectors: &[Vec<f32>]) -> RecordBatch {
    let ids = first..first + vectors.len() as i64;
    batch([
        ("id", integers(ids.clone())),
        ("vector", crate::data::vectors(vectors)),
        ("tenant", Arc::new(StringArray::from_iter(ids.clone().map(tenant)))),
        ("n", integers(ids.map(|id| id % 10))),
    ])
}

fn by_tenant() -> WriteOptions {
    WriteOptions::new().cluster_by(["tenant"])
}

/// Rows a minute apart, of which one in fifty is five days late.
fn events(first: i64, count: usize) -> RecordBatch {
    let ids = first..first + count as i64;
    let times = ids.clone().map(|id| 60 * id - if id % 50 == 7 { 5 * DAY } else { 0 });
    batch([
        ("id", integers(ids)),
        ("vector", vectors(&clustered(count, DIM, first as u64))),
        ("at", Arc::new(TimestampSecondArray::from_iter_values(times))),
    ])
}

fn sorted_ids(store: &Store, scan: Scan) -> Vec<i64> {
    let mut ids = integers_of(&scanned(store, scan), "id");
    ids.sort_unstable();
    ids
}

/// What some work costs a new process, with the head.
fn cold(url: &str, work: impl FnOnce(&Store)) -> Cost {
    let store = Store::open(url).unwrap();
    work(&store);
    store.cost()
}

fn collect(store: &Store) -> u64 {
    store
        .gc(Collection::default().grace(Duration::ZERO).keep(Duration::ZERO))
        .unwrap()
        .deleted_bytes
}

#[test]
fn a_tenant_costs_about_its_own_rows_and_no_filter_still_takes_four_trips() {
    let (site, all) = (TestBed::shared().site(), clustered(60_000, DIM, 1));
    write(&on(&site), tenants(0, &all), by_tenant()).unwrap();
    let queries = clustered(40, DIM, 2);
    for (rank, trips, requests, bytes) in
        [(Some(6), 4, 7, 450_000), (Some(2), 4, 8, 1_900_000), (None, 4, 24, 1_900_000)]
    {
        let filtered =
            |query: Query| rank.iter().fold(query, |query, &it| query.filter(of_tenant(it), []));
        let store = on(&site);
        store.search(&filtered(Query::vector(queries[0].clone()))).unwrap();
        let cost = store.cost();
        assert!(
            cost.round_trips <= trips && cost.requests <= requests && cost.bytes_read <= bytes,
            "{rank:?}: {cost:?}"
        );
        let recall = store.recall(&filtered(Query::vectors(&queries))).unwrap().recall;
        assert!(recall >= 0.95, "{rank:?}: {recall}");
    }
}

#[test]
fn every_way_to_a_filters_rows_finds_the_nearest() {
    let (store, all) = (memory(), clustered(90_000, 64, 1));
    write(&store, tenants(0, &all), by_tenant().metric(Metric::L2)).unwrap();
    let deleted = |id: i64| id % 7 == 0 && id < 50_000;
    store.delete((0..90_000).filter(|&id| deleted(id))).unwrap();
    let queries = clustered(30, 64, 2);
    let is =
        |rank: u32| move |id: i64| tenant(id).is_some_and(|it| it.ends_with(&format!("{rank:02}")));
    type Passes<'a> = Box<dyn Fn(i64) -> bool + 'a>;
    let filters: [(String, &str, Passes); 6] = [
        (of_tenant(5), "scan", Box::new(is(5))),
        (
            format!("{} or {}", of_tenant(0), of_tenant(2)),
            "probe",
            Box::new(|id| is(0)(id) || is(2)(id)),
        ),
        (format!("{} and n = 3", of_tenant(1)), "scan", Box::new(|id| is(1)(id) && id % 10 == 3)),
        ("n < 3".to_owned(), "probe", Box::new(|id| id % 10 < 3)),
        ("id % 3000 = 1".to_owned(), "probe", Box::new(|id| id % 3000 == 1)),
        ("tenant is null".to_owned(), "scan", Box::new(|id| tenant(id).is_none())),
    ];
    for (sql, step, passes) in filters {
        let query = Query::vectors(&queries).filter(&sql, []);
        assert!(store.explain(&query).unwrap().iter().any(|it| it.step == step), "{sql}");
        let own: Vec<i64> = (0..90_000).filter(|&id| passes(id) && !deleted(id)).collect();
        assert_eq!(store.count_where(&sql, []).unwrap(), own.len() as u64, "{sql}");
        assert_eq!(sorted_ids(&store, Scan::new().filter(&sql, [])), own, "{sql}");
        let hits = store.search(&query).unwrap();
        let is_own = |id: &Id| matches!(id, Id::Integer(id) if own.binary_search(id).is_ok());
        assert!(hits.len() == 300 && hits.ids().iter().all(is_own), "{sql}");
        let recall = store.recall(&query).unwrap().recall;
        assert!(recall >= 0.95, "{sql}: {recall}");
    }
}

#[test]
fn a_segment_that_spilled_to_disk_is_the_same() {
    let (all, options) = (clustered(40_000, 128, 1), by_tenant().cells(32).replicate_probes(1));
    let small =
        Store::open_with("memory://", OpenOptions::new().create(true).memory(32 << 20)).unwrap();
    let roomy = memory();
    for store in [&small, &roomy] {
        write(store, tenants(0, &all), options.clone()).unwrap();
        let queries = clustered(30, 128, 2);
        let recall = recall(
            Metric::Cosine,
            &all,
            &queries,
            &store.search(&Query::vectors(&queries)).unwrap(),
        );
        assert!(recall >= 0.95, "{recall}");
    }
    let [small, roomy] = [small, roomy].map(|store| scanned(&store, Scan::new().order_by("id")));
    assert!(small == roomy && roomy == tenants(0, &all));
}

#[test]
fn a_period_costs_about_its_own_bytes_before_and_after_compaction() {
    let folder = tempfile::tempdir().unwrap();
    let url = folder.path().to_str().unwrap();
    let store = Store::create(url).unwrap();
    for append in 0..10 {
        write(&store, events(append * 6400, 6400), WriteOptions::new().time("at")).unwrap();
    }
    assert_eq!(store.info().unwrap().cluster_by, ["_time"]);
    let expected = Vec::from_iter((57_600..64_000).filter(|id| id % 50 != 7));
    for _ in 0..2 {
        for scan in [Scan::new().since("1970-02-10"), Scan::new().filter("at >= '1970-02-10'", [])]
        {
            let cost = cold(url, |store| assert_eq!(sorted_ids(store, scan), expected));
            let own = (expected.len() * (4 * DIM + 16)) as u64;
            assert!(cost.requests <= 12 && cost.bytes_read <= 2 * own, "{cost:?} for {own}");
        }
        let latest = Scan::new().order_by("at desc").limit(5);
        let cost = cold(url, |store| {
            assert_eq!(
                integers_of(&scanned(store, latest), "id"),
                [63_999, 63_998, 63_997, 63_996, 63_995]
            )
        });
        assert!(cost.requests <= 5 && cost.bytes_read <= 120_000, "{cost:?}");
        assert_eq!(cold(url, |store| assert_eq!(store.count().unwrap(), 64_000)).requests, 1);
        store.compact().unwrap();
    }
}

#[test]
fn a_row_that_is_a_year_late_does_not_make_its_segment_cover_that_year() {
    let url = "memory://late";
    let store = Store::open_with(url, OpenOptions::new().create(true).upkeep(false)).unwrap();
    for append in 1..=10 {
        let rows = [events(600_000 + append * 1440, 5), events(append * 100, 1)];
        let rows = arrow_select::concat::concat_batches(&rows[0].schema(), &rows).unwrap();
        write(&store, rows, WriteOptions::new().time("at")).unwrap();
    }
    let between = "at between '1970-06-01' and '1970-07-01'";
    assert_eq!(
        cold(url, |store| assert_eq!(store.count_where(between, []).unwrap(), 0)).requests,
        1
    );
    let steps = store
        .explain(&Query::vector(vec![1.0; DIM]).filter("at < '1970-01-01 02:00:00'", []))
        .unwrap();
    assert_eq!(steps.iter().filter(|it| it.step == "skip").count(), 9);
}

#[test]
fn deleting_a_tenant_frees_its_rows_and_rewrites_no_others() {
    let folder = tempfile::tempdir().unwrap();
    let (url, all) = (folder.path().to_str().unwrap(), clustered(20_000, 256, 1));
    let store = Store::create(url).unwrap();
    write(&store, tenants(0, &all), by_tenant()).unwrap();
    let (stale, before) = (Store::open(url).unwrap(), store.info().unwrap().bytes);
    store.create_branch("kept").unwrap();
    let written = store.delete_where(&of_tenant(3), []).unwrap();
    let own = written.deleted * 256 * 4;
    assert!(written.cost.bytes_written < own / 20, "{:?}", written.cost);
    assert!(store.info().unwrap().bytes <= before - own);

    assert!(collect(&store) < own / 20, "the branch still has the rows");
    assert_eq!(
        scanned(&store.branch("kept").unwrap(), Scan::new().order_by("id")),
        tenants(0, &all)
    );
    store.delete_branch("kept").unwrap();
    assert!(collect(&store) >= own);

    let rest =
        Vec::from_iter((0..20_000).filter(|&id| !tenant(id).is_some_and(|it| it.ends_with("03"))));
    let copy = tempfile::tempdir().unwrap();
    store.copy(copy.path().to_str().unwrap(), &Default::default()).unwrap();
    stale.upsert([tenants(rest[0], &all[..1])]).unwrap();
    for store in [Store::open(copy.path().to_str().unwrap()).unwrap(), stale] {
        assert!(store.verify().unwrap().damage.is_empty() && store.prefetch().unwrap().complete);
        assert_eq!(sorted_ids(&store, Scan::new().filter("vector is not null", [])), rest);
        assert!(store.recall_on_sample(30, |query| query).unwrap().recall >= 0.95);
        assert_eq!(store.compact().unwrap().segments_after, 1);
        assert_eq!(sorted_ids(&store, Scan::new()), rest);
    }
}

#[test]
fn deleting_an_old_period_drops_its_segments_and_brings_no_row_back() {
    let store = Store::open_with("memory://", OpenOptions::new().create(true)).unwrap();
    for (first, count) in [(0, 40_000), (30_000, 9000), (40_000, 300)] {
        write(&store, events(first, count), WriteOptions::new().time("at")).unwrap();
    }
    store.delete_where("id between 30000 and 38999", []).unwrap();
    assert_eq!(
        Vec::from_iter(store.info().unwrap().segments.iter().map(|it| it.rows)),
        [31_000, 300, 0]
    );
    let written = store.delete_where("at < '1970-01-19'", []).unwrap();
    assert!(
        written.cost.bytes_written < 100_000 && collect(&store) > written.deleted * 4 * DIM as u64
    );
    let is_kept = |id: &i64| {
        *id >= 18 * 1440 + if id % 50 == 7 { 5 * 1440 } else { 0 } && !(30_000..39_000).contains(id)
    };
    assert_eq!(sorted_ids(&store, Scan::new()), Vec::from_iter((0..40_300).filter(is_kept)));
}

#[test]
fn a_new_key_applies_as_segments_are_rewritten_and_survives_a_merge() {
    let (store, all) = (memory(), clustered(9000, 8, 1));
    let orders = |store: &Store| {
        Vec::from_iter(store.info().unwrap().segments.into_iter().map(|it| it.cluster_by.join(",")))
    };
    store.upsert([tenants(0, &all)]).unwrap();
    store.create_branch("keyed").unwrap();
    write(
        &store.branch("keyed").unwrap(),
        tenants(9000, &all[..5]),
        WriteOptions::new().cluster_by(["TENANT", "n"]),
    )
    .unwrap();
    store.upsert([tenants(9005, &all[..5])]).unwrap();
    store.merge("keyed", &Default::default()).unwrap();
    assert_eq!(orders(&store), ["", "", "tenant,n"]);
    let before = scanned(&store, Scan::new().order_by("id"));
    for (key, order) in [(None, "tenant,n"), (Some(vec!["id"]), "id"), (Some(vec![]), "")] {
        key.into_iter().for_each(|key| {
            drop(write(&store, before.slice(0, 0), WriteOptions::new().cluster_by(key)).unwrap())
        });
        store.compact().unwrap();
        assert_eq!(orders(&store), [order]);
        assert_eq!(scanned(&store, Scan::new().order_by("id")), before);
    }
}

#[test]
fn a_keyed_track_is_rewritten_by_ranges_of_its_key_and_its_index_can_step() {
    let (store, all) = (memory(), clustered(24_000, 8, 1));
    store.upsert([tenants(0, &all[..20_000])]).unwrap();
    write(&store, tenants(20_000, &all[20_000..]), WriteOptions::new().cluster_by(["n", "tenant"]))
        .unwrap();
    let mut rewrite = wait(store.as_async().plan_rewrite(None, 3)).unwrap().unwrap();
    while rewrite.tasks() > 0 {
        rewrite = crate::distributed::round(&store, &rewrite).unwrap();
    }
    assert_eq!(rewrite.summary().segments_after, 3);
    let steps = store.explain(&Query::vector(vec![1.0; 8]).filter("n = 1", [])).unwrap();
    assert_eq!(steps.iter().filter(|it| it.step == "skip").count(), 2);
    assert_eq!(scanned(&store, Scan::new().order_by("id")), tenants(0, &all));

    store.compact().unwrap();
    store.delete((0..24_000).filter(|&id| all[id as usize][0] < 0.0)).unwrap();
    let before = scanned(&store, Scan::new().order_by("id"));
    assert!(store.reindex(&Reindex::step()).unwrap().rows > 0);
    assert_eq!(scanned(&store, Scan::new().order_by("id")), before);
    assert!(store.recall_on_sample(100, |query| query).unwrap().recall >= 0.95);
}

#[test]
fn a_key_that_cannot_order_rows_is_refused_by_name() {
    let (store, two) = (memory(), clustered(2, 4, 1));
    let rows = batch([("vector", vectors(&two)), ("tags", vectors(&two)), ("n", integers([1, 2]))]);
    for (key, why) in [
        (vec!["tenant"], "no column \"tenant\""),
        (vec!["n", "tags"], "\"tags\" is"),
        (vec!["vector"], "\"vector\" holds vectors"),
        (vec!["n", "N"], "\"n\" is in the key twice"),
    ] {
        let error = write(&store, rows.clone(), WriteOptions::new().cluster_by(key)).unwrap_err();
        assert!(
            error.kind() == ErrorKind::InvalidInput && error.to_string().contains(why),
            "{error}"
        );
    }
    assert!(store.tracks().unwrap().is_empty());
}

#[test]
fn a_commit_leaves_a_handle_what_it_has_worked_out() {
    let url = "memory://kept";
    let (writer, all) = (Store::create(url).unwrap(), clustered(30_000, 8, 1));
    write(&writer, rows(0, &all), WriteOptions::new().keywords("label")).unwrap();
    let reader = Store::open(url).unwrap();
    let queries =
        [Query::keywords("5 row"), Query::vector(all[5].clone()).filter("label like '%5'", [])];
    reader.prefetch().unwrap();
    for (track, id) in [("other", 5), ("default", 15), ("default", 5), ("default", 25)] {
        queries.iter().for_each(|query| drop(reader.search(query).unwrap()));
        writer.track(track).upsert([rows(id, &clustered(1, 8, id as u64))]).unwrap();
        let before = reader.cost().requests;
        reader.refresh().unwrap();
        assert_eq!(reader.cost().requests - before, 1 + u64::from(track != "other"));
        let found = queries.each_ref().map(|query| reader.search(query).unwrap());
        assert_eq!(found.each_ref().map(|it| it.cost().requests), [0, 0]);
        let fresh = Store::open(url).unwrap();
        for (query, hits) in queries.iter().zip(found) {
            assert_eq!(hits.record_batch(), fresh.search(query).unwrap().record_batch());
        }
    }
}

/// For each id, its `group` and its `word`.
type Model = BTreeMap<i64, (Option<i64>, String)>;

#[test]
fn orders_limits_samples_and_counts_follow_a_model_under_any_key() {
    let keys: [&[&str]; 3] = [&[], &["group", "word"], &["word"]];
    let options = OpenOptions::new().create(true).memory(16 << 20);
    let stores = keys.map(|_| Store::open_with("memory://", options.clone()).unwrap());
    let (mut rng, mut model) = (Rng::derive("orders", 1), Model::new());
    for count in [30_000, 200, 6000, 3] {
        let ids: Vec<i64> = (0..count).map(|_| rng.below(60_000) as i64).collect();
        let word = |rng: &mut Rng| {
            format!("{}{}", "x\0".repeat(rng.below(3) as usize * 70), rng.below(900))
        };
        let values: Vec<_> = ids
            .iter()
            .map(|_| ((rng.below(9) > 0).then(|| rng.below(600) as i64 - 300), word(&mut rng)))
            .collect();
        let rows = batch([
            ("id", integers(ids.clone())),
            ("group", Arc::new(Int64Array::from_iter(values.iter().map(|it| it.0)))),
            ("word", texts(values.iter().map(|it| &it.1))),
        ]);
        let doomed = rng.below(300) as i64;
        for (store, key) in stores.iter().zip(keys) {
            write(
                store,
                rows.clone(),
                WriteOptions::new().optional_vectors(true).cluster_by(key.iter().copied()),
            )
            .unwrap();
            store
                .delete_where("\"group\" between ? and ?", [doomed.into(), (doomed + 20).into()])
                .unwrap();
        }
        model.extend(ids.into_iter().zip(values));
        model.retain(|_, row| !row.0.is_some_and(|it| (doomed..=doomed + 20).contains(&it)));
    }

    let ids = |store: &Store, scan: Scan| integers_of(&scanned(store, scan), "id");
    for (sql, least) in [("true", None), ("\"group\" >= 250", Some(250))] {
        let mut rows: Vec<_> = model.iter().filter(|(_, row)| row.0 >= least).collect();
        let scan = || Scan::new().filter(sql, []);
        let sample = ids(&stores[0], scan().sample(500, 7).order_by("id"));
        assert!(sample.len() == 500 && sample.iter().all(|id| model[id].0 >= least));
        assert!((200..300).contains(&sample.iter().filter(|&&id| id < 30_000).count()));
        assert_ne!(ids(&stores[0], scan().sample(500, 8).order_by("id")), sample);
        for store in &stores {
            assert_eq!(store.count_where(sql, []).unwrap(), rows.len() as u64);
            assert_eq!(sorted_ids(store, scan().sample(500, 7)), sample);
            assert_eq!(ids(store, scan().sample(500, 7).order_by("id").limit(3)), sample[..3]);
            assert_eq!(ids(store, scan().limit(70)).len(), 70);
            for limit in [0, 1, 700, usize::MAX] {
                let first =
                    |rows: &[(&i64, _)]| Vec::from_iter(rows.iter().take(limit).map(|it| *it.0));
                rows.sort_by_key(|(id, row)| (row.0.is_none(), row.0.map(|it| -it), **id));
                assert_eq!(
                    ids(store, scan().order_by("group desc, id").limit(limit as u64)),
                    first(&rows)
                );
                rows.sort_by_key(|(id, row)| (std::cmp::Reverse(row.1.clone()), -**id));
                assert_eq!(
                    ids(store, scan().order_by("\"word\" DESC, id desc").limit(limit as u64)),
                    first(&rows)
                );
            }
        }
    }
    assert!(stores.iter().all(|store| store.count().unwrap() == model.len() as u64));
    for order in ["nothing", "group sideways", ""] {
        assert_eq!(
            stores[0].scan(&Scan::new().order_by(order)).err().unwrap().kind(),
            ErrorKind::InvalidInput
        );
    }
}
