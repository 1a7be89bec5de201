//! What is particular to S3: prefixes, permissions, regions and the messages for a wrong set-up.

use std::sync::atomic::{AtomicBool, Ordering};

use futures::future::try_join_all;
use hashlake_connector::{Connector, ErrorKind, Expect, Options, Swap};
use minio_testbed::{ACCESS_KEY_ID, BUCKET, SECRET_ACCESS_KEY, Settings, TestBed};
use tokio::net::{TcpListener, TcpSocket};

use crate::mock::{Mock, header, object, refusal, reply};
use crate::{assert_says, noise};

fn at(endpoint: &str) -> Options {
    Options::new().endpoint(endpoint).region("us-east-1").keys("dummy", "dummy").hedge(false)
}

fn open(options: &Options) -> Connector {
    Connector::open("s3://bucket/store", options).unwrap()
}

#[tokio::test]
async fn objects_land_under_exactly_the_prefix() {
    let (site, witness) = (TestBed::shared().site(), TestBed::shared().client());
    for odd in ["with space", "a+b", "100%", "%20", "données/東京", "a=b&c?d#e"] {
        let store = Connector::open(&format!("{}/{odd}/", site.url()), &site.options()).unwrap();
        store.put("o/key", noise(5)).await.unwrap();
        let seen =
            witness.get_object().bucket(BUCKET).key(format!("{}/{odd}/o/key", site.prefix()));
        assert_eq!(seen.send().await.unwrap().body.collect().await.unwrap().into_bytes(), noise(5));
        assert_eq!(store.list("").await.unwrap()[0].key, "o/key");
        store.delete(["o/key"]).await.unwrap();
        assert_eq!(store.list("").await.unwrap(), []);
    }
}

#[tokio::test]
async fn opening_is_free_and_every_upload_has_a_content_type() {
    let site = TestBed::shared().site();
    let store = site.connector();
    assert_eq!(site.proxy().counts().connections, 0);
    store.put("plain", noise(1)).await.unwrap();
    let _ = store.put_if("conditional", noise(1), Expect::Absent).await.unwrap();
    let types: Vec<_> = site.proxy().log().into_iter().filter_map(|put| put.content_type).collect();
    assert_eq!(types, ["application/octet-stream"; 2]);
}

#[tokio::test]
async fn signed_payloads_are_accepted() {
    let site = TestBed::shared().site();
    let store =
        Connector::open(&site.url(), &site.options().set("sign_payload", "on").unwrap()).unwrap();
    store.put("key", noise(600_000)).await.unwrap();
    assert!(store.get("key").await.unwrap() == noise(600_000));
}

#[tokio::test]
async fn listings_and_deletes_go_past_one_page() {
    let site = TestBed::shared().site();
    let (store, keys) = (site.connector(), Vec::from_iter((0..1001).map(|n| format!("{n:04}"))));
    try_join_all(keys.iter().map(|key| store.put(key, noise(0)))).await.unwrap();
    site.proxy().reset();

    let upkeep = store.metered();
    assert!(upkeep.list("").await.unwrap().iter().map(|entry| &entry.key).eq(&keys));
    upkeep.delete(&keys).await.unwrap();
    assert_eq!((upkeep.cost().requests, site.proxy().counts().requests), (4, 4));
    assert_eq!(store.list("").await.unwrap(), []);
}

#[tokio::test]
async fn a_failed_page_does_not_restart_a_listing() {
    let page = |key: &str, more: &str| {
        let entry = format!(
            "<Key>store/{key}</Key><Size>1</Size><LastModified>2024-01-01T00:00:00Z</LastModified>"
        );
        reply(
            200,
            &[],
            format!("<ListBucketResult><Contents>{entry}</Contents>{more}</ListBucketResult>"),
        )
    };
    let failed = AtomicBool::new(false);
    let server = Mock::start(move |request| match request.uri.to_string().contains("token=next") {
        false => page("a", "<NextContinuationToken>next</NextContinuationToken>"),
        true if failed.swap(true, Ordering::Relaxed) => page("b", ""),
        true => refusal(503, "SlowDown"),
    })
    .await;
    let entries = open(&at(&server.url)).list("").await.unwrap();
    assert!(entries.iter().map(|entry| &entry.key).eq(["a", "b"]));
    assert_eq!(server.requests().len(), 3);
}

#[tokio::test]
async fn a_reader_needs_only_get_object() {
    let site = TestBed::shared().site();
    let store = site.connector();
    store.put("head", noise(9)).await.unwrap();
    site.proxy().set(Settings { get_only: true, ..Settings::default() });

    assert_eq!(store.get_versioned("head").await.unwrap().unwrap().0, noise(9));
    assert_eq!(store.get_range("head", 0..4).await.unwrap(), noise(4));
    assert_eq!(store.size("head").await.unwrap(), 9);
    let missing = store.get_versioned("absent").await.unwrap_err();
    assert!(missing.kind() == ErrorKind::Denied && missing.may_be_missing(), "{missing}");
    let write = store.put_if("head", noise(1), Expect::Absent).await.unwrap_err();
    assert!(write.kind() == ErrorKind::Denied && !write.may_be_missing(), "{write}");
}

