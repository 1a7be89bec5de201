//! The pull and the attic.

use hashlake_hdc::*;

use crate::rig::{DAY, Rig, config, ids, key, named, noisy};

const D: usize = 10_000;

fn recall_together(rig: &mut Rig, names: &[&str], times: usize) {
    let keys: Vec<_> = names.iter().map(|name| key(name, D)).collect();
    let cues = vec![Key::from(bundle(&keys).unwrap()); times];
    let options = Recall::new().k(names.len());
    rig.read(|session, now| session.recall(&cues, &options, now)).unwrap();
    rig.record();
}

fn similarity(rig: &Rig, a: &str, b: &str) -> f64 {
    rig.get(a).unwrap().key.similarity(&rig.get(b).unwrap().key).unwrap()
}

fn with(names: &[&str]) -> Rig {
    let mut rig = Rig::new(&config(D));
    rig.put_many(names.iter().map(|name| named(name)));
    rig
}

/// Forty items that nobody wanted for 31 days, and one, `busy`, that was just recalled.
pub fn with_cold_items(dimension: usize) -> Rig {
    let mut rig = Rig::new(&config(dimension));
    rig.put_many((0..40).map(|n| named(&format!("cold {n}")).tag("old")).chain([named("busy")]));
    rig.now += 31 * DAY;
    rig.recall("busy", Recall::new().k(1));
    rig.record();
    rig
}

#[test]
fn a_pair_is_pulled_only_past_the_threshold() {
    let mut rig = with(&["a", "b", "c"]);
    let before = similarity(&rig, "a", "b");
    recall_together(&mut rig, &["a", "b"], 32);
    assert_eq!(rig.consolidate(), Report::default());
    recall_together(&mut rig, &["a", "b"], 1);
    let report = rig.consolidate();
    assert_eq!((report.pairs_pulled, report.bits_flipped), (1, 200));
    assert!((similarity(&rig, "a", "b") - before - 0.02).abs() < 1e-9);
    assert_eq!(rig.get("c").unwrap().key, key("c", D));
    assert_eq!(rig.get("a").unwrap().access_count, 33);
}

#[test]
fn a_key_with_many_partners_moves_no_further() {
    let names = ["a", "b", "c", "d", "e"];
    let mut rig = with(&names);
    let before = similarity(&rig, "d", "e");
    recall_together(&mut rig, &names, 40);
    assert_eq!(rig.consolidate().pairs_pulled, 10);
    for name in names {
        assert!(rig.get(name).unwrap().key.similarity(&key(name, D)).unwrap() >= 0.99);
    }
    assert!(similarity(&rig, "d", "e") > before);
}

#[test]
fn two_keys_never_fuse() {
    let mut rig = with(&["a", "b"]);
    for _ in 0..25 {
        recall_together(&mut rig, &["a", "b"], 33);
        rig.consolidate();
    }
    assert_eq!(similarity(&rig, "a", "b"), 0.9);
}

#[test]
fn recalls_that_left_the_window_do_not_count() {
    let mut short = config(D);
    short.consolidation.window = 40;
    let mut rig = Rig::new(&short);
    rig.put_many(["a", "b", "c"].map(named));
    recall_together(&mut rig, &["a", "b"], 33);
    recall_together(&mut rig, &["c"], 8);
    assert_eq!(rig.consolidate(), Report::default());
}

#[test]
fn a_pass_is_idempotent_and_replays_from_a_snapshot() {
    let mut rig = with_cold_items(D);
    recall_together(&mut rig, &["cold 1", "cold 2", "cold 3"], 33);
    let mut replica = Rig::empty();
    replica.import(&rig.export(Dialect::Draft)).unwrap();
    let report = rig.consolidate();
    assert_eq!((report.pairs_pulled, report.archived, report.bundles), (3, 37, 2));
    assert_eq!(replica.consolidate(), report);
    assert!(replica.export(Dialect::Draft) == rig.export(Dialect::Draft));

    let layers = rig.layers().len();
    rig.now += 365 * DAY;
    assert_eq!(rig.consolidate(), Report::default());
    assert_eq!(rig.layers().len(), layers);
}

