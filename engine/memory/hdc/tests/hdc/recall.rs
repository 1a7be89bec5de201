//! Storing and recalling, against a map and a brute-force search.

use std::collections::BTreeMap;

use hashlake_hdc::*;
use proptest::prelude::*;
use serde_json::json;

use crate::rig::{Rig, config, ids, key, named, noisy, seeded};

const D: usize = 1029;

#[derive(Debug, Clone)]
enum Step {
    Put { id: u8, noise: usize },
    Delete(u8),
    MergeLayers(prop::sample::Index),
    Snapshot,
    Reopen,
    Recall { k: usize, floor: f64, odd_only: bool },
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        6 => (0..20u8, 0..5usize).prop_map(|(id, noise)| Step::Put { id, noise: noise * 20 }),
        2 => (0..20u8).prop_map(Step::Delete),
        1 => any::<prop::sample::Index>().prop_map(Step::MergeLayers),
        1 => prop_oneof![Just(Step::Snapshot), Just(Step::Reopen)],
        3 => (0..25usize, 0.0..1.0, any::<bool>())
            .prop_map(|(k, floor, odd_only)| Step::Recall { k, floor, odd_only }),
    ]
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn recall_is_a_brute_force_search_with_ties_by_id(steps in prop::collection::vec(step(), 0..80)) {
        let (mut rig, cue) = (Rig::new(&config(D)), key("cue", D));
        let mut model = BTreeMap::new();
        for (n, step) in steps.into_iter().enumerate() {
            match step {
                Step::Put { id, noise } => {
                    let put = Put::new(noisy(&cue, noise), n.to_string()).id(id.to_string());
                    rig.put(put.meta("odd", id % 2 == 1));
                    model.insert(id.to_string(), (noise * 8, n.to_string(), id % 2 == 1));
                }
                Step::Delete(id) => {
                    let id = id.to_string();
                    prop_assert_eq!(rig.delete(&id), model.remove(&id).is_some());
                }
                Step::MergeLayers(_) if rig.layers().is_empty() => {}
                Step::MergeLayers(first) => rig.merge_layers(first.index(rig.layers().len())),
                Step::Snapshot => rig.write(|session, _| session.snapshot()).unwrap(),
                Step::Reopen => rig = rig.fork(),
                Step::Recall { k, floor, odd_only } => {
                    let mut expected: Vec<_> = (model.iter())
                        .filter(|(_, (.., odd))| *odd || !odd_only)
                        .map(|(id, (far, value, _))| (1.0 - *far as f64 / D as f64, &**id, value.as_bytes()))
                        .filter(|(similarity, ..)| *similarity >= floor)
                        .collect();
                    expected.sort_by(|a, b| b.0.total_cmp(&a.0));
                    expected.truncate(k);
                    let options = Recall::new().k(k).min_similarity(floor);
                    let found = rig.recall(cue.clone(), if odd_only { options.meta("odd", true) } else { options });
                    let found = found.iter().map(|it| (it.similarity, &*it.item.id, &it.item.value[..]));
                    prop_assert_eq!(found.collect::<Vec<_>>(), expected);
                }
            }
        }
    }
}

#[test]
fn many_cues_on_many_threads_give_what_each_gives_alone() {
    let mut rig = Rig::new(&config(D));
    rig.put_many(
        (0..2000).map(|n| Put::new(format!("k{}", n % 500), "").id(format!("{}", 9999 - n))),
    );
    let cues: Vec<Key> = (0..70).map(|n| format!("k{n}").into()).collect();
    let options = Recall::new().k(6).min_similarity(0.0);
    let together = rig.read(|session, now| session.recall(&cues, &options, now));
    let alone: Vec<_> = cues.iter().map(|cue| rig.recall(cue.clone(), options.clone())).collect();
    assert_eq!(ids(&alone[0])[..4], ["8499", "8999", "9499", "9999"]);
    assert_eq!(together.unwrap(), alone);
}

#[test]
fn a_match_on_the_floor_is_kept() {
    let mut rig = Rig::new(&config(10_000));
    rig.put_many((0..40).map(|n| Put::new(noisy(&key("cue", 10_000), n * 7), "")));
    for (n, found) in rig.recall("cue", Recall::new().k(usize::MAX)).iter().enumerate() {
        let at = |floor| rig.recall("cue", Recall::new().k(99).min_similarity(floor)).len();
        assert_eq!(at(found.similarity), n + 1);
        assert!(n == 0 || at(found.similarity.next_up()) == n);
    }
}

#[test]
fn filters_apply_before_ranking() {
    let mut rig = Rig::new(&config(D));
    rig.put_many((0..50).map(|_| Put::new("cue", "near")));
    rig.put(named("far").tag("a").tag("b").meta("n", 1).meta("who", "O'Neil"));
    rig.put(named("farther").tag("a").meta("n", 2.5));
    let found = |options: Recall| ids(&rig.recall("cue", options.min_similarity(0.0))).join(" ");
    assert_eq!(found(Recall::new().tag("a").tag("b")), "far");
    assert_eq!(found(Recall::new().meta("n", 1.0).meta("who", "O'Neil")), "far");
    assert_eq!(found(Recall::new().meta("n", "1")), "");
    assert_eq!(found(Recall::new().filter(|tags, _| tags.len() == 1)), "farther");
}

