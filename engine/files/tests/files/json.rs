//! JSON Lines and JSON.

use serde_json::json;

use crate::*;

#[test]
fn every_layout_gives_the_same_rows() {
    let rows =
        json!([{"id": 1, "t": "a\"]}\n", "v": [1.0, 2.5]}, {"id": 2, "t": "é", "v": [3.0, 4.0]}]);
    let pretty = |value: &Value| serde_json::to_string_pretty(value).unwrap();
    for text in [
        format!("{}\n{}\n", rows[0], rows[1]),
        format!("\u{feff}// export\r\n{},\r\n\r\n{}", rows[0], rows[1]),
        format!("{}\n{}", pretty(&rows[0]), pretty(&rows[1])),
        rows.to_string(),
        pretty(&rows),
        format!("```json\n{}\n```\n", pretty(&rows).replace("\n]", ",\n]")),
    ] {
        for name in ["a.jsonl", "a.json", "stdin"] {
            assert_eq!(read(name, &text).rows(), rows, "{name}: {text}");
        }
    }
}

#[test]
fn bare_arrays_are_vectors() {
    for text in ["[[1, 2], [3, 4]]", "[1, 2]\n[3, 4]\n", "[\n 1,\n 2\n]\n[\n 3,\n 4\n]"] {
        assert_eq!(
            read("q.json", text).column("vector"),
            json!([[1.0, 2.0], [3.0, 4.0]]),
            "{text}"
        );
    }
}

#[test]
fn nested_values_become_lists_and_structs() {
    let read = read(
        "a.jsonl",
        r#"
        {"vector": [1], "tags": [], "meta": {"a": 1}, "odd": 1, "none": null, "zip": "12"}
        {"vector": [1], "tags": ["x"], "meta": {"b": [1.5, 2]}, "odd": {"k": "v"}, "late": true}
    "#,
    );
    assert_eq!(read.column("tags"), json!([[], ["x"]]));
    assert_eq!(read.column("meta"), json!([{"a": 1, "b": null}, {"a": null, "b": [1.5, 2.0]}]));
    assert_eq!(read.column("odd"), json!(["1", r#"{"k": "v"}"#]));
    assert_eq!(read.column("late"), json!([null, true]));
    assert_eq!(read.column("zip"), json!(["12", null]));
    assert_eq!(read.type_of("none"), "Null");
}

#[test]
fn deep_nesting_is_kept_as_text() {
    let deep = format!("{}{}", "[".repeat(50_000), "]".repeat(50_000));
    assert_eq!(
        read("a.jsonl", format!(r#"{{"vector": [1], "d": {deep}}}"#)).column("d"),
        json!([deep])
    );
}

#[test]
fn pythons_nan_is_blamed_on_its_column() {
    for (bad, cause) in [
        ("NaN", "NaN"),
        ("-Infinity", "infinite"),
        ("1e39", "too large"),
        ("null", "missing"),
        ("\"x\"", "not a number"),
    ] {
        for name in ["vector", "v"] {
            let text =
                format!("{{\"{name}\": [1.5, 2], \"p\": NaN}}\n{{\"{name}\": [1, {bad}]}}\n");
            assert_mentions(
                &failure("a.jsonl", text),
                &["a.jsonl, row 2,", name, "element 1", cause],
            );
        }
    }
}

#[test]
fn a_broken_line_spoils_only_itself() {
    let text = "{\"id\": 1, \"v\": [1\n{\"id\": 2, \"v\": [1]}\n\noops\n{\"id\": 4, \"v\": [2]}\n";
    assert_mentions(&failure("a.jsonl", text), &["row 1", "not a JSON object"]);
    let read = read_with("a.jsonl", text, |o| o.skip_bad_rows = true);
    assert_eq!(read.column("id"), json!([2, 4]));
    assert_mentions(&read.report.skips[1].to_string(), &["row 3 (line 4)"]);
}

#[test]
fn an_array_that_is_cut_short_is_an_error() {
    for text in [r#"[{"v": [1]}, {"v": [2]}"#, r#"[{"v": [1]}, {"v": [2"#] {
        assert_mentions(&failure_with("a.json", text, |o| o.skip_bad_rows = true), &["cut short"]);
    }
}

#[test]
fn large_integers_stay_exact() {
    let read =
        read("a.jsonl", r#"{"id": 18446744073709551615, "n": 9007199254740993, "vector": [1]}"#);
    assert_eq!(read.column("n"), json!([9_007_199_254_740_993_i64]));
    assert_eq!(read.column("id"), json!(["18446744073709551615"]));
}

#[test]
fn json_that_is_not_rows_says_how_to_get_them() {
    let reply = r#"{"object": "list", "data": [{"index": 0, "embedding": [0.5]}]}"#;
    assert_mentions(&failure("a.json", reply), &["inside \"data\"", "jq"]);
    let by_column = r#"{"id": {"0": 7}, "vector": {"0": [0.5]}}"#;
    assert_mentions(&failure("a.json", by_column), &["orient='records'"]);
}