#[tokio::test]
async fn a_missing_bucket_and_wrong_keys_are_named_at_once() {
    let site = TestBed::shared().site();
    let options = || site.options();
    for (url, options, kind, words) in [
        (
            "s3://absent/store",
            options(),
            ErrorKind::NoSuchBucket,
            "s3://absent/store/head: the bucket does not exist",
        ),
        (
            &site.url(),
            options().keys("nobody", SECRET_ACCESS_KEY),
            ErrorKind::Denied,
            "InvalidAccessKeyId",
        ),
        (
            &site.url(),
            options().keys(ACCESS_KEY_ID, "wrong"),
            ErrorKind::Denied,
            "SignatureDoesNotMatch",
        ),
    ] {
        let store = Connector::open(url, &options).unwrap();
        let error = store.get_versioned("head").await.unwrap_err();
        assert_eq!((error.kind(), error.may_be_missing(), store.cost().requests), (kind, false, 1));
        assert_says(error, words);
    }
}

#[tokio::test]
async fn a_dead_endpoint_is_named_and_leaves_no_doubt() {
    // Bound and not listening, so that nothing else can take the port.
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let endpoint = format!("http://{}", socket.local_addr().unwrap());
    let store = open(&at(&endpoint));

    let error = store.get("head").await.unwrap_err();
    assert_eq!((error.kind(), store.cost().requests), (ErrorKind::Unreachable, 4));
    assert_says(error, &format!("cannot connect to {endpoint}: Connection refused"));
    let error = store.put_if("head", noise(1), Expect::Absent).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unreachable);
}

#[tokio::test]
async fn a_mute_endpoint_times_out() {
    let mute = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let options = at(&format!("http://{}", mute.local_addr().unwrap()));
    let store = open(&options.set("timeout_ms", "40").unwrap());
    assert_says(store.get("head").await.unwrap_err(), "sent nothing for");
    assert!(matches!(store.put_if("head", noise(1), Expect::Absent).await, Ok(Swap::Unknown(_))));
}

#[tokio::test]
async fn retries_end() {
    let server = Mock::start(|_| refusal(500, "InternalError")).await;
    let error = open(&at(&server.url)).get("head").await.unwrap_err();
    assert!(error.is_transient());
    assert_says(error, "gave up after 10 attempts: the server answered 500 InternalError");
    assert_eq!(server.requests().len(), 10);
}

#[tokio::test]
async fn a_wrong_region_is_corrected_once() {
    let server =
        Mock::start(|request| match header(request, "authorization").contains("/eu-west-3/") {
            true => object("found"),
            false => reply(301, &[("x-amz-bucket-region", "eu-west-3")], ""),
        })
        .await;
    let store = open(&at(&server.url));
    for requests in [2, 3] {
        assert_eq!(store.get("head").await.unwrap(), "found");
        assert_eq!(server.requests().len(), requests);
    }
}

#[tokio::test]
async fn keys_are_trimmed_and_a_public_bucket_gets_none() {
    let server = Mock::start(|_| object("")).await;
    open(&at(&server.url).keys("pasted\n", "secret\r\n")).get("head").await.unwrap();
    open(&at(&server.url).set("anonymous", "true").unwrap()).get("head").await.unwrap();
    let signatures = server.headers("authorization");
    assert_says(&signatures[0], "Credential=pasted/");
    assert_eq!(signatures[1], "");
}

#[test]
fn wrong_settings_are_refused_on_opening_without_echoing_secrets() {
    let good = || at("http://127.0.0.1:1");
    let half_a_key =
        Options::new().endpoint("http://127.0.0.1:1").set("access_key_id", "id").unwrap();
    for (url, options, words) in [
        ("s3://bucket", at("localhost:9000"), "the endpoint must be a web address"),
        ("s3://bucket", at("http://user:hunter2@"), "the endpoint must be a web address"),
        ("s3://bucket", good().region("eu west"), "is not a region"),
        ("s3://bucket", good().keys("a\nb", "hunter2"), "a character that is not printable ASCII"),
        ("s3://bucket", good().set("virtual_hosted", "1").unwrap(), "with the bucket's name"),
        ("s3://bucket", half_a_key, "set both"),
        ("s3://key:hunter2@bucket", good(), "keys and endpoints go in the environment"),
        ("s3:///prefix", good(), "write s3://bucket/prefix"),
        ("s3://bucket/a/../b", good(), "`..`"),
        ("ftp://host/store", good(), "unknown scheme"),
    ] {
        let message = Connector::open(url, &options).unwrap_err().to_string();
        assert!(!message.contains("hunter2"), "{message}");
        assert_says(message, words);
    }
    assert_says(Options::new().set("regoin", "x").unwrap_err(), "unknown setting");
    assert_says(Options::new().set("timeout_ms", "0").unwrap_err(), "above zero");
}
