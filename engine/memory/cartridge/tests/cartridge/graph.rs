//! Validity, decay, evolution, paths and centrality.

use std::time::Duration;

use hashlake_cartridge::{Batch, Direction, Follow, Operation};

use crate::rig::{Rig, time};

fn graph(edges: impl IntoIterator<Item = Operation>) -> Rig {
    let mut rig = Rig { now: time("2026-06-15"), ..Rig::default() };
    let nodes = ["a", "b", "c", "d"].map(|id| Operation::create_entity(id, "node").text(id));
    rig.apply(&Batch::of(nodes.into_iter().chain(edges)).unwrap()).unwrap();
    rig
}

fn edge(source: &str, target: &str) -> Operation {
    Operation::add_relationship(source, "to", target)
}

#[test]
fn edges_hold_for_a_time_and_fade() {
    let week = Duration::from_secs(7 * 86_400);
    let mut rig = graph([
        edge("a", "b").valid_from(time("2026-01-01")).valid_to(time("2026-02-01")),
        edge("a", "c").time(time("2026-06-01")).half_life(week).attribute("why", "habit"),
        edge("a", "d").weight(0.5),
    ]);
    let related = |follow: Follow| {
        let visits = rig.reader().related("a", &follow, 9).unwrap();
        Vec::from_iter(visits.iter().map(|it| format!("{} {}", it.id, it.score))).join(", ")
    };
    assert_eq!(related(Follow::new()), "d 0.5, c 0.25");
    assert_eq!(related(Follow::new().valid_at(time("2026-01-31"))), "b 1, c 1, d 0.5");
    assert_eq!(related(Follow::new().max_weight(0.3)), "c 0.25");
    assert_eq!(related(Follow::new().since(time("2026-06-02"))), "d 0.5");
    assert_eq!(related(Follow::new().until(time("2026-06-02"))), "c 0.25");
    assert_eq!(related(Follow::new().filter("c OR b")), "c 0.25");
    let light = rig.reader().relationships(&Follow::new().max_weight(0.3), 9).unwrap();
    assert_eq!((light.len(), &light[0].attributes[0].value), (1, &"habit".into()));

    let path = |rig: &Rig| rig.reader().path("a", "b", &Follow::new()).unwrap();
    assert_eq!(path(&rig), None);
    rig.now = time("2026-01-15");
    assert_eq!(
        path(&rig).unwrap()[0].to_string(),
        "a to b",
        "the cached answer was for another time"
    );
}

#[test]
fn a_walk_ends_on_a_cycle_and_a_path_is_cached() {
    let rig = graph([edge("a", "a"), edge("a", "b"), edge("b", "c"), edge("c", "a")]);
    let far = Follow::new().depth(u32::MAX);
    assert_eq!(rig.reader().walk("a", &far).unwrap().len(), 2);
    assert_eq!(rig.reader().path("a", "d", &far).unwrap(), None);
    assert_eq!(
        rig.reader().edges("a", &Follow::new().direction(Direction::Both)).unwrap().len(),
        3
    );
    let path = rig.reader().path("c", "b", &far).unwrap().unwrap();
    assert_eq!(Vec::from_iter(path.iter().map(ToString::to_string)), ["c to a", "a to b"]);
    assert!(rig.reader().walk("z", &far).unwrap_err().to_string().contains("no entity \"z\""));
}

#[test]
fn evolution_lists_what_each_transaction_did() {
    let mut rig = graph([edge("a", "b")]);
    for operation in [edge("c", "a"), edge("a", "b").weight(2.0), Operation::delete_entity("b")] {
        rig.apply(&Batch::of([operation]).unwrap()).unwrap();
    }
    rig.merge(0..4);
    let changes = rig.reader().evolution("a", 2..).unwrap().into_iter();
    let changes: Vec<_> =
        changes.map(|it| (it.txn, it.source, it.edge.map(|it| it.weight))).collect();
    assert_eq!(
        changes,
        [(2, "c".into(), Some(1.0)), (3, "a".into(), Some(2.0)), (4, "a".into(), None)]
    );
}

#[test]
fn centrality_is_page_rank() {
    // With three spokes and a hub that leads nowhere, the hub has 3.55 times a spoke's rank.
    let rig = graph([edge("a", "d"), edge("b", "d"), edge("c", "d").weight(0.1)]);
    let ranks = rig.reader().centrality(&Follow::new(), 2).unwrap();
    assert_eq!([&ranks[0].id, &ranks[1].id], ["d", "a"]);
    assert!((ranks[0].score - 3.55 / 6.55).abs() < 1e-6, "{ranks:?}");
    assert_eq!(rig.reader().centrality(&Follow::new().filter("b"), 9).unwrap()[0].id, "b");
}
