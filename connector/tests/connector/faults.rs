//! A real server behind a network that fails.

use futures::future::try_join_all;
use hashlake_connector::{Connector, ErrorKind, Expect, Swap, Version};
use minio_testbed::FaultKind::{
    FailAfter, LandLate, LoseRequest, LoseResponse, Reset, Stall, Unavailable,
};
use minio_testbed::{Fault, Settings, TestBed};
use tokio::time::timeout;

use crate::{NEVER, assert_says, noise, until};

async fn create(store: &Connector, text: &'static str) -> Version {
    match store.put_if("head", text.into(), Expect::Absent).await.unwrap() {
        Swap::Done(version) => version,
        swap => panic!("with no fault: {swap:?}"),
    }
}

#[tokio::test]
async fn reads_and_writes_outlast_a_bad_network() {
    for http2 in [false, true] {
        let site = TestBed::shared().site();
        let store = Connector::open(&site.url(), &site.options().http2(http2)).unwrap();
        let faults = [Unavailable, Reset, LoseRequest, LoseResponse, FailAfter];
        let faults = faults.map(|kind| Fault::new(kind).rate(0.06)).to_vec();
        site.proxy().set(Settings { faults, seed: 3, ..Settings::default() });

        for n in 0..30 {
            let (key, bytes) = (format!("object/{n}"), noise(50_000 + n));
            store.put(&key, bytes.clone()).await.unwrap();
            assert!(store.get(&key).await.unwrap() == bytes);
        }
        assert_eq!(store.list("object").await.unwrap().len(), 30);
        let counts = site.proxy().counts();
        assert!(counts.faults >= 10, "{counts:?}");
        assert_eq!(
            (store.cost().requests, counts.requests),
            (61 + counts.faults, 61 + counts.faults)
        );
    }
}

#[tokio::test]
async fn a_conditional_write_is_tried_once_and_its_doubt_reported() {
    let outcomes =
        [(Unavailable, false), (LoseRequest, false), (LoseResponse, true), (FailAfter, true)];
    for (http2, (kind, lands)) in
        [false, true].into_iter().flat_map(|on| outcomes.map(|each| (on, each)))
    {
        let site = TestBed::shared().site();
        let store = Connector::open(&site.url(), &site.options().http2(http2)).unwrap();
        let version = create(&store, "old").await;
        site.proxy()
            .set(Settings::default().fault(Fault::new(kind).method("PUT").key("head").times(1)));

        let swap = store.put_if("head", "new".into(), Expect::Version(version)).await.unwrap();
        assert!(matches!(swap, Swap::Unknown(_)), "{kind:?}: {swap:?}");
        assert_eq!(site.proxy().counts().puts, 2);
        assert_eq!(store.get("head").await.unwrap(), if lands { "new" } else { "old" }, "{kind:?}");
    }
}

#[tokio::test]
async fn a_write_in_doubt_may_land_later() {
    let site = TestBed::shared().site();
    let store = site.connector();
    site.proxy().set(Settings::default().fault(Fault::new(LandLate).method("PUT").ms(100)));
    assert!(matches!(
        store.put_if("head", "late".into(), Expect::Absent).await.unwrap(),
        Swap::Unknown(_)
    ));
    let landed = async { while store.get_versioned("head").await.unwrap().is_none() {} };
    timeout(NEVER, landed).await.unwrap();
}

#[tokio::test]
async fn a_limit_on_writes_to_a_key_is_not_a_lost_race() {
    let site = TestBed::shared().site();
    let store = site.connector();
    site.proxy().set(Settings { write_interval_ms: 600_000, ..Settings::default() });
    let version = create(&store, "1").await;
    let swap = store.put_if("head", "2".into(), Expect::Version(version)).await.unwrap();
    assert!(matches!(swap, Swap::Throttled), "{swap:?}");
    assert_eq!(store.get("head").await.unwrap(), "1");
}

#[tokio::test]
async fn the_probe_refuses_a_server_that_ignores_conditions() {
    let site = TestBed::shared().site();
    let store = site.connector();
    site.proxy().set(Settings { ignore_conditions: true, ..Settings::default() });
    let error = store.probe_conditional_writes().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unsupported);
    assert_says(error, "ignores If-");
    assert_eq!(store.list("").await.unwrap(), []);
}

#[tokio::test]
async fn the_probe_passes_a_sound_server_that_throttles_and_loses_responses() {
    let site = TestBed::shared().site();
    let lossy = Fault::new(LoseResponse).method("PUT").rate(0.4);
    site.proxy()
        .set(Settings { write_interval_ms: 200, seed: 1, ..Settings::default() }.fault(lossy));
    site.connector().probe_conditional_writes().await.unwrap();
    assert!(site.proxy().counts().faults > 0);
}

#[tokio::test]
async fn a_stalled_read_is_overtaken_and_then_cancelled() {
    for http2 in [false, true] {
        let site = TestBed::shared().site();
        let options = site.options().http2(http2).hedge(true).set("timeout_ms", "600000").unwrap();
        let store = Connector::open(&site.url(), &options).unwrap();
        store.put("pack", noise(100)).await.unwrap();
        site.proxy().set(Settings::default().fault(Fault::new(Stall).ms(600_000).times(1)));

        let read = timeout(NEVER, store.get("pack")).await.unwrap();
        assert_eq!(read.unwrap(), noise(100));
        until(|| site.proxy().counts().in_flight == 0).await;
        assert!(site.proxy().counts().cancelled >= 1);
    }
}

#[tokio::test]
async fn one_silent_connection_condemns_its_whole_pool() {
    for http2 in [false, true] {
        let site = TestBed::shared().site();
        let options = site.options().http2(http2).set("timeout_ms", "1500").unwrap();
        let store = Connector::open(&site.url(), &options).unwrap();
        site.proxy().set(Settings::s3_like());
        try_join_all((0..12).map(|n| store.put(&n.to_string(), noise(10)))).await.unwrap();
        site.proxy().strand_connections();

        let thawed = store.metered();
        assert_eq!(thawed.get("0").await.unwrap(), noise(10));
        assert_eq!(thawed.cost().requests, 2);
    }
}
