//! When reads are hedged, on a paused clock.

use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use hashlake_connector::Connector;
use object_store::memory::InMemory;
use object_store::throttle::{ThrottleConfig, ThrottledStore};
use tokio::time::{Instant, sleep};

use crate::noise;

const LATENCY: Duration = Duration::from_millis(25);

async fn store() -> (Connector, impl Fn(Duration)) {
    let slow = Arc::new(ThrottledStore::new(InMemory::new(), ThrottleConfig::default()));
    let store = Connector::over(slow.clone());
    store.put("pack", noise(10)).await.unwrap();
    (store, move |wait| slow.config_mut(|config| config.wait_get_per_call = wait))
}

#[tokio::test(start_paused = true)]
async fn a_stall_costs_less_than_two_more_round_trips() {
    let (store, delay) = store().await;
    delay(LATENCY);
    store.get("pack").await.unwrap();
    assert_eq!(store.cost().reads, 1);

    delay(Duration::from_secs(1));
    let began = Instant::now();
    let recover = async {
        sleep(Duration::from_millis(1)).await;
        delay(LATENCY);
    };
    tokio::join!(store.get("pack"), recover).0.unwrap();
    assert!(began.elapsed() < 3 * LATENCY, "{:?}", began.elapsed());
    assert_eq!(store.cost().reads, 3);
}

#[tokio::test(start_paused = true)]
async fn a_store_that_is_slow_for_all_is_not_swamped() {
    let (store, delay) = store().await;
    delay(Duration::from_secs(1));
    for _ in 0..4 {
        try_join_all((0..50).map(|_| store.get("pack"))).await.unwrap();
    }
    assert!(store.cost().reads <= 220, "{:?}", store.cost());
}
