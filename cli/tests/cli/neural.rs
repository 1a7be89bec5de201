//! `neural`.

use std::time::Duration;

use minio_testbed::TestBed;
use serde_json::{Value, json};

use crate::shell::Shell;

const SETTINGS: &str = "[neural]\ngnn_hidden_dim = 8\ngnn_layers = 1\ngnn_heads = 1\nbatch_size = 4\n\
    epochs = 1\nlearning_rate = 0.05\ngnn_dropout = 0.0\nflush_interval_ms = 0\nhnsw_ef_construction = 20\n";

/// A point on a circle, at some height.
fn vector(id: usize, height: f64) -> Value {
    let (sine, cosine) = (id as f64 * 0.37).sin_cos();
    json!([sine, cosine, height])
}

fn lines(records: impl Iterator<Item = Value>) -> String {
    records.map(|record| format!("{record}\n")).collect()
}

/// Odd rows lie as far below the queries as even ones lie above, so only feedback can prefer them.
fn rows(ids: std::ops::Range<usize>) -> String {
    lines(ids.map(|id| json!({"id": id, "vector": vector(id, [0.3, -0.3][id % 2]), "odd": id % 2})))
}

fn built(shell: Shell, store: &str) -> Shell {
    shell.write("rows.jsonl", rows(0..100));
    shell.write("settings.toml", SETTINGS);
    shell.ok(&format!("ingest {store} rows.jsonl"));
    assert_eq!(
        shell.column(&format!("neural build {store} n --config settings.toml"), "rows"),
        json!([100])
    );
    let queries: Vec<_> = (200..260).map(|id| vector(id, 0.0)).collect();
    shell.write("queries.jsonl", lines(queries.iter().map(|it| json!({"vector": it}))));
    let hits = shell.rows(&format!("query {store} --vectors queries.jsonl -k 20"));
    let judge = |(at, own): (usize, &[Value])| {
        let right = own.iter().filter(|hit| hit["odd"] == 1).map(|hit| hit["id"].clone());
        json!({"vector": queries[at], "relevant": Value::from_iter(right)})
    };
    shell.write("feedback.jsonl", lines(hits.chunks(20).enumerate().map(judge)));
    shell
}

#[test]
fn an_index_is_built_trained_and_queried_through_a_bucket() {
    let site = TestBed::shared().site();
    let (store, ask) = (site.url(), "--vectors queries.jsonl -k 3");
    let shell = built(Shell::new().with_env(site.env()), &store);
    let plain = shell.column(&format!("query {store} {ask}"), "id");
    assert_eq!(shell.column(&format!("neural query {store} n {ask}"), "id"), plain);

    let trained =
        shell.column(&format!("neural train {store} n --feedback feedback.jsonl"), "improved");
    assert_eq!(trained, json!([true]));
    assert_eq!(shell.column(&format!("neural query {store} n {ask} --mode vector"), "id"), plain);
    for _ in 0..2 {
        let hits = shell.rows(&format!("neural query {store} n {ask} --cache-dir cache"));
        let right = hits.iter().filter(|hit| hit["odd"] == 1);
        assert!(right.count() >= 150 && hits.len() == 180);
    }
    let one = format!("neural query {store} n --like 7 -k 2");
    assert!(shell.rows(&format!("{one} --mode subgraph"))[0]["_edges"][0]["weight"].is_f64());
    assert!(shell.rows(&format!("{one} --mode soft"))[0]["_weight"].is_f64());
    assert_eq!(shell.rows(&format!("{one} --show attention")).len(), 16);
    assert_eq!(shell.rows(&format!("neural lift {store} n --vector [1,0,0] -k 4")).len(), 4);
    shell.ok(&format!("verify {store}"));
}

#[test]
fn a_query_sees_later_commits_even_after_the_graphs_own_is_collected() {
    let shell = built(Shell::new(), "s");
    shell.ok("neural retier s n --to cold");
    shell.pipe(r#"{"id": 3, "vector": [0, 0, 1]}"#, "ingest s -").ok();
    shell.ok("delete s 4 5");
    for upkeep in
        ["verify s", "gc s --keep 0s --grace 0s", "neural update s n", "neural retier s n --to hot"]
    {
        shell.ok(upkeep);
        assert_eq!(shell.column("neural query s n --vector [0,0,1] -k 1", "id"), json!([3]));
        assert_eq!(shell.rows("neural query s n --like 3 -k 500").len(), 98);
    }
}

#[test]
fn bad_feedback_is_reported_by_line_and_publishes_nothing() {
    let shell = built(Shell::new(), "s");
    let (good, commits) = (r#"{"vector": [1, 0, 0], "relevant": [1]}"#, shell.rows("log s").len());
    for (bad, words) in [
        (r#"{"vector": [1, 0, 0], "relevant": [777]}"#, "\"777\""),
        (r#"{"vector": [1, 0], "relevant": [1]}"#, "2 dimensions"),
        (r#"{"vector": [1, 0, 0], "relevant": [1.5]}"#, "integer or a string"),
        (r#"{"vector": [1, 0, 0]}"#, "relevant"),
    ] {
        shell.write("bad.jsonl", format!("\u{feff}{good}\r\n\r\n{bad}\r\n"));
        shell.fails("neural train s n --feedback bad.jsonl", &["bad.jsonl: line 3", words]);
    }
    shell.fails("neural query s typo --like 1", &["no neural index \"typo\""]);
    shell.fails("neural build s n --file rows.jsonl", &["is not a neural index"]);
    shell.fails("neural info s n --file rows.jsonl", &["rows.jsonl", "damaged"]);
    assert_eq!(shell.rows("log s").len(), commits);
}

#[test]
fn a_kill_during_inserts_or_training_loses_nothing_that_was_flushed() {
    let shell = built(Shell::new(), "s");
    shell.write("liked.jsonl", json!({"vector": vector(0, 0.3), "relevant": [34]}).to_string());
    shell.ok("neural learn s n --file graph --feedback liked.jsonl");
    shell.ok("blob delete s neural/n");
    for round in 0..10 {
        shell.pipe(rows(1000 + round * 20..1020 + round * 20), "ingest s -").ok();
        let command = ["info s n", "learn s n --feedback feedback.jsonl"][round % 2];
        let mut child = shell.command(&format!("neural {command} --file graph")).spawn().unwrap();
        std::thread::sleep(Duration::from_millis(15 * round as u64));
        _ = child.kill();
        child.wait().unwrap();
        let info = &shell.rows("neural info s n --file graph")[0];
        assert_eq!((&info["rows"], &info["trained"]), (&json!(120 + round * 20), &json!(true)));
    }
    assert_eq!(shell.rows("neural query s n --file graph --like 0 -k 999").len(), 300);
}
