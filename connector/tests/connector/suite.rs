//! What every store must do, run on each kind.

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use hashlake_connector::{Connector, ErrorKind, Expect, Options, Protocol, Swap};
use minio_testbed::TestBed;

use crate::{assert_says, noise};

macro_rules! on_every_store {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use super::*;

            #[tokio::test]
            async fn memory() {
                $test(&Connector::open("memory://", &Options::new()).unwrap()).await;
            }

            #[tokio::test]
            async fn folder() {
                let folder = tempfile::tempdir().unwrap();
                let path = folder.path().join("store");
                $test(&Connector::open(path.to_str().unwrap(), &Options::new()).unwrap()).await;
            }

            #[tokio::test]
            async fn s3() {
                let site = TestBed::shared().site();
                let store = site.connector();
                $test(&store).await;
                assert_eq!(store.protocol(), Protocol::Http1);
            }

            #[tokio::test]
            async fn s3_over_http2() {
                let site = TestBed::shared().site();
                let store = Connector::open(&site.url(), &site.options().http2(true)).unwrap();
                $test(&store).await;
                assert_eq!(store.protocol(), Protocol::Http2);
            }
        }
    )*};
}

on_every_store!(
    reads_what_was_written,
    a_large_range_arrives_whole,
    a_range_past_the_end_is_an_error,
    a_missing_object_is_named,
    conditions_are_enforced,
    racing_swaps_have_one_winner,
    lists_copies_and_deletes,
    odd_keys_stay_as_they_are,
    costs_count_the_longest_chain,
    passes_the_probe_and_leaves_nothing,
);

async fn keys(store: &Connector, prefix: &str) -> Vec<String> {
    store.list(prefix).await.unwrap().into_iter().map(|entry| entry.key).collect()
}

async fn reads_what_was_written(store: &Connector) {
    for len in [100_000, 1, 0] {
        let bytes = noise(len);
        store.put("a/b", bytes.clone()).await.unwrap();
        assert_eq!(store.get("a/b").await.unwrap(), bytes);
        assert_eq!(store.size("a/b").await.unwrap(), len as u64);
        for range in [0..len, len / 3..len / 2, len / 2..len] {
            let read = store.get_range("a/b", range.start as u64..range.end as u64).await;
            assert_eq!(read.unwrap(), bytes[range]);
        }
    }
}

async fn a_large_range_arrives_whole(store: &Connector) {
    let bytes = noise(9 << 20);
    store.put("large", bytes.clone()).await.unwrap();
    let reader = store.metered();
    assert!(reader.get_range("large", 7..9 << 20).await.unwrap() == bytes[7..]);
    let pieces = if matches!(store.protocol(), Protocol::Memory | Protocol::File) { 1 } else { 3 };
    assert_eq!((reader.cost().requests, reader.cost().round_trips), (pieces, 1));
}

async fn a_range_past_the_end_is_an_error(store: &Connector) {
    store.put("short", noise(10)).await.unwrap();
    for range in [5..11, 10..11, 500..600, u64::MAX - 1..u64::MAX] {
        let error = store.get_range("short", range.clone()).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::OutOfRange, "{range:?}: {error}");
    }
}

async fn a_missing_object_is_named(store: &Connector) {
    store.put("dir/present", noise(1)).await.unwrap();
    for key in ["absent", "dir/present/below"] {
        let error = store.get(key).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::NotFound, "{error}");
        assert_says(error, &format!("/{key}: no such object"));
        assert_eq!(store.get_range(key, 0..1).await.unwrap_err().kind(), ErrorKind::NotFound);
        assert_eq!(store.get_versioned(key).await.unwrap(), None);
    }
}

