//! Merging what two branches did.

use hashlake_cartridge::{Batch, Cartridges, Follow, Operation};
use hashlake_memory::{Engine, Replay, Sides};
use hashlake_protocol::three_way::{Base, Side};

use crate::rig::{Rig, time};

const ONE: &Base = &Base::Commit(0);

fn create(id: &str, text: &str) -> Operation {
    Operation::create_entity(id, "thing").text(text)
}

fn edge(source: &str, target: &str) -> Operation {
    Operation::add_relationship(source, "to", target)
}

fn then(rig: &Rig, operations: impl IntoIterator<Item = Operation>) -> Rig {
    let mut branch = rig.clone();
    branch.apply(&Batch::of(operations).unwrap()).unwrap();
    branch
}

fn merged(
    (base, ancestors): (&Base, &[&Rig]),
    ours: &Rig,
    theirs: &Rig,
    prefer: Option<Side>,
) -> (Rig, Replay) {
    let ancestors = Vec::from_iter(ancestors.iter().map(|it| &it.layers[..]));
    let sides = Sides { prefer, ..Sides::new(base, &ancestors, &ours.layers, &theirs.layers) };
    let (mut merged, mut replay) = (ours.clone(), Replay::default());
    let written = ours.shelf.layer(|sink| {
        replay = Cartridges::default().replay(&*ours.shelf, sides, sink)?;
        Ok(replay.contents.clone().unwrap_or_default())
    });
    merged.layers.extend(replay.contents.as_ref().map(|_| written.unwrap().0));
    assert_eq!(merged.reader().validate().unwrap().problems, [""; 0]);
    (merged, replay)
}

/// Each entity from `a` to `e` that exists, with its text and the targets of its edges.
fn shown(rig: &Rig) -> String {
    let reader = rig.reader();
    let entities = reader.get_many(&["a", "b", "c", "d", "e"]).unwrap().into_iter().flatten();
    let shown = entities.map(|it| {
        let reached = reader.walk(&it.id, &Follow::new().depth(1)).unwrap();
        let targets = Vec::from_iter(reached.iter().map(|it| format!(">{}", it.id)));
        format!("{}{}{}", it.id, it.text, targets.concat())
    });
    Vec::from_iter(shown).join(" ")
}

#[test]
fn their_changes_are_replayed_and_clashes_keep_ours() {
    let mut base = Rig::default();
    let entities = ["clash", "gone", "lost", "plain", "same"].map(|id| create(id, "base"));
    base.apply(&Batch::of(entities.into_iter().chain([edge("plain", "clash")])).unwrap()).unwrap();

    let (mut ours, mut theirs) = (base.clone(), Rig { now: time("2026-01-01"), ..base.clone() });
    let our_changes = [
        create("mine", "ours"),
        create("clash", "ours"),
        create("same", "both"),
        Operation::delete_entity("lost"),
        edge("mine", "plain"),
    ];
    ours.apply(&Batch::of(our_changes).unwrap()).unwrap();
    let their_changes = [
        create("new", "theirs"),
        create("plain", "theirs"),
        create("same", "both"),
        Operation::delete_entity("clash"),
        Operation::delete_entity("gone"),
        edge("plain", "new"),
        edge("new", "lost"),
    ];
    theirs.apply(&Batch::of(their_changes).unwrap().bookmark("log", None, "7")).unwrap();
    theirs.merge(0..2);

    let (ours, replay) = merged((ONE, &[&base]), &ours, &theirs, None);
    assert_eq!(replay.conflicts, ["clash", "new -[to]-> lost"]);
    let lost = r#"their change to the relationship "to" from "new" to "lost" is left out"#;
    assert_eq!(replay.skipped[0], r#"both branches changed the entity "clash""#);
    assert!(replay.skipped.last().unwrap().starts_with(lost), "{:?}", replay.skipped);

    let found = ["ours", "theirs", "both", "base"].map(|word| ours.matches(word));
    assert_eq!(found, ["clash mine", "new plain", "same", ""]);
    let reached = ours.reader().walk("plain", &Follow::new()).unwrap();
    assert_eq!(Vec::from_iter(reached.iter().map(|it| &it.id)), ["clash", "new"]);
    let report = ours.reader().validate().unwrap();
    assert_eq!((report.relationships, report.problems), (3, vec![]));
    assert_eq!(ours.reader().bookmark("log"), Some("7"));
}

#[test]
fn a_deleted_entity_and_its_edges_go_the_way_of_the_preferred_side() {
    let entities = ["a", "b", "c", "d"].map(|id| create(id, "0"));
    let base = then(&Rig::default(), entities.into_iter().chain([edge("a", "b"), edge("d", "b")]));
    let deleted = then(&base, ["b", "d"].map(Operation::delete_entity));
    let cases = [
        (edge("c", "b"), "c -[to]-> b", "a0>b b0 c0>b"),
        (edge("a", "b").weight(2.0), "a -[to]-> b", "a0>b b0 c0"),
        (create("b", "1"), "b", "a0>b b1 c0"),
    ];
    for (change, key, kept) in cases {
        let changed = then(&base, [change]);
        for (ours, theirs, prefer, expected) in [
            (&changed, &deleted, Side::Ours, kept),
            (&changed, &deleted, Side::Theirs, "a0 c0"),
            (&deleted, &changed, Side::Ours, "a0 c0"),
            (&deleted, &changed, Side::Theirs, kept),
        ] {
            let (merged, replay) = merged((ONE, &[&base]), ours, theirs, Some(prefer));
            assert_eq!(shown(&merged), expected, "{key}, {prefer:?}");
            assert_eq!(replay.conflicts, [key]);
            assert_eq!(replay.skipped.is_empty(), prefer == Side::Theirs, "{:?}", replay.skipped);
        }
    }
}

#[test]
fn a_revert_is_carried_either_way_with_its_bookmark() {
    let old = then(&Rig::default(), [create("a", "0"), create("b", "0")]);
    let mut base = old.clone();
    let batch = Batch::of([create("a", "1"), create("c", "1"), edge("a", "b"), edge("c", "a")]);
    base.apply(&batch.unwrap().bookmark("log", None, "7")).unwrap();
    let mut other = then(&base, [create("d", "2")]);
    other.merge(0..3);
    for (ours, theirs) in [(&other, &old), (&old, &other)] {
        let (merged, replay) = merged((ONE, &[&base]), ours, theirs, None);
        assert_eq!((shown(&merged).as_str(), replay.conflicts), ("a0 b0 d2", vec![]));
        assert_eq!(merged.reader().bookmark("log"), None);
    }
}

#[test]
fn a_criss_cross_starts_from_both_ancestors() {
    let root = then(&Rig::default(), [create("a", "0")]);
    let left = then(&root, [create("a", "1"), create("b", "1"), create("e", "0")]);
    let later = Rig { now: time("2026-01-01"), ..root.clone() };
    let right = then(&later, [create("a", "2"), create("c", "2"), create("e", "0")]);
    let [ours, theirs] = [(&left, &right), (&right, &left)]
        .map(|(ours, theirs)| merged((ONE, &[&root]), ours, theirs, Some(Side::Ours)).0);
    let ours = then(&ours, [Operation::delete_entity("c")]);
    let theirs = then(&theirs, [Operation::delete_entity("b"), create("e", "3")]);
    let base = Base::Merged([2, 0, 1].map(Base::Commit).into());
    let (merged, replay) =
        merged((&base, &[&left, &right, &root]), &ours, &theirs, Some(Side::Theirs));
    assert_eq!((shown(&merged).as_str(), replay.conflicts), ("a2 e3", vec!["a".to_owned()]));
}
