//! Rows in, rows out.

use serde_json::json;

use crate::shell::Shell;

pub const NOTES: &str = "id,lang,text,vector\n\
    1,en,red apple,\"[1,0]\"\n\
    2,de,grüner Apfel,\"[3,4]\"\n\
    3,en,O'Neil's pear,\"[0,2]\"\n";

/// A shell whose store `s` holds [`NOTES`].
pub fn notes(flags: &str) -> Shell {
    let shell = Shell::new();
    shell.write("notes.csv", NOTES);
    shell.ok(&format!("ingest s notes.csv {flags}"));
    shell
}

/// `rows` distinct vectors of 8 dimensions.
pub fn fvecs(rows: u32) -> Vec<u8> {
    let element = |at: u32| {
        ((at.wrapping_mul(at + 7).wrapping_mul(2_654_435_761) >> 16) as f32 - 32_768.0)
            .to_le_bytes()
    };
    (0..rows)
        .flat_map(|row| {
            [8_u32.to_le_bytes()].into_iter().chain((8 * row..8 * row + 8).map(element))
        })
        .flatten()
        .collect()
}

#[test]
fn a_hit_has_its_query_score_id_and_columns() {
    let shell = notes("");
    let hits = shell.ok("query s --vector [1,0] -k 2 --format jsonl");
    let expected = concat!(
        r#"{"_query":0,"_score":1.0,"id":1,"lang":"en","text":"red apple"}"#,
        "\n",
        r#"{"_query":0,"_score":0.6,"id":2,"lang":"de","text":"grüner Apfel"}"#,
        "\n",
    );
    assert_eq!(hits, expected);
    assert_eq!(shell.column("query s --like 3", "id"), json!([3, 2, 1]));
    assert_eq!(
        shell.column("query s --vector -1,0 --exact --where `lang = 'en'`", "id"),
        json!([3, 1])
    );
    let selected = &shell.rows("query s --like 2 -k 1 --select `vector, _uri`")[0];
    assert_eq!(selected["vector"], json!([3.0, 4.0]));
    assert!(selected["_uri"].is_string() && selected.get("text").is_none());
}

#[test]
fn each_metric_scores_as_documented() {
    for (metric, scores) in [("l2", json!([0.0, -5.0, -20.0])), ("dot", json!([3.0, 1.0, 0.0]))] {
        let shell = notes(&format!("--metric {metric}"));
        assert_eq!(shell.column("query s --vector [1,0]", "_score"), scores);
        assert_eq!(shell.column("info s", "metric"), json!([metric]));
    }
}

#[test]
fn queries_from_a_file_are_numbered_through() {
    let shell = notes("");
    // So large a k puts each query in a search of its own.
    let run =
        shell.pipe("[1,0]\n[0,1]\n", "query s --vectors - -k 100000 --select id --format csv").ok();
    let heads: Vec<_> =
        run.out.lines().map(|line| line.split(',').step_by(2).collect::<String>()).collect();
    assert_eq!(heads, ["_queryid", "01", "02", "03", "13", "12", "11"]);
}

#[test]
fn keywords_search_alone_or_beside_a_vector() {
    let shell = notes("--keywords text");
    assert_eq!(shell.column("query s --keywords pear", "id"), json!([3]));
    assert_eq!(shell.column("query s --keywords pear --vector [1,0] -k 2", "id"), json!([3, 1]));
}

#[test]
fn rows_without_ids_are_numbered_in_order_with_no_gaps() {
    let shell = Shell::new();
    shell.write("in/a.jsonl", "[1,0]\n[1,null]\n[2,1]\n");
    shell.write("in/b.csv", "x0,x1\n3,1\n");
    shell.pipe("[4,1]", "ingest s in - --skip-bad-rows").ended(0, &["skipped", "a.jsonl, row 2"]);
    assert_eq!(shell.pipe("[5,1]", "ingest s -").ok().out.matches("ids from 4").count(), 1);
    let vectors = shell.column("get s 0 1 2 3 4", "vector");
    assert_eq!(vectors, json!([[1.0, 0.0], [2.0, 1.0], [3.0, 1.0], [4.0, 1.0], [5.0, 1.0]]));
}

#[test]
fn a_later_file_replaces_rows_and_adds_columns() {
    let shell = notes("");
    shell.write("more.csv", "ID;Text;Stars;Embedding\n2;old;1;[1 1]\n2;1984;4,5;[1 1]\n");
    assert!(shell.ok("ingest s more.csv").contains("1 duplicate"));
    let row = json!({"id": 2, "lang": null, "text": "1984", "vector": [1.0, 1.0], "Stars": 4.5});
    assert_eq!(shell.rows("get s 2"), [row]);
    let info = &shell.rows("info s")[0];
    assert_eq!((&info["rows"], &info["dim"]), (&json!(3), &json!(2)));
}

