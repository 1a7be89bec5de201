//! Choosing a protocol, sharing connections and cancelling requests.

use futures::future::try_join_all;
use hashlake_connector::{Connector, ErrorKind, Options, Protocol};
use minio_testbed::{Fault, FaultKind, Settings, Site, TestBed};

use crate::mock::{Mock, object};
use crate::{assert_says, noise, until};

/// A site with one object, and a reader that has yet to connect.
async fn stocked(http2: bool) -> (Site, Connector) {
    let site = TestBed::shared().site();
    site.connector().put("pack", noise(64_000)).await.unwrap();
    site.proxy().reset();
    let store = Connector::open(&site.url(), &site.options().http2(http2)).unwrap();
    (site, store)
}

async fn read_ranges(store: &Connector, count: u64) {
    let reads = (0..count).map(|n| store.get_range("pack", n * 1000..(n + 1) * 1000));
    assert!(try_join_all(reads).await.unwrap().concat() == noise(count as usize * 1000));
}

#[tokio::test]
async fn many_ranged_reads_share_one_connection() {
    let (site, store) = stocked(true).await;
    read_ranges(&store, 64).await;
    let counts = site.proxy().counts();
    assert_eq!((counts.connections, counts.http2_requests, counts.bytes_down), (1, 64, 64_000));
}

#[tokio::test]
async fn dropping_reads_cancels_them() {
    for http2 in [true, false] {
        let (site, store) = stocked(http2).await;
        let proxy = site.proxy();
        proxy.set(Settings::default().fault(Fault::new(FaultKind::Stall).ms(600_000).times(20)));
        tokio::select! {
            () = read_ranges(&store, 20) => panic!("the reads were stalled"),
            () = until(|| proxy.counts().in_flight == 20) => {}
        }
        until(|| proxy.counts().in_flight == 0).await;
        assert_eq!((proxy.counts().cancelled, proxy.counts().bytes_down), (20, 0));

        read_ranges(&store, 1).await;
        assert_eq!(proxy.counts().connections, if http2 { 1 } else { 21 });
    }
}

#[tokio::test]
async fn a_server_without_http2_gets_http1() {
    let (site, store) = stocked(true).await;
    site.proxy().set(Settings { http1_only: true, ..Settings::default() });
    read_ranges(&store, 8).await;
    assert_eq!(store.protocol(), Protocol::Http1);

    let later = store.metered();
    read_ranges(&later, 8).await;
    assert_eq!(later.cost().requests, 8, "HTTP/2 was tried again");
}

#[tokio::test]
async fn a_reset_stream_is_no_reason_to_fall_back() {
    let (site, store) = stocked(true).await;
    site.proxy().set(Settings::default().fault(Fault::new(FaultKind::LoseRequest).times(1)));
    read_ranges(&store, 1).await;
    assert_eq!(store.protocol(), Protocol::Http2);
}

fn trusting(pem: &str) -> (Options, tempfile::NamedTempFile) {
    let bundle = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&bundle, pem).unwrap();
    (Options::new().set("ca_bundle", bundle.path().to_str().unwrap()).unwrap(), bundle)
}

#[tokio::test]
async fn tls_negotiates_the_protocol() {
    for (offered, refuse, protocol) in [
        (&["h2", "http/1.1"][..], false, Protocol::Http2),
        (&["h2", "http/1.1"], true, Protocol::Http1),
        (&["http/1.1"], false, Protocol::Http1),
    ] {
        let (server, pem) = Mock::start_tls(offered, |_| object("secure")).await;
        let (options, _bundle) = trusting(&pem);
        let options = if refuse { options.http2(false) } else { options };
        let store = Connector::open(&server.url, &options).unwrap();
        assert_eq!(store.get("key").await.unwrap(), "secure");
        assert_eq!(store.protocol(), protocol);
    }
}

#[tokio::test]
async fn a_certificate_from_an_unknown_issuer_is_refused() {
    let (server, _) = Mock::start_tls(&[], |_| object("secure")).await;
    let (_, other) = Mock::start_tls(&[], |_| object("other")).await;
    let (options, bundle) = trusting(&other);
    let read = || Connector::open(&server.url, &options).unwrap().get("key");

    let error = read().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unreachable);
    assert_says(error, "AWS_CA_BUNDLE");
    drop(bundle);
    assert_says(read().await.unwrap_err(), "cannot read the CA bundle");
    assert!(server.requests().is_empty());
}
