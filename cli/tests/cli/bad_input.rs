//! Bad input gets a message that names the cause, and commits nothing.

use serde_json::json;

use crate::rows::{NOTES, notes};
use crate::shell::Shell;

const BAD_ROWS: [(&str, &str, &str); 8] = [
    ("5,en,x,[1 2 3]", "\"vector\"", "dimension 3, not 2"),
    ("5,en,x,[1 nan]", "\"vector\"", "NaN"),
    ("5,en,x,[inf 1]", "\"vector\"", "infinite"),
    ("5,en,x,[0 0]", "\"vector\"", "zeros"),
    ("5,en,x,[1e30 1]", "\"vector\"", "too large"),
    ("5,en,x,[1. ... 2.]", "\"vector\"", "lost data"),
    (",en,x,[1 1]", "\"id\"", "missing"),
    ("five,en,x,[1 1]", "\"id\"", "not an integer"),
];

#[test]
fn a_bad_row_is_named_and_nothing_is_committed() {
    let shell = notes("");
    let before = shell.rows("info s");
    for (row, column, cause) in BAD_ROWS {
        shell.write("bad.csv", format!("id,lang,text,vector\n4,en,fine,[1 1]\n{row}\n"));
        shell.fails("ingest s notes.csv bad.csv", &["bad.csv, row 2 (line 3)", column, cause]);
    }
    assert_eq!(shell.rows("info s"), before);
}

#[test]
fn skipped_rows_are_counted_and_described() {
    let shell = notes("");
    let rows = BAD_ROWS.map(|(row, ..)| row).join("\n");
    shell.write("bad.csv", format!("id,lang,text,vector\n{rows}\n4,en,fine,[1 1]\n"));
    let causes = BAD_ROWS.map(|(.., cause)| cause);
    let run = shell.run("ingest s bad.csv --skip-bad-rows").ended(0, &causes);
    assert!(run.out.contains("Wrote 1 row ") && run.out.contains("Skipped 8 bad rows"), "{run:?}");
    assert_eq!(shell.column("info s", "rows"), json!([4]));
}

#[test]
fn a_zero_vector_is_a_row_under_l2() {
    let shell = notes("--metric l2");
    shell.pipe("id,vector\n4,[0 0]\n", "ingest s -").ok();
    assert_eq!(shell.column("query s --vector [0,0] -k 1", "id"), json!([4]));
}

#[test]
fn a_clash_of_types_names_the_file_and_the_column() {
    let shell = notes("");
    shell.pipe(r#"{"id": 4, "lang": [1, 2], "vector": [1, 1]}"#, "ingest other -").ok();
    shell.ok("scan other -o other.parquet");
    shell.fails("ingest s other.parquet", &["other.parquet", "lang"]);
    shell.fails("ingest s notes.csv --metric dot", &["cosine"]);
}

#[test]
fn a_missing_file_creates_no_store() {
    let shell = Shell::new();
    shell.fails("ingest s gone.csv", &["gone.csv", "No such file"]);
    assert!(!shell.path("s").exists());
    shell.fails("query s --vector [1]", &["no hashlake store"]);
    assert!(!shell.path("s").exists());
}

#[test]
fn an_ambiguous_date_asks_for_its_flag() {
    let shell = Shell::new();
    shell.write("a.csv", "day,vector\n01/02/2024,[1]\n");
    shell.fails("ingest s a.csv", &["a.csv", "01/02/2024", "--date-order"]);
    shell.ok("ingest s a.csv --date-order mdy");
    assert_eq!(shell.column("scan s", "day"), json!(["2024-01-02"]));
}

#[test]
fn a_guessed_encoding_is_a_warning() {
    let shell = Shell::new();
    shell.pipe(b"t,vector\ncaf\xe9,[1]\n", "ingest s -").ended(0, &["warning", "windows-1252"]);
    assert_eq!(shell.column("scan s", "t"), json!(["café"]));
}

#[test]
fn a_bad_query_says_why() {
    let shell = notes("");
    shell.fails("query s --vector [1,2,3]", &["3", "2"]);
    shell.fails("query s --vector [1,nan]", &["NaN"]);
    shell.fails("query s --like 99", &["99"]);
    shell.fails("query s --like 1 --where `lagn = 'en'`", &["lagn", "lang"]);
    shell.fails("query s --like 1 --track other", &["other", "default"]);
    shell.fails("query s --text hello", &["not made from text"]);
    shell.fails(&format!("scan s --where {}true{}", "(".repeat(5000), ")".repeat(5000)), &["nest"]);
    shell.pipe("[1,0]\n[1]\n", "query s --vectors -").ended(1, &["standard input, row 2"]);
}

#[test]
fn a_damaged_parquet_file_never_panics() {
    let shell = notes("");
    shell.ok("scan s -o a.parquet");
    let whole = std::fs::read(shell.path("a.parquet")).unwrap();
    for at in (4..whole.len()).step_by(whole.len() / 40) {
        let mut damaged = whole.clone();
        damaged[at] ^= 0xff;
        let run = shell.pipe(damaged, "ingest memory:// - --input-format parquet");
        let explained = run.code == Some(1) && run.err.starts_with("error: standard input");
        assert!(run.code == Some(0) || explained, "byte {at}: {run:?}");
    }
}

#[test]
fn a_failed_export_leaves_the_old_file() {
    let shell = notes("");
    shell.write("out.npy", "old");
    shell.fails("scan s --select id -o out.npy", &["out.npy", "vector"]);
    shell.fails("scan s -o out.xlsx", &["out.xlsx", ".parquet"]);
    shell.fails("scan s -o nowhere/out.csv", &["nowhere/out.csv"]);
    assert_eq!(std::fs::read_to_string(shell.path("out.npy")).unwrap(), "old");
}

#[test]
fn a_model_that_cannot_be_had_is_named() {
    let shell = Shell::new();
    shell.write("a.csv", NOTES.replace("vector", "other"));
    shell.fails("ingest s a.csv --embed text", &["all-MiniLM-L6-v2", "HF_HUB_OFFLINE"]);
    let shell = shell.with_env([("HF_HUB_OFFLINE", "0"), ("HF_ENDPOINT", "http://127.0.0.1:1")]);
    shell.fails(
        "ingest s a.csv --embed text --model acme/tiny",
        &["acme/tiny", "127.0.0.1", "folder"],
    );
}

#[test]
fn key_refuses_what_is_no_index() {
    notes("").fails("key notes.csv notes.csv", &["notes.csv"]);
}
