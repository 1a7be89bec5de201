//! One suite on every back end, and what a query costs on a real S3 server.

use hashlake::blocking::Store;
use hashlake::{ConnectOptions, Id, Metric, OpenOptions, Protocol, Query, Scan};
use minio_testbed::{Settings, TestBed};

use crate::data::*;

const DIM: usize = 32;

fn suite(url: &str, connect: ConnectOptions, protocol: Protocol) {
    let open =
        || Store::open_with(url, OpenOptions::new().create(true).connect(connect.clone())).unwrap();
    let (base, queries) = (clustered(10_000, DIM, 1), clustered(30, DIM, 2));
    let writer = open();
    assert_eq!(writer.upsert([rows(0, &base[..9900])]).unwrap().rows, 9900);
    writer.upsert([rows(9900, &base[9900..])]).unwrap();

    let cold = open();
    let hits = cold.search(&Query::vector(queries[0].clone())).unwrap();
    assert_eq!((hits.len(), cold.cost().round_trips, cold.protocol()), (10, 4, protocol));
    assert!(cold.cost().requests <= 20, "{:?}", cold.cost());
    let labels: Vec<_> = hits.ids().iter().map(|id| Some(format!("row {id}"))).collect();
    assert_eq!(texts_of(hits.record_batch(), "label"), labels);

    assert!(cold.prefetch().unwrap().complete);
    let hits = cold.search(&Query::vectors(&queries)).unwrap();
    assert_eq!(hits.cost().requests, 0);
    assert!(recall(Metric::Cosine, &base, &queries, &hits) >= 0.95);

    let best = hits.ids()[0].clone();
    writer.delete([best.clone()]).unwrap();
    assert_eq!(cold.get([best.clone()]).unwrap().num_rows(), 1, "a handle keeps its snapshot");
    cold.refresh().unwrap();
    assert!(!cold.search(&Query::vector(queries[0].clone())).unwrap().ids().contains(&best));
    assert_eq!(cold.get([best, Id::from(9999)]).unwrap(), rows(9999, &base[9999..]));
    assert_eq!(cold.info().unwrap().rows, 9999);
    assert_eq!(scanned(&cold, Scan::new().select(["label"])).num_rows(), 9999);
}

#[test]
fn in_memory() {
    suite("memory://back-ends", ConnectOptions::new(), Protocol::Memory);
}

#[test]
fn in_a_folder() {
    let folder = tempfile::tempdir().unwrap();
    suite(
        folder.path().join("données 東京").to_str().unwrap(),
        ConnectOptions::new(),
        Protocol::File,
    );
}

#[test]
fn on_s3() {
    let site = TestBed::shared().site();
    suite(&site.url(), site.options(), Protocol::Http1);
}

#[test]
fn on_s3_over_http2() {
    let site = TestBed::shared().site();
    suite(&site.url(), site.options().http2(true), Protocol::Http2);
}

#[test]
fn the_proxy_counts_what_a_cold_query_reports() {
    let (site, base) = (TestBed::shared().site(), clustered(9000, DIM, 1));
    on(&site).upsert([rows(0, &base)]).unwrap();
    site.proxy().set(Settings::s3_like());
    site.proxy().reset();

    let cold = on(&site);
    assert_eq!(cold.search(&Query::vector(base[7].clone())).unwrap().ids()[0], Id::from(7));
    let (cost, seen) = (cold.cost(), site.proxy().counts());
    assert_eq!(
        (seen.requests, seen.gets, seen.bytes_down),
        (cost.requests, cost.requests, cost.bytes_read)
    );
    assert_eq!(cost.round_trips, 4);
    assert!(cost.bytes_read < (base.len() * DIM * 4 / 2) as u64, "{cost:?}");
}

#[test]
fn concurrent_misses_share_their_requests() {
    let (site, base) = (TestBed::shared().site(), clustered(9000, DIM, 1));
    on(&site).upsert([rows(0, &base)]).unwrap();
    site.proxy().set(Settings::s3_like());
    let (alone, shared, query) = (on(&site), on(&site), Query::vector(base[7].clone()));
    let expected = alone.search(&query).unwrap();

    let searches = (0..8).map(|_| shared.as_async().search(&query));
    for hits in hashlake::blocking::wait(futures::future::try_join_all(searches)).unwrap() {
        assert_eq!(hits.ids(), expected.ids());
    }
    assert_eq!(shared.cost().requests, alone.cost().requests);
}

#[test]
fn the_disk_cache_serves_another_process_and_survives_damage() {
    let (folder, base) = (tempfile::tempdir().unwrap(), clustered(9000, DIM, 1));
    let options = OpenOptions::new().create(true).cache_dir(folder.path()).cache_size(0);
    let open = || Store::open_with("memory://disk-cache", options.clone()).unwrap();
    open().upsert([rows(0, &base)]).unwrap();
    assert!(open().prefetch().unwrap().complete);
    let query = Query::vector(base[7].clone());
    let hits = open().search(&query).unwrap();
    assert_eq!(hits.cost().requests, 0);

    let ranges = std::fs::read_dir(folder.path().join("hashlake-ranges")).unwrap();
    ranges.for_each(|file| std::fs::write(file.unwrap().path(), b"damaged").unwrap());
    let again = open().search(&query).unwrap();
    assert!(again.cost().requests > 0);
    assert_eq!(again.record_batch(), hits.record_batch());
}

#[test]
fn the_caches_keep_within_their_sizes() {
    let (folder, base) = (tempfile::tempdir().unwrap(), clustered(9000, DIM, 1));
    let options = OpenOptions::new().create(true).cache_dir(folder.path());
    let store =
        Store::open_with("memory://", options.cache_size(100_000).cache_dir_size(300_000)).unwrap();
    store.upsert([rows(0, &base)]).unwrap();
    assert!(!store.prefetch().unwrap().complete);
    for _ in 0..2 {
        assert!(store.search(&Query::vector(base[0].clone()).exact()).unwrap().cost().requests > 0);
    }
    let files = std::fs::read_dir(folder.path().join("hashlake-ranges")).unwrap();
    let used: u64 = files.map(|file| file.unwrap().metadata().unwrap().len()).sum();
    assert!((1..=300_000).contains(&used), "{used}");
}

#[test]
fn a_store_made_again_at_its_url_shows_nothing_of_the_old() {
    let folder = tempfile::tempdir().unwrap();
    let url = folder.path().join("store").to_str().unwrap().to_owned();
    let (old, query) = (Store::create(&url).unwrap(), Query::vector([1.0, 0.0]));
    for id in 0..3 {
        old.upsert([rows(id, &[vec![1.0, 0.0]])]).unwrap();
    }
    assert_eq!(old.search(&query).unwrap().len(), 3);
    std::fs::remove_dir_all(&url).unwrap();
    Store::create(&url).unwrap().upsert([rows(9, &[vec![0.0, 1.0]])]).unwrap();
    old.refresh().unwrap();
    assert_eq!(old.search(&query).unwrap().ids(), [Id::from(9)]);
}
