//! `hashlake hdc`

use serde_json::json;

use crate::shell::Shell;

const PLACES: [&str; 2] = ["store", "sqlite://m.db"];

#[test]
fn items_are_put_recalled_and_deleted() {
    for place in PLACES {
        let shell = Shell::new();
        shell.ok(&format!("hdc create {place} m --text-encoder char-ngrams:3 --dimension 4096"));
        let id = shell.ok(&format!("hdc put {place} m `harbour pilot` `channel 12` --tag sea"));
        let meta = "--meta year=1987 --meta v=1.10 --meta zip=\"12\"";
        shell.ok(&format!("hdc put {place} m `harbour dues` tonnage --id dues {meta}"));

        let recall = format!("hdc recall {place} m `harbor pilots`");
        assert_eq!(shell.column(&recall, "id"), json!([id.trim(), "dues"]));
        assert_eq!(shell.column(&format!("{recall} -k 1"), "value"), json!(["channel 12"]));
        assert_eq!(shell.column(&format!("{recall} --meta year=1987"), "id"), json!(["dues"]));
        assert_eq!(shell.ok(&format!("{recall} --min-similarity 0.99 --format jsonl")), "");
        let table = shell.ok(&format!("{recall} --tag sea"));
        assert!(table.contains("similarity") && table.contains("channel 12"), "{table}");

        let dues = &shell.rows(&format!("hdc get {place} m dues"))[0];
        assert_eq!(dues["metadata"], json!({"year": 1987, "v": "1.10", "zip": "12"}));
        let key = dues["key"].as_str().unwrap();
        let by_key = format!("hdc recall {place} m --hypervector {key} -k 1");
        assert_eq!(shell.column(&by_key, "similarity"), json!([1.0]));

        assert_eq!(shell.column(&format!("hdc delete {place} m dues x"), "deleted"), json!([1]));
        shell.fails(&format!("hdc get {place} m dues"), &["NotFound", "dues"]);
    }
}

#[test]
fn a_value_of_any_bytes_comes_back() {
    let shell = Shell::new();
    shell.pipe([0xff, 0, 1], "hdc put store m --vector [-1,2] --value-file - --id raw").ok();
    shell.ok("hdc put store m --vector [2,1] -5 --id other");
    let found = shell.rows("hdc recall store m --vector [-1,2.1] --min-similarity 0");
    assert_eq!((&found[0]["value_base64"], &found[1]["value"]), (&json!("/wAB"), &json!("-5")));
    shell.ok("hdc get store m raw -o value");
    assert_eq!(std::fs::read(shell.path("value")).unwrap(), [0xff, 0, 1]);
}

#[test]
fn a_files_rows_become_items() {
    let shell = Shell::new();
    shell.write("a.csv", "\u{feff}ID;Title;Value;Year\r\n7;tide table;007;1987\r\n8;chart;;\r\n");
    shell.ok("hdc put store texts --from a.csv --key-column title --tag csv");
    let item = &shell.rows("hdc recall store texts `tide table` -k 1")[0];
    let fields = ["id", "value", "tags", "metadata"].map(|field| item[field].clone());
    assert_eq!(json!(fields), json!(["7", "007", ["csv"], {"Year": 1987}]));
    let csv = shell.ok("hdc recall store texts chart --min-similarity 0 --format csv");
    assert!(csv.contains("{}") && !csv.contains("null"), "{csv}");
    shell.fails("hdc put store texts --from a.csv", &["--key-column"]);
    shell.fails("hdc put store texts --from a.csv --key-column title --value-column x", &["\"x\""]);

    let lines = r#"{"id": "e", "vector": [1, 0], "tags": ["a", "b"], "at": {"x": 1}}
                   {"id": "n", "vector": [0, 1]}"#;
    shell.write("b.jsonl", lines);
    assert_eq!(shell.ok("hdc put store vectors --from b.jsonl"), "stored 2 items\n");
    let found = shell.rows("hdc recall store vectors --vectors b.jsonl -k 1");
    let fields = ["_query", "id", "tags", "metadata"].map(|field| found[0][field].clone());
    assert_eq!(json!(fields), json!([0, "e", ["a", "b"], {"at": "{\"x\":1}"}]));
    assert_eq!((&found[1]["_query"], &found[1]["id"]), (&json!(1), &json!("n")));
}

