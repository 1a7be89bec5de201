//! Merging one branch's changes into another.

use hashlake_hdc::*;
use hashlake_protocol::memory::Engine;

use crate::rig::{Rig, config, key, named};

fn branches() -> [Rig; 3] {
    let mut base = Rig::new(&config(1024));
    base.put_many(["a", "b", "c", "d"].map(named));
    [base.fork(), base.fork(), base]
}

#[test]
fn their_puts_deletes_and_accesses_arrive_even_from_a_snapshot() {
    let [mut ours, mut theirs, base] = branches();
    ours.put(named("ours"));
    ours.put(Put::new("d", "our d").id("d"));
    theirs.put(named("theirs"));
    theirs.put(Put::new("a", "their a").id("a"));
    theirs.put(Put::new("moved", "c").id("c"));
    theirs.delete("b");
    for rig in [&mut ours, &mut theirs] {
        rig.recall("d", Recall::new().k(1));
        rig.record();
    }
    theirs.merge_layers(0);

    assert_eq!(ours.merge_branch(&base, &theirs), [""; 0]);
    let values = ["ours", "theirs", "a", "d"].map(|id| ours.get(id).unwrap().value);
    assert_eq!(values, ["ours", "theirs", "their a", "our d"]);
    assert!(ours.get("b").is_err());
    assert_eq!(ours.get("c").unwrap().key, key("moved", 1024));
    assert_eq!(ours.get("d").unwrap().access_count, 2);
}

#[test]
fn changes_that_no_longer_apply_are_reported() {
    let [mut ours, mut theirs, base] = branches();
    ours.put(Put::new("a", "our a").id("a"));
    ours.delete("b");
    theirs.delete("a");
    theirs.put(Put::new("moved", "b").id("b"));
    let layers = ours.layers().len();
    let expected = [
        "item \"a\": deleted there, but replaced here",
        "item \"b\": its key moved there, but it was deleted here",
    ];
    assert_eq!(ours.merge_branch(&base, &theirs), expected);
    assert_eq!(ours.layers().len(), layers);
}

#[test]
fn settings_combine_only_if_the_keys_can_be_compared() {
    let settings = |dimension, embedding: &[f32]| {
        let mut rig = Rig::new(&config(dimension));
        rig.put(if embedding.is_empty() { named("a") } else { Put::new(embedding, "") });
        rig.memory().unwrap().config.clone()
    };
    let (plain, pinned) = (settings(1024, &[]), settings(1024, &[1.0]));
    let engine = HdcEngine::new(plain.clone());
    assert_eq!(engine.reconcile(None, &plain, &pinned).as_ref(), Some(&pinned));
    assert_eq!(engine.reconcile(None, &pinned, &settings(1024, &[1.0, 2.0])), None);
    assert_eq!(engine.reconcile(None, &plain, &settings(2048, &[])), None);
}
