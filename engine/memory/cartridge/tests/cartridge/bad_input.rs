//! Bad lines, bad queries and damaged pages.

use hashlake_cartridge::{Batch, Operation, Reader, Search};
use hashlake_memory::NoCache;
use hashlake_protocol::pack::Extent;

use crate::rig::Rig;

const GOOD: &str = r#"{"op": "create_entity", "id": "a", "type": "file", "text": "page"}"#;

#[test]
fn a_bad_line_is_named_and_changes_nothing() {
    let deep = format!(
        r#"{{"op": "update_entity", "id": "a", "attributes": {{"x": {}{}}}}}"#,
        "[".repeat(101),
        "]".repeat(101)
    );
    for (line, cause) in [
        (r#"{"op": "create_entity", "id": "b""#, "EOF"),
        ("[1]", "a JSON object"),
        (r#"{"op": "make", "id": "b"}"#, "expected one of `create_entity`"),
        (r#"{"op": "create_entity", "id": "b"}"#, "needs \"type\""),
        (r#"{"op": "create_entity", "id": "b", "type": "t", "txet": ""}"#, "unknown field `txet`"),
        (r#"{"op": "create_entity", "id": "b\n", "type": "t"}"#, "no control character"),
        (r#"{"op": "delete_entity", "id": "a", "weight": 1}"#, "does not take \"weight\""),
        (r#"{"op": "delete_entity", "id": "b"}"#, "no entity \"b\""),
        (r#"{"op": "update_entity", "id": "a", "time": "01-02-03"}"#, "is not a time"),
        (r#"{"op": "update_entity", "id": "a", "time": 1780000000000}"#, "seconds since 1970"),
        (r#"{"op": "update_entity", "id": "a", "ttl": 0}"#, "seconds above 0"),
        (r#"{"op": "update_entity", "id": "a", "confidence": 70}"#, "from 0 to 1"),
        (
            r#"{"op": "add_relationship", "source": "a", "type": "t", "target": "b"}"#,
            "no entity \"b\"",
        ),
        (
            r#"{"op": "add_relationship", "source": "a", "type": "t", "target": "a", "weight": -1}"#,
            "at least 0",
        ),
        (
            r#"{"op": "remove_relationship", "source": "a", "type": "t", "target": "a"}"#,
            "no relationship",
        ),
        (&deep, "nested more than 100"),
    ] {
        let mut rig = Rig::default();
        let error = rig.lines(&format!("\u{feff}{GOOD}\r\n\r\n{line}")).unwrap_err().to_string();
        assert!(error.starts_with("line 3: ") && error.contains(cause), "{error}");
        assert!(rig.layers.is_empty());
    }
}

#[test]
fn a_long_file_keeps_its_order_and_its_first_bad_line_is_the_one_named() {
    let line = |n| {
        format!(r#"{{"op": "create_entity", "id": "{}", "type": "t", "text": "w{n}"}}"#, n % 2500)
    };
    let mut lines: Vec<_> = (0..20_000).map(line).collect();
    let rig = Rig::with(&lines.join("\n"));
    assert_eq!(rig.matches("w17499 OR w17500 OR w19000 OR w19999"), "0 1500 2499");

    for at in [19_999, 16_384, 16_383, 0] {
        lines[at].pop();
        let error = Batch::from_lines(&lines).unwrap_err().to_string();
        assert!(error.starts_with(&format!("line {}: ", at + 1)), "{error}");
    }
}

#[test]
fn a_batch_that_changes_nothing_is_no_transaction_and_a_bookmark_moves_once() {
    let mut rig = Rig::with(GOOD);
    let idle = [
        Operation::delete_entity("b").if_present(),
        Operation::create_entity("a", "t").if_absent(),
    ];
    assert_eq!((rig.apply(&Batch::of(idle).unwrap()).unwrap().txn, rig.layers.len()), (1, 1));
    let moving = Batch::new().bookmark("log", None, "1");
    assert_eq!(rig.apply(&moving).unwrap().txn, 2);
    assert!(rig.apply(&moving).unwrap_err().to_string().contains("has moved the bookmark"));
}

#[test]
fn a_query_that_does_not_parse_points_at_the_place() {
    let rig = Rig::with(GOOD);
    let error = |query: &str| rig.reader().search(&Search::new(query)).unwrap_err().to_string();
    let expected = "the query does not parse at column 9: this ( is never closed\n  été AND (a OR b\n          ^";
    assert_eq!(error("été AND (a OR b"), expected);
    for (query, place) in [
        ("", "column 1: expected a word"),
        ("a AND", "column 6: expected a word"),
        ("a OR OR b", "column 6: expected a word"),
        ("a) b", "column 2: this ) closes nothing"),
        ("a \"b", "column 3: this quote"),
        ("a^x", "column 3: ^ takes"),
        ("a~9", "column 3: ~ takes"),
        ("a NEAR (b c)", "column 3: NEAR takes"),
        ("a && b", "column 3: there is no letter"),
        ("a !b", "column 3: expected a word"),
        ("time>soon", "column 6: \"soon\" is not a time"),
        ("lines>", "column 7: expected a value"),
        (&"(".repeat(10_000), "nests more than 64"),
    ] {
        assert!(error(query).contains(place), "{}", error(query));
    }
}

#[test]
fn damage_is_reported_by_cartridge_and_section() {
    // The first page of a layer is the top of its records.
    let rig = Rig::with(GOOD);
    let stored = rig.layers[0].stored;
    let damage = |offset| {
        let page = Extent { pack: 0, offset, len: 1, checksum: stored.address.checksum() };
        rig.shelf.damage(stored, page).unwrap();
    };
    let reader = Reader::open(&*rig.shelf, &NoCache, &rig.layers, rig.now).unwrap();
    damage(0);
    let expected = "malformed records section of the entity cartridge: its checksum differs";
    assert_eq!(reader.get("a").unwrap_err().to_string(), expected);
    assert_eq!(reader.validate().unwrap().problems, [format!("layer 1: {expected}")]);
    damage(0);

    let mut named = std::collections::BTreeSet::new();
    for offset in (0..stored.size as u32 - 40).step_by(7) {
        damage(offset);
        named.extend(reader.validate().unwrap().problems);
        damage(offset);
    }
    assert_eq!(named.len(), 13, "{named:#?}");
}

#[test]
fn validation_finds_an_edge_whose_end_is_missing() {
    let mut rig = Rig::with(GOOD);
    rig.lines(r#"{"op": "add_relationship", "source": "a", "type": "t", "target": "a"}"#).unwrap();
    rig.layers.remove(0);
    assert!(rig.reader().validate().unwrap().problems[0].ends_with("which is missing"));
}
