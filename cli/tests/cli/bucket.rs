//! The command against a real S3 server.

use bytes::Bytes;
use hashlake::blocking::wait;
use minio_testbed::{Fault, FaultKind, Settings, Site, TestBed};
use serde_json::{Value, json};

use crate::rows::{NOTES, fvecs};
use crate::shell::Shell;

fn site() -> (Site, Shell, String) {
    let site = TestBed::shared().site();
    let (shell, url) = (Shell::new().with_env(site.env()), site.url());
    shell.write("notes.csv", NOTES);
    (site, shell, url)
}

#[test]
fn stats_agree_with_what_the_proxy_saw() {
    let (site, shell, url) = site();
    shell.pipe(fvecs(400), &format!("ingest {url} - --index ivf --cells 4")).ok();
    site.proxy().reset();
    let run =
        shell.run(&format!("query {url} --vector [1,2,3,4,5,6,7,8] --format jsonl --stats")).ok();
    let stats: Value = serde_json::from_str(run.err.lines().last().unwrap()).unwrap();
    let seen = site.proxy().counts();
    assert_eq!(run.out.lines().count(), 10);
    assert_eq!(
        (&stats["requests"], &stats["bytes"]),
        (&json!(seen.requests), &json!(seen.bytes_down))
    );
    assert!((2..=4).contains(&stats["round_trips"].as_u64().unwrap()), "{stats}");
    assert!(stats["protocol"] == "HTTP/1.1" && stats["elapsed_ms"].as_f64() > Some(0.0), "{stats}");
}

#[test]
fn objects_and_prefixes_are_files() {
    let (site, shell, url) = site();
    // Long enough to be read in several pieces.
    let long = format!("id,text,vector\n4,{},[1 1]\n", "x".repeat(6 << 20));
    for (key, text) in
        [("in/a b.csv", NOTES.to_owned()), ("in/deep/c.csv", long), ("in/_SUCCESS", "-".into())]
    {
        wait(site.connector().put(key, Bytes::from(text))).unwrap();
    }
    assert_eq!(shell.column(&format!("ingest one `{url}/in/a b.csv`"), "rows"), json!([3]));
    assert_eq!(shell.column(&format!("ingest all {url}/in"), "rows"), json!([4]));
    assert_eq!(shell.rows("get all 4")[0]["text"].as_str().unwrap().len(), 6 << 20);
    shell.fails(&format!("ingest none {url}/gone.csv"), &["gone.csv"]);
}

#[test]
fn a_missing_bucket_bad_keys_and_a_dead_endpoint_are_named() {
    let (_site, shell, url) = site();
    shell.fails("ingest s3://no-such-bucket/s notes.csv", &["no-such-bucket"]);
    let shell = shell.with_env([("AWS_SECRET_ACCESS_KEY", "wrong")]);
    shell.fails(&format!("ingest {url} notes.csv"), &["credentials"]);
    Shell::new().fails(&format!("info {url}"), &["127.0.0.1:1"]);
}

#[test]
fn damage_is_retried_and_never_gives_a_wrong_answer() {
    let (site, shell, url) = site();
    shell.ok(&format!("ingest {url} notes.csv"));
    let query = format!("query {url} --vector [1,0]");
    site.proxy().reset();
    let clean = shell.rows(&query);
    let object = site.proxy().log().pop().unwrap().path;
    let object = object.rsplit('/').next().unwrap();
    let damage = Fault::new(FaultKind::Damage).key(object);

    site.proxy().set(Settings::default().fault(damage.clone().times(3)));
    assert_eq!(shell.rows(&query), clean);
    site.proxy().set(Settings::default().fault(damage));
    let run = shell.run(&query).ended(1, &[object, "verify"]);
    assert_eq!(run.out, "");
}
