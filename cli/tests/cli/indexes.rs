//! The levers, `reindex` and `recall`.

use serde_json::json;

use crate::shell::Shell;

/// A store `s` of a thousand rows under a hash of 64 cells.
fn hashed() -> Shell {
    let shell = Shell::new();
    let row = |id: u32| {
        let vector: Vec<_> = (1..=8).map(|at| f64::from(id * at * at + at).sin()).collect();
        format!("{}\n", json!({"id": id, "vector": vector}))
    };
    shell.write("rows.jsonl", (0..1000).map(row).collect::<String>());
    shell.ok("ingest s rows.jsonl --index lsh --cells 64 --tables 2");
    shell
}

#[test]
fn info_follows_reindex() {
    let shell = hashed();
    let segment = || shell.rows("info s")[0]["layout"][0].clone();
    assert_eq!(segment()["modality"], "embedding.f32.dim=8.bucketed.spatial-bits=6.tables=2");
    shell.run("reindex s --step").ended(1, &["only an ivf index"]);
    shell.run("reindex s --step --cells 4").ended(2, &["--cells"]);

    assert_eq!(shell.rows("reindex s --index ivf --cells 20 --tables 1")[0]["rows"], 1000);
    assert_eq!((&segment()["cells"], &segment()["curve"][0][0]), (&20.into(), &1.into()));
    assert!(shell.ok("info s").contains("of 20 cells"));
    shell.ok("reindex s --index auto");
    assert!(segment()["cells"].is_null());
}

#[test]
fn recall_is_measured_under_the_levers_of_a_query() {
    let shell = hashed();
    let recall =
        |flags| shell.rows(&format!("recall s -k 30 {flags}"))[0]["recall"].as_f64().unwrap();
    assert!(recall("--nprobe 1 --tables 1") < recall("--nprobe 1 --prefix-bits 1"));
    assert_eq!(recall("--vectors rows.jsonl --sample 5 --exact"), 1.0);
    shell
        .run("query s --like 1 --nprobe 30 --max-hamming 1")
        .ended(0, &["only 7 of the 30 probes"]);
    shell.run("query s --like 1 --max-hamming 1").ended(2, &["--nprobe"]);
}

#[test]
fn stats_put_a_price_on_a_million_queries() {
    let run = hashed().run("query s --like 1 --format jsonl --stats").ok();
    let stats: serde_json::Value = serde_json::from_str(run.err.lines().last().unwrap()).unwrap();
    let [price, requests] =
        ["usd_per_million_queries", "requests"].map(|it| stats[it].as_f64().unwrap());
    assert!((price - 0.4 * requests).abs() < 1e-3, "{stats}");
}

#[test]
fn explain_prints_the_plan_in_place_of_the_hits() {
    let (shell, line) = (hashed(), "query s --like 1 --nprobe 2 --where `id > 3` --explain");
    assert_eq!(shell.column(line, "step"), json!(["filter", "get", "probe", "rerank", "return"]));
    assert_eq!(shell.column(line, "segment"), json!([null, null, 0, null, null]));
    assert!(shell.ok(line).contains("id > 3"));
    shell.fails("query s --like 1 --where `nope > 3` --explain", &["nope"]);
}

#[test]
fn stats_split_the_time_among_the_stages_that_the_debug_log_shows() {
    let run = hashed().run("query s --like 1 --format jsonl --stats").ok();
    let stats: serde_json::Value = serde_json::from_str(&run.err).unwrap();
    let stages = stats["stages_ms"].as_object().unwrap();
    let sum: f64 = stages.values().map(|ms| ms.as_f64().unwrap()).sum();
    assert!((sum - stats["elapsed_ms"].as_f64().unwrap()).abs() < 0.1, "{stats}");

    let log = hashed().with_env([("HASHLAKE_LOG", "debug")]).run("query s --like 1").ok().err;
    for stage in ["read_head", "open_track", "plan", "route", "read_codes", "scan_codes", "project"]
    {
        assert!(stages.contains_key(stage), "{stage} is not in {stats}");
        assert!(log.contains(&format!("debug: {stage}")), "{stage} is not in {log}");
    }
}