async fn conditions_are_enforced(store: &Connector) {
    let swap = async |key, body, expect| {
        store.put_if(key, Bytes::from_static(body), expect).await.unwrap()
    };
    let Swap::Done(first) = swap("head", b"1", Expect::Absent).await else { panic!() };
    assert!(matches!(swap("head", b"x", Expect::Absent).await, Swap::Refused));
    assert!(matches!(swap("other", b"x", Expect::Version(first.clone())).await, Swap::Refused));

    let (_, read) = store.get_versioned("head").await.unwrap().unwrap();
    let Swap::Done(second) = swap("head", b"2", Expect::Version(read)).await else { panic!() };
    assert!(matches!(swap("head", b"x", Expect::Version(first)).await, Swap::Refused));
    assert!(matches!(swap("head", b"3", Expect::Version(second)).await, Swap::Done(_)));
    assert_eq!(store.get("head").await.unwrap(), "3");
    assert_eq!(keys(store, "").await, ["head"]);
}

async fn racing_swaps_have_one_winner(store: &Connector) {
    let mut expect = Expect::Absent;
    for round in 0..3 {
        let race =
            (0..8).map(|n| store.put_if("head", format!("{round} {n}").into(), expect.clone()));
        let outcomes = try_join_all(race).await.unwrap();
        let winners: Vec<_> = (0..8).filter(|&n| matches!(outcomes[n], Swap::Done(_))).collect();
        assert_eq!(winners.len(), 1, "{outcomes:?}");
        let (stored, version) = store.get_versioned("head").await.unwrap().unwrap();
        assert_eq!(stored, format!("{round} {}", winners[0]));
        expect = Expect::Version(version);
    }
}

async fn lists_copies_and_deletes(store: &Connector) {
    assert!(keys(store, "").await.is_empty());
    try_join_all(["a/2", "a/1/deep", "ab", "b"].map(|key| store.put(key, noise(3)))).await.unwrap();
    store.copy("b", "a/3").await.unwrap();
    assert_eq!(keys(store, "a").await, ["a/1/deep", "a/2", "a/3"]);
    assert!(store.list("").await.unwrap().iter().all(|entry| entry.size == 3));
    for (after, first) in [("a/0", Some("a/1/deep")), ("a/2", Some("a/3")), ("a/3", None)] {
        let found = store.first_after("a", after).await.unwrap();
        assert_eq!(found.as_ref().map(|entry| &*entry.key), first);
    }
    assert_eq!(store.copy("absent", "c").await.unwrap_err().kind(), ErrorKind::NotFound);

    store.delete(["a/2", "absent", "b"]).await.unwrap();
    assert_eq!(keys(store, "").await, ["a/1/deep", "a/3", "ab"]);
    assert_eq!(store.get("a/3").await.unwrap(), noise(3));
}

async fn odd_keys_stay_as_they_are(store: &Connector) {
    for key in ["a b/c+d", "100%/%41", "données/東京", "q?x=1&y#z", "<a>'\"~*"] {
        let copy = format!("{key}.copy");
        store.put(key, key.into()).await.unwrap();
        store.copy(key, &copy).await.unwrap();
        assert_eq!(store.get(&copy).await.unwrap(), key);
        assert_eq!(keys(store, "").await, [key, &copy]);
        store.delete([key, &copy]).await.unwrap();
    }
    for key in ["", "/a", "a/", "a//b", "../a", "a/./b", "a\nb", &"x".repeat(1025)] {
        assert_eq!(
            store.put(key, noise(1)).await.unwrap_err().kind(),
            ErrorKind::InvalidInput,
            "{key:?}"
        );
    }
    assert!(keys(store, "").await.is_empty());
}

async fn costs_count_the_longest_chain(store: &Connector) {
    store.put("object", noise(1000)).await.unwrap();
    let query = store.metered();
    query.get("object").await.unwrap();
    join_all((0..5).map(|n| query.get_range("object", n * 10..n * 10 + 10))).await;
    let cost = query.cost();
    assert_eq!((cost.round_trips, cost.reads, cost.writes, cost.bytes_read), (2, 6, 0, 1050));
    let total = store.cost();
    assert_eq!((total.round_trips, total.requests, total.bytes_written), (3, 7, 1000));
}

async fn passes_the_probe_and_leaves_nothing(store: &Connector) {
    store.probe_conditional_writes().await.unwrap();
    assert_eq!(store.cost().requests, 7);
    assert!(keys(store, "").await.is_empty());
}
