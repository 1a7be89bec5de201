//! Counts, delays and faults, as a client sees them.

use std::time::{Duration, Instant};

use futures::future::try_join_all;
use hashlake_connector::{Connector, Expect};
use minio_testbed::{Fault, FaultKind, Settings, Site, TestBed};

const LEN: usize = 300_000;

/// A site with one object of zeros, and nothing counted yet.
async fn stocked() -> Site {
    let site = TestBed::shared().site();
    site.connector().put("zeros", vec![0; LEN].into()).await.unwrap();
    let upload = site.proxy().reset();
    assert_eq!((upload.puts, upload.bytes_up), (1, LEN as u64));
    site
}

#[tokio::test]
async fn round_trips_are_the_longest_chain() {
    let site = stocked().await;
    // Long enough for all the requests of a trip to have begun before one ends.
    site.proxy().set(Settings { latency_ms: 500, ..Settings::default() });
    let store = site.connector();
    for width in [1, 6, 3] {
        try_join_all((0..width).map(|_| store.get_range("zeros", 0..100))).await.unwrap();
    }
    let counts = site.proxy().counts();
    assert_eq!((counts.round_trips, counts.gets, counts.bytes_down), (3, 10, 1000));
    assert_eq!((counts.cancelled, counts.in_flight), (0, 0));
    let trips: Vec<_> = site.proxy().log().iter().map(|request| request.trip).collect();
    assert_eq!(trips, [1, 2, 2, 2, 2, 2, 2, 3, 3, 3]);
}

#[tokio::test]
#[expect(clippy::disallowed_methods, reason = "the proxy runs in real time")]
async fn streams_share_their_connections_bandwidth() {
    let site = stocked().await;
    let settings =
        Settings { latency_ms: 50, bytes_per_second: 10 * LEN as u64, ..Settings::default() };
    site.proxy().set(settings);
    let store = Connector::open(&site.url(), &site.options().http2(true)).unwrap();
    let began = Instant::now();
    try_join_all((0..3).map(|_| store.get("zeros"))).await.unwrap();
    assert!(began.elapsed() >= Duration::from_millis(345), "{:?}", began.elapsed());
}

#[tokio::test]
async fn damage_is_one_bit_of_the_chosen_key() {
    let site = stocked().await;
    let store = site.connector();
    for (key, bits) in [("zeros", 1), ("other", 0)] {
        site.proxy().set(Settings::default().fault(Fault::new(FaultKind::Damage).key(key)));
        let bytes = store.get("zeros").await.unwrap();
        assert_eq!(bytes.iter().map(|byte| byte.count_ones()).sum::<u32>(), bits);
    }
}

#[tokio::test]
async fn a_seed_replays() {
    let site = stocked().await;
    let store = site.connector();
    let struck = async |seed| {
        let stall = Fault::new(FaultKind::Stall).ms(0).rate(0.5);
        site.proxy().set(Settings { seed, ..Settings::default() }.fault(stall));
        site.proxy().reset();
        for _ in 0..24 {
            store.size("zeros").await.unwrap();
        }
        Vec::from_iter(site.proxy().log().iter().map(|request| request.fault))
    };
    let first = struck(1).await;
    assert_eq!(struck(1).await, first);
    assert_ne!(struck(2).await, first);
}

#[tokio::test]
async fn a_refused_write_does_not_use_up_its_keys_turn() {
    let site = stocked().await;
    let store = site.connector();
    site.proxy().set(Settings { write_interval_ms: 600_000, ..Settings::default() });
    for key in ["zeros", "zeros", "new", "new"] {
        let _ = store.put_if(key, "x".into(), Expect::Absent).await.unwrap();
    }
    let statuses: Vec<_> = site.proxy().log().iter().filter_map(|request| request.status).collect();
    assert_eq!(statuses, [412, 412, 200, 429]);
}