#[test]
fn deleted_rows_go_and_earlier_commits_keep_them() {
    let shell = notes("");
    let first = shell.rows("info s")[0]["commit"].as_str().unwrap().to_owned();
    let run = shell.run("delete s 1 99 --format jsonl").ended(0, &["\"99\""]);
    assert!(run.out.contains("\"deleted\":1"));
    assert_eq!(shell.column("delete s --where `text LIKE 'O''Neil%'`", "deleted"), json!([1]));
    assert_eq!(shell.column("scan s", "id"), json!([2]));
    assert_eq!(shell.run("get s 1 --format jsonl").ended(0, &["no row"]).out, "");
    assert_eq!(shell.column(&format!("get s 1 3 --at {first}"), "id"), json!([1, 3]));
}

#[test]
fn every_export_comes_back_the_same() {
    let shell = notes("");
    for file in ["a.parquet", "a.arrow", "a.jsonl.zst", "a.json", "a.csv.gz", "a.tsv"] {
        shell.ok(&format!("scan s -o {file}"));
        shell.ok(&format!("ingest s {file} --track {file}"));
        assert_eq!(shell.rows(&format!("get s 1 2 3 --track {file}")), shell.rows("get s 1 2 3"));
    }
    shell.ok("scan s --where `id = 2` -o a.npy");
    assert_eq!(shell.column("query s --vectors a.npy -k 1", "id"), json!([2]));
}

#[test]
fn a_scan_keeps_to_its_times() {
    let shell = Shell::new();
    shell.write("a.csv", "id,Day,vector\n1,31 Jan 2024,[1]\n2,1 Feb 2024,[1]\n3,2 Feb 2024,[1]\n");
    shell.ok("ingest s a.csv --time day");
    assert_eq!(shell.column("scan s --since 2024-02-01 --until 2024-02-02", "id"), json!([2]));
}

#[test]
fn an_index_is_built_when_asked_for() {
    let shell = Shell::new();
    shell.write("a.fvecs", fvecs(400));
    shell.ok("ingest s a.fvecs --index ivf --cells 4");
    assert_eq!(shell.column("info s", "index"), json!(["dreamdb.ivf-cosine"]));
    assert_eq!(shell.column("query s --like 123 -k 1 --nprobe 1", "id"), json!([123]));
}

#[test]
fn a_retried_job_writes_once() {
    let shell = Shell::new();
    shell.write("a.fvecs", fvecs(3));
    for repeated in [false, true] {
        assert_eq!(
            shell.column("ingest s a.fvecs --idempotency-key job-1", "repeated"),
            json!([repeated])
        );
    }
    assert_eq!(shell.column("info s", "rows"), json!([3]));
}

#[test]
#[ignore = "needs HASHLAKE_CONFORMANCE: see scripts/test"]
fn keys_are_those_of_the_conformance_data() {
    let folder = std::env::var("HASHLAKE_CONFORMANCE").expect("HASHLAKE_CONFORMANCE is set");
    let objects: Vec<_> = std::fs::read_dir(std::path::Path::new(&folder).join("spatial-keys"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().unwrap() == "cbor")
        .collect();
    assert!(!objects.is_empty());
    for object in objects {
        let keys = Shell::new().ok(&format!(
            "key `{}` `{}`",
            object.display(),
            object.with_extension("npy").display()
        ));
        assert_eq!(
            keys.trim_end(),
            std::fs::read_to_string(object.with_extension("keys")).unwrap().trim_end()
        );
    }
}

#[test]
fn the_demo_finds_what_was_misspelt() {
    let out = Shell::new().ok("demo");
    let best = out.lines().skip_while(|line| !line.starts_with('─')).nth(1).unwrap();
    assert!(
        best.contains("waterproof green leather backpack") && out.contains("4 round trips"),
        "{out}"
    );
}

/// Downloads the default model, once, to the user's own cache.
#[test]
fn text_is_embedded_by_the_model_that_the_track_records() {
    let kept =
        |name: &String| name.starts_with("HF_") || name.starts_with("SSL_CERT_") || name == "HOME";
    let shell = Shell::new()
        .with_env([("HF_HUB_OFFLINE", "0")])
        .with_env(std::env::vars().filter(|(name, _)| kept(name)));
    shell.pipe("id,text\n1,a cat\n2,tax forms\n", "ingest s - --embed text").ok();
    shell.pipe("id,text\n3,heavy rain\n", "ingest s -").ok();
    assert_eq!(shell.column("info s", "model"), json!(["sentence-transformers/all-MiniLM-L6-v2"]));
    assert_eq!(shell.column("query s --text kitten -k 1", "id"), json!([1]));
    assert_eq!(shell.column("query s --text storm -k 1", "id"), json!([3]));
}
