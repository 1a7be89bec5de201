//! Merging what two branches did.

use hashlake_cartridge::{Batch, Cartridges, Follow, Operation};
use hashlake_protocol::memory::{Engine, Sides};

use crate::rig::{Rig, time};

#[test]
fn their_changes_are_replayed_and_clashes_keep_ours() {
    let create = |id: &str, text: &str| Operation::create_entity(id, "thing").text(text);
    let edge = |source, target| Operation::add_relationship(source, "to", target);
    let mut base = Rig::default();
    let entities = ["clash", "gone", "lost", "plain", "same"].map(|id| create(id, "base"));
    base.apply(&Batch::of(entities.into_iter().chain([edge("plain", "clash")])).unwrap()).unwrap();

    let (mut ours, mut theirs) = (base.clone(), Rig { now: time("2026-01-01"), ..base.clone() });
    let our_changes = [
        create("mine", "ours"),
        create("clash", "ours"),
        create("same", "both"),
        Operation::delete_entity("lost"),
        edge("mine", "gone"),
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

    let sides = Sides { base: &base.layers, ours: &ours.layers, theirs: &theirs.layers };
    let replayed = base.shelf.layer(|sink| {
        let replay = Cartridges.replay(&*base.shelf, sides, sink)?;
        let lost =
            r#"the relationship "to" from "new" to "lost" is left out: there is no entity "lost""#;
        assert_eq!(replay.skipped, [r#"both branches changed the entity "clash""#, lost]);
        Ok(replay.contents.unwrap())
    });
    ours.layers.push(replayed.unwrap().0);

    let found = ["ours", "theirs", "both", "base"].map(|word| ours.matches(word));
    assert_eq!(found, ["clash mine", "new plain", "same", ""]);
    let reached = ours.reader().walk("plain", &Follow::new()).unwrap();
    assert_eq!(Vec::from_iter(reached.iter().map(|it| &it.id)), ["clash", "new"]);
    let report = ours.reader().validate().unwrap();
    assert_eq!((report.relationships, report.problems), (2, vec![]));
    assert_eq!(ours.reader().bookmark("log"), Some("7"));
}