#[test]
fn nothing_is_cold_where_accesses_are_not_recorded() {
    let mut rig = with(&["a", "b"]);
    rig.now += 365 * DAY;
    rig.recall("a", Recall::new().k(1));
    assert_eq!(rig.consolidate(), Report::default());
    assert_eq!(rig.get("a").unwrap().access_count, 0);
}

#[test]
fn an_item_that_was_often_recalled_is_never_cold() {
    let mut rig = with(&["often", "twice", "now"]);
    recall_together(&mut rig, &["often"], 3);
    recall_together(&mut rig, &["twice"], 2);
    rig.now += 31 * DAY;
    recall_together(&mut rig, &["now"], 1);
    assert_eq!(rig.consolidate().archived, 1);
    assert!(rig.get("twice").unwrap().archived);
}

#[test]
fn a_near_hit_finds_an_archived_item_and_recording_it_restores_it() {
    for dimension in [1024, D] {
        let mut rig = with_cold_items(dimension);
        assert_eq!(rig.consolidate().archived, 40);
        rig.merge_layers(0);
        assert_eq!((rig.info().items, rig.info().archived), (41, 40));
        for name in (0..40).map(|n| format!("cold {n}")) {
            let cue = noisy(&key(&name, dimension), dimension / 32);
            let found = &rig.recall(cue, Recall::new().k(1).tag("old"))[0];
            assert_eq!((&found.item.id, &found.item.value[..]), (&name, name.as_bytes()));
            assert!(found.item.archived && (0.75..0.751).contains(&found.similarity));
        }
        rig.record();
        assert_eq!(rig.fork().info().archived, 0);
        assert_eq!(rig.get("cold 7").unwrap().key, key("cold 7", dimension));
    }
}

#[test]
fn a_far_cue_leaves_the_attic_shut() {
    let mut rig = with_cold_items(D);
    rig.consolidate();
    assert_eq!(ids(&rig.recall("unrelated", Recall::new().min_similarity(0.0))), ["busy"]);
}

#[test]
fn an_archived_item_is_found_even_if_its_neighbours_cancel_it() {
    let mut rig = with(&["a", "busy"]);
    rig.put_many(["b", "c"].map(|id| Put::new(noisy(&key("a", D), D / 8), "").id(id)));
    rig.now += 31 * DAY;
    recall_together(&mut rig, &["busy"], 1);
    assert_eq!(rig.consolidate().archived, 3);
    assert_eq!(ids(&rig.recall("a", Recall::new().k(1))), ["a"]);
}

#[test]
fn archived_items_can_be_replaced_deleted_and_exported() {
    let mut rig = with_cold_items(D);
    rig.consolidate();
    assert!(rig.delete("cold 0"));
    assert!(rig.recall("cold 0", Recall::new().min_similarity(0.6)).is_empty());
    assert_eq!(rig.put(named("cold 1")).created_at, rig.now - 31 * DAY);
    for (dialect, archived) in [(Dialect::Reference, 0), (Dialect::Draft, 38)] {
        let mut copy = Rig::empty();
        assert_eq!(copy.import(&rig.export(dialect)).unwrap(), 40);
        assert_eq!(copy.info().archived, archived);
        assert_eq!(copy.recall("cold 9", Recall::new())[0].item.value, "cold 9");
    }
}

#[test]
fn a_pass_falls_due_an_interval_after_the_first_recording() {
    let mut rig = with(&["a"]);
    for (wait, due) in [(DAY, false), (59_999, false), (1, true)] {
        rig.now += wait;
        recall_together(&mut rig, &["a"], 1);
        assert_eq!(rig.read(|session, _| session.consolidation_is_due()).unwrap(), due);
    }
}