#[test]
fn an_upsert_keeps_its_creation_time_and_count() {
    let mut rig = Rig::empty();
    let first = rig.put(Put::new("old", "1").tag("old"));
    assert_eq!((first.id.len(), &first.id[14..15]), (36, "7"), "a UUIDv7");
    rig.recall("old", Recall::new());
    rig.record();
    rig.now += 5;
    let second = rig.put(Put::new("new", "2").id(&first.id).meta("n", 2));
    assert_eq!((second.created_at, second.last_accessed_at), (first.created_at, rig.now));
    assert_eq!((second.access_count, second.tags.len()), (1, 0));
    assert_eq!(rig.fork().get(&first.id).unwrap(), second);
    assert!(rig.recall("old", Recall::new().min_similarity(0.6)).is_empty());
}

#[test]
fn made_ids_are_distinct_and_ascend() {
    let ids = Rig::new(&config(D)).put_many((0..300).map(|_| Put::new("k", "")));
    assert!(ids.is_sorted_by(|a, b| a < b));
}

#[test]
fn a_recall_reads_keys_and_only_the_values_it_returns() {
    let mut rig = Rig::new(&config(D));
    let value = |n: usize| key(&n.to_string(), 800_000).as_bytes().to_vec();
    rig.put_many((0..100).map(|n| Put::new(format!("k{n}"), value(n))));
    let (cold, reads, bytes) = (rig.fork(), rig.shelf.reads(), rig.shelf.bytes_read());
    assert_eq!(cold.recall("k93", Recall::new().k(1))[0].item.value, value(93));
    assert_eq!(rig.shelf.reads() - reads, 2);
    assert!(rig.shelf.bytes_read() - bytes < 125_000);
}

#[test]
fn a_handle_reads_only_new_batches_even_after_their_layers_merge() {
    let mut rig = Rig::new(&config(D));
    rig.put_many((0..1000).map(|n| named(&n.to_string())));
    (0..5).for_each(|n| drop(rig.put(named(&format!("late {n}")))));
    rig.merge_layers(1);
    let bytes = rig.shelf.bytes_read();
    assert_eq!(rig.get("late 1").unwrap().value, "late 1");
    assert!(rig.shelf.bytes_read() - bytes < 500);
}

#[test]
fn bad_input_is_named_and_stores_nothing() {
    let mut capped = config(D);
    capped.value_cap_bytes = 8;
    let mut rig = Rig::new(&capped);
    rig.put(Put::new(vec![1.0, 2.0], "8 bytes!"));
    for (bad, message) in [
        (Put::new("k", "nine bytes").id("big"), "ValueTooLarge: the value of item \"big\""),
        (Put::new(key("k", 1024), ""), "DimensionMismatch: the hypervector of item 2"),
        (Put::new(vec![1.0; 3], ""), "DimensionMismatch: the embedding of item 2 has dimension 3"),
        (Put::new(vec![1.0, f32::INFINITY], ""), "item 2: element 1 of the embedding is inf"),
        (named("k").meta("list", json!([1])), "the metadata \"list\" of item \"k\" is nested"),
        (named("k").tag("x".repeat(1 << 20)), "the tags and metadata of item \"k\" pass"),
        (named(""), "an id is 1 to 1024 bytes"),
    ] {
        let error =
            rig.write(|session, now| session.put_many(&[named("ok"), bad], now)).unwrap_err();
        assert!(error.to_string().starts_with(message), "{error}");
    }
    assert_eq!(rig.info().items, 1);
    assert!(matches!(rig.get("ok"), Err(Error::NotFound { what: "item", .. })));
    assert!(matches!(Rig::empty().get("ok"), Err(Error::NotFound { what: "HDC memory", .. })));
    for floor in [-0.1, 1.1, f64::NAN] {
        let options = Recall::new().min_similarity(floor);
        let result = rig.read(|session, now| session.recall(&["k".into()], &options, now));
        assert!(matches!(result, Err(Error::Invalid(_))));
    }
}

#[test]
fn settings_are_checked_and_fixed() {
    let create = |rig: &mut Rig, config| rig.write(|session, now| session.create(&config, now));
    let mut rig = Rig::empty();
    let error = create(&mut rig, config(1023)).unwrap_err();
    assert_eq!(error.to_string(), "the dimension must be 1024 to 1048576, not 1023");
    let mut uncapped = config(D);
    uncapped.value_cap_bytes = MAX_VALUE_CAP + 1;
    assert!(create(&mut rig, uncapped).is_err());
    assert!(create(&mut rig, config(1024)).unwrap());
    rig.put(Put::new(vec![1.0], ""));
    assert!(!create(&mut rig, config(1024)).unwrap());
    assert!(create(&mut rig, config(2048)).unwrap_err().to_string().contains("other settings"));
}
