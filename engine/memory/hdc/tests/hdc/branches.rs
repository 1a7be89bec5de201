//! Merging one branch's changes into another.

use hashlake_hdc::*;
use hashlake_memory::Engine;
use hashlake_protocol::three_way::{Base, Side};

use crate::rig::{Rig, config, key, named};

const ONE: &Base = &Base::Commit(0);

fn hit(rig: &mut Rig, cue: &str, times: usize) {
    (0..times).for_each(|_| _ = rig.recall(cue, Recall::new().k(1)));
    rig.record();
}

fn shown(rig: &Rig) -> String {
    let items = ["a", "b", "c", "d"].into_iter().filter_map(|id| rig.get(id).ok());
    let shown =
        items.map(|it| format!("{}:{}", String::from_utf8_lossy(&it.value), it.access_count));
    Vec::from_iter(shown).join(", ")
}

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

    let replay = ours.merge_branch((ONE, &[&base]), &theirs, None);
    assert_eq!((replay.conflicts, replay.skipped), (vec![], vec![]));
    let values = ["ours", "theirs", "a", "d"].map(|id| ours.get(id).unwrap().value);
    assert_eq!(values, ["ours", "theirs", "their a", "our d"]);
    assert!(ours.get("b").is_err());
    assert_eq!(ours.get("c").unwrap().key, key("moved", 1024));
    assert_eq!(ours.get("d").unwrap().access_count, 2);
}

#[test]
fn conflicts_go_to_the_preferred_side_and_accesses_still_add_up() {
    let [mut ours, mut theirs, base] = branches();
    ours.put_many(
        [("a", "our a"), ("c", "our c"), ("d", "same")].map(|(id, it)| Put::new(id, it).id(id)),
    );
    ours.delete("b");
    theirs.delete("a");
    theirs.put(Put::new("moved", "b").id("b"));
    theirs.put_many([("c", "their c"), ("d", "same")].map(|(id, it)| Put::new(id, it).id(id)));
    hit(&mut ours, "c", 1);
    hit(&mut theirs, "c", 2);
    let left_out = [
        "item \"a\": deleted there, but replaced here",
        "item \"b\": replaced there, but deleted here",
        "item \"c\": replaced both there and here",
    ];
    for (prefer, expected, skipped) in [
        (Side::Ours, "our a:0, our c:3, same:0", &left_out[..]),
        (Side::Theirs, "b:0, their c:3, same:0", &[]),
    ] {
        let mut ours = ours.fork();
        let replay = ours.merge_branch((ONE, &[&base]), &theirs, Some(prefer));
        assert_eq!(replay.conflicts, ["a", "b", "c"]);
        assert_eq!(replay.skipped, skipped);
        assert_eq!(shown(&ours), expected);
    }
}

#[test]
fn keys_that_consolidation_moved_are_no_conflict() {
    let [mut ours, mut theirs, base] = branches();
    for (rig, cue) in [(&mut ours, "a"), (&mut theirs, "b")] {
        (0..40).for_each(|_| _ = rig.recall(cue, Recall::new().k(4).min_similarity(0.0)));
        rig.record();
        rig.consolidate();
        assert_ne!(rig.get("c").unwrap().key, base.get("c").unwrap().key);
    }
    ours.delete("d");
    let replay = ours.merge_branch((ONE, &[&base]), &theirs, None);
    assert_eq!(replay.conflicts, [""; 0]);
    assert_eq!(replay.skipped, ["item \"d\": its key moved there, but it was deleted here"]);
    assert_eq!(ours.get("c").unwrap().key, theirs.get("c").unwrap().key);
}

#[test]
fn a_revert_is_carried_either_way_with_its_accesses() {
    let [mut base, _, old] = branches();
    base.put(Put::new("a", "new a").id("a"));
    base.delete("b");
    hit(&mut base, "c", 2);
    let mut other = base.fork();
    hit(&mut other, "c", 1);
    other.delete("d");
    other.merge_layers(0);
    for (ours, theirs) in [(&other, &old), (&old, &other)] {
        let mut ours = ours.fork();
        assert_eq!(ours.merge_branch((ONE, &[&base]), theirs, None).conflicts, [""; 0]);
        assert_eq!(shown(&ours), "a:0, b:0, c:1");
    }
}

#[test]
fn a_criss_cross_counts_each_access_once() {
    let [mut left, mut right, mut root] = branches();
    [&mut left, &mut right, &mut root].into_iter().for_each(|rig| hit(rig, "a", 1));
    hit(&mut left, "a", 2);
    hit(&mut right, "a", 4);
    left.put(Put::new("b", "left").id("b"));
    right.put(Put::new("c", "right").id("c"));
    let (mut ours, mut theirs) = (left.fork(), right.fork());
    ours.merge_branch((ONE, &[&root]), &right, None);
    theirs.merge_branch((ONE, &[&root]), &left, None);
    hit(&mut ours, "a", 8);
    hit(&mut theirs, "a", 16);
    ours.delete("c");
    theirs.delete("b");
    let base = Base::Merged([2, 0, 1].map(Base::Commit).into());
    assert_eq!(
        ours.merge_branch((&base, &[&left, &right, &root]), &theirs, None).conflicts,
        [""; 0]
    );
    assert_eq!(shown(&ours), "a:31, d:0");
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
