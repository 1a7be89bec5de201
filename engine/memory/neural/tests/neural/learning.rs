//! What the network learns, and what it refuses to.

use hashlake_neural::{Error, Feedback, Mode};
use hashlake_protocol::{Id, Metric};

use crate::rig::{Rig, SMALL, by, vectors};

/// Vectors whose first element, which is too small to matter to a search, gives their class.
fn classed(count: usize, seed: u64) -> Vec<Vec<f32>> {
    let mut rows = vectors(count, 6, seed);
    rows.iter_mut().for_each(|row| row[0] = 0.1f32.copysign(row[0]));
    rows
}

fn same_class(a: &[f32], b: &[f32]) -> bool {
    a[0] == b[0]
}

fn precision(rig: &Rig, mode: Mode) -> f64 {
    let right = |query: &Vec<f32>| {
        rig.ask(query, mode).ids.iter().filter(|id| same_class(query, &rig.rows[id])).count()
    };
    classed(30, 9).iter().map(right).sum::<usize>() as f64 / 300.0
}

#[test]
fn feedback_teaches_what_nearness_does_not_show_and_new_rows_share_it() {
    let mut rig = Rig::new(Metric::Cosine, SMALL, classed(300, 0));
    let trained =
        rig.graph.train(&rig.feedback(&classed(150, 1), same_class), 0, &|_, _| true).unwrap();
    assert!(trained.improved && trained.after > trained.before + 0.1, "{trained:?}");
    assert!(precision(&rig, Mode::Vector) < 0.65 && precision(&rig, Mode::Neural) > 0.85);

    let attention = rig.ask(&classed(1, 2)[0], Mode::Neural).attention;
    assert!((attention.iter().map(|(_, weight)| weight).sum::<f32>() - 1.0).abs() < 1e-4);
    assert!(rig.graph.train(&[], 0, &|_, _| true).is_err(), "the links alone cannot judge it");

    rig.upsert(300, classed(200, 3));
    rig.remove(0..250);
    assert!(precision(&rig, Mode::Neural) > 0.8);
}

#[test]
fn training_that_does_harm_or_is_stopped_changes_no_answer() {
    let config =
        SMALL.replace("learning_rate = 0.03", "learning_rate = 10\nnode_learning_rate = 0");
    let (mut rig, queries) = (Rig::new(Metric::Cosine, &config, classed(200, 0)), classed(40, 1));
    let nearest = |query: &Vec<f32>| Feedback::new(query.clone(), rig.nearest(query, 3));
    let feedback: Vec<_> = queries.iter().map(nearest).collect();
    let stopped = rig.graph.train(&feedback, 0, &|done, _| done == 0);
    assert!(matches!(stopped, Err(Error::Stopped)));
    let trained = rig.graph.train(&feedback, 0, &|_, _| true).unwrap();
    assert!(!trained.improved && trained.after == trained.before, "{trained:?}");
    for query in &queries {
        assert_eq!(rig.ask(query, Mode::Neural), rig.ask(query, Mode::Vector));
    }
}

#[test]
fn the_graph_alone_can_be_trained_on() {
    let config = format!(
        "{}negative_samples = 8\nlearn_on_insert = true",
        SMALL.replace("epochs = 2", "epochs = 1")
    );
    let mut rig = Rig::new(Metric::L2, &config, vectors(150, 6, 0));
    let trained = rig.graph.train(&[], 0, &|_, _| true).unwrap();
    assert!(trained.held_out == 15 && trained.after >= trained.before, "{trained:?}");
    assert_eq!(rig.graph.info().unwrap().trained, trained.improved);
    assert_eq!(rig.upsert(150, vectors(5, 6, 1)), 5);
}

#[test]
fn a_few_local_steps_raise_a_row_and_leave_far_queries_alone() {
    let (mut rig, query) = (Rig::new(Metric::Cosine, SMALL, vectors(400, 6, 0)), [1.0; 6]);
    let (far, liked) = (rig.ask(&[-1.0; 6], Mode::Vector).ids, rig.nearest(&query, 6).remove(5));
    rig.graph.learn(&[Feedback::new(query, [liked.clone()])], 0).unwrap();
    assert_eq!(rig.ask(&query, Mode::Neural).ids[0], liked);
    assert_eq!(rig.ask(&query, Mode::Vector).ids[5], liked);
    assert_eq!(rig.ask(&[-1.0; 6], Mode::Neural).ids, far);
}

#[test]
fn an_edge_halves_with_each_half_life() {
    let config = format!("{SMALL}edge_decay_halflife_s = 100");
    let mut rig = Rig::new(Metric::Cosine, &config, vectors(50, 6, 0));
    let related = rig.graph.relate(&"3".into(), 1000).unwrap();
    let weight = |now| {
        let edges =
            rig.graph.search(&rig.rows[&"3".into()], &by(Mode::Subgraph), now).unwrap().edges;
        edges.iter().find(|it| it.source == "3".into() && it.target == related[0]).unwrap().weight
    };
    assert_eq!(weight(1200), weight(1000) / 4.0);
}

#[test]
fn bad_feedback_is_named_by_its_place_and_teaches_nothing() {
    let mut rig = Rig::new(Metric::Cosine, SMALL, vectors(50, 2, 0));
    let good = Feedback::new([1.0, 0.0], [7]);
    let unknown = Feedback::new([1.0, 0.0], [Id::from("nobody")]);
    for (bad, words) in [(unknown, "\"nobody\""), (Feedback::new([1.0], [3]), "1 dimensions")] {
        let refused = rig.graph.learn(&[good.clone(), bad], 0);
        assert!(matches!(refused, Err(Error::Feedback(1, why)) if why.contains(words)));
    }
    assert!(!rig.graph.info().unwrap().trained);
}