#[test]
fn only_recorded_recalls_count() {
    let shell = Shell::new();
    shell.ok("hdc put store m cold 1 --id cold");
    shell.ok("hdc put store m warm 2 --id warm");
    let head = || std::fs::read(shell.path("store/head")).unwrap();
    let archive = || shell.column("hdc consolidate store m --cold-days 0", "archived");
    let before = head();
    shell.ok("hdc recall store m warm -k 1");
    assert_eq!((archive(), head()), (json!([0]), before));

    shell.ok("hdc recall store m warm -k 1 --record");
    assert_eq!(archive(), json!([1]));
    assert_eq!(shell.column("hdc recall store m cold -k 1 --record", "value"), json!(["1"]));
    assert_eq!(shell.column("hdc info store m", "archived"), json!([0]));
}

#[test]
fn kmf_files_carry_a_memory_and_bad_ones_import_nothing() {
    let shell = Shell::new();
    shell.ok("hdc put store m key `a value` --id a");
    for dialect in ["reference", "draft"] {
        shell.ok(&format!("hdc export store m m.kmf --dialect {dialect}"));
        assert_eq!(shell.ok(&format!("hdc import copy {dialect} m.kmf")), "imported 1 item\n");
        assert_eq!(
            shell.rows(&format!("hdc get copy {dialect} a")),
            shell.rows("hdc get store m a")
        );

        let file = std::fs::read(shell.path("m.kmf")).unwrap();
        let edited = |at: usize, byte| [&file[..at], &[byte], &file[at + 1..]].concat();
        let value = file.windows(7).position(|bytes| bytes == b"a value").unwrap();
        for (bad, kind) in [
            (file[..file.len() - 9].to_vec(), "CorruptSnapshot"),
            (edited(value, b'A'), "CorruptSnapshot"),
            (edited(4, b'1'), "UnsupportedSpecVersion"),
        ] {
            shell.write("bad.kmf", bad);
            let run = shell.run("hdc import copy bad bad.kmf").ended(1, &[kind]);
            assert!(!run.err.contains("verify"), "the store is not at fault: {run:?}");
            shell.fails("hdc info copy bad", &["NotFound"]);
        }
    }
    shell.fails("hdc import nowhere m missing.kmf", &["missing.kmf"]);
    assert!(!shell.path("nowhere").exists());
}

#[test]
fn mistakes_are_named() {
    let shell = Shell::new();
    shell.fails("hdc create store m --dimension 512", &["1024"]);
    assert!(!shell.path("store").exists());
    shell.ok("hdc create store m --value-cap 4");
    shell.fails("hdc create store m", &["other settings"]);
    shell.fails("hdc put store m key `five!`", &["ValueTooLarge"]);
    shell.fails("hdc put store m --hypervector 00ff", &["DimensionMismatch"]);
    shell.fails("hdc recall store other cue", &["NotFound", "other"]);
    shell.fails("hdc recall sqlite://missing.db m cue", &["missing.db"]);
    for usage in [
        "hdc recall store m",
        "hdc recall store m cue --vector [1]",
        "hdc recall store m cue --min-similarity 2",
        "hdc recall store m --hypervector abc",
        "hdc put store m key value --vector [1]",
        "hdc put store m key value --meta bare",
        "hdc put sqlite://m.db m key --branch b",
    ] {
        shell.run(usage).ended(2, &[]);
    }
}

#[test]
fn eight_processes_lose_nothing() {
    for place in PLACES {
        let shell = Shell::new();
        std::thread::scope(|scope| {
            for writer in 0..8 {
                let put = |line: String| drop(shell.ok(&line));
                let lines = (0..4).map(move |n| format!("hdc put {place} m key{writer}.{n} value"));
                scope.spawn(move || lines.for_each(put));
            }
        });
        assert_eq!(shell.column(&format!("hdc info {place} m"), "items"), json!([32]));
    }
}

#[test]
fn a_memory_is_merged_compacted_collected_and_verified() {
    let shell = Shell::new();
    shell.ok("hdc put store m both old --id both");
    shell.ok("hdc put store m gone old --id gone");
    shell.ok("branch store side");
    shell.ok("hdc put store m --vector [1,2] theirs --id theirs --branch side");
    shell.ok("hdc delete store m both gone --branch side");
    shell.ok("hdc put store m both ours --id both");
    assert_eq!(shell.rows("merge store side --dry-run"), [json!({"memory": "m", "key": "both"})]);
    shell.fails("merge store side", &["\"both\" of the memory \"m\"", "--prefer"]);
    let merged = shell.run("merge store side --prefer ours").ok();
    assert!((merged.out + &merged.err).contains("deleted there, but replaced here"));

    shell.ok("compact store");
    shell.ok("gc store --grace 0s --keep 0s");
    shell.ok("verify store");
    let values = shell.column("hdc recall store m --vector [1,2] --min-similarity 0", "value");
    assert_eq!(values, json!(["theirs", "ours"]));
    shell.fails("hdc recall store m --vector [1,2,3]", &["DimensionMismatch"]);
}
