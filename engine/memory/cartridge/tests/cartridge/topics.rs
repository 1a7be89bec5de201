//! Entities, and searches for them.

use std::time::Duration;

use hashlake_base::Threads;
use hashlake_cartridge::{Batch, Follow, Operation, Search};
use serde_json::json;

use crate::rig::{Rig, time};

const FILES: &str = r#"
{"op": "create_entity", "id": "a", "type": "file", "text": "Page cache eviction", "time": "2026-01-01", "attributes": {"lines": 410, "tags": ["hot", "core"], "v": "1.0"}}
{"op": "create_entity", "id": "b", "type": "file", "text": "btree page splits", "time": "2026-06-01", "attributes": {"lines": -2.5, "type": "x", "ok": true}}
{"op": "create_entity", "id": "c", "type": "note", "text": "東京都の café", "attributes": {"lines": 9007199254740993, "who": "O\"Neil"}}
"#;

#[test]
fn every_part_of_the_query_language_works() {
    let rig = Rig::with(FILES);
    for (query, expected) in [
        ("PAGE", "a b"),
        ("page NOT cache", "b"),
        ("page.cache", "a"),
        ("\"cache page\"", ""),
        ("cache NEAR/0 page NEAR eviction", "a"),
        ("evicton~ OR bteer~2", "a b"),
        ("spl*", "b"),
        ("京都 cafe", "c"),
        ("*", "a b c"),
        ("NOT (page)", "c"),
        ("type = note", "c"),
        ("\"type\"=x", "b"),
        ("lines<0", "b"),
        ("lines=410.0", "a"),
        ("lines>9007199254740992", "c"),
        ("lines=9007199254740992", ""),
        ("tags=hot tags=core v=1.0", "a"),
        ("ok=true", "b"),
        ("time=2026/01/01 time=\"2026-01-01 02:00:00+0200\"", "a"),
        ("who=\"O\"\"Neil\"", "c"),
        ("time>=2026-06-01T00:00:00Z txn=1", "b c"),
    ] {
        assert_eq!(rig.matches(query), expected, "{query}");
    }
}

#[test]
fn boosts_and_decay_change_the_order_before_it_is_cut() {
    let mut rig = Rig::with(FILES);
    let first = |rig: &Rig, search: Search| rig.reader().search(&search.k(1)).unwrap().remove(0);
    assert_eq!(first(&rig, Search::new("cache OR btree")).id, "a");
    assert_eq!(first(&rig, Search::new("cache OR btree^2")).terms, ["btree"]);

    let old = |n| {
        Operation::create_entity(format!("old{n}"), "file")
            .text("page page")
            .time(time("2020-01-01"))
    };
    rig.apply(&Batch::of((0..600).map(old)).unwrap()).unwrap();
    let plain = rig.reader().search(&Search::new("page AND time>2026-02-01")).unwrap().remove(0);
    let decayed = first(&rig, Search::new("page").half_life(Duration::from_secs(14 * 86_400)));
    assert_eq!((decayed.id.as_str(), decayed.score), ("b", plain.score / 2.0));
}

#[test]
fn an_update_keeps_the_rest_and_each_attribute_keeps_its_provenance() {
    let mut rig = Rig::with(FILES);
    rig.lines(r#"{"op": "update_entity", "id": "a", "add_text": "LRU", "by": "model", "confidence": 0.7, "attributes": {"tags": null, "v": {"major": 2}}}"#).unwrap();
    let expected = json!({
        "id": "a", "type": "file", "text": "Page cache eviction\nLRU", "by": "",
        "attributes": {"lines": 410, "v": {"major": 2}},
        "provenance": {
            "lines": {"confidence": 1.0, "source": "", "time": "2026-01-01T00:00:00Z"},
            "v": {"confidence": 0.7, "source": "model", "time": "2026-06-15T00:00:00Z"},
        },
        "time": "2026-06-15T00:00:00Z", "expires": null, "version": 2, "created": 1, "modified": 2,
    });
    assert_eq!(json!(rig.reader().get("a").unwrap()), expected);

    rig.lines(r#"{"op": "delete_entity", "id": "a"}"#).unwrap();
    rig.merge(0..3);
    let history = rig.reader().history("a").unwrap();
    let versions: Vec<_> = history.iter().map(|it| (it.txn, it.entity.is_some())).collect();
    assert_eq!(versions, [(1, true), (2, true), (3, false)]);
    assert_eq!(json!(history[1].entity), expected);
}

#[test]
fn an_expired_entity_is_gone_by_every_path_and_its_successor_has_no_edges() {
    let mut rig = Rig::with(FILES);
    rig.lines(
        r#"{"op": "update_entity", "id": "b", "ttl": "1d"}
                 {"op": "add_relationship", "source": "a", "type": "uses", "target": "b"}"#,
    )
    .unwrap();
    let reached = |rig: &Rig| rig.reader().walk("a", &Follow::new()).unwrap().len();
    assert_eq!((rig.matches("page").as_str(), reached(&rig)), ("a b", 1));

    rig.now = time("2026-06-16");
    assert_eq!((rig.matches("page").as_str(), reached(&rig)), ("a", 0));
    assert_eq!(rig.reader().get("b").unwrap(), None);
    assert!(rig.reader().as_of(2).unwrap().get("b").unwrap().is_some());
    assert!(rig.lines(r#"{"op": "update_entity", "id": "b"}"#).is_err());

    rig.lines(r#"{"op": "create_entity", "id": "b", "type": "file", "text": "page"}"#).unwrap();
    assert_eq!((rig.matches("page").as_str(), reached(&rig)), ("a b", 0));
}

#[test]
fn transactions_are_found_by_their_messages() {
    let mut rig = Rig::with(FILES);
    for message in ["tune the pager", "fix a leak", "rename the pager cache"] {
        rig.apply(&Batch::of([Operation::update_entity("a")]).unwrap().message(message)).unwrap();
    }
    rig.merge(0..3);
    let hits = rig.reader().search_transactions(&Search::new("pager")).unwrap();
    assert_eq!(Vec::from_iter(hits.iter().map(|it| it.txn)), [2, 4]);
    let before =
        rig.reader().as_of(2).unwrap().search_transactions(&Search::new("NOT tune")).unwrap();
    assert_eq!(Vec::from_iter(before.iter().map(|it| it.txn)), [1]);
}

#[test]
fn a_large_layer_does_not_depend_on_the_threads() {
    let entity = |n| Operation::create_entity(format!("e{n}"), "t").text(format!("word{}", n % 97));
    let (rig, batch) = (Rig::default(), Batch::of((0..3000).map(entity)).unwrap());
    let write = |threads| {
        let reader = rig.reader().on(Threads::new(Some(threads)));
        rig.shelf.layer(|sink| Ok(reader.apply(&batch, 0, sink)?.0.unwrap())).unwrap().0
    };
    assert_eq!(write(1), write(3));
}
