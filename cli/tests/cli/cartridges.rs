//! `hashlake cartridge`

use serde_json::json;

use crate::shell::Shell;

const OPS: &str = r#"{"op": "create_entity", "id": "file:pager.rs", "type": "file", "attributes": {"lines": 410}, "text": "pager cache eviction"}
{"op": "create_entity", "id": "project:db", "type": "project", "text": "a btree and a pager, café"}
{"op": "create_entity", "id": "person:ada", "type": "person"}
{"op": "add_relationship", "source": "file:pager.rs", "target": "project:db", "type": "part_of", "weight": 0.5}
{"op": "add_relationship", "source": "person:ada", "target": "file:pager.rs", "type": "changed", "time": "2024-04-01"}
"#;

fn filled() -> Shell {
    let shell = Shell::new();
    shell.write("ops.jsonl", OPS);
    assert_eq!(
        shell.ok("cartridge apply s g ops.jsonl -m start"),
        "Applied 5 operations as transaction 1.\n"
    );
    shell
}

#[test]
fn entities_are_got_searched_walked_and_asked_about() {
    let shell = filled();
    for (command, field, expected) in [
        ("get s g file:pager.rs", "attributes", json!([{"lines": 410}])),
        ("search s g `pager AND (btree OR cache)`", "id", json!(["file:pager.rs", "project:db"])),
        ("search s g start --transactions", "txn", json!([1])),
        ("search s g absent", "id", json!([])),
        ("walk s g person:ada", "depth", json!([1, 2])),
        ("walk s g person:ada --types changed,other", "id", json!(["file:pager.rs"])),
        ("walk s g project:db --direction in --where type=person", "score", json!([0.5])),
        ("path s g person:ada project:db", "type", json!(["changed", "part_of"])),
        ("edges s g --max-weight 0.7", "target", json!(["project:db"])),
        ("central s g -k 1", "id", json!(["project:db"])),
        ("history s g person:ada --edges", "ended", json!([false])),
        ("history s g person:ada", "version", json!([1])),
        (
            "ask s g `who changed files about eviction since March 2024?`",
            "id",
            json!(["person:ada"]),
        ),
        (
            r#"ask s g --plan `{"ids": ["person:ada"], "steps": [{}]}`"#,
            "id",
            json!(["file:pager.rs"]),
        ),
        ("validate s g", "relationships", json!([2])),
    ] {
        let command = format!("cartridge {command}");
        assert_eq!(shell.column(&command, field), expected, "{command}");
        shell.ok(&command);
        shell.ok(&format!("{command} --format csv"));
    }
    shell
        .run("cartridge ask s g `which files mention cache?`")
        .ended(0, &["plan: search cache type=file"]);
}

#[test]
fn the_past_is_read_by_transaction_or_by_commit() {
    let shell = filled();
    shell.ok("tag s before");
    shell.pipe(r#"{"op": "delete_entity", "id": "file:pager.rs"}"#, "cartridge apply s g -").ok();
    shell.ok("compact s");
    shell.fails("cartridge get s g file:pager.rs", &["no entity \"file:pager.rs\""]);
    assert_eq!(shell.rows("cartridge walk s g person:ada").len(), 0);
    for past in ["--as-of 1", "--at before"] {
        assert_eq!(shell.rows(&format!("cartridge walk s g person:ada {past}")).len(), 2);
        assert_eq!(shell.rows(&format!("cartridge search s g eviction {past}")).len(), 1);
    }
}

#[test]
fn bad_input_is_named_and_changes_nothing() {
    let shell = filled();
    let before = shell.rows("log s");
    shell
        .write("bad.jsonl", OPS.replace("\"target\": \"project:db\"", "\"target\": \"project:x\""));
    shell.fails(
        "cartridge apply s g bad.jsonl",
        &["bad.jsonl: line 4: there is no entity \"project:x\""],
    );
    shell.write("bad.jsonl", format!("{OPS}{{oops"));
    shell.fails("cartridge apply s g bad.jsonl", &["bad.jsonl: line 6", "column 2"]);
    assert_eq!(shell.rows("log s"), before);

    shell.fails("cartridge search s g `a AND (b`", &["column 7", "  a AND (b\n        ^\n"]);
    shell.fails("cartridge ask s g `why not?`", &["cannot understand"]);
    shell.fails("cartridge walk s other a", &["no cartridge \"other\""]);
    shell.fails("cartridge get s g a --as-of 9", &["no transaction 9: the last is 1"]);
}

#[test]
fn a_file_from_windows_reads_the_same() {
    let shell = Shell::new();
    let text = format!("\u{feff}{}", OPS.replace('\n', "\r\n"));
    shell.write("ops.jsonl", Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes)));
    shell.ok("cartridge apply s g ops.jsonl");
    assert_eq!(shell.column("cartridge search s g café", "id"), json!(["project:db"]));
}

#[test]
fn columns_become_entities_and_edges() {
    let shell = Shell::new();
    shell.write("rows.jsonl", r#"{"id": "a", "vector": [1, 0], "title": "Paging", "stars": 4.5, "tags": ["db", "io"], "day": "2024-04-01"}"#);
    shell.ok("ingest s rows.jsonl");
    let extract = "cartridge extract s g --type note --text title --attributes stars --time day --link tags:tagged:tag";
    assert_eq!([shell.ok(extract), shell.ok(extract)], ["Took in 1 row.\n", "Took in 0 rows.\n"]);
    assert_eq!(
        shell.column("cartridge search s g `paging stars>4 time=2024-04-01`", "id"),
        json!(["note:a"])
    );
    assert_eq!(shell.column("cartridge walk s g note:a", "id"), json!(["tag:db", "tag:io"]));
    shell.fails(
        "cartridge extract s g --type other --text titel",
        &["no column \"titel\"", "title"],
    );
}
