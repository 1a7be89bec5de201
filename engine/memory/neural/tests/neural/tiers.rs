//! Precision by use.

use hashlake_neural::{Mode, Tier};
use hashlake_protocol::Metric;

use crate::rig::{Rig, SMALL, vectors};

const DIM: usize = 64;

fn rig(tiers: &str) -> Rig {
    let config = format!("{SMALL}[tiers]\ncodebook_iterations = 2\npq8_centroids = 64\n{tiers}");
    Rig::new(Metric::L2, &config, vectors(500, DIM, 0))
}

fn rows_in(rig: &Rig, tier: Tier) -> usize {
    rig.graph.info().unwrap().tiers[tier as usize].rows
}

#[test]
fn each_tier_has_its_size_and_promotion_restores_the_exact_vector() {
    let (mut rig, queries) = (rig(""), vectors(10, DIM, 1));
    let exact = rig.ask(&queries[0], Mode::Vector);
    use Tier::*;
    for (tier, ratio, recall) in
        [(Archive, 32.0, 0.3), (Cold, 8.0, 0.8), (Cool, 3.9, 0.95), (Warm, 1.9, 0.95)]
    {
        assert_eq!(rig.retier(Some(tier), 0), 500);
        let bytes = rig.graph.info().unwrap().tiers[tier as usize].bytes;
        assert!((500 * DIM * 4) as f64 / bytes as f64 >= ratio, "{tier}: {bytes} bytes");
        assert!(rig.recall(&queries) >= recall, "{tier}: {}", rig.recall(&queries));
    }
    rig.retier(Some(Hot), 0);
    assert_eq!(rig.ask(&queries[0], Mode::Vector), exact);
}

#[test]
fn the_entropy_coder_saves_bytes_and_changes_no_vector() {
    let [coded, plain] = ["", "entropy_coder = 'none'"].map(|settings| {
        let mut rig = rig(settings);
        rig.retier(Some(Tier::Cool), 0);
        (rig.graph.info().unwrap().vector_bytes, rig.graph.vector_of(&7.into()).unwrap())
    });
    assert!(coded.0 < plain.0 && coded.1 == plain.1);
}

#[test]
fn tiers_follow_use_as_it_moves() {
    let (mut rig, queries) = (rig("access_decay_halflife_s = 10"), vectors(2, DIM, 1));
    assert_eq!(rig.retier(None, 0), 0, "with no use to go by, nothing moves");
    for (now, query) in [(0, &queries[0]), (1000, &queries[1])] {
        // The first round promotes what the rough codes found, and the second what that then finds.
        for _ in 0..3 {
            (0..20).for_each(|_| drop(rig.ask(query, Mode::Vector)));
            rig.retier(None, now);
        }
        assert!(rig.recall(std::slice::from_ref(query)) >= 0.9);
        assert!(rows_in(&rig, Tier::Hot) <= 15 && rows_in(&rig, Tier::Archive) >= 350);
    }
}

#[test]
fn codebooks_are_trained_again_after_enough_inserts() {
    let mut rig = rig("codebook_update_freq = 100");
    rig.retier(Some(Tier::Cold), 0);
    rig.upsert(500, vectors(99, DIM, 1));
    assert_eq!(rig.retier(Some(Tier::Cold), 0), 99);
    rig.upsert(600, vectors(1, DIM, 2));
    assert_eq!(rig.retier(Some(Tier::Cold), 0), 600);
}
